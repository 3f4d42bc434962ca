"""What is left of each measurement after the solve, beside what its noise figure leads one to expect.

A fit takes up part of every error. A measurement with variance q keeps a residual of variance q (1 − h), where h q is
the variance of its fitted value. That comes here from drawn errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.records import ADDED_VARIANCE, GYRO_TIME, LINEAR_BIAS_TIME, MOVED
from ppf_slam_ros.refine.arrays import chosen
from ppf_slam_ros.refine.graph.chain import LEAST_VARIANCE
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.equations import Equations

MOST_SQUARE = 16.0  # in variances; beyond this an outlier says nothing more about the noise
USUAL_MISFIT = 1.2  # d² that half of all measurements stay below, with noise figures that allow for lasting errors
FREEDOM_FOR_A_FIGURE = 40.0  # degrees of freedom, for a figure to about 10%


class Residuals(NamedTuple):
    """All (n, axes)."""

    values: np.ndarray
    variances: np.ndarray  # q
    freedom: np.ndarray  # 1 − h

    def misfit(self) -> np.ndarray:
        """For each axis, the real noise over the stated one; NaN where the data cannot tell."""
        squares, freedom = (
            np.minimum(self.values**2 / self.variances, MOST_SQUARE).sum(axis=0),
            self.freedom.sum(axis=0),
        )
        is_known = freedom >= np.maximum(
            FREEDOM_FOR_A_FIGURE, 1.5 * np.sqrt(len(self.values))
        )  # h itself is only drawn
        return np.sqrt(squares / np.where(is_known, freedom, np.nan))


class Intervals(NamedTuple):
    """The odometry between keyframes in which the robot drove. The six axes are the base frame's."""

    residuals: Residuals
    durations: np.ndarray  # (n,) s
    squared_rates: np.ndarray  # (n, 6) ∫ U² dt
    by_gyro: np.ndarray  # (n,)


def _pose_errors(equations: Equations, drawn: np.ndarray, keyframes: np.ndarray) -> np.ndarray:
    errors = np.zeros((len(keyframes), drawn.shape[1], 6))
    errors[..., equations.free] = drawn[equations.keyframes[keyframes]].transpose(0, 2, 1)
    return errors


def _some(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: 1 + len(rows) // most]


def axes_of(sightings: np.ndarray) -> np.ndarray:
    """(n, 3, 3), in the sensor's frame: along the line of sight, level across it, and upward."""
    along = sightings["point"] / np.linalg.norm(sightings["point"], axis=1, keepdims=True)
    level = np.cross(Rotation.from_quat(sightings["mount"][:, 3:7]).inv().apply([1e-6, 2e-6, 1.0]), along)
    level /= np.linalg.norm(level, axis=1, keepdims=True)
    return np.stack([along, level, np.cross(along, level)], axis=1)


def of_sightings(graph: Graph, equations: Equations, drawn: np.ndarray, most: int) -> tuple[Residuals, np.ndarray]:
    """On the axes of `axes_of`. Also returns the sightings that were taken."""
    sightings = chosen(graph.sightings, _some(np.arange(len(graph.sightings)), most))
    if not len(sightings):
        return Residuals(*np.zeros((3, 0, 3))), sightings
    times = graph.nodes["time"][graph.keyframes["node"]]
    after = np.clip(np.searchsorted(times, sightings["exposure"]), 1, len(times) - 1)
    share = np.clip((sightings["exposure"] - times[after - 1]) / (times[after] - times[after - 1]), 0.0, 1.0)
    errors = drawn[equations.sites[sightings["site"]]].transpose(0, 2, 1)
    for keyframes, weight in ((after - 1, 1.0 - share), (after, share)):
        pose, lever = (
            _pose_errors(equations, drawn, keyframes),
            graph.sites["position"][sightings["site"]] - graph.keyframes["position"][keyframes],
        )
        errors = errors - weight[:, None, None] * (pose[..., 3:] + np.cross(pose[..., :3], lever[:, None]))
    axes, mounts = axes_of(sightings), Rotation.from_quat(sightings["mount"][:, 3:7])
    in_map = axes @ (Rotation.from_quat(graph.keyframes["attitude"][after]) * mounts).as_matrix().transpose(0, 2, 1)
    variances = graph.sighting_inflation * np.sum(axes @ sightings["noise"] * axes, axis=2)
    fitted = np.mean((errors @ in_map.transpose(0, 2, 1)) ** 2, axis=1)
    return Residuals((axes @ sightings["residual"][..., None])[..., 0], variances, 1.0 - fitted / variances), sightings


def of_odometry(graph: Graph, equations: Equations, drawn: np.ndarray, most: int) -> Intervals:
    keyframes, nodes = graph.keyframes, graph.nodes
    first = np.minimum(keyframes["node"] + 1, len(nodes) - 1)
    sums, durations = np.add.reduceat(nodes["odometer"], first), np.add.reduceat(nodes["duration"], first)
    rates = nodes["odometer"][:, MOVED : MOVED + 6] ** 2 / np.maximum(nodes["duration"], 1e-6)[:, None]
    drove = (keyframes["joined"] != 0) & (keyframes["slack"] == 1.0) & (np.add.reduceat(nodes["slipped"], first) == 0)
    drove &= sums[:, LINEAR_BIAS_TIME] > 0.9 * durations
    rows = _some(np.flatnonzero(drove[:-1]), most)
    if not len(rows):
        return Intervals(Residuals(*np.zeros((3, 0, 6))), np.zeros(0), np.zeros((0, 6)), np.zeros(0, bool))
    travel = keyframes["position"][rows + 1] - keyframes["position"][rows]
    start, end = _pose_errors(equations, drawn, rows), _pose_errors(equations, drawn, rows + 1)
    errors = np.concatenate([keyframes["gap"][rows, None], end - start], axis=1)
    # Taken at the interval's middle, an error in heading adds nothing to that in position.
    errors[..., 3:] -= np.cross(
        0.5 * errors[..., :3] + np.pad(start[..., :3], ((0, 0), (1, 0), (0, 0))), travel[:, None]
    )
    to_base = Rotation.from_quat(keyframes["attitude"][rows]).as_matrix()
    errors = np.concatenate([errors[..., :3] @ to_base, errors[..., 3:] @ to_base], axis=2)
    variances = graph.odometry_inflation * sums[rows, ADDED_VARIANCE : ADDED_VARIANCE + 6] + LEAST_VARIANCE
    bow = np.roll(variances[:, :3], -1, axis=1) * np.roll(sums[rows, MOVED + 3 : MOVED + 6], 1, axis=1) ** 2
    bow += np.roll(variances[:, :3], 1, axis=1) * np.roll(sums[rows, MOVED + 3 : MOVED + 6], -1, axis=1) ** 2
    variances[:, 3:] += bow / 12.0  # what a heading that wanders on the way still adds
    freedom = (1.0 - np.mean(errors[:, 1:] ** 2, axis=1) / variances) * graph.settings["free_axes"][0]
    by_gyro = sums[rows, GYRO_TIME] > 0.5 * durations[rows]
    return Intervals(
        Residuals(errors[:, 0], variances, freedom), durations[rows], np.add.reduceat(rates, first)[rows], by_gyro
    )


def of_imu(equations: Equations, drawn: np.ndarray) -> Residuals:
    """The nine whitened rows of each way with no odometry."""
    assert equations.wheelless
    unknowns, jacobians, residuals = next(
        equations.wheelless.factors(equations.keyframes, equations.biases, equations.terms, reweigh=False)
    )
    padded = np.vstack([drawn, np.zeros(drawn.shape[1])])
    fitted = np.mean((jacobians.swapaxes(1, 2) @ padded[unknowns]) ** 2, axis=2).reshape(-1, 9)
    return Residuals(residuals.reshape(-1, 9), np.ones_like(fitted), 1.0 - fitted)


def misfits(graph: Graph, equations: Equations, drawn: np.ndarray) -> dict[str, float]:
    """Real noise over stated noise, for those of range, bearing, angular, gyro and linear that the data can tell."""
    seen, intervals = (
        of_sightings(graph, equations, drawn, 1_000)[0].misfit() * graph.sighting_inflation**0.5,
        of_odometry(graph, equations, drawn, 500),
    )
    moved, turn = (
        intervals.residuals.misfit() * graph.odometry_inflation**0.5,
        "gyro" if 2 * intervals.by_gyro.sum() > len(intervals.by_gyro) else "angular",
    )
    seen[seen < 1e-3] = np.nan  # a scanner in a plane measures no height
    found = {"range": seen[:1], "bearing": seen[1:], turn: moved[:3], "linear": moved[3:]}
    return {name: float(np.nanmax(values)) for name, values in found.items() if np.isfinite(values).any()}
