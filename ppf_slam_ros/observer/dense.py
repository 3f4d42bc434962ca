"""Small dense matrices. Numba's np.linalg and `@` call BLAS, which is slow at this size."""

from typing import Any

import numpy as np

from ppf_slam_ros.observer.algebra import Mat, Vec
from ppf_slam_ros.observer.jit import inlined

# Four neighbours in a row, which the compiler keeps in one vector register. Every width of c is a multiple of four.
Quad = tuple[float, float, float, float]
Block = tuple[Quad, Quad, Quad]  # three rows: four columns that are each a Vec
QUAD_ZERO: Quad = (0.0, 0.0, 0.0, 0.0)
BLOCK_ZERO: Block = (QUAD_ZERO, QUAD_ZERO, QUAD_ZERO)


@inlined
def quad(m: Any, i: int, j: int) -> Quad:
    row, k = np.uintp(i), np.uintp(j)  # unsigned, or Numba tests each index for being negative
    return (m[row, k], m[row, k + np.uintp(1)], m[row, k + np.uintp(2)], m[row, k + np.uintp(3)])


@inlined
def put_quad(m: Any, i: int, j: int, q: Quad) -> None:
    row, k = np.uintp(i), np.uintp(j)
    m[row, k], m[row, k + np.uintp(1)], m[row, k + np.uintp(2)], m[row, k + np.uintp(3)] = q


@inlined
def plus(a: Quad, k: float, b: Quad) -> Quad:
    """a + k b."""
    return (a[0] + k * b[0], a[1] + k * b[1], a[2] + k * b[2], a[3] + k * b[3])


@inlined
def block(m: Any, row: int, j: int) -> Block:
    return quad(m, row, j), quad(m, row + 1, j), quad(m, row + 2, j)


@inlined
def put_block(m: Any, row: int, j: int, b: Block) -> None:
    put_quad(m, row, j, b[0])
    put_quad(m, row + 1, j, b[1])
    put_quad(m, row + 2, j, b[2])


@inlined
def block_plus(a: Block, k: float, b: Block) -> Block:
    return plus(a[0], k, b[0]), plus(a[1], k, b[1]), plus(a[2], k, b[2])


@inlined
def plus_dot(a: Quad, v: Vec, b: Block) -> Quad:
    """a + vᵀ b."""
    return plus(plus(plus(a, v[0], b[0]), v[1], b[1]), v[2], b[2])


@inlined
def plus_times(a: Block, m: Mat, b: Block) -> Block:
    """a + m b."""
    return plus_dot(a[0], m[0], b), plus_dot(a[1], m[1], b), plus_dot(a[2], m[2], b)


@inlined
def plus_cross(a: Block, b: Block, v: Vec) -> Block:
    """a + b × v, column by column."""
    return (
        plus(plus(a[0], v[2], b[1]), -v[1], b[2]),
        plus(plus(a[1], v[0], b[2]), -v[2], b[0]),
        plus(plus(a[2], v[1], b[0]), -v[0], b[1]),
    )


@inlined
def plus_each(a: Quad, b: Quad, c: Quad) -> Quad:
    return (a[0] + b[0] * c[0], a[1] + b[1] * c[1], a[2] + b[2] * c[2], a[3] + b[3] * c[3])


@inlined
def total(a: Quad) -> float:
    return (a[0] + a[2]) + (a[1] + a[3])


@inlined
def subtract_product(target: Any, rows: int, width: int, left: Any, right: Any) -> None:
    """target −= leftᵀ right, where `left` and `right` have three rows."""
    for j in range(0, width, 4):
        b = block(right, 0, j)
        for i in range(rows):
            put_quad(target, i, j, plus_dot(quad(target, i, j), (-left[0, i], -left[1, i], -left[2, i]), b))


@inlined
def copy(target: Any, rows: int, width: int, source: Any) -> None:
    for i in range(rows):
        for j in range(0, width, 4):
            put_quad(target, i, j, quad(source, i, j))


@inlined
def four(v: Any, j: int) -> Quad:
    k = np.uintp(j)
    return (v[k], v[k + np.uintp(1)], v[k + np.uintp(2)], v[k + np.uintp(3)])


@inlined
def solve_in_place(system: Any) -> None:
    """Turn [A | B] into [I | A⁻¹B] by Gauss-Jordan elimination with row pivoting."""
    rows, columns = system.shape
    for k in range(rows):
        pivot = k
        for i in range(k + 1, rows):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        if pivot != k:
            for j in range(columns):
                system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        reciprocal = 1.0 / system[k, k]
        for j in range(columns):
            system[k, j] *= reciprocal
        for i in range(rows):
            factor = system[i, k]
            if i != k and factor != 0.0:
                for j in range(columns):
                    system[i, j] -= factor * system[k, j]
