"""The report: a page with the run's summary and its pictures."""

import html
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ppf_slam_ros.maps.mapfile import Map
from ppf_slam_ros.offline.history import BIAS, BOUND, ERROR, LANDMARK, POSITION, TIME, History
from ppf_slam_ros.offline.truth import Comparison
from ppf_slam_ros.pose import IDENTITY

MOST_POINTS, MOST_LABELS = 3_000, 30
FUNNELS_SHOWN = 4
ABSENCE = 2.0  # s after which a curve is broken
AXIS_COLOURS = ("tab:red", "tab:blue", "m")


def write_report(
    folder: Path,
    history: History,
    landmarks: Map,
    summary: dict[str, Any],
    truth: np.ndarray | None = None,
    comparison: Comparison | None = None,
    true_landmarks: np.ndarray | None = None,
) -> None:
    poses, funnels = history.poses, history.most_seen(FUNNELS_SHOWN)
    start = poses[0, TIME] if len(poses) else 0.0
    figures = {
        "trajectory": _trajectory(poses, landmarks, funnels, truth, comparison, true_landmarks),
        "errors": _errors(funnels, start),
        "bias": _bias(poses, start),
    }
    if comparison:
        figures["truth_error"] = _truth_error(comparison, start)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=100, pil_kwargs={"compress_level": 3})
    rows = "".join(f"<tr><th>{html.escape(key)}<td>{html.escape(_words(value))}\n" for key, value in summary.items())
    pictures = "".join(f'<p><img src="{name}.png" alt="{name}">\n' for name in figures)
    (folder / "report.html").write_text(
        '<!doctype html>\n<meta charset="utf-8">\n<title>ppf_slam_ros report</title>\n'
        "<style>body{font-family:sans-serif;margin:2em}th{text-align:left;padding-right:2em}img{max-width:100%}</style>\n"
        f"<h1>ppf_slam_ros report</h1>\n<table>\n{rows}</table>\n{pictures}",
        encoding="utf-8",
    )


def _words(value: Any) -> str:
    return (
        ", ".join(f"{key}: {item}" for key, item in value.items()) or "none" if isinstance(value, dict) else str(value)
    )


def _plain(name: object) -> str:
    return str(name).replace("$", r"\$")  # Matplotlib would read it as mathematics


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // MOST_POINTS]


def _trajectory(
    poses: np.ndarray,
    landmarks: Map,
    funnels: dict[Any, np.ndarray],
    truth: np.ndarray | None,
    comparison: Comparison | None,
    true_landmarks: np.ndarray | None,
) -> Figure:
    motion = comparison.to_truth if comparison else IDENTITY

    def placed(points: np.ndarray) -> np.ndarray:
        return points @ motion.rotation.T + motion.position

    figure = Figure(figsize=(8, 6))
    axes: Any = figure.add_axes((0.0, 0.03, 1.0, 0.92), projection="3d")
    track, spots = placed(_thinned(poses)[:, POSITION]), placed(landmarks.positions)
    if truth is not None:
        axes.plot(*_thinned(truth)[:, 1:4].T, "k", linewidth=1, label="true path")
    if true_landmarks is not None:
        axes.plot(*true_landmarks.T, "ko", markerfacecolor="none", markersize=11, label="true landmarks")
    axes.plot(*track.T, "b--", linewidth=1, label="estimated path")
    axes.plot(*track[-1:].T, "b*", markersize=10)
    for rows in funnels.values():
        axes.plot(*placed(_thinned(rows)[:, LANDMARK]).T, "r--", linewidth=0.8)
    few = len(spots) <= MOST_LABELS
    axes.plot(*spots.T, "r*", markersize=9 if few else 2, label="estimated landmarks")
    for name, spot in zip(landmarks.ids if few else (), spots, strict=False):
        axes.text(*spot, f"  {_plain(name)}", fontsize=8)
    # Equal scales, but a flat run must not collapse the vertical axis.
    limits = np.array([axes.get_xlim(), axes.get_ylim(), axes.get_zlim()])
    spans = np.maximum(np.ptp(limits, axis=1), 0.3 * np.ptp(limits, axis=1).max())
    x, y, z = limits.mean(axis=1)[:, None] + spans[:, None] * [-0.5, 0.5]
    axes.set(xlim=x, ylim=y, zlim=z, xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    axes.set_box_aspect(spans)
    axes.locator_params(axis="z", nbins=3)
    axes.legend(loc="upper left")
    figure.suptitle("Trajectory and map" + (", aligned to the truth" if comparison else ""))
    return figure


def _errors(funnels: dict[Any, np.ndarray], start: float) -> Figure:
    figure = Figure(figsize=(10, 6))
    figure.subplots_adjust(0.08, 0.09, 0.98, 0.87, 0.2, 0.35)
    figure.suptitle("Errors (x red, y blue, z magenta) inside their funnels (thin)")
    for place, (name, rows) in enumerate(funnels.items(), 1):
        axes = figure.add_subplot(2, 2, place)
        breaks = np.flatnonzero(np.abs(np.diff(rows[:, TIME])) > ABSENCE) + 1
        shown = np.insert(rows, breaks, np.nan, axis=0)
        time = shown[:, TIME] - start
        for k, colour in enumerate(AXIS_COLOURS):
            bound = shown[:, BOUND][:, k]
            axes.plot(time, shown[:, ERROR][:, k], color=colour, linewidth=1.2)
            axes.plot(np.r_[time, np.nan, time], np.r_[bound, np.nan, -bound], color=colour, linewidth=0.5, alpha=0.7)
        top = max(1.2 * np.abs(rows[:, ERROR]).max(), 2.0 * np.median(rows[:, BOUND].max(axis=1)))
        axes.set(ylim=(-top, top), ylabel="error (m)" if place % 2 else "", xlabel="time (s)" if place > 2 else "")
        axes.set_title(f"landmark {_plain(name)}", y=1.0)
    return figure


def _bias(poses: np.ndarray, start: float) -> Figure:
    figure = Figure(figsize=(10, 3.5))
    figure.subplots_adjust(0.09, 0.15, 0.98, 0.87, 0.3)
    figure.suptitle("Bias estimates (x red, y blue, z magenta)")
    rows = _thinned(poses)
    for part, label in enumerate(("angular (rad/s)", "linear (m/s)")):
        axes = figure.add_subplot(1, 2, part + 1, xlabel="time (s)", ylabel=label)
        for k, colour in enumerate(AXIS_COLOURS):
            axes.plot(rows[:, TIME] - start, rows[:, BIAS][:, 3 * part + k], color=colour, linewidth=0.8)
    return figure


def _truth_error(comparison: Comparison, start: float) -> Figure:
    figure = Figure(figsize=(10, 3))
    figure.subplots_adjust(0.09, 0.17, 0.98, 0.87)
    figure.suptitle(f"Distance from the true path after alignment: RMSE {comparison.rmse:.3f} m")
    figure.add_subplot(xlabel="time (s)", ylabel="error (m)").plot(comparison.times - start, comparison.errors, "k")
    return figure
