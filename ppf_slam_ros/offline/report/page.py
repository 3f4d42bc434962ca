"""report.html: one page that needs no other file and no network. The verdict comes first."""

import base64
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.offline.report import plots
from ppf_slam_ros.offline.report.pictures import Pictures, Plot
from ppf_slam_ros.offline.report.run_result import RunResult
from ppf_slam_ros.offline.running.summary import calibration_rows, camera_rows
from ppf_slam_ros.offline.running.truth import RELATIVE_SPAN, SAMPLE_PERIOD
from ppf_slam_ros.version import VERSION

MOST_TABLE_ROWS = 200  # of landmarks; nobody reads further, and map.yaml has them all
_HEAD = (
    '<!doctype html>\n<meta charset="utf-8">\n<title>ppf_slam_ros report</title>\n'  # unrecorded.py knows it by this
    '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
)
_SHOWN_ELSEWHERE = ("calibration", "cameras", "findings")  # keys of the summary


class _Section(NamedTuple):
    title: str
    choices: Mapping[str, Plot]  # a menu picks one
    picture: str = ""  # the name of its PNG file, if it has one
    shown: int = 1  # of the choices, in that file
    note: str = ""


def write_report(folder: Path, result: RunResult, log: Log, pictures: Pictures | None = None) -> None:
    """Also writes the PNG files, which stand in for the plots where Plotly is not installed."""
    result.history.finish()
    with nullcontext(pictures) if pictures else Pictures() as drawer:
        sections = _sections(result)
        stills = {s.picture: (s.title, dict(list(s.choices.items())[: s.shown])) for s in sections if s.picture}
        with drawer.drawing(folder, stills):
            links = ", ".join(f'<a href="{name}">{name}</a>' for name in stills)
            parts = [_HEAD, f"<style>{_asset('report.css')}</style>\n<h1>ppf_slam_ros report</h1>\n"]
            parts.append(f'<p class="note">{escape(result.source)} · version {VERSION} · also as {links}</p>\n')
            parts += _verdict(result)
            if library := _plotly():
                parts += _plots(sections)
    if not library:
        log("warning", "the report has still pictures only; for plots to zoom in: python3 -m pip install plotly")
        for name in stills:
            content = base64.b64encode((folder / name).read_bytes()).decode()
            parts.append(f'<p><img src="data:image/png;base64,{content}" alt="{name}"></p>\n')
    parts += _landmarks(result)
    if library:
        parts += ["<script>", library, f"</script>\n<script>{_asset('report.js')}</script>\n"]
    with (folder / "report.html").open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(parts)


def _plotly() -> str | None:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        return None
    return get_plotlyjs()


def _asset(name: str) -> str:
    return (files("ppf_slam_ros.offline.report") / name).read_text("utf-8")


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "numbers") -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>\n" if cells else ""

    return f'<table class="{kind}">\n{line("th", header)}{"".join(line("td", row) for row in rows)}</table>\n'


def _words(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {_words(item)}" for key, item in value.items()) or "none"
    return ", ".join(map(_words, value)) or "none" if isinstance(value, list) else str(value)


def _verdict(result: RunResult) -> Iterator[str]:
    history = result.history
    seen, used, events = history.sighting_count, history.used_count, history.event_counts
    findings = [*result.findings] or ([] if seen else ["No sighting was read, so the trajectory is odometry alone."])
    for text in findings:
        yield f'<p class="finding">{escape(text)}</p>\n'
    if not findings:
        yield '<p class="clear">No check raised a finding.</p>\n'
    tiles = {
        f"of {seen} sightings used" if seen else "sightings": f"{1000 * used // seen / 10:g}%" if seen else 0,
        "landmarks": len(result.landmarks.ids),
        **{f"× {kind}": events[kind] for kind in ("loop closed", "recovered") if events[kind]},
        **{f"RMSE, {name}": f"{comparison.rmse:.3f} m" for name, comparison in result.comparisons.items()},
        **({"RMSE, map": f"{result.map_fit[1]:.3f} m"} if result.map_fit else {}),
    }
    yield f'<p class="tiles">{"".join(f"<span><b>{value}</b>{label}</span>" for label, value in tiles.items())}</p>\n'
    counts = ((key, _words(value)) for key, value in result.summary.items() if key not in _SHOWN_ELSEWHERE)
    yield f'<div class="columns"><div><h2>The run</h2>\n{_table((), counts, "words")}</div>\n'
    yield "<div><h2>Calibration</h2>\n"
    figures = [*calibration_rows(history.last_calibration), *camera_rows(result.summary.get("cameras", {}))]
    yield _table(("", "correction ± σ"), figures, "words") if figures else "<p>None was learned.</p>\n"
    yield f"</div></div>\n<details><summary>The config</summary><pre>{escape(result.config)}</pre></details>\n"
    if result.comparisons:
        yield from _accuracy(result)


def _accuracy(result: RunResult) -> Iterator[str]:
    rows = [
        (f"{measure}, {name}", *(f"{value:.4f}" for value in figures))
        for name, comparison in result.comparisons.items()
        for measure, figures in comparison.statistics().items()
    ]
    yield "<h2>Against the truth</h2>\n"
    yield _table(("error", "RMSE", "median", "maximum"), sorted(rows))
    yield (
        f'<p class="note">Sampled every {SAMPLE_PERIOD:g} s, after each trajectory’s own rigid alignment. '
        f"A relative error is that of the motion over {RELATIVE_SPAN:g} s.</p>\n"
    )


def _sections(result: RunResult) -> list[_Section]:
    on_map = (
        f"Drawn {result.frame}. Drag to zoom or turn, and click the legend to hide a layer. "
        "Refusals and events are marked where the robot was."
    )
    on_tracking = (
        "Used sightings always end up inside their funnels, so judge by the errors before correction and by the "
        "refusals. A long run shows the extremes of each stretch."
    )
    errors = (
        [_Section("Error over time", {"": plots.truth_plot(result)}, "truth_error.png")] if result.comparisons else []
    )
    return [
        _Section("Map", plots.map_plots(result), "trajectory.png", note=on_map),
        *errors,
        _Section("Sightings and tracking", {"": plots.tracking_plot(result)}, note=on_tracking),
        _Section("Funnels of the most seen landmarks", plots.funnel_plots(result), "errors.png", plots.FUNNELS_SHOWN),
        _Section("Bias", {"": plots.bias_plot(result)}, "bias.png"),
        _Section("Calibration over time", plots.calibration_plots(result)),
    ]


def _plots(sections: Iterable[_Section]) -> Iterator[str]:
    for title, choices, _, _, note in sections:
        if choices:
            data = json.dumps(list(choices.items()), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
            yield f'<section><h2>{title}</h2>\n<p class="note">{escape(note)}</p>\n'
            yield f'<script type="application/json">{data}</script></section>\n'


def _landmarks(result: RunResult) -> Iterator[str]:
    history, landmarks = result.history, result.landmarks
    if not landmarks.ids:
        return
    unseen = len(history.tallies)
    numbers = [history.names.get(name, unseen) for name in landmarks.ids]
    seen, refused, compared, squares, largest = np.vstack([history.tallies, np.zeros(5)])[numbers].T
    typical = np.sqrt(squares / np.maximum(compared, 1.0))
    rows = (
        (
            landmarks.ids[k],
            *(f"{value:.3f}" for value in (typical[k], largest[k])),
            *(f"{value:.0f}" for value in (seen[k], refused[k])),
            *(f"{value:.3f}" for value in (*landmarks.positions[k], landmarks.sigmas[k].max())),
        )
        for k in np.argsort(-typical, kind="stable")[:MOST_TABLE_ROWS]
    )
    cut = f" These are the first {MOST_TABLE_ROWS} of {len(numbers)}." if len(numbers) > MOST_TABLE_ROWS else ""
    yield "<h2>Landmarks, worst first</h2>\n"
    yield f'<p class="note">By the error before correction, refused sightings included. Lengths are in m.{cut}</p>\n'
    header = ("id", "RMS error", "largest", "sightings", "refused", "x", "y", "z", "σ")
    yield f'<div class="long">{_table(header, rows)}</div>\n'
