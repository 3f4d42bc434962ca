"""Fitting constraints to a graph's posterior, by Vecchia's approximation: a sparse inverse Cholesky factor.

The points are ordered from coarse to fine, so that each has parents on all sides. Ordered along the drive, the two
sides of a closed loop would not hold each other. The coarse points also carry what the calibration does to the map.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.spatial import cKDTree

from ppf_slam_ros.maps.constraints import Constraints
from ppf_slam_ros.maps.value import Id

PARENTS = 8
CANDIDATES = 24  # earlier points near in space, of which the parents are those nearest in uncertainty
MOST_EXACT = 1000  # points; each costs three solves
DRAWS = 512  # for a larger map; each costs one solve
RANKING_DRAWS = 48  # of those, to choose the parents by
FINEST_CELL = 0.05  # m
LEAST_SIGMA = 1e-4  # m
_COLUMNS, _POINTS = 128, 256  # at a time, to bound the memory

Blocks = Callable[[np.ndarray], np.ndarray]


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
    count = len(positions)
    windows, weights = np.zeros((count, 1 + PARENTS), np.int32), np.zeros((count, 1 + PARENTS, 3, 3))
    if count:
        is_exact = count <= MOST_EXACT
        variances, spreads, blocks = (_exact if is_exact else _sampled)(count, covariance_times, draw)
        if not np.isfinite(variances).all():
            raise ArithmeticError("the landmarks' covariance is not finite")
        for points, candidates in _candidates(positions, _coarse_to_fine(positions, variances)):
            ranks = np.argsort(np.where(candidates == points, np.inf, spreads(points, candidates)), axis=1)
            chosen = np.hstack([points, np.take_along_axis(candidates, ranks[:, :PARENTS], axis=1)])
            windows[points[:, 0]], weights[points[:, 0]] = chosen, _regress(chosen, blocks(chosen))
        if not is_exact:  # a regression fits its own samples too well
            weights *= np.sqrt(1.0 - (3 * (1 + PARENTS) + 1) / DRAWS)
    return Constraints(list(ids), np.array(positions, float), windows, weights, planar)


def _exact(count: int, covariance_times: Callable, draw: Callable) -> tuple[np.ndarray, Callable, Blocks]:
    """The points' variances; those of the differences between points; and the covariances of windows."""
    size = 3 * count
    whole = np.empty((size, size))
    for start in range(0, size, _COLUMNS):
        whole[:, start : start + _COLUMNS] = covariance_times(np.eye(size, min(_COLUMNS, size - start), -start))
    traces = np.einsum("iaja->ij", whole.reshape(count, 3, count, 3))
    variances = np.diag(traces)

    def blocks(windows: np.ndarray) -> np.ndarray:
        rows = (3 * windows[..., None] + np.arange(3)).reshape(len(windows), -1)
        return whole[rows[:, :, None], rows[:, None]]

    return variances, lambda one, other: variances[one] + variances[other] - 2.0 * traces[one, other], blocks


def _sampled(count: int, covariance_times: Callable, draw: Callable) -> tuple[np.ndarray, Callable, Blocks]:
    # Seeded by the posterior, so that a run repeats and the next day's differs.
    rng = np.random.default_rng(zlib.crc32(covariance_times(np.ones((3 * count, 1))).tobytes()))
    errors = np.empty((count, 3, DRAWS))
    for start in range(0, DRAWS, _COLUMNS):
        errors[..., start : start + _COLUMNS] = draw(_COLUMNS, rng).reshape(count, 3, -1)
    few = errors[..., :RANKING_DRAWS].reshape(count, -1)

    def blocks(windows: np.ndarray) -> np.ndarray:
        rows = errors[windows].reshape(len(windows), -1, DRAWS)
        return rows @ rows.transpose(0, 2, 1) / DRAWS

    def spreads(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        gaps = few[other] - few[one]
        return np.einsum("ncd,ncd->nc", gaps, gaps)

    return np.einsum("nd,nd->n", few, few), spreads, blocks


def _coarse_to_fine(positions: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """In ever finer grids, each cell that has no point yet gives its surest."""
    surest = np.argsort(variances, kind="stable")
    places = positions[surest] - positions[surest[0]]
    cell = 2.0 ** np.ceil(np.log2(np.abs(places).max() + FINEST_CELL) + 1.0)
    levels = np.zeros(len(places))
    while cell > FINEST_CELL and not levels.all():
        cells = np.round(places / cell)
        order = np.lexsort([-levels, *cells.T])
        firsts = order[np.r_[True, np.diff(cells[order], axis=0).any(axis=1)]]
        levels[firsts] = np.maximum(levels[firsts], cell)
        cell /= 2.0
    return surest[np.argsort(-levels, kind="stable")]


def _candidates(positions: np.ndarray, order: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some points (m, 1) and the earlier ones nearest to each (m, CANDIDATES), filled up with the point itself."""
    start = 0
    while start < len(order):
        end = min(len(order), max(2 * CANDIDATES, start + start // 4))
        tree = cKDTree(positions[order[:end]])
        for ranks in np.array_split(np.arange(start, end)[:, None], 1 + (end - start) // _POINTS):
            near = tree.query(positions[order[ranks[:, 0]]], 2 * CANDIDATES)[1]
            near = np.take_along_axis(near, np.argsort(near >= ranks, axis=1, kind="stable")[:, :CANDIDATES], axis=1)
            yield order[ranks], order[np.minimum(near, ranks)]
        start = end


def _regress(windows: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The weights that whiten each window's first point, given the others."""
    used = np.repeat(windows != windows[:, :1], 3, axis=1)
    used[:, :3] = True
    covariances = 0.5 * (covariances + covariances.transpose(0, 2, 1)) * used[:, :, None] * used[:, None]
    variances, identity = np.diagonal(covariances, axis1=1, axis2=2), np.eye(used.shape[1])
    for rounding in 10.0 ** np.arange(-13, -4):  # far from the start, variances are large and differ by little
        padded = covariances + (LEAST_SIGMA**2 + rounding * variances)[:, None] * identity
        try:
            np.linalg.cholesky(padded)
        except np.linalg.LinAlgError:
            continue
        information = np.linalg.solve(padded, identity[None, :, :3]).transpose(0, 2, 1)
        weights = np.linalg.solve(np.linalg.cholesky(information[..., :3]), information)
        return weights.reshape(len(windows), 3, -1, 3).transpose(0, 2, 1, 3)
    raise ArithmeticError("the landmarks' covariance is not positive definite")
