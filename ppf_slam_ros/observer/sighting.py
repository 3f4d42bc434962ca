"""What one sighting says: where it puts its landmark, how noisy it is, and how far off the estimate is."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ONES,
    Mat,
    Vec,
    add,
    column,
    cross,
    diagonal,
    dot,
    mat,
    mat_add,
    mat_scale,
    norm,
    outer,
    rotated,
    scale,
    sub,
    trace,
    vec,
)
from ppf_slam_ros.observer.dense import (
    BLOCK_ZERO,
    QUAD_ZERO,
    Block,
    block,
    block_plus,
    four,
    plus,
    plus_cross,
    plus_each,
    put_block,
    quad,
    total,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.records import Landmark, Settings, State
from ppf_slam_ros.observer.sensor import View, add_own_coupling

MIN_RANGE = 1e-3  # m; nearer than this, a sighting has no direction
MIN_SIGMA = 1e-4  # m; keeps every covariance invertible


@inlined
def in_range(settings: Settings, point: Vec) -> bool:
    return MIN_RANGE <= norm(point) <= settings.max_range  # false for NaN


@inlined
def _is_covariance(c: Mat) -> bool:
    """Positive definite with room to spare, and small enough to be a measurement rather than a "don't know"."""
    symmetric = abs(c[0][1] - c[1][0]) + abs(c[0][2] - c[2][0]) + abs(c[1][2] - c[2][1]) <= 1e-4 * c[0][0]
    size = trace(c)
    minors = c[0][0] > 0.0 and c[0][0] * c[1][1] > c[0][1] ** 2 and dot(c[0], cross(c[1], c[2])) > 1e-14 * size**3
    return symmetric and minors and size < 1e3


@inlined
def noise_of(settings: Settings, rotation: Mat, ray: Vec, covariances: Any, i: int) -> Mat:
    """C, on the map's axes: the message's if that is usable, else σ = a + b r² along the ray and c r across it."""
    if i < len(covariances):
        given = mat(covariances[i])
        if _is_covariance(given):
            return mat_add(rotated(rotation, given), diagonal(scale(MIN_SIGMA**2, ONES)))
    squared = dot(ray, ray)
    along = (settings.range_sigma + settings.range_growth * squared) ** 2
    across = settings.bearing_sigma**2 * squared + MIN_SIGMA**2
    return mat_add(diagonal(scale(across, ONES)), mat_scale((along - across) / squared, outer(ray, ray)))


@inlined
def applied(m: Any, v: Any, width: int) -> Vec:
    """The first three rows of m, times v."""
    x = y = z = QUAD_ZERO
    for j in range(0, width, 4):
        b, entries = block(m, 0, j), four(v, j)
        x, y, z = plus_each(x, b[0], entries), plus_each(y, b[1], entries), plus_each(z, b[2], entries)
    return (total(x), total(y), total(z))


@inlined
def current_position(state: State, landmark: Landmark) -> Vec:
    """p̂, with what has been learned about c since the landmark was last seen."""
    shift = sub(applied(landmark.sensitivity, state.constants, state.width), vec(landmark.settled))
    return add(vec(landmark.position), shift)


@inlined
def through(lever: Vec, m: Any, j: int) -> Vec:
    """H times the pose part of column j: how the point at `lever` from the robot moves."""
    return add(cross(column(m, 0, j), lever), column(m, 3, j))


@inlined
def block_through(lever: Vec, m: Any, j: int) -> Block:
    """The same for four columns."""
    return plus_cross(block(m, 3, j), block(m, 0, j), lever)


@inner
def couple(state: State, landmark: Landmark, view: View, ray: Vec, coupling: Any) -> None:
    """U = H V + D − B, by which a step in c reduces e."""
    # H V is taken where B was, so that turning robot and map together cancels exactly and says nothing about c.
    stored = sub(vec(landmark.position), vec(state.position))
    for j in range(0, state.width, 4):
        moved = block_through(stored, state.sensitivity, j)
        put_block(coupling, 0, j, block_plus(moved, -1.0, block(landmark.sensitivity, 0, j)))
    add_own_coupling(view, ray, coupling)


@inlined
def pose_spread(covariance: Any, lever: Vec) -> Mat:
    """H P Hᵀ."""
    x, y, z = through(lever, covariance, 0), through(lever, covariance, 1), through(lever, covariance, 2)
    u, v, w = through(lever, covariance, 3), through(lever, covariance, 4), through(lever, covariance, 5)
    return (
        add(cross((x[0], y[0], z[0]), lever), (u[0], v[0], w[0])),
        add(cross((x[1], y[1], z[1]), lever), (u[1], v[1], w[1])),
        add(cross((x[2], y[2], z[2]), lever), (u[2], v[2], w[2])),
    )


@inner
def constants_spread(covariance: Any, coupling: Any, width: int, product: Any) -> Mat:
    """U Σ Uᵀ, the share of e's covariance that comes from c. U Σ is left in `product`."""
    xx = xy = xz = yy = yz = zz = QUAD_ZERO
    for j in range(0, width, 4):
        x, y, z = BLOCK_ZERO
        for i in range(width):
            row = quad(covariance, i, j)
            x, y, z = plus(x, coupling[0, i], row), plus(y, coupling[1, i], row), plus(z, coupling[2, i], row)
        put_block(product, 0, j, (x, y, z))
        u, v, w = block(coupling, 0, j)
        xx, xy, xz = plus_each(xx, x, u), plus_each(xy, x, v), plus_each(xz, x, w)
        yy, yz, zz = plus_each(yy, y, v), plus_each(yz, y, w), plus_each(zz, z, w)
    return ((total(xx), total(xy), total(xz)), (total(xy), total(yy), total(yz)), (total(xz), total(yz), total(zz)))


@inlined
def deviations(covariance: Mat) -> Vec:
    x, y, z = covariance[0][0], covariance[1][1], covariance[2][2]
    return (math.sqrt(max(x, 0.0)), math.sqrt(max(y, 0.0)), math.sqrt(max(z, 0.0)))
