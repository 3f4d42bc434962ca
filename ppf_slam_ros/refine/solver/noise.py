"""Noise figures from the residuals: variance components, estimated and solved with in turn until they settle."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.records import (
    ADDED_VARIANCE,
    FORCE_TIME,
    GYRO_TIME,
    LINEAR_BIAS_TIME,
    MOVED,
    VELOCITY_VARIANCE,
    WHEELLESS_TIME,
)
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.gauss_newton import optimise
from ppf_slam_ros.refine.solver.residuals import MOST_SQUARE, Residuals, of_imu, of_odometry, of_sightings

ROUNDS, SAMPLES, MOST_ROWS = 6, 96, 8_000
FREEDOM_FOR_A_PART = 12.0  # degrees of freedom
LARGEST_STEP = 3.0  # factor on a figure in one round
RATE_SPAN = 0.3  # s; over less, the noise of single frames would pass for motion
MOST_CORRELATION_FACTOR = 3.0  # on a σ, for errors that last from frame to frame


class Figures(NamedTuple):
    """As the parameters. Angular figures are the gyro's if `by_gyro`."""

    noise: np.ndarray  # (6,)
    slip: np.ndarray  # (6,)
    sighting: np.ndarray  # a, b, c
    by_gyro: bool
    known: np.ndarray  # (15,) for each of those, whether the data told
    imu: np.ndarray  # (2,) with no odometry, a factor on the gyro's figures and the accelerometer's; NaN if not told


LEAST = np.array([2e-4] * 3 + [1e-3] * 3 + [2e-3] * 6 + [2e-3, 1e-5, 5e-4])  # no sensor is better


def _steps(residuals: Residuals, axis: int, parts: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The factor on each figure's σ; NaN where the data cannot tell. `parts` (n, k) are their shares in each row."""
    squares = np.minimum(residuals.values[rows, axis] ** 2 / residuals.variances[rows, axis], MOST_SQUARE)
    freedom = residuals.freedom[rows, axis] @ parts
    is_known = freedom >= np.maximum(FREEDOM_FOR_A_PART, 0.4 * np.sqrt(np.sum(parts**2, axis=0)))
    return np.clip(np.sqrt(squares @ parts / np.where(is_known, freedom, np.nan)), 1.0 / LARGEST_STEP, LARGEST_STEP)


def estimate_noise(graph: Graph) -> Figures:
    """Changes the graph's noise to what it finds."""
    settings, odometer = graph.settings[0], graph.nodes["odometer"]
    by_gyro = bool(odometer[:, GYRO_TIME].sum() > 0.5 * odometer[:, [LINEAR_BIAS_TIME, WHEELLESS_TIME]].sum())
    noise, slip = settings["noise"].copy(), settings["slip"].copy()
    if by_gyro:
        noise[:3], slip[:3] = settings["gyro_noise"], settings["gyro_slip"]
    given = np.r_[noise, slip, settings["range_sigma"], settings["range_growth"], settings["bearing_sigma"]]
    figures, known = np.maximum(given, 2.0 * LEAST), np.zeros(15, bool)
    imu = np.full(2, np.nan)
    for number in range(ROUNDS + 1):
        if number == ROUNDS:
            # Errors that last were so far put down to the odometry. It gets one more round beside the true weight.
            figures[12:] *= _inflation(graph)[[0, 0, 1]]
        _apply(graph, figures, by_gyro)
        equations = optimise(graph, 2, 1.0)
        drawn = equations.sample(SAMPLES)
        (seen, sightings), intervals = (
            of_sightings(graph, equations, drawn, MOST_ROWS),
            of_odometry(graph, equations, drawn, MOST_ROWS),
        )
        steps = np.full(15, np.nan)
        for axis in graph.free.tolist():
            rows = (intervals.by_gyro == by_gyro) | (axis >= 3)
            parts = (
                np.column_stack([intervals.durations, intervals.squared_rates[:, axis]])[rows]
                * figures[[axis, 6 + axis]] ** 2
            )
            steps[[axis, 6 + axis]] = _steps(
                intervals.residuals, axis, parts / intervals.residuals.variances[rows, axis, None], rows
            )
        parts = np.column_stack([np.ones(len(sightings)), np.sum(sightings["point"] ** 2, axis=1)]) * figures[12:14]
        steps[12:14] = _steps(seen, 0, parts / parts.sum(axis=1, keepdims=True))
        steps[14] = np.fmax(*(_steps(seen, axis, np.ones((len(sightings), 1)))[0] for axis in (1, 2)))
        known |= np.isfinite(steps)
        if equations.wheelless:
            imu = _scale_imu(graph, of_imu(equations, drawn), imu)
        if number == ROUNDS:
            steps[12:] = 1.0
        figures = np.maximum(figures * np.nan_to_num(steps, nan=1.0), LEAST)
    figures = np.where(known, figures, given)
    return Figures(figures[:6], figures[6:12], figures[12:], by_gyro, known, imu)


def _scale_imu(graph: Graph, residuals: Residuals, factors: np.ndarray) -> np.ndarray:
    """One round for the gyro's rows and the accelerometer's, with the graph changed to suit."""
    odometer, factors = graph.nodes["odometer"], factors.copy()
    for k, (axes, time, entries) in enumerate(
        (
            (slice(3), GYRO_TIME, slice(ADDED_VARIANCE, ADDED_VARIANCE + 3)),
            (slice(3, 9), FORCE_TIME, slice(VELOCITY_VARIANCE, VELOCITY_VARIANCE + 1)),
        )
    ):
        own = Residuals(*(each[:, axes].reshape(-1, 1) for each in residuals))
        if np.isfinite(step := _steps(own, 0, np.ones((len(own.values), 1)))[0]):
            factors[k] = step * np.nan_to_num(factors[k], nan=1.0)
            odometer[odometer[:, time] > 0.5 * graph.nodes["duration"], entries] *= step**2
    return factors


def accelerations(graph: Graph) -> np.ndarray:
    """The densities of the random walks that the path's angular and linear rate resemble. NaN for too short a path."""
    seen = graph.keyframes[np.unique(graph.sightings["keyframe"][graph.sightings["keyframe"] >= 0] + 1)]
    times = graph.nodes["time"][seen["node"]]
    rows = np.unique(times // RATE_SPAN, return_index=True)[1]
    if len(rows) < FREEDOM_FOR_A_PART:
        return np.full(2, np.nan)
    spans, turns = np.diff(times[rows]), Rotation.from_quat(seen["attitude"][rows])
    steps = (turns[:-1].inv() * turns[1:]).as_rotvec(), np.diff(seen["position"][rows], axis=0)
    # Between the means of two spans, a walk of density q² changes by a variance of q² times a third of their sum.
    changes = np.diff(np.array(steps) / spans[:, None], axis=1) ** 2 * 3.0 / (spans[:-1] + spans[1:])[:, None]
    return np.sqrt(changes.mean(axis=1).max(axis=1))


def _apply(graph: Graph, figures: np.ndarray, by_gyro: bool) -> None:
    nodes, points = graph.nodes, graph.sightings["point"]
    odometer, durations = nodes["odometer"], np.maximum(nodes["duration"], 1e-6)[:, None]
    drove = (odometer[:, LINEAR_BIAS_TIME, None] > 0.9 * durations) & (graph.settings["free_axes"] > 0.0)
    drove[:, :3] &= (odometer[:, GYRO_TIME, None] > 0.5 * durations) == by_gyro
    variances = figures[:6] ** 2 * durations + (figures[6:12] * odometer[:, MOVED : MOVED + 6]) ** 2 / durations
    np.copyto(odometer[:, ADDED_VARIANCE : ADDED_VARIANCE + 6], variances, where=drove)
    squared = np.sum(points**2, axis=1)[:, None, None]
    along, across = (figures[12] + figures[13] * squared) ** 2, figures[14] ** 2 * squared
    graph.sightings["noise"] = across * np.eye(3) + (along - across) / squared * points[:, :, None] * points[:, None]


def _inflation(graph: Graph) -> np.ndarray:
    """For range and bearing: errors that last from one sighting to the next weigh as fewer, larger ones."""
    sightings = graph.sightings[np.lexsort((graph.sightings["time"], graph.sightings["site"]))]
    ranges = np.linalg.norm(sightings["point"], axis=1, keepdims=True)
    along = np.sum(sightings["residual"] * sightings["point"] / ranges, axis=1, keepdims=True)
    across = (sightings["residual"] - along * sightings["point"] / ranges) / ranges
    follows = (np.diff(sightings["site"]) == 0) & (np.diff(sightings["time"]) < 2.0) & (sightings["weight"][1:] > 0.2)
    follows &= sightings["weight"][:-1] > 0.2
    if np.count_nonzero(follows) < 10 * FREEDOM_FOR_A_PART:
        return np.ones(2)
    lasting = np.array(
        [np.sum((e[1:] * e[:-1])[follows]) / max(np.sum(e[1:][follows] ** 2), 1e-30) for e in (along, across)]
    )
    lasting = np.clip(lasting, 0.0, 0.99)
    return np.minimum(np.sqrt((1.0 + lasting) / (1.0 - lasting)), MOST_CORRELATION_FACTOR)
