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
    source, target = source - source.mean(axis=0), target - target.mean(axis=0)
    return Rotation.align_vectors(target, source)[0].apply(source) - target


def trajectory_rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Rows of both start with t, x, y, z. Infinite if the estimate spans too little of the run."""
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


def positions_at(stamps: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(stamps, rows[:, 0], axis) for axis in rows[:, 1:4].T])
