"""The PNG files of a run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ppf_slam_ros.observer.records import NEW
from ppf_slam_ros.offline.report.account import (
    COLOURS,
    EVENT_COLOUR,
    LANDMARK_COLOUR,
    LIVE,
    REFUSED_COLOUR,
    TRUTH,
    Account,
)
from ppf_slam_ros.offline.report.history import BEFORE, BOUND, CURVE_SPANS, ERROR, LANDMARK, POSITION, TIME, VERDICT
from ppf_slam_ros.offline.report.series import thinned

MOST_LABELS, FUNNELS_SHOWN = 30, 4
ABSENCE, ABSENCE_SHARE = 2.0, 0.02  # a curve is broken after this many seconds, and this share of its length
AXIS_COLOURS = ("tab:red", "tab:blue", "m")


def write_pictures(folder: Path, account: Account) -> list[str]:
    """Returns the files' names."""
    figures = {"trajectory.png": _trajectory(account), "errors.png": _errors(account), "bias.png": _bias(account)}
    if account.comparisons:
        figures["truth_error.png"] = _truth_error(account)
    for name, figure in figures.items():
        figure.savefig(folder / name, dpi=100, pil_kwargs={"compress_level": 3})
    return list(figures)


def with_breaks(rows: np.ndarray) -> np.ndarray:
    """With a row of NaN wherever the landmark was out of view."""
    steps = np.abs(np.diff(rows[:, TIME]))
    absence = max(ABSENCE, ABSENCE_SHARE * steps.sum())
    return np.insert(rows, np.flatnonzero(steps > absence) + 1, np.nan, axis=0)


def _plain(name: object) -> str:
    return str(name).replace("$", r"\$")  # Matplotlib would read it as mathematics


def _trajectory(account: Account) -> Figure:
    figure, history, flat = Figure(figsize=(8, 6)), account.history, account.is_flat
    axes: Any = figure.add_axes(
        (0.1, 0.09, 0.87, 0.76) if flat else (0, 0.03, 1, 0.88), projection=None if flat else "3d"
    )

    def plot(points: np.ndarray, *style: str, **options: Any) -> None:
        if len(points):
            axes.plot(*points.T[: 2 if flat else 3], *style, **options)

    spots = account.placed(account.landmarks.positions)
    few = len(spots) <= MOST_LABELS
    size = 9 if few else 5 if len(spots) < 500 else 1.5
    plot(spots, "*", color=LANDMARK_COLOUR, markersize=size, markeredgewidth=0, label="landmarks")
    if account.true_landmarks:
        plot(
            account.placed_truth(np.array([*account.true_landmarks.values()])),
            "ko",
            fillstyle="none",
            ms=9,
            mew=0.5,
            label="true landmarks",
        )
    for rows in () if flat else history.most_seen(FUNNELS_SHOWN).values():
        plot(account.placed(rows[rows[:, VERDICT] <= NEW, LANDMARK]), "--", color=LANDMARK_COLOUR, linewidth=0.8)
    refusals = f"refused here ({history.sighting_count - history.used_count})"
    plot(account.placed(history.refused.rows[:, POSITION]), "x", color=REFUSED_COLOUR, ms=4, mew=0.6, label=refusals)
    for name, rows in account.paths.items():
        plot(rows[:, POSITION], color=COLOURS[name], linewidth=2.0 if name == TRUTH else 1.1, label=name)
    for kind, marker in (("loop closed", "o"), ("recovered", "D")):
        places = account.placed(np.reshape([event.position for event in history.events.get(kind, ())], (-1, 3)))
        plot(places, marker, color=EVENT_COLOUR, fillstyle="none", markersize=10, label=kind)
    for label, spot in zip(account.landmarks.ids if few else (), spots, strict=False):
        axes.text(*spot[: 2 if flat else 3], f"  {_plain(label)}", fontsize=7, clip_on=True)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    if flat:
        axes.set_aspect("equal", adjustable="datalim")
    else:
        _scale_equally(axes)
    if axes.lines:
        figure.legend(loc="upper center", bbox_to_anchor=(0.5, 0.95), ncol=4, fontsize=9, frameon=False)
    figure.suptitle(f"Trajectory and map, {account.frame}")
    return figure


def _scale_equally(axes: Any) -> None:
    limits = np.array([axes.get_xlim(), axes.get_ylim(), axes.get_zlim()])
    spans = np.maximum(np.ptp(limits, axis=1), 0.3 * np.ptp(limits, axis=1).max())
    x, y, z = limits.mean(axis=1)[:, None] + spans[:, None] * [-0.5, 0.5]
    axes.set(xlim=x, ylim=y, zlim=z, zlabel="z (m)")
    axes.set_box_aspect(spans)
    axes.locator_params(axis="z", nbins=3)


def _errors(account: Account) -> Figure:
    figure, history = Figure(figsize=(10, 6)), account.history
    figure.subplots_adjust(0.08, 0.09, 0.98, 0.85, 0.2, 0.35)
    figure.suptitle(
        "Errors (x red, y blue, z magenta) inside their funnels (thin), and refused sightings (×)\n"
        f"{history.used_count} of all {history.sighting_count} sightings were used"
    )
    for place, (name, rows) in enumerate(history.most_seen(FUNNELS_SHOWN).items(), 1):
        axes = figure.add_subplot(2, 2, place)
        shown, refused = with_breaks(rows[rows[:, VERDICT] <= NEW]), rows[rows[:, VERDICT] > NEW]
        time = shown[:, TIME] - account.start
        for k, colour in enumerate(AXIS_COLOURS):
            bound = shown[:, BOUND][:, k]
            axes.plot(time, shown[:, ERROR][:, k], color=colour, linewidth=1.2)
            axes.plot(np.r_[time, np.nan, time], np.r_[bound, np.nan, -bound], color=colour, linewidth=0.5, alpha=0.7)
        top = 2.0 * np.median(rows[:, BOUND].max(axis=1))
        top = max(top, 1.2 * np.fmax.reduce(np.abs(shown[:, ERROR]), axis=None, initial=0.0))
        misses = refused[:, BEFORE][np.arange(len(refused)), np.abs(refused[:, BEFORE]).argmax(axis=1)]
        axes.plot(refused[:, TIME] - account.start, np.clip(misses, -0.96 * top, 0.96 * top), "kx", markersize=4)
        axes.set(ylim=(-top, top), ylabel="error (m)" if place % 2 else "", xlabel="time (s)" if place > 2 else "")
        axes.set_title(f"landmark {_plain(name)}", y=1.0)
        axes.locator_params(nbins=5)
    return figure


def _bias(account: Account) -> Figure:
    figure, rows = Figure(figsize=(10, 3.5)), account.history.bias.rows
    figure.subplots_adjust(0.09, 0.15, 0.98, 0.87, 0.3)
    figure.suptitle("Bias estimates (x red, y blue, z magenta)")
    for part, label in enumerate(("angular (rad/s)", "linear (m/s)")):
        axes = figure.add_subplot(1, 2, part + 1, xlabel="time (s)", ylabel=label)
        for k, colour in enumerate(AXIS_COLOURS):
            axes.plot(rows[:, TIME] - account.start, rows[:, 1 + 3 * part + k], color=colour, linewidth=0.8)
        axes.locator_params(nbins=5)
    return figure


def _truth_error(account: Account) -> Figure:
    figure = Figure(figsize=(10, 3))
    figure.subplots_adjust(0.09, 0.17, 0.98, 0.87)
    figure.suptitle(f"Distance from the true path after alignment: RMSE {account.comparisons[LIVE].rmse:.3f} m")
    axes = figure.add_subplot(xlabel="time (s)", ylabel="error (m)")
    for name, comparison in account.comparisons.items():
        rows = thinned(np.column_stack([comparison.times - account.start, comparison.errors]), (1,), CURVE_SPANS)
        axes.plot(*rows.T, color=COLOURS[name], linewidth=1, label=name)
    axes.legend(loc="upper right")
    return figure
