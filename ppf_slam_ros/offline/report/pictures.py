"""PNG files of the figures in plots.py. Matplotlib is slow to load and to draw, so it has a process of its own."""

import html
import json
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ppf_slam_ros.entry import command
from ppf_slam_ros.errors import SlamError

Plot = dict[str, Any]  # a figure as plotly.js takes it
Picture = tuple[str, Mapping[str, Plot]]  # a title, and plots side by side under their own

DPI = 100
_MARKERS = {"circle": "o", "square": "s", "diamond": "D", "cross": "+", "x": "x"}
_POINT = 72 / DPI  # Plotly's sizes are in pixels


class Pictures:
    """Enter it early, so that Matplotlib loads while the caller works."""

    def __enter__(self) -> "Pictures":
        if find_spec("matplotlib") is None:
            raise ModuleNotFoundError("No module named 'matplotlib'", name="matplotlib")
        # In a session of its own, since the pictures are still wanted after Ctrl-C. It ends when its input does.
        words, pipe = command("main", "offline.report.pictures"), subprocess.PIPE
        self._process = subprocess.Popen(words, stdin=pipe, stderr=pipe, start_new_session=True)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(BrokenPipeError), self._process:
            self._process.kill()

    @contextmanager
    def drawing(self, folder: Path, pictures: Mapping[str, Picture]) -> Iterator[None]:
        """Write these files while the block runs. This can be done once."""
        assert self._process.stdin and self._process.stderr
        with suppress(BrokenPipeError), self._process.stdin as pipe:
            pipe.write(json.dumps({str(folder / name): each for name, each in pictures.items()}).encode())
        yield
        lines = self._process.stderr.read().decode(errors="replace").splitlines()
        if status := self._process.wait():
            raise SlamError(f"cannot write the pictures to {folder}: {lines[-1] if lines else f'status {status}'}")


def main() -> None:
    import matplotlib
    import matplotlib.backends.backend_agg
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"font.size": 9, "axes.titley": 1.0})
    for path, (title, plots) in json.loads(sys.stdin.buffer.read() or "{}").items():
        figure = Figure(dpi=DPI)
        _draw(figure, title, plots)
        figure.savefig(path, dpi=DPI, pil_kwargs={"compress_level": 3})


def _draw(figure: Any, title: str, plots: Mapping[str, Plot]) -> None:
    height = 60 + max((plot["layout"]["height"] for plot in plots.values()), default=300)
    figure.set_size_inches(12 if len(plots) > 2 else 9, height / DPI)
    figure.subplots_adjust(0.09, 50 / height, 0.98, 1 - 100 / height, 0.3, 0.15)
    figure.suptitle(title, y=1 - 10 / height, fontsize=12)
    legend = {}
    for column, (name, plot) in enumerate(plots.items()):
        panels = _panels(figure, plot["layout"], column, len(plots))
        panels["y"].set_title("" if "scene" in plot["layout"] else _plain(name))
        for trace in plot["data"]:
            legend[trace["name"]] = _trace(panels[trace.get("yaxis", "y")], trace)
        if "scene" in plot["layout"]:
            _scale_equally(panels["y"])
    if legend:
        place = (0.5, 1 - 30 / height)
        figure.legend(legend.values(), legend, loc="upper center", bbox_to_anchor=place, ncol=5, frameon=False)


def _panels(figure: Any, layout: Mapping[str, Any], column: int, columns: int) -> dict[str, Any]:
    """The axes, by the name that a trace gives."""
    if "scene" in layout:
        labels = {f"{axis}label": layout["scene"][f"{axis}axis"]["title"]["text"] for axis in "xyz"}
        return {"y": figure.add_subplot(projection="3d", **labels)}
    panels, keys = dict[str, Any](), [key for key in layout if key.startswith("yaxis")]
    for row, key in enumerate(keys):
        axes = figure.add_subplot(len(keys), columns, row * columns + column + 1, sharex=panels.get("y"))
        axes.set_ylabel("" if column else layout[key]["title"]["text"])
        axes.locator_params(nbins=8 if len(keys) == 1 else 4)
        axes.tick_params(labelbottom=key == keys[-1])
        if "range" in layout[key]:
            axes.set_ylim(layout[key]["range"])
        if "scaleanchor" in layout[key]:
            axes.set_aspect("equal", adjustable="datalim")
        panels[key.replace("axis", "")] = axes
    axes.set_xlabel(layout["xaxis"]["title"]["text"])
    return panels


def _trace(axes: Any, trace: Mapping[str, Any]) -> Any:
    import numpy as np

    points = np.array([trace[axis] for axis in ("xyz" if axes.name == "3d" else "xy")], float)  # None becomes NaN
    if line := trace.get("line"):
        style = {
            "color": line["color"],
            "linewidth": _POINT * line["width"],
            "linestyle": "--" if "dash" in line else "-",
        }
    else:
        marker = trace["marker"]
        shape, _, is_open = marker["symbol"].partition("-")
        style = {"color": marker["color"], "markersize": _POINT * marker["size"], "marker": _MARKERS[shape]}
        style |= {"linestyle": "", "fillstyle": "none" if is_open else "full", "markeredgewidth": 0.7}
    for text, point in zip(trace["text"], points.T, strict=True) if "text" in trace["mode"] else ():
        axes.text(*point, f"  {_plain(html.unescape(text))}", fontsize=7, clip_on=True)
    return axes.plot(*points, **style)[0]


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # Matplotlib would read it as mathematics


def _scale_equally(axes: Any) -> None:
    limits = {axis: getattr(axes, f"get_{axis}lim")() for axis in "xyz"}
    least = 0.3 * max(high - low for low, high in limits.values())
    spans = [max(high - low, least) for low, high in limits.values()]
    for (axis, (low, high)), span in zip(limits.items(), spans, strict=True):
        axes.set(**{f"{axis}lim": ((low + high - span) / 2, (low + high + span) / 2)})
    axes.set_box_aspect(spans)
    axes.locator_params(axis="z", nbins=3)
