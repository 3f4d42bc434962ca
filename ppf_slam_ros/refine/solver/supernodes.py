"""Kernels for a sparse Cholesky factorisation A = UᵀU by blocks. Importing this module compiles them or loads them.

Unknowns are numbered in the order of elimination. Each block's rows of U are one dense panel, whose columns are listed
in `columns`: the block's own, those of the later blocks that it meets, the whole border, and one for the right side.
The border is the last block, and is left unfactorised. Every other block's size is a multiple of three.
"""

import math
from typing import Any

import numpy as np

from ppf_slam_ros.observer.jit import FLOAT, INT, array, inlined, kernel
from ppf_slam_ros.observer.records import fields, record

BLOCK = record(
    fields(
        "i8",
        first=(),  # its first unknown
        size=(),
        start=(),  # of its entries in `columns`
        length=(),  # their number
        panel=(),  # where that starts in the values
    )
)
ROUNDING = 1e-13  # a pivot below this share of its diagonal entry is rounding error

_BLOCKS, _INDICES, _VECTOR, _MATRIX = array(BLOCK), array(np.int32), array(float), array(float, 2)


@kernel(_BLOCKS, _INDICES, _INDICES, array(np.int32, 2), _INDICES)
def trace_fill(blocks: Any, starts: Any, neighbours: Any, scratch: Any, columns: Any) -> None:
    """Count each block's columns by the elimination tree, and list them unless `columns` is empty."""
    parent, visited, border = scratch[0], scratch[1], blocks[len(blocks) - 1]
    for block in blocks:
        block.length = 0
    for k in range(len(blocks) - 1):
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
    for block in blocks:
        for j in range((border.size + 1) * (len(columns) > 0)):
            columns[block.start + block.length + j] = border.first + j
        block.length += border.size + 1


@inlined
def _find(columns: Any, block: Any, unknown: int, size: int, split: int) -> int:
    if unknown >= split:
        return block.length - 1 - (size - unknown)
    low, high = 0, block.length - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if columns[block.start + middle] < unknown else (low, middle)
    return low


@kernel(_BLOCKS, _INDICES, _INDICES, array(np.int32, 2), array(float, 3), _MATRIX, array(np.int32, 2), _VECTOR)
def assemble(
    blocks: Any, columns: Any, block_of: Any, unknowns: Any, jacobians: Any, residuals: Any, scratch: Any, values: Any
) -> None:
    """Add JᵀJ and Jᵀr of each factor, which has three rows."""
    size, split, order, places = len(block_of), blocks[len(blocks) - 1].first, scratch[0], scratch[1]
    for f in range(len(unknowns)):
        own, jacobian, count = unknowns[f], jacobians[f], 0
        for k in range(len(own)):
            if own[k] >= 0:
                at = count
                while at and own[order[at - 1]] > own[k]:
                    order[at], at = order[at - 1], at - 1
                order[at], count = k, count + 1
        current = -1
        for a in range(count):
            unknown = own[order[a]]
            block = blocks[block_of[unknown]]
            if block_of[unknown] != current:
                current, previous = block_of[unknown], -2
                for b in range(a, count):
                    other = own[order[b]]
                    places[b] = (
                        places[b - 1] + 1 if other == previous + 1 else _find(columns, block, other, size, split)
                    )
                    previous = other
            row, i = block.panel + (unknown - block.first) * block.length, np.uint32(order[a])
            x, y, z = jacobian[i, 0], jacobian[i, 1], jacobian[i, 2]
            for b in range(np.uint32(a), np.uint32(count)):
                j = np.uint32(order[b])
                values[np.uintp(row + places[b])] += x * jacobian[j, 0] + y * jacobian[j, 1] + z * jacobian[j, 2]
            values[row + block.length - 1] += x * residuals[f, 0] + y * residuals[f, 1] + z * residuals[f, 2]


@inlined
def _subtract(values: Any, target: int, source: int, stride: int, count: int, x: float, y: float, z: float) -> None:
    """From a run of one row, take a combination of the same run of three others. Unsigned, so that it vectorises."""
    to, a, b, c = np.uintp(target), np.uintp(source), np.uintp(source + stride), np.uintp(source + 2 * stride)
    for j in range(np.uintp(count)):
        values[to + j] -= x * values[a + j] + y * values[b + j] + z * values[c + j]


@inlined
def _update_later(blocks: Any, columns: Any, block_of: Any, block: Any, runs: Any, values: Any) -> None:
    length, offset = block.length, block.size
    while offset < length - 1:
        later = blocks[block_of[columns[block.start + offset]]]
        count, there = 0, 0  # runs of columns that are neighbours in both panels
        for here in range(offset, length):
            unknown, expected = columns[block.start + here], there
            while columns[later.start + there] != unknown:
                there += 1
            if there != expected or here == offset:
                runs[0, count], runs[1, count], count = here, there, count + 1
            there += 1
            if later.length - there == length - 1 - here:
                break
        runs[0, count] = length
        for rows in range(block.panel, block.panel + block.size * length, 3 * length):
            for k in range(later.size):
                x, y, z = (
                    values[rows + offset + k],
                    values[rows + length + offset + k],
                    values[rows + 2 * length + offset + k],
                )
                for run in range(count * (x != 0.0 or y != 0.0 or z != 0.0)):
                    skipped = k * (run == 0)
                    here, target = runs[0, run] + skipped, later.panel + k * later.length + runs[1, run] + skipped
                    _subtract(values, target, rows + here, length, runs[0, run + 1] - here, x, y, z)
        offset += later.size


@kernel(_BLOCKS, _INDICES, _INDICES, FLOAT, array(np.int32, 2), _VECTOR, _VECTOR)
def factorise(blocks: Any, columns: Any, block_of: Any, damping: float, scratch: Any, least: Any, values: Any) -> None:
    """In place. The right side b becomes U⁻ᵀb, and the border's panel its Schur complement."""
    for block in blocks[:-1]:
        for i in range(block.size):
            least[block.first + i] = ROUNDING * values[block.panel + i * block.length + i]
    for block in blocks[:-1]:
        length = block.length
        for i in range(block.size):
            row = block.panel + i * length
            pivot = values[row + i] = max(values[row + i], least[block.first + i]) + damping
            reciprocal = 1.0 / math.sqrt(pivot)
            for j in range(np.uintp(row + i), np.uintp(row + length)):
                values[j] *= reciprocal
            for k in range(i + 1, block.size):
                _subtract(values, block.panel + k * length + k, row + k, 0, length - k, values[row + k], 0.0, 0.0)
        _update_later(blocks, columns, block_of, block, scratch, values)


@kernel(_BLOCKS, _INDICES, _VECTOR, INT, _MATRIX)
def substitute(blocks: Any, columns: Any, values: Any, forward: int, x: Any) -> None:
    """x ← U⁻ᵀx if `forward`, else U⁻¹x, where the border's own part of U is taken as the identity."""
    count, width = len(blocks) - 1, np.uintp(x.shape[1])
    for number in range(count):
        block = blocks[number if forward else count - 1 - number]
        for step in range(block.size):
            i = step if forward else block.size - 1 - step
            row, own = block.panel + i * block.length, np.uintp(block.first + i)
            for j in range(i + 1, (block.length - 1) * (not forward)):
                entry, other = values[np.uintp(row + j)], np.uintp(columns[np.uintp(block.start + j)])
                for k in range(width):
                    x[own, k] -= entry * x[other, k]
            reciprocal, is_zero = 1.0 / values[row + i], True
            for k in range(width):
                x[own, k] *= reciprocal
                is_zero &= x[own, k] == 0.0
            for j in range(i + 1, (block.length - 1) * (forward and not is_zero)):
                entry, other = values[np.uintp(row + j)], np.uintp(columns[np.uintp(block.start + j)])
                for k in range(width):
                    x[other, k] -= entry * x[own, k]
