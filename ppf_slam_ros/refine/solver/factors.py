"""The normal equations JᵀWJ x = JᵀW r of odometry and sightings, block by block.

Each factor first fills a small whitened Jacobian, whose last column is the residual.
"""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ONES,
    Mat,
    Vec,
    column,
    cross,
    diagonal,
    dot,
    mat,
    mat_add,
    mat_scale,
    put,
    put_column,
    put_part,
    rotated,
    scale,
    sub,
    times,
    transposed,
    vec,
    whitening,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.judge import CAUCHY_SCALE
from ppf_slam_ros.observer.quaternion import Quat, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import RANGE
from ppf_slam_ros.observer.sighting import pose_spread
from ppf_slam_ros.refine.graph.records import MOTION_CONSTANTS, Keyframe, Sighting
from ppf_slam_ros.refine.graph.sighting import Placed

ODOMETRY_CAUCHY_SCALE = 25.0  # wider than a sighting's: odometry has no outliers but for slip

# Columns of an odometry factor: this keyframe, the next, the constants.
NEXT, MOTION, ODOMETRY_RESIDUAL = 6, 12, 12 + MOTION_CONSTANTS
# Columns of a sighting: the two keyframes, the site, the sensor's four constants, RANGE and HEIGHT.
SITE, OWN, SHARED, RESIDUAL = 12, 15, 19, 21


@inlined
def _put_pose_columns(jacobian: Any, first: int, whiten: Mat, lever: Vec) -> None:
    """whiten · [−[lever]×, I]."""
    for i in range(3):
        jacobian[i, first], jacobian[i, first + 1], jacobian[i, first + 2] = cross(lever, whiten[i])
        jacobian[i, first + 3], jacobian[i, first + 4], jacobian[i, first + 5] = whiten[i]


@inner
def _whiten_rows(jacobian: Any, covariance: Any, root: Any) -> None:
    """jacobian ← L⁻¹ jacobian, where L Lᵀ = covariance. L is left in `root`."""
    for i in range(6):
        for j in range(i + 1):
            entry = covariance[i, j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(max(entry, 1e-12 * covariance[i, i])) if i == j else entry / root[j, j]
        for j in range(jacobian.shape[1]):
            entry = jacobian[i, j]
            for k in range(i):
                entry -= root[i, k] * jacobian[k, j]
            jacobian[i, j] = entry / root[i, i]


@inlined
def product_of(jacobian: Any, rows: int, a: int, b: int) -> float:
    total = 0.0
    for i in range(rows):
        total += jacobian[i, a] * jacobian[i, b]
    return total


@inner
def fill_odometry(
    start: Keyframe, end: Keyframe, angle: Vec, shift: Vec, v: Any, reweigh: bool, jacobian: Any, root: Any
) -> None:
    """The residual is `end` less the odometry's end. A step x reduces it by J x."""
    for i in range(6):
        for j in range(6):
            jacobian[i, j], jacobian[i, NEXT + j] = 1.0 * (i == j), -1.0 * (i == j)
        for j in range(MOTION_CONSTANTS):
            jacobian[i, MOTION + j] = v[i, j]
    travel, axes = sub(vec(end.position), vec(start.position)), diagonal(ONES)
    for j in range(3):
        put_column(jacobian, 3, j, cross(axes[j], travel))
    put_column(jacobian, 0, ODOMETRY_RESIDUAL, angle)
    put_column(jacobian, 3, ODOMETRY_RESIDUAL, shift)
    _whiten_rows(jacobian, start.drift, root)
    put(start.gap, angle)
    put_part(start.gap, 3, shift)
    if reweigh:
        misfit = product_of(jacobian, 6, ODOMETRY_RESIDUAL, ODOMETRY_RESIDUAL)
        start.weight = 1.0 / (1.0 + misfit / ODOMETRY_CAUCHY_SCALE)


@inner
def add_odometry(jacobian: Any, weight: float, here: Any, there: Any, motion: Any) -> None:
    """`motion` gathers the constants' own block, with their gradient as its last column."""
    for a in range(6):
        for b in range(6):
            here.own[a, b] += weight * product_of(jacobian, 6, a, b)
            here.with_next[a, b] += weight * product_of(jacobian, 6, a, NEXT + b)
            there.own[a, b] += weight * product_of(jacobian, 6, NEXT + a, NEXT + b)
        for b in range(MOTION_CONSTANTS):
            here.with_motion[a, b] = weight * product_of(jacobian, 6, a, MOTION + b)
            here.next_with_motion[a, b] = weight * product_of(jacobian, 6, NEXT + a, MOTION + b)
        here.gradient[a] += weight * product_of(jacobian, 6, a, ODOMETRY_RESIDUAL)
        there.gradient[a] += weight * product_of(jacobian, 6, NEXT + a, ODOMETRY_RESIDUAL)
    for a in range(MOTION_CONSTANTS):
        for b in range(MOTION_CONSTANTS + 1):
            motion[a, b] += weight * product_of(jacobian, 6, MOTION + a, MOTION + b)


@inlined
def _arc_between(a: Vec, b: Vec) -> Quat:
    """The shortest turn from one direction to another; none if they are far apart."""
    axis, lengths = cross(a, b), math.sqrt(dot(a, a) * dot(b, b))
    if not dot(a, b) > 0.9 * lengths:
        return (0.0, 0.0, 0.0, 1.0)
    k = 1.0 / math.sqrt(2.0 * lengths * (lengths + dot(a, b)))
    return (k * axis[0], k * axis[1], k * axis[2], k * (lengths + dot(a, b)))


@inner
def fill_sighting(
    sighting: Sighting,
    placed: Placed,
    site: Vec,
    start: Keyframe,
    end: Keyframe,
    share: float,
    stretch: float,
    reweigh: bool,
    jacobian: Any,
) -> None:
    """The residual is e = p − (R y + P). The pose follows `end` by `share`, and `start` by the rest."""
    error, lever = sub(site, placed.seen_at), sub(site, vec(end.position))
    # The noise's long axis is laid along the ray to the site. Along the measured one, it would pull the site closer.
    ray = sub(site, sub(placed.seen_at, placed.ray))
    aim = matrix(product(_arc_between(placed.ray, ray), placed.attitude))
    # Between two known poses, the path is unsure by α (1 − α) Q.
    noise = mat_add(
        mat_scale(stretch * stretch, rotated(aim, mat(sighting.noise))),
        mat_scale(share * (1.0 - share) / start.weight, pose_spread(start.drift, lever)),
    )
    whiten = whitening(noise)
    residual = times(whiten, error)
    put(sighting.residual, times(transposed(aim), error))
    put_unit(sighting.facing, product(placed.attitude, quat(sighting.orientation)))
    if reweigh:
        sighting.weight = 1.0 / (1.0 + dot(residual, residual) / CAUCHY_SCALE)
    root = math.sqrt(sighting.weight)
    whiten = mat_scale(root, whiten)
    # The levers reach to the site, not to the sighting, so that turning everything together changes nothing.
    _put_pose_columns(jacobian, 0, mat_scale(1.0 - share, whiten), sub(site, vec(start.position)))
    _put_pose_columns(jacobian, NEXT, mat_scale(share, whiten), lever)
    columns = transposed(whiten)
    for k in range(3):
        put_column(jacobian, 0, SITE + k, scale(-1.0, columns[k]))
        put_column(jacobian, 0, OWN + k, times(whiten, cross(placed.axes[k], ray)))
    put_column(jacobian, 0, OWN + 3, times(whiten, scale(-1.0, placed.speed)))
    put_column(jacobian, 0, SHARED, times(whiten, scale(1.0 / stretch, ray)))
    put_column(jacobian, 0, SHARED + 1, columns[2])
    put_column(jacobian, 0, RESIDUAL, scale(root, residual))


@inlined
def add_block(target: Any, jacobian: Any, first_row: int, rows: int, first_column: int, columns: int) -> None:
    for a in range(rows):
        left = column(jacobian, 0, first_row + a)
        for b in range(columns):
            target[a, b] += dot(left, column(jacobian, 0, first_column + b))


@inlined
def add_own_block(target: Any, jacobian: Any, first_row: int, rows: int, sensor: int) -> None:
    """Against the sensor's constants. `target` has a column for each entry of c, then one for the gradient."""
    for a in range(rows):
        left = column(jacobian, 0, first_row + a)
        if sensor >= 0:
            for b in range(4):
                target[a, sensor + b] += dot(left, column(jacobian, 0, OWN + b))
        for b in range(2):
            target[a, RANGE + b] += dot(left, column(jacobian, 0, SHARED + b))
        target[a, target.shape[1] - 1] += dot(left, column(jacobian, 0, RESIDUAL))
