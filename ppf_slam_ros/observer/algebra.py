"""3-vectors and 3×3 matrices as tuples: they live in registers, where small arrays would need the heap."""

import math
from typing import Any

from ppf_slam_ros.observer.jit import inlined

Vec = tuple[float, float, float]
Mat = tuple[Vec, Vec, Vec]

ZERO: Vec = (0.0, 0.0, 0.0)
ONES: Vec = (1.0, 1.0, 1.0)


@inlined
def vec(values: Any) -> Vec:
    return (values[0], values[1], values[2])


@inlined
def put(target: Any, v: Vec) -> None:
    target[0], target[1], target[2] = v


@inlined
def column(m: Any, row: int, j: int) -> Vec:
    """Three entries of column j, from `row` down."""
    return (m[row, j], m[row + 1, j], m[row + 2, j])


@inlined
def put_column(m: Any, row: int, j: int, v: Vec) -> None:
    m[row, j], m[row + 1, j], m[row + 2, j] = v


@inlined
def part(values: Any, start: int) -> Vec:
    return (values[start], values[start + 1], values[start + 2])


@inlined
def put_part(target: Any, start: int, v: Vec) -> None:
    target[start], target[start + 1], target[start + 2] = v


@inlined
def mat(m: Any) -> Mat:
    return ((m[0, 0], m[0, 1], m[0, 2]), (m[1, 0], m[1, 1], m[1, 2]), (m[2, 0], m[2, 1], m[2, 2]))


@inlined
def put_matrix(target: Any, m: Mat) -> None:
    for j in range(3):
        target[0, j], target[1, j], target[2, j] = m[0][j], m[1][j], m[2][j]


@inlined
def put_symmetric(target: Any, m: Mat) -> None:
    target[0, 0], target[1, 1], target[2, 2] = m[0][0], m[1][1], m[2][2]
    target[0, 1] = target[1, 0] = 0.5 * (m[0][1] + m[1][0])
    target[0, 2] = target[2, 0] = 0.5 * (m[0][2] + m[2][0])
    target[1, 2] = target[2, 1] = 0.5 * (m[1][2] + m[2][1])


@inlined
def add(a: Vec, b: Vec) -> Vec:
    return (a[0] + b[0], a[1] + b[1], a[2] + b[2])


@inlined
def sub(a: Vec, b: Vec) -> Vec:
    return (a[0] - b[0], a[1] - b[1], a[2] - b[2])


@inlined
def scale(k: float, a: Vec) -> Vec:
    return (k * a[0], k * a[1], k * a[2])


@inlined
def each(a: Vec, b: Vec) -> Vec:
    """The product, entry by entry."""
    return (a[0] * b[0], a[1] * b[1], a[2] * b[2])


@inlined
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@inlined
def cross(a: Vec, b: Vec) -> Vec:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@inlined
def diagonal(d: Vec) -> Mat:
    return ((d[0], 0.0, 0.0), (0.0, d[1], 0.0), (0.0, 0.0, d[2]))


@inlined
def outer(a: Vec, b: Vec) -> Mat:
    return (scale(a[0], b), scale(a[1], b), scale(a[2], b))


@inlined
def mat_add(a: Mat, b: Mat) -> Mat:
    return (add(a[0], b[0]), add(a[1], b[1]), add(a[2], b[2]))


@inlined
def mat_scale(k: float, m: Mat) -> Mat:
    return (scale(k, m[0]), scale(k, m[1]), scale(k, m[2]))


@inlined
def trace(m: Mat) -> float:
    return m[0][0] + m[1][1] + m[2][2]


@inlined
def times(m: Mat, v: Vec) -> Vec:
    return (dot(m[0], v), dot(m[1], v), dot(m[2], v))


@inlined
def transposed(m: Mat) -> Mat:
    return ((m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2]))


@inlined
def times_transposed(a: Mat, b: Mat) -> Mat:
    """a bᵀ."""
    return (times(b, a[0]), times(b, a[1]), times(b, a[2]))


@inlined
def rotated(rotation: Mat, covariance: Mat) -> Mat:
    """R C Rᵀ, for a symmetric C."""
    return times_transposed(times_transposed(rotation, covariance), rotation)


@inlined
def inverse(m: Mat) -> Mat:
    """The inverse of a symmetric matrix."""
    first = cross(m[1], m[2])
    return mat_scale(1.0 / dot(m[0], first), (first, cross(m[2], m[0]), cross(m[0], m[1])))


@inlined
def whitening(m: Mat) -> Mat:
    """L⁻¹, where L Lᵀ = m: it turns an error with covariance m into one with covariance I."""
    a = 1.0 / math.sqrt(m[0][0])
    l10, l20 = a * m[1][0], a * m[2][0]
    b = 1.0 / math.sqrt(m[1][1] - l10 * l10)
    l21 = b * (m[2][1] - l20 * l10)
    c = 1.0 / math.sqrt(m[2][2] - l20 * l20 - l21 * l21)
    return ((a, 0.0, 0.0), (-a * b * l10, b, 0.0), (a * c * (b * l21 * l10 - l20), -b * c * l21, c))


@inlined
def add_noise(covariance: Any, first: int, rotation: Mat, variance: Vec) -> None:
    """Add R diag(variance) Rᵀ to the block that starts at `first`."""
    for i in range(3):
        for j in range(3):
            covariance[first + i, first + j] += dot(each(rotation[i], variance), rotation[j])
