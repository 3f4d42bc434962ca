"""Fitting constraints to a graph's posterior, by Vecchia's approximation: a sparse inverse Cholesky factor."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np

from ppf_slam_ros.maps.constraints import Constraints
from ppf_slam_ros.maps.parents import PARENTS, POINTS_AT_A_TIME, coarse_to_fine, grown
from ppf_slam_ros.maps.value import Id

MOST_EXACT = 1000  # points; each costs three solves
COVARIANCE_DRAWS = 512  # for a larger map; each costs one solve
RANKING_DRAWS = 48  # of those, to choose the parents by
NUGGET_SIGMA = 1e-4  # m, added to each point so that every window's covariance is positive definite
ROUNDINGS = 10.0 ** np.arange(-13, -4)  # of a variance: far from the start they are large, and differ by little
COLUMNS_AT_A_TIME = 128  # to bound the memory


def fit_constraints(
    ids: Sequence[Id | None],
    positions: np.ndarray,
    planar: bool,
    covariance_times: Callable[[np.ndarray], np.ndarray],
    draw: Callable[[int, np.random.Generator], np.ndarray],
) -> Constraints:
    """Summarise a posterior over the points at `positions` (n, 3). All else in the graph is marginalised out.

    `covariance_times` multiplies columns (3n, m) by the points' joint covariance. `draw` gives that many errors
    (3n, m) with that covariance. It must take its noise from the generator: the same noise at every save would make
    the same error in the weights, and that would compound. Raises ArithmeticError if the covariance is none.
    """
    count, size = len(positions), 3 * len(positions)
    is_exact = count <= MOST_EXACT
    table = np.empty((size, size if is_exact else COVARIANCE_DRAWS))  # the covariance, or draws
    # Seeded by the posterior, so that a run repeats and the next day's differs.
    rng = np.random.default_rng(0 if is_exact else zlib.crc32(covariance_times(np.ones((size, 1))).tobytes()))
    for start in range(0, table.shape[1], COLUMNS_AT_A_TIME):
        width = min(COLUMNS_AT_A_TIME, table.shape[1] - start)
        table[:, start : start + width] = (
            covariance_times(np.eye(size, width, -start)) if is_exact else draw(width, rng)
        )
    if not np.isfinite(table.sum()):
        raise ArithmeticError("the landmarks' covariance is not finite")

    if is_exact:
        table[np.diag_indices(size)] += NUGGET_SIGMA**2 + ROUNDINGS[0] * np.diag(table)
        try:
            windows = grown(table)
        except np.linalg.LinAlgError:
            raise ArithmeticError("the landmarks' covariance is not positive definite") from None
    else:
        windows = coarse_to_fine(positions, table[:, :RANKING_DRAWS].reshape(count, -1))
    weights = np.zeros((count, 1 + PARENTS, 3, 3))
    for start in range(0, count, POINTS_AT_A_TIME):
        some = windows[start : start + POINTS_AT_A_TIME]
        rows = (3 * some[..., None] + np.arange(3)).reshape(len(some), -1)
        if is_exact:
            covariances = table[rows[:, :, None], rows[:, None]]
        else:  # a regression fits its own samples too well, so they count as fewer
            errors = table[rows]
            covariances = errors @ errors.transpose(0, 2, 1) / (COVARIANCE_DRAWS - rows.shape[1] - 1)
        weights[start : start + POINTS_AT_A_TIME] = _regress(some, covariances)
    return Constraints(list(ids), np.array(positions, float), windows, weights, planar)


def _regress(windows: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The weights that whiten each window's first point, given the others."""
    used = np.repeat(windows != windows[:, :1], 3, axis=1)
    used[:, :3] = True
    covariances = 0.5 * (covariances + covariances.transpose(0, 2, 1)) * used[:, :, None] * used[:, None]
    variances, identity = np.diagonal(covariances, axis1=1, axis2=2), np.eye(used.shape[1])
    for rounding in ROUNDINGS:
        padded = covariances + (NUGGET_SIGMA**2 + rounding * variances)[:, None] * identity
        try:
            np.linalg.cholesky(padded)
        except np.linalg.LinAlgError:
            continue
        information = np.linalg.solve(padded, identity[None, :, :3]).transpose(0, 2, 1)
        weights = np.linalg.solve(np.linalg.cholesky(information[..., :3]), information)
        return weights.reshape(len(windows), 3, -1, 3).transpose(0, 2, 1, 3)
    raise ArithmeticError("the landmarks' covariance is not positive definite")
