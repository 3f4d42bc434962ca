"""Small dense matrices. Numba's np.linalg and `@` call BLAS, which is slow at this size."""

from typing import Any

import numpy as np

from ppf_slam_ros.observer.jit import inlined

# Four neighbours in a row, which the compiler keeps in one vector register. Every width of c is a multiple of four.
Quad = tuple[float, float, float, float]
QUAD_ZERO: Quad = (0.0, 0.0, 0.0, 0.0)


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
def subtract_product(target: Any, rows: int, width: int, left: Any, right: Any) -> None:
    """target −= leftᵀ right, where `left` and `right` have three rows."""
    for block in range(0, width, 4):
        x, y, z = quad(right, 0, block), quad(right, 1, block), quad(right, 2, block)
        for i in range(rows):
            entries = plus(plus(plus(quad(target, i, block), -left[0, i], x), -left[1, i], y), -left[2, i], z)
            put_quad(target, i, block, entries)


@inlined
def copy(target: Any, rows: int, width: int, source: Any) -> None:
    for i in range(rows):
        for block in range(0, width, 4):
            put_quad(target, i, block, quad(source, i, block))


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
