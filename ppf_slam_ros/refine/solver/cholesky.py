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

from ppf_slam_ros.refine.solver import supernodes

DAMPING = 1e-8  # holds what nothing else does, such as a landmark whose sightings all lie off the path


class Factors(NamedTuple):
    """Whitened residuals, three to a factor. A step x reduces each by J x."""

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
    """The order of elimination, and where U is not zero. It serves as long as the factors join the same blocks."""

    def __init__(self, sizes: np.ndarray, border: int, edges: np.ndarray) -> None:
        self._given, count = (sizes, border, edges), len(sizes)
        one, other = np.divmod(edges, count)
        rank = _minimum_degree(one, other, count)
        order, one, other = np.argsort(rank), rank[one], rank[other]
        earlier = _by_column(np.minimum(one, other), np.maximum(one, other), count)
        self.blocks = blocks = np.zeros(count + 1, supernodes.BLOCK)
        blocks["size"] = np.r_[sizes[order], border]
        blocks["first"] = _starts(blocks["size"])
        self.block_of = np.repeat(np.arange(count + 1, dtype=np.int32), blocks["size"])
        # Where each unknown stands in that order. One more entry takes −1 to −1.
        shifts = np.repeat(blocks["first"][np.r_[rank, count]] - _starts(np.r_[sizes, border]), np.r_[sizes, border])
        self.places = np.r_[np.arange(len(shifts)) + shifts, -1].astype(np.int32)
        graph = *earlier, np.full((2, count), -1, np.int32)
        supernodes.trace_fill(blocks, *graph, np.empty(0, np.int32))
        blocks["start"], blocks["panel"] = _starts(blocks["length"]), _starts(blocks["length"] * blocks["size"])
        self.columns = np.empty(blocks["length"].sum(), np.int32)
        graph[2].fill(-1)
        supernodes.trace_fill(blocks, *graph, self.columns)
        self.entries = int(blocks["length"] @ blocks["size"])
        self.operations = int(blocks["length"] ** 2 @ blocks["size"])

    def serves(self, sizes: np.ndarray, border: int, edges: np.ndarray) -> bool:
        return (
            border == self._given[1] and np.array_equal(sizes, self._given[0]) and np.array_equal(edges, self._given[2])
        )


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


def _edges(sizes: np.ndarray, border: int, factors: Sequence[Factors]) -> np.ndarray:
    """The pairs of blocks that share a factor, each as one number."""
    headed_by, pairs = np.full(sizes.sum() + border + 1, -1), [np.empty(0, int)]
    headed_by[_starts(sizes)] = np.arange(len(sizes))
    for each in factors:
        heads = [column for column in headed_by[each.unknowns.T] if column.max(initial=-1) >= 0]
        pairs += [(one * len(sizes) + other)[(one | other) >= 0] for one, other in combinations(heads, 2)]
    return _distinct(np.concatenate(pairs))


class Cholesky:
    """`information` and `gradient` are C − BᵀA⁻¹B and h − BᵀA⁻¹g: what the factors say of c, whatever x is."""

    def __init__(self, sizes: np.ndarray, border: int, factors: Sequence[Factors], pattern: Pattern | None) -> None:
        """`sizes` are the blocks', each a multiple of three. Blocks count as joined where their first unknowns are."""
        given = sizes, border, _edges(sizes, border, factors)
        self.pattern = pattern = pattern if pattern and pattern.serves(*given) else Pattern(*given)
        blocks, self.size = pattern.blocks, len(pattern.block_of)
        self.split, self._values = self.size - border, np.zeros(pattern.entries)
        layout, scratch = (blocks, pattern.columns, pattern.block_of), np.empty((2, self.size + 2), np.int32)
        for unknowns, jacobians, residuals in factors:
            rows = np.ascontiguousarray(pattern.places[unknowns]), np.ascontiguousarray(jacobians)
            supernodes.assemble(*layout, *rows, np.ascontiguousarray(residuals), scratch, self._values)
        own = blocks[pattern.block_of]
        right = own["panel"] + (np.arange(self.size) - own["first"] + 1) * own["length"] - 1
        self.whole_gradient = self._values[right][pattern.places[:-1]]  # (g, h)
        supernodes.factorise(*layout, DAMPING, scratch, np.empty(self.size), self._values)
        self._whitened_gradient = self._values[right[: self.split]]
        corner = self._values[blocks["panel"][-1] :].reshape(border, border + 1)
        self.information, self.gradient = np.triu(corner[:, :-1]) + np.triu(corner[:, :-1], 1).T, corner[:, -1]

    def _backward(self, x: np.ndarray, border: np.ndarray) -> np.ndarray:
        """`x` has the whitened right sides above the border's rows, and is overwritten."""
        x[self.split :] = border
        supernodes.substitute(self.pattern.blocks, self.pattern.columns, self._values, 0, x)
        return x.take(self.pattern.places[:-1], axis=0)

    def step(self, border: np.ndarray) -> np.ndarray:
        """The best step of all unknowns, given that of c."""
        return self._backward(np.r_[self._whitened_gradient, border][:, None], border[:, None])[:, 0]

    def response(self, border: np.ndarray) -> np.ndarray:
        """How all unknowns follow these changes of c, one to a column."""
        return self._backward(np.zeros((self.size, border.shape[1])), border)

    def draw(self, border: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """Errors of all unknowns, one draw to a column, given those of c."""
        x = np.empty((self.size, border.shape[1]))
        (rng or np.random.default_rng(0)).standard_normal(out=x[: self.split])
        return self._backward(x, border)

    def _forward(self, right: np.ndarray) -> np.ndarray:
        x = np.empty(right.shape)
        x[self.pattern.places[:-1]] = right
        supernodes.substitute(self.pattern.blocks, self.pattern.columns, self._values, 1, x)
        return x

    def times_covariance(self, right: np.ndarray, of_border: np.ndarray) -> np.ndarray:
        """The covariance of all unknowns times `right`, given Cov(c)."""
        x = self._forward(right)
        return self._backward(x, of_border @ x[self.split :])

    def covariance_of(self, sums: np.ndarray, of_border: np.ndarray) -> np.ndarray:
        """Of these weighted sums of the unknowns, one to a column. It needs only the forward pass."""
        whitened, border = np.split(self._forward(sums), [self.split])
        whitened = whitened[whitened.any(axis=1)]
        return whitened.T @ whitened + border.T @ of_border @ border
