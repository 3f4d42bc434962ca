"""Kernels for a sparse Cholesky factorisation A = UᵀU, in 3×3 tiles. Importing this module compiles them or loads them.

Rows and columns count in threes, and in the order of elimination. A row's tiles lie together, the diagonal one first.
Indices in inner loops are made unsigned, which spares Numba's test for a negative one.
"""

import math
from typing import Any

import numpy as np

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    add,
    column,
    dot,
    mat,
    mat_add,
    mat_scale,
    put_column,
    put_matrix,
    sub,
    times,
    times_transposed,
    transposed,
    vec,
)
from ppf_slam_ros.observer.jit import FLOAT, INT, array, inlined, kernel
from ppf_slam_ros.observer.records import fields, record

# Rows that are eliminated together, and so share one list of columns.
BLOCK = record(fields("i8", first=(), size=(), start=(), length=()))
# A row has columns[start : start + length], and its tiles are counted from `tile`.
ROW = record(fields("i8", start=(), length=(), tile=()))
TILE = record(fields(entries=(3, 3)))  # a record, so that its shape is known to the compiler
ROUNDING = 1e-13  # a pivot below this share of its diagonal entry is rounding error

_INDICES, _TABLE, _MATRIX = array(np.int32), array(np.int32, 2), array(float, 2)
_SPARSE = (array(ROW), _INDICES, array(TILE))  # the rows, their columns, and their tiles


@kernel(array(BLOCK), _INDICES, _INDICES, _TABLE, _INDICES)
def trace_fill(blocks: Any, starts: Any, neighbours: Any, scratch: Any, columns: Any) -> None:
    """Count each block's columns by the elimination tree, and list them unless `columns` is empty."""
    parent, visited = scratch[0], scratch[1]
    for block in blocks:
        block.length = 0
    for k in range(len(blocks)):
        parent[k], first, size = -1, blocks[k].first, blocks[k].size
        for entry in range(starts[k], starts[k + 1]):
            i = neighbours[entry]
            while i == k or i < k and visited[i] != k:
                block, visited[i] = blocks[i], k
                for j in range(size * (len(columns) > 0)):
                    columns[block.start + block.length + j] = first + j
                block.length += size
                if i != k and parent[i] < 0:
                    parent[i] = k
                i = parent[i] if i != k and parent[i] != k else k + 1


@inlined
def _tile(values: Any, number: int) -> Mat:
    return mat(values[np.uintp(number)].entries)


@inlined
def _put_tile(values: Any, number: int, m: Mat) -> None:
    put_matrix(values[np.uintp(number)].entries, m)


@inlined
def _three_rows(m: Any, first: int) -> Mat:
    return vec(m[first]), vec(m[first + 1]), vec(m[first + 2])


@inlined
def _find(row: Any, columns: Any, wanted: int) -> int:
    """The number of the row's tile in that column, or −1."""
    low, count = row.start, row.length
    while count > 1:
        half = count >> 1
        low, count = low + half * (columns[np.uintp(low + half)] <= wanted), count - half
    return row.tile + low - row.start if columns[np.uintp(low)] == wanted else -1


@kernel(*_SPARSE, _MATRIX, _INDICES, _TABLE, array(float, 3), _MATRIX, _TABLE)
def assemble(
    rows: Any,
    columns: Any,
    values: Any,
    dense: Any,
    ranks: Any,
    unknowns: Any,
    jacobians: Any,
    residuals: Any,
    scratch: Any,
) -> int:
    """Add JᵀJ and Jᵀr of each factor. False if that needs a tile which the pattern lacks.

    `dense` has the border's columns and the right side. Each product of two of the border's unknowns goes to just one
    side of its diagonal. `ranks` has the row of each three unknowns.
    """
    split, right, heads, others = 3 * len(rows), dense.shape[1] - 1, scratch[0], scratch[1]
    for f in range(len(unknowns)):
        own, jacobian, residual, head_count, other_count = unknowns[f], jacobians[f], vec(residuals[f]), 0, 0
        for k in range(len(own)):
            if own[k] >= split:
                others[other_count], other_count = k, other_count + 1
            elif own[k] >= 0 and own[k] % 3 == 0:
                heads[head_count], head_count = k, head_count + 1
        for a in heads[:head_count]:
            rank, left = ranks[own[a] // 3], _three_rows(jacobian, a)
            for b in heads[:head_count]:
                later = ranks[own[b] // 3]
                if later >= rank:
                    at = _find(rows[rank], columns, later)
                    if at < 0:
                        return False
                    _put_tile(values, at, mat_add(_tile(values, at), times_transposed(left, _three_rows(jacobian, b))))
            three = dense[3 * rank : 3 * rank + 3]
            for b in others[:other_count]:
                j: Any = np.uintp(own[b] - split)
                put_column(three, 0, j, add(column(three, 0, j), times(left, vec(jacobian[np.uintp(b)]))))
            put_column(three, 0, right, add(column(three, 0, right), times(left, residual)))
        for i in range(other_count):
            target, one = dense[own[others[i]]], vec(jacobian[others[i]])
            for b in others[i:other_count]:
                target[np.uintp(own[np.uintp(b)] - split)] += dot(one, vec(jacobian[np.uintp(b)]))
            target[right] += dot(one, residual)
    return True


@inlined
def _inverse_root(m: Mat, least: Any, damping: float) -> Mat:
    """U⁻ᵀ, where UᵀU = m. No pivot is taken to be below `least`."""
    a = 1.0 / math.sqrt(max(m[0][0], least[0]) + damping)
    u01, u02 = a * m[0][1], a * m[0][2]
    b = 1.0 / math.sqrt(max(m[1][1] - u01 * u01, least[1]) + damping)
    u12 = b * (m[1][2] - u01 * u02)
    c = 1.0 / math.sqrt(max(m[2][2] - u02 * u02 - u12 * u12, least[2]) + damping)
    return ((a, 0.0, 0.0), (-a * b * u01, b, 0.0), (a * c * (b * u12 * u01 - u02), -b * c * u12, c))


@kernel(*_SPARSE, FLOAT, _MATRIX)
def factorise(rows: Any, columns: Any, values: Any, damping: float, least: Any) -> None:
    """In place. A diagonal tile is left as the inverse of its transpose."""
    for i in range(len(rows)):
        m = _tile(values, rows[i].tile)
        least[i, 0], least[i, 1], least[i, 2] = ROUNDING * m[0][0], ROUNDING * m[1][1], ROUNDING * m[2][2]
    for i in range(len(rows)):
        first, own = rows[i].tile, columns[rows[i].start : rows[i].start + rows[i].length]
        root = _inverse_root(_tile(values, first), least[i], damping)
        _put_tile(values, first, root)
        for a in range(1, len(own)):
            _put_tile(values, first + a, times_transposed(root, transposed(_tile(values, first + a))))
        for a in range(1, len(own)):
            left, later = mat_scale(-1.0, transposed(_tile(values, first + a))), rows[own[a]]
            there, shift = later.start, later.tile - later.start
            for b in range(a, len(own)):
                while columns[np.uintp(there)] != own[np.uintp(b)]:
                    there += 1
                change = times_transposed(left, transposed(_tile(values, first + b)))
                _put_tile(values, there + shift, mat_add(_tile(values, there + shift), change))
                there += 1


@inlined
def _take_away(target: Any, m: Mat, source: Any) -> None:
    for k in range(np.uintp(target.shape[1])):
        put_column(target, 0, k, sub(column(target, 0, k), times(m, column(source, 0, k))))


@inlined
def _multiply(m: Mat, x: Any) -> bool:
    """False if x is zero."""
    is_any = False
    for k in range(np.uintp(x.shape[1])):
        is_any |= column(x, 0, k) != ZERO
        put_column(x, 0, k, times(m, column(x, 0, k)))
    return is_any


@kernel(*_SPARSE, INT, array(float, 3))
def substitute(rows: Any, columns: Any, values: Any, forward: int, x: Any) -> None:
    """x ← U⁻ᵀx if `forward`, else U⁻¹x. Its shape is (rows, 3, right sides)."""
    for number in range(len(rows)):
        i = number if forward else len(rows) - 1 - number
        row, root = rows[i], _tile(values, rows[i].tile)
        if not forward:
            for a in range(1, row.length):
                _take_away(x[i], _tile(values, row.tile + a), x[columns[row.start + a]])
            _multiply(transposed(root), x[i])
        elif _multiply(root, x[i]):
            for a in range(1, row.length):
                _take_away(x[columns[row.start + a]], transposed(_tile(values, row.tile + a)), x[i])
