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
    put_column,
    rotated,
    scale,
    sub,
    times,
    trace,
    vec,
)
from ppf_slam_ros.observer.jit import inlined
from ppf_slam_ros.observer.quaternion import matrix, product, quat
from ppf_slam_ros.observer.records import Record

MIN_RANGE = 1e-3  # m; nearer than this, a sighting has no direction
MIN_SIGMA = 1e-4  # m; keeps every covariance invertible


@inlined
def sensor_in_map(state: Record, mount: Any) -> tuple[Mat, Vec]:
    """The sensor's rotation and its offset from the robot, on the map's axes. `mount` is (x y z qx qy qz qw)."""
    attitude = quat(state.attitude)
    return matrix(product(attitude, (mount[3], mount[4], mount[5], mount[6]))), times(matrix(attitude), vec(mount))


@inlined
def in_range(settings: Record, point: Vec) -> bool:
    return MIN_RANGE <= norm(point) <= settings.max_range  # false for NaN


@inlined
def _is_covariance(c: Mat) -> bool:
    """Positive definite with room to spare, and small enough to be a measurement rather than a "don't know"."""
    symmetric = abs(c[0][1] - c[1][0]) + abs(c[0][2] - c[2][0]) + abs(c[1][2] - c[2][1]) <= 1e-4 * c[0][0]
    size = trace(c)
    minors = c[0][0] > 0.0 and c[0][0] * c[1][1] > c[0][1] ** 2 and dot(c[0], cross(c[1], c[2])) > 1e-14 * size**3
    return symmetric and minors and size < 1e3


@inlined
def noise_of(settings: Record, rotation: Mat, ray: Vec, covariances: Any, i: int) -> Mat:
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
def current_position(state: Record, landmark: Record) -> Vec:
    """p̂, with what has been learned about the bias since the landmark was last seen."""
    position = vec(landmark.position)
    for j in range(6):
        position = add(
            position, scale(state.first_bias[j] - landmark.first_bias[j], column(landmark.sensitivity, 0, j))
        )
    return position


@inlined
def through(lever: Vec, m: Any, j: int) -> Vec:
    """H times the pose part of column j: how the point at `lever` from the robot moves."""
    return add(cross(column(m, 0, j), lever), column(m, 3, j))


@inlined
def linearise(state: Record, landmark: Record, lever: Vec, jacobian: Any) -> None:
    """J = [H, H V − B], by which a pose step and a step in c reduce e."""
    put_column(jacobian, 0, 0, (0.0, -lever[2], lever[1]))
    put_column(jacobian, 0, 1, (lever[2], 0.0, -lever[0]))
    put_column(jacobian, 0, 2, (-lever[1], lever[0], 0.0))
    put_column(jacobian, 0, 3, (1.0, 0.0, 0.0))
    put_column(jacobian, 0, 4, (0.0, 1.0, 0.0))
    put_column(jacobian, 0, 5, (0.0, 0.0, 1.0))
    # H V is taken where B was, so that turning robot and map together cancels exactly and teaches nothing about c.
    stored = sub(vec(landmark.position), vec(state.position))
    for j in range(6):
        put_column(jacobian, 0, 6 + j, sub(through(stored, state.sensitivity, j), column(landmark.sensitivity, 0, j)))


@inlined
def pose_spread(state: Record, lever: Vec) -> Mat:
    """H P Hᵀ."""
    p = state.riccati
    x, y, z = through(lever, p, 0), through(lever, p, 1), through(lever, p, 2)
    u, v, w = through(lever, p, 3), through(lever, p, 4), through(lever, p, 5)
    return (
        add(cross((x[0], y[0], z[0]), lever), (u[0], v[0], w[0])),
        add(cross((x[1], y[1], z[1]), lever), (u[1], v[1], w[1])),
        add(cross((x[2], y[2], z[2]), lever), (u[2], v[2], w[2])),
    )


@inlined
def bias_spread(state: Record, jacobian: Any) -> Mat:
    """The share of e's covariance that comes from c."""
    xx = xy = xz = yy = yz = zz = 0.0
    for j in range(6):
        x = y = z = 0.0
        for k in range(6):
            entry = state.first_bias_covariance[j, k]
            x, y, z = x + entry * jacobian[0, 6 + k], y + entry * jacobian[1, 6 + k], z + entry * jacobian[2, 6 + k]
        u, v, w = column(jacobian, 0, 6 + j)
        xx, xy, xz, yy, yz, zz = xx + x * u, xy + x * v, xz + x * w, yy + y * v, yz + y * w, zz + z * w
    return ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))


@inlined
def deviations(covariance: Mat) -> Vec:
    x, y, z = covariance[0][0], covariance[1][1], covariance[2][2]
    return (math.sqrt(max(x, 0.0)), math.sqrt(max(y, 0.0)), math.sqrt(max(z, 0.0)))
