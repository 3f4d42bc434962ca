"""Choosing the points on which each point's constraint depends. Both ways return the constraints' windows.

Points are near if the difference between them is sure: the two ends of an open ring are not, wherever they lie.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

PARENTS = 8  # at most; the file's size and a solve's cost grow with them
NEAREST_PARENTS = 4  # parents that a point has in any case
LEAST_GAIN = 0.04  # in the log of a covariance's determinant. A far parent that gives less does more harm in a bend
SHORTLIST = 64  # of the others, those that are tried again after the best was taken
CANDIDATES = 24  # earlier points near in space, of which the nearest are chosen
FINEST_CELL = 0.05  # m; landmarks are hardly ever closer
POINTS_AT_A_TIME = 256  # to bound the memory


def grown(covariance: np.ndarray) -> np.ndarray:
    """From the joint covariance (3n, 3n). The map grows from its surest point, always by the nearest.

    Each point has its nearest earlier ones for parents, so an open corridor is a chain of small windows, which bends
    well. Then it has whichever others say most about it: those across a closed loop, which would else fall open.
    """
    count = len(covariance) // 3
    blocks = covariance.reshape(count, 3, count, 3).transpose(0, 2, 1, 3)
    traces = np.trace(blocks, axis1=2, axis2=3)
    spreads = np.diag(traces)[:, None] + np.diag(traces) - 2.0 * traces
    windows = np.repeat(np.arange(count, dtype=np.int32)[:, None], 1 + PARENTS, axis=1)
    is_earlier, reach = np.zeros(count, bool), np.diag(traces)
    for rank in range(count):
        point, earlier = int(np.where(is_earlier, np.inf, reach).argmin()), np.flatnonzero(is_earlier)
        earlier = earlier[np.argsort(spreads[point, earlier], kind="stable")]
        parents, others = earlier[:NEAREST_PARENTS], earlier[NEAREST_PARENTS:]
        while len(others) and len(parents) < PARENTS:
            gains = _gains(blocks, point, parents, others)
            if not gains.max() >= LEAST_GAIN:
                break
            best = others[np.argsort(-gains)]
            parents, others = np.append(parents, best[0]), best[1 : 1 + SHORTLIST]
        windows[point, 1 : 1 + len(parents)], is_earlier[point] = parents, True
        reach = np.minimum(reach, spreads[point]) if rank else spreads[point]
    return windows


def _gains(blocks: np.ndarray, point: int, parents: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How much surer each of the `others` would make the point, given its parents."""
    points, size = np.append(point, others), 3 * len(parents)
    among = blocks[np.ix_(parents, parents)].transpose(0, 2, 1, 3).reshape(size, size)
    across = blocks[np.ix_(points, parents)].transpose(0, 2, 1, 3).reshape(-1, 3, size)
    slopes = np.linalg.solve(among, across.reshape(-1, size).T).T.reshape(across.shape)
    own = blocks[points, points] - slopes @ across.transpose(0, 2, 1)
    shared = blocks[others, point] - slopes[1:] @ across[0].T
    left = own[0] - shared.transpose(0, 2, 1) @ np.linalg.solve(own[1:], shared)
    return np.linalg.slogdet(own[0])[1] - np.linalg.slogdet(left)[1]


def coarse_to_fine(positions: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """From a few draws, one row for each point, which are too noisy to find the parents across a loop.

    In this order each point has near parents on all sides, so loops stay closed. The first windows are wide, though,
    and follow a large bend less well.
    """
    windows = np.zeros((len(positions), 1 + PARENTS), np.int32)
    for points, candidates in _candidates(positions, _by_level(positions, np.sum(errors**2, axis=1))):
        gaps = errors[candidates] - errors[points]
        ranks = np.argsort(np.where(candidates == points, np.inf, np.einsum("ncd,ncd->nc", gaps, gaps)), axis=1)
        windows[points[:, 0]] = np.hstack([points, np.take_along_axis(candidates, ranks[:, :PARENTS], axis=1)])
    return windows


def _by_level(positions: np.ndarray, variances: np.ndarray) -> np.ndarray:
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
        for ranks in np.array_split(np.arange(start, end)[:, None], 1 + (end - start) // POINTS_AT_A_TIME):
            near = tree.query(positions[order[ranks[:, 0]]], 2 * CANDIDATES)[1]
            near = np.take_along_axis(near, np.argsort(near >= ranks, axis=1, kind="stable")[:, :CANDIDATES], axis=1)
            yield order[ranks], order[np.minimum(near, ranks)]
        start = end
