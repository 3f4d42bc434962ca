"""Every plot, as a figure that plotly.js takes. The report shows them, and pictures.py draws some as PNG files.

Plotly reads tags in any text, so names are escaped.
"""

import html
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ppf_slam_ros.observer.records import NEW, VERDICTS
from ppf_slam_ros.offline.report.history import (
    BEFORE,
    BOUND,
    CURVE_SPANS,
    ERROR,
    LANDMARK,
    NAME,
    POSITION,
    STATES,
    TIME,
    VERDICT,
)
from ppf_slam_ros.offline.report.pictures import Plot
from ppf_slam_ros.offline.report.run_result import COLOURS, EVENT_COLOUR, TRUTH, RunResult
from ppf_slam_ros.offline.report.series import thinned

Trace = dict[str, Any]

MOST_LANDMARKS, MOST_LABELS, FUNNELS_SHOWN = 5_000, 30, 4  # more would be slow to draw, or not legible
BEFORE_COLOUR, AFTER_COLOUR, REFUSED_COLOUR, LANDMARK_COLOUR = "#e69f00", "#0072b2", "#d7191c", "#8c8c8c"
_AXIS_COLOURS = ("#d55e00", "#0072b2", "#cc79a7")
_FAULT_COLOURS = {"relearned": "#8c510a", "wheel slip": "#56b4e9", "carried": "#222", "moving landmark": "#cc79a7"}
_SYMBOLS = {"loop closed": "circle-open", "recovered": "diamond-open", "localised": "square-open"}
LEAST_FILL = 0.01  # smaller errors are drawn here, at the foot of the axis


def _numbers(values: Any, decimals: int = 4) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in np.round(values, decimals).tolist()]


def _texts(values: Iterable[object]) -> list[str]:
    return [html.escape("no landmark" if value is None else str(value), quote=False) for value in values]


def _with_breaks(rows: np.ndarray) -> np.ndarray:
    """With a row of NaN wherever the landmark was out of view for two seconds, and for long enough to show."""
    steps = np.abs(np.diff(rows[:, TIME]))
    return np.insert(rows, np.flatnonzero(steps > max(2.0, 0.02 * steps.sum())) + 1, np.nan, axis=0)


def _line(colour: str, width: float = 1.5, **more: Any) -> Trace:
    return {"mode": "lines", "line": {"color": colour, "width": width, **more}}


def _dots(colour: str, size: float, symbol: str = "circle") -> Trace:
    return {"mode": "markers", "marker": {"color": colour, "size": size, "symbol": symbol}}


def _event_style(kind: str) -> Trace:
    if kind not in _SYMBOLS:
        return _dots(_FAULT_COLOURS[kind], 8, "cross")
    return {
        "mode": "markers",
        "marker": {"color": EVENT_COLOUR, "size": 14, "symbol": _SYMBOLS[kind], "line": {"width": 2}},
    }


def map_plots(result: RunResult) -> dict[str, Plot]:
    """The views of the map, the first being the one that suits the run."""
    history, landmarks, names = result.history, result.landmarks, list(result.history.names)
    traces: list[Trace] = []

    def add(name: str, points: np.ndarray, texts: Iterable[object], style: Trace) -> None:
        if len(points):
            axes = {axis: _numbers(values, 3) for axis, values in zip("xyz", points.T, strict=True)}
            traces.append({"name": name, **axes, "text": _texts(texts), **style})

    shown = np.argsort(-landmarks.sightings, kind="stable")[:MOST_LANDMARKS]
    title = "landmarks" if len(shown) == len(landmarks.ids) else f"the {len(shown)} most seen landmarks"
    style = _dots(LANDMARK_COLOUR, 8 if len(shown) < 500 else 3, "square")
    if len(shown) <= MOST_LABELS:
        style |= {"mode": "markers+text", "textposition": "top right", "textfont": {"size": 9}}
    add(title, result.placed(landmarks.positions[shown]), (landmarks.ids[k] for k in shown), style)
    true = result.true_landmarks
    add(
        "true landmarks",
        result.placed_truth(np.reshape([*true.values()], (-1, 3))),
        true,
        _dots("#222", 14, "circle-open"),
    )
    for rows in () if result.is_flat else history.most_seen(FUNNELS_SHOWN).values():  # as in the paper's figure
        style = {**_line(LANDMARK_COLOUR, 1, dash="dash"), "showlegend": False}
        add("a landmark's estimate", result.placed(rows[rows[:, VERDICT] <= NEW, LANDMARK]), (), style)
    refused = history.refused.rows
    texts = (
        f"{row[TIME] - result.start:.1f} s: {VERDICTS[int(row[VERDICT])]}"
        + ("" if (name := names[int(row[NAME])]) is None else f", landmark {name}")
        for row in refused
    )
    add("refused here", result.placed(refused[:, POSITION]), texts, _dots(REFUSED_COLOUR, 6, "x"))
    for name, rows in result.paths.items():
        times = (f"{time:.1f} s" if np.isfinite(time) else "" for time in rows[:, TIME] - result.start)
        add(name, rows[:, POSITION], times, _line(COLOURS[name], 3.0 if name == TRUTH else 1.5))
    for kind, events in history.events.items():
        texts = (f"{event.time - result.start:.1f} s: {event.text}" for event in events)
        places = result.placed(np.array([event.position for event in events]))
        add(kind, places, texts, _event_style(kind))
    x, y, z = ({"title": {"text": f"{axis} (m)"}} for axis in "xyz")
    above = {"height": 640, "xaxis": x, "yaxis": {**y, "scaleanchor": "x"}}
    solid = {"height": 640, "scene": {"xaxis": x, "yaxis": y, "zaxis": z, "aspectmode": "data"}}
    # The page gives the second view the first one's traces.
    views = [("from above", above), ("in 3D", solid)][:: 1 if result.is_flat else -1]
    return {
        name: {"layout": layout} if k else {"data": traces, "layout": layout} for k, (name, layout) in enumerate(views)
    }


class _Panels:
    """Plots above one another, on one time axis."""

    def __init__(self, result: RunResult) -> None:
        self._start = result.start
        self._traces: list[Trace] = []
        self._axes: list[dict[str, Any]] = []

    def panel(self, title: str, **axis: Any) -> None:
        self._axes.append({"title": {"text": title, "font": {"size": 12}}, "exponentformat": "none", **axis})

    def add(self, name: str, times: np.ndarray, values: Any, style: Trace, **more: Any) -> None:
        is_first = all(trace["name"] != name for trace in self._traces)
        axes = {"x": _numbers(times - self._start, 3), "y": _numbers(values, 6), "yaxis": f"y{self._suffix()}"}
        if len(times):
            self._traces.append({"name": name, "legendgroup": name, "showlegend": is_first, **axes, **style, **more})

    def plot(self, height: int = 170) -> Plot:
        count = len(self._axes)
        layout = {
            "height": 100 + height * count,
            "xaxis": {"title": {"text": "time (s)"}, "anchor": f"y{self._suffix()}"},
        }
        for k, axis in enumerate(self._axes):
            layout[f"yaxis{k + 1 if k else ''}"] = {**axis, "domain": [1 - (k + 1) / count, 1 - (k + 0.12) / count]}
        return {"data": self._traces, "layout": layout}

    def _suffix(self) -> str:
        return str(len(self._axes)) if len(self._axes) > 1 else ""


def tracking_plot(result: RunResult) -> Plot:
    panels, history, names = _Panels(result), result.history, list(result.history.names)
    used, refused, states = history.used_fill.rows, history.refused_fill.rows, history.states.rows
    if history.sighting_count:
        top = max(2.0, used[:, 2].max(initial=0.0), refused[:, 2].max(initial=0.0))
        panels.panel("error ÷ funnel", type="log", range=[math.log10(0.8 * LEAST_FILL), math.log10(1.5 * top)], dtick=1)
        for name, rows, column, style in (
            ("before correction", used, 2, _dots(BEFORE_COLOUR, 4)),
            ("after correction", used, 3, _dots(AFTER_COLOUR, 3)),
            ("refused", refused, 2, _dots(REFUSED_COLOUR, 5, "x")),
        ):
            fill = np.maximum(rows[:, column], LEAST_FILL)
            panels.add(name, rows[:, TIME], fill, style, text=_texts(names[int(k)] for k in rows[:, 1]))
        ends = np.array([result.start, *used[-1:, TIME], *states[-1:, TIME]])
        panels.add("the funnel's edge", ends, np.ones(len(ends)), _line("#222", 1, dash="dash"))
        panels.panel("sightings used (%)", range=[-5, 105])
        counts = np.vstack([states[: -1 : 1 + 4 * len(states) // CURVE_SPANS], states[-1:]])
        seen, taken = np.diff(counts[:, 2:], axis=0, prepend=0.0).T
        share = 100.0 * taken / np.where(seen > 0, seen, np.nan)
        panels.add(
            "used",
            counts[:, TIME],
            share,
            {**_line(AFTER_COLOUR), **_dots(AFTER_COLOUR, 3)},
            mode="lines+markers",
            showlegend=False,
        )
    panels.panel(
        "", tickvals=list(range(len(STATES))), ticktext=STATES, range=[-0.5, len(STATES) + 0.5], zeroline=False
    )
    panels.add("state", states[:, TIME], states[:, 1], _line("#222", 1, shape="hv"), showlegend=False)
    for kind, events in history.events.items():
        times, texts = np.array([event.time for event in events]), _texts(event.text for event in events)
        panels.add(kind, times, [len(STATES)] * len(times), _event_style(kind), text=texts)
    return panels.plot(190)


def funnel_plots(result: RunResult) -> dict[str, Plot]:
    plots = {}
    for name, rows in result.history.most_seen(FUNNELS_SHOWN).items():
        panels = _Panels(result)
        used, refused = _with_breaks(rows[rows[:, VERDICT] <= NEW]), rows[rows[:, VERDICT] > NEW]
        time = used[:, TIME]
        for k, axis in enumerate("xyz"):
            bound = used[:, BOUND][:, k]
            # A funnel opens very wide, which would hide the errors.
            top = max(
                2.0 * np.median(rows[:, BOUND][:, k]), 1.1 * np.abs(rows[:, [ERROR.start + k, BEFORE.start + k]]).max()
            )
            panels.panel(f"{axis} (m)", range=[-top, top])
            panels.add("funnel", np.r_[time, np.nan, time], np.r_[bound, np.nan, -bound], _line("#222", 1))
            panels.add("before correction", time, used[:, BEFORE][:, k], _dots(BEFORE_COLOUR, 3))
            panels.add("after correction", time, used[:, ERROR][:, k], _line(AFTER_COLOUR, 1))
            panels.add("refused", refused[:, TIME], refused[:, BEFORE][:, k], _dots(REFUSED_COLOUR, 5, "x"))
        plots[f"landmark {name}"] = panels.plot(130)
    return plots


def bias_plot(result: RunResult) -> Plot:
    panels, rows = _Panels(result), result.history.bias.rows
    for part, title in enumerate(("angular (rad/s)", "linear (m/s)")):
        panels.panel(title)
        for k, axis in enumerate("xyz"):
            panels.add(axis, rows[:, TIME], rows[:, 1 + 3 * part + k], _line(_AXIS_COLOURS[k]))
    return panels.plot(140)


def calibration_plots(result: RunResult) -> dict[str, Plot]:
    """The figure that moved the most, counted in its first σ, comes first."""
    plots, figures = {}, result.history.calibration
    for name in sorted(
        figures, key=lambda name: -abs(figures[name][-1][1] - figures[name][0][1]) / figures[name][0][2]
    ):
        panels, (time, value, sigma) = _Panels(result), np.array(figures[name]).T
        panels.panel("")
        band = np.r_[value + sigma, (value - sigma)[::-1]]
        panels.add("± σ", np.r_[time, time[::-1]], band, _line("#b3d4e8", 0), fill="toself", hoverinfo="skip")
        panels.add("estimate", time, value, _line(AFTER_COLOUR))
        plots[name] = panels.plot(200)
    return plots


def truth_plot(result: RunResult) -> Plot:
    panels = _Panels(result)
    for title, kind in (("position (m)", "errors"), ("rotation (°)", "turn_errors")):
        curves = {name: (each.times, getattr(each, kind)) for name, each in result.comparisons.items()}
        if any(np.isfinite(errors).any() for _, errors in curves.values()):
            panels.panel(title, rangemode="tozero")
            for name, curve in curves.items():
                rows = thinned(np.column_stack(curve), (1,), CURVE_SPANS)
                panels.add(name, rows[:, TIME], rows[:, 1], _line(COLOURS[name]))
    return panels.plot(150)
