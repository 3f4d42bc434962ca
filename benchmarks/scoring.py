"""Error against the truth, as RMSE in metres after the best rigid alignment (no scale)."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.spatial.transform import Rotation

SAMPLE_PERIOD = 0.1  # s; an even grid makes blind stretches count as much as busy ones
MIN_COVERAGE = 0.95  # leaving out the hard parts must not improve a score


def aligned_rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    """RMSE between two (N, 3) sets of matching points. Infinite if the estimate has diverged."""
    if not np.isfinite(estimate).all():
        return math.inf
    return float(np.linalg.norm(aligned_errors(estimate, truth)) / math.sqrt(len(truth)))


def aligned_errors(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """What is left (N, 3), on the target's axes, once the source has been moved onto it."""
    return moved(source, source, target) - target


def moved(points: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """`points` under the rigid motion that best takes the source onto the target."""
    rotation = Rotation.align_vectors(target - target.mean(axis=0), source - source.mean(axis=0))[0]
    return rotation.apply(points - source.mean(axis=0)) + target.mean(axis=0)


def trajectory_rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Rows of both start with t, x, y, z. Infinite if the estimate spans too little of the run."""
    if not len(estimate):
        return math.inf
    first, last = max(estimate[0, 0], truth[0, 0]), min(estimate[-1, 0], truth[-1, 0])
    if last - first < MIN_COVERAGE * np.ptp(truth[:, 0]):
        return math.inf
    stamps = np.arange(first, last, SAMPLE_PERIOD)
    return aligned_rmse(positions_at(stamps, estimate), positions_at(stamps, truth))


def map_rmse(estimate: Mapping[int, np.ndarray], truth: Mapping[int, np.ndarray] | None) -> float:
    """Both map an id to a position. NaN without a true map; infinite if the estimate holds too little of it."""
    if not truth:
        return math.nan
    shared = [key for key in truth if key in estimate]
    if len(shared) < MIN_COVERAGE * len(truth):
        return math.inf
    return aligned_rmse(np.array([estimate[key] for key in shared]), np.array([truth[key] for key in shared]))


def squared_sigmas(
    track: np.ndarray, covariances: np.ndarray, truth: np.ndarray, pairs: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """The position's squared error in σ, at 10 Hz, on as many axes as `covariances` (N, k, k) have.

    The truth is aligned by `pairs`, the true and the mapped landmarks; or else by the trajectory itself.
    """
    times = np.arange(max(track[0, 0], truth[0, 0]) + 1.0, min(track[-1, 0], truth[-1, 0]), SAMPLE_PERIOD)
    rows, axes = np.searchsorted(track[:, 0], times), covariances.shape[-1]
    found, true = track[rows, 1:4], positions_at(track[rows, 0], truth)
    errors = (moved(true, *(pairs or (true, found))) - found)[:, :axes]
    invertible = covariances[rows] + 1e-12 * np.eye(axes)  # a robot that has not moved yet is certain of its place
    return np.sum(errors * np.linalg.solve(invertible, errors[..., None])[..., 0], axis=1)


def positions_at(stamps: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(stamps, rows[:, 0], axis) for axis in rows[:, 1:4].T])
