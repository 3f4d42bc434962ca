"""Sparse least squares with a dense border. SciPy has no sparse Cholesky, and its LU takes several times as long.

[A  B] [x]   [g]      x: unknowns in small blocks, each of which meets few others.
[Bᵀ C] [c] = [h]      c: the border, on which nearly everything depends.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import spilu

from ppf_slam_ros.refine.solver import tiles

DAMPING = 1e-8  # holds what nothing else does, such as a landmark whose sightings all lie off the path


class Factors(NamedTuple):
    """Whitened residuals, three to a factor. A step x reduces each by J x.

    Outside the border, unknowns come in threes. The first of each has a number and a column that three divides.
    """

    unknowns: np.ndarray  # (n, k), no two alike in a row; −1 for a column that is not used
    jacobians: np.ndarray  # (n, k, 3): a row for each unknown
    residuals: np.ndarray  # (n, 3)


def pulls(unknowns: np.ndarray, weights: np.ndarray, changes: np.ndarray) -> Factors:
    """Each of `unknowns`, which come in threes, should change by so much."""
    roots = np.sqrt(weights * np.ones(unknowns.shape)).reshape(-1, 3)
    return Factors(unknowns.reshape(-1, 3), roots[:, :, None] * np.eye(3), roots * changes.reshape(-1, 3))


def ties(first: np.ndarray, second: np.ndarray, weights: np.ndarray, gaps: np.ndarray) -> Factors:
    """`second` is `gaps` above `first`, and should equal it."""
    own = pulls(first, weights, gaps)
    unknowns = np.hstack([own.unknowns, second.reshape(-1, 3)])
    return Factors(unknowns, np.hstack([own.jacobians, -own.jacobians]), own.residuals)


class Pattern:
    """The order of elimination, and where U is not zero."""

    def __init__(self, sizes: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
        """The blocks `one` and `other` share a factor."""
        self.sizes, count, sizes = sizes, len(sizes), sizes // 3
        rank = _minimum_degree(one, other, count)
        one, other = rank[one], rank[other]
        earlier = _by_column(np.minimum(one, other), np.maximum(one, other), count)
        self._blocks = blocks = np.zeros(count, tiles.BLOCK)
        blocks["size"][rank] = sizes
        blocks["first"] = _starts(blocks["size"])
        self.ranks = (np.arange(sizes.sum()) + np.repeat(blocks["first"][rank] - _starts(sizes), sizes)).astype(
            np.int32
        )
        self.places = (3 * self.ranks[:, None] + np.arange(3)).ravel()  # of the unknowns in that order
        tiles.trace_fill(blocks, *earlier, np.full((2, count), -1, np.int32), np.empty(0, np.int32))
        blocks["start"], self.columns = _starts(blocks["length"]), np.empty(blocks["length"].sum(), np.int32)
        tiles.trace_fill(blocks, *earlier, np.full((2, count), -1, np.int32), self.columns)
        self.rows = rows = np.zeros(len(self.ranks), tiles.ROW)
        first, start, length = (np.repeat(blocks[name], blocks["size"]) for name in ("first", "start", "length"))
        within = np.arange(len(rows)) - first
        rows["start"], rows["length"], rows["tile"] = start + within, length - within, _starts(length - within)

    def operations(self, border: int) -> int:
        return int((3 * self._blocks["length"] + border + 1) ** 2 @ (3 * self._blocks["size"]))


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes


def _distinct(numbers: np.ndarray) -> np.ndarray:
    """np.unique, which hashes and takes several times as long."""
    numbers = np.sort(numbers)
    return numbers[np.diff(numbers, prepend=-1) > 0]


def _by_column(rows: np.ndarray, columns: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """These entries and the diagonal, in compressed sparse columns: where each column starts, and the rows."""
    diagonal = np.arange(count + 1)
    entries = _distinct(np.concatenate([columns.astype(np.int64) * count + rows, diagonal[:-1] * (count + 1)]))
    return np.searchsorted(entries, diagonal * count).astype(np.int32), (entries % count).astype(np.int32)


def _minimum_degree(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    """Each block's rank. SuperLU gives its ordering only beside a factorisation, so it gets the cheapest."""
    starts, rows = _by_column(one, other, count)
    values = np.where(rows == np.repeat(np.arange(count), np.diff(starts)), 1e6, 1.0)
    matrix = csc_matrix((values, rows, starts), (count, count))
    return spilu(matrix, 1.0, 1.0, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, {"SymmetricMode": True}).perm_c


def _edges(sizes: np.ndarray, border: int, factors: Sequence[Factors]) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of blocks that share a factor."""
    headed_by, pairs = np.full(sizes.sum() + border + 1, -1), [np.empty(0, int)]
    headed_by[_starts(sizes)] = np.arange(len(sizes))
    for each in factors:
        heads = [column for column in headed_by[each.unknowns.T[::3]] if column.max(initial=-1) >= 0]
        pairs += [(one * len(sizes) + other)[(one | other) >= 0] for one, other in combinations(heads, 2)]
    return np.divmod(_distinct(np.concatenate(pairs)), len(sizes))


class Cholesky:
    """`information` and `gradient` are C − BᵀA⁻¹B and h − BᵀA⁻¹g: what the factors say of c, whatever x is."""

    def __init__(self, sizes: np.ndarray, border: int, factors: Sequence[Factors], pattern: Pattern | None) -> None:
        """`sizes` are the blocks', each a multiple of three. Blocks count as joined where their first unknowns are.

        An earlier `pattern` is used again if it has room for these factors.
        """
        self.split = int(sizes.sum())
        self.size = self.split + border
        has_room = pattern and np.array_equal(pattern.sizes, sizes) and self._assemble(pattern, factors)
        if not has_room and not self._assemble(Pattern(sizes, *_edges(sizes, border, factors)), factors):
            raise ValueError("a factor joins two blocks, but not their first unknowns")
        self._whitened, corner = np.split(self._dense, [self.split])
        self.whole_gradient = np.r_[self._whitened[self.pattern.places, -1], corner[:, -1]]  # (g, h)
        tiles.factorise(*self._sparse, DAMPING, np.empty((self.split // 3, 3)))
        self._substitute(self._whitened, forward=True)  # U⁻ᵀ(B, g)
        own, taken = corner[:, :-1], self._whitened.T @ self._whitened
        self.information = own + own.T - np.diag(own.diagonal()) - taken[:-1, :-1]
        self.gradient = corner[:, -1] - taken[:-1, -1]

    def _assemble(self, pattern: Pattern, factors: Sequence[Factors]) -> bool:
        self.pattern, self._dense = pattern, np.zeros((self.size, self.size - self.split + 1))
        self._sparse = pattern.rows, pattern.columns, np.zeros(pattern.rows["length"].sum(), tiles.TILE)
        for each in factors:
            unknowns = np.ascontiguousarray(each.unknowns, np.int32)
            jacobians, residuals = np.ascontiguousarray(each.jacobians), np.ascontiguousarray(each.residuals)
            scratch = np.empty((2, unknowns.shape[1]), np.int32)
            if not tiles.assemble(*self._sparse, self._dense, pattern.ranks, unknowns, jacobians, residuals, scratch):
                return False
        return True

    def _substitute(self, x: np.ndarray, forward: bool) -> None:
        tiles.substitute(*self._sparse, forward, x.reshape(self.split // 3, 3, x.shape[1]))

    def _backward(self, whitened: np.ndarray | float, border: np.ndarray) -> np.ndarray:
        """All unknowns, given the whitened right sides and c, one to a column."""
        x = self._whitened[:, :-1] @ -border
        x += whitened
        self._substitute(x, forward=False)
        return np.vstack([x.take(self.pattern.places, axis=0), border])

    def step(self, border: np.ndarray) -> np.ndarray:
        """The best step of all unknowns, given that of c."""
        return self._backward(self._whitened[:, -1:], border[:, None])[:, 0]

    def response(self, border: np.ndarray) -> np.ndarray:
        """How all unknowns follow these changes of c, one to a column."""
        return self._backward(0.0, border)

    def draw(self, border: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """Errors of all unknowns, one draw to a column, given those of c."""
        return self._backward((rng or np.random.default_rng(0)).standard_normal((self.split, border.shape[1])), border)

    def _forward(self, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whitened right sides, and what is left of the border's."""
        x = np.empty((self.split, right.shape[1]))
        x[self.pattern.places] = right[: self.split]
        self._substitute(x, forward=True)
        return x, right[self.split :] - self._whitened[:, :-1].T @ x

    def times_covariance(self, right: np.ndarray, of_border: np.ndarray) -> np.ndarray:
        """The covariance of all unknowns times `right`, given Cov(c)."""
        whitened, border = self._forward(right)
        return self._backward(whitened, of_border @ border)

    def covariance_of(self, sums: np.ndarray, of_border: np.ndarray) -> np.ndarray:
        """Of these weighted sums of the unknowns, one to a column. It needs only the forward pass."""
        whitened, border = self._forward(sums)
        whitened = whitened[whitened.any(axis=1)]
        return whitened.T @ whitened + border.T @ of_border @ border
