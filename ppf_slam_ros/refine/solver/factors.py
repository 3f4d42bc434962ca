"""The factors of odometry and sightings. Each fills a small whitened Jacobian, whose last column is the residual."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ONES,
    ZERO,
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
    put,
    put_column,
    put_part,
    rotated,
    scale,
    sub,
    times,
    times_transposed,
    transposed,
    vec,
    whitening,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.judge import CAUCHY_SCALE
from ppf_slam_ros.observer.lens import geometry_of, sweep_shares, undistorted
from ppf_slam_ros.observer.quaternion import Quat, exp, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import Settings
from ppf_slam_ros.observer.sighting import pose_spread
from ppf_slam_ros.observer.tag import LEAST_AGREEMENT, compare_tag
from ppf_slam_ros.observer.terms import DISTORTION, FOCAL, LOOKS_ALONG_X, RANGE, RANGE_DISTORTION, SEAM, SHIFT, SWEEP
from ppf_slam_ros.refine.graph.chain import MOTION_COLUMNS
from ppf_slam_ros.refine.graph.records import Keyframe, Sighting, Site
from ppf_slam_ros.refine.graph.sighting import Placed

ODOMETRY_CAUCHY_SCALE = 25.0  # wider than a sighting's: odometry has no outliers but for slip

LARGEST_MISS = 0.3  # of the range; a sighting that misses by more is not of that site

# Columns of an odometry factor: this keyframe, the next, the bias and MOTION_TERMS.
NEXT, MOTION, ODOMETRY_RESIDUAL = 6, 12, 12 + MOTION_COLUMNS
# Columns of a sighting: the two keyframes, the site, RANGE and HEIGHT, the sensor's four terms, and its further ones.
SITE, TERM, OWN, GEOMETRY = 12, 15, 17, 21
RESIDUAL = GEOMETRY + LOOKS_ALONG_X


@inlined
def _put_pose_columns(jacobian: Any, first: int, whiten: Mat, lever: Vec) -> None:
    """whiten · [−[lever]×, I]."""
    for i in range(3):
        jacobian[i, first], jacobian[i, first + 1], jacobian[i, first + 2] = cross(lever, whiten[i])
        jacobian[i, first + 3], jacobian[i, first + 4], jacobian[i, first + 5] = whiten[i]


@inner
def _whiten_rows(jacobian: Any, covariance: Any, root: Any) -> None:
    """jacobian ← L⁻¹ jacobian, where L Lᵀ = covariance. L is left in `root`."""
    for i in range(len(covariance)):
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


@inner
def weigh_interval(start: Keyframe, jacobian: Any, covariance: Any, root: Any, reweigh: bool) -> None:
    """Whiten a factor of the way from `start`, whose last column is its residual, and give it Cauchy's weight."""
    rows, columns = jacobian.shape
    put(start.gap, column(jacobian, 0, columns - 1))
    put_part(start.gap, 3, column(jacobian, 3, columns - 1))
    _whiten_rows(jacobian, covariance, root)
    start.misfit = 0.0
    for i in range(0, rows, 3):
        start.misfit += dot(column(jacobian, i, columns - 1), column(jacobian, i, columns - 1))
    if reweigh:
        start.weight = 1.0 / (1.0 + start.misfit / ODOMETRY_CAUCHY_SCALE)
    weight = math.sqrt(start.weight)
    for i in range(rows):
        for j in range(columns):
            jacobian[i, j] *= weight


@inner
def fill_odometry(
    start: Keyframe, end: Keyframe, angle: Vec, shift: Vec, v: Any, reweigh: bool, jacobian: Any, root: Any
) -> None:
    """The residual is `end` less the odometry's end. A step x reduces it by J x."""
    for i in range(6):
        for j in range(6):
            jacobian[i, j], jacobian[i, NEXT + j] = 1.0 * (i == j), -1.0 * (i == j)
        for j in range(MOTION_COLUMNS):
            jacobian[i, MOTION + j] = v[i, j]
    travel, axes = sub(vec(end.position), vec(start.position)), diagonal(ONES)
    for j in range(3):
        put_column(jacobian, 3, j, cross(axes[j], travel))
    put_column(jacobian, 0, ODOMETRY_RESIDUAL, angle)
    put_column(jacobian, 3, ODOMETRY_RESIDUAL, shift)
    weigh_interval(start, jacobian, start.drift, root, reweigh)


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
    terms: Any,
    inflation: float,
    growth: float,
    reweigh: bool,
    jacobian: Any,
) -> tuple[Mat, Vec]:
    """The residual is e = p − (R y + P). The pose follows `end` by `share`, and `start` by the rest.

    Returns the whitening, and the ray from the sensor to the site.
    """
    stretch = 1.0 + terms[RANGE]
    error, lever = sub(site, placed.seen_at), sub(site, vec(end.position))
    # The noise's long axis is laid along the ray to the site. Along the measured one, it would pull the site closer.
    ray = sub(site, sub(placed.seen_at, placed.ray))
    aim = matrix(product(_arc_between(placed.ray, ray), placed.attitude))
    # Its size, too, is that at the site's range, or sightings that fall short would weigh more.
    if norm(error) < LARGEST_MISS * norm(ray):
        inflation *= ((1.0 + growth * dot(ray, ray)) / (1.0 + growth * dot(placed.ray, placed.ray))) ** 2
    # Between two known poses, the path is unsure by α (1 − α) Q.
    noise = mat_add(
        mat_scale(inflation * stretch * stretch, rotated(aim, mat(sighting.noise))),
        mat_scale(share * (1.0 - share) / start.weight, pose_spread(start.drift, lever)),
    )
    whiten = whitening(noise)
    residual = times(whiten, error)
    put(sighting.residual, times(transposed(aim), error))
    put_unit(sighting.facing, product(placed.attitude, quat(sighting.orientation)))
    sighting.misfit = dot(residual, residual)
    if reweigh:
        sighting.weight = 1.0 / (1.0 + sighting.misfit / CAUCHY_SCALE)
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
    put_column(jacobian, 0, TERM, times(whiten, scale(1.0 / stretch, ray)))
    put_column(jacobian, 0, TERM + 1, columns[2])
    put_column(jacobian, 0, RESIDUAL, scale(root, residual))
    return whiten, ray


@inner
def fill_tag(
    sighting: Sighting,
    placed: Placed,
    site: Site,
    start: Keyframe,
    share: float,
    settings: Settings,
    inflation: float,
    reweigh: bool,
    jacobian: Any,
) -> None:
    """A factor of the tag's orientation, in a sighting's columns. Those of the site are of its attitude."""
    seen = product(exp(scale(placed.later, placed.turning)), quat(sighting.facing))
    put_unit(sighting.facing, seen)
    if quat(site.attitude) == (0.0, 0.0, 0.0, 0.0):
        put_unit(site.attitude, seen)
    noise = mat_scale(inflation, rotated(placed.rotation, mat(sighting.noise)))
    found = compare_tag(quat(site.attitude), seen, placed.ray, noise, settings.tag_size, 0.0)
    weight = 1.0 / (1.0 + found.misfit / CAUCHY_SCALE) if reweigh else sighting.weight
    sighting.rescaling = weight * (found.stretch - 1.0)
    sighting.vote = (found.agreement > LEAST_AGREEMENT) - (found.agreement < -LEAST_AGREEMENT)
    unsure = mat_scale(share * (1.0 - share) / start.weight, mat(start.drift))
    whiten = mat_scale(math.sqrt(weight), whitening(mat_add(found.covariance, unsure)))
    for j in range(RESIDUAL):
        put_column(jacobian, 0, j, ZERO)
    columns = transposed(whiten)
    for k in range(3):
        put_column(jacobian, 0, k, scale(share - 1.0, columns[k]))
        put_column(jacobian, 0, NEXT + k, scale(-share, columns[k]))
        put_column(jacobian, 0, SITE + k, columns[k])
        put_column(jacobian, 0, OWN + k, scale(-1.0, times(whiten, placed.axes[k])))
    put_column(jacobian, 0, OWN + 3, times(whiten, placed.turning))
    put_column(jacobian, 0, RESIDUAL, times(whiten, found.wanted))


@inner
def fill_geometry(sighting: Sighting, placed: Placed, terms: Any, whiten: Mat, ray: Vec, jacobian: Any) -> None:
    # Taken where the site is. The measured point has the noise in it, and any lens that shrinks that would seem better.
    point, to_sensor = vec(sighting.point), transposed(placed.rotation)
    miss = times(to_sensor, sub(ray, placed.ray))
    if norm(miss) < LARGEST_MISS * norm(placed.ray):
        point = add(point, scale(norm(point) / norm(placed.ray), miss))
    true, by_focal, by_distortion, by_stretch = undistorted(terms, geometry_of(sighting.sensor), point)
    to_residual = mat_scale(norm(ray) / norm(true), times_transposed(whiten, to_sensor))
    for k in range(3):
        put_column(jacobian, 0, GEOMETRY + SHIFT + k, times(whiten, placed.axes[k]))
    put_column(jacobian, 0, GEOMETRY + FOCAL, times(to_residual, by_focal))
    put_column(jacobian, 0, GEOMETRY + DISTORTION, times(to_residual, by_distortion))
    put_column(jacobian, 0, GEOMETRY + RANGE_DISTORTION, times(to_residual, by_stretch))
    (of_sweep, of_seam), speed = sweep_shares(point), times(whiten, placed.speed)
    put_column(jacobian, 0, GEOMETRY + SWEEP, scale(of_sweep, speed))
    put_column(jacobian, 0, GEOMETRY + SEAM, scale(of_seam, speed))
