"""The forward pass over new data: a first guess of the path, where keyframes go, and which site each sighting is of.

A small filter follows the sites in view. A sighting that lands on a site of its id is bound to it. Any other starts a
new site, so it cannot bend the map until loops/ has found that the two are one.
"""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    Mat,
    Vec,
    add,
    column,
    diagonal,
    dot,
    each,
    inverse,
    mat,
    mat_add,
    mat_scale,
    norm,
    outer,
    part,
    put,
    put_column,
    put_symmetric,
    rotated,
    scale,
    sub,
    times,
    times_transposed,
    trace,
    vec,
    whitening,
)
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.judge import CAUCHY_SCALE
from ppf_slam_ros.observer.quaternion import exp, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.observer.sighting import pose_spread, through
from ppf_slam_ros.observer.terms import DELAY, GYRO, HEIGHT, RANGE, SPEED, TURN, VEER
from ppf_slam_ros.refine.graph.chain import advance, grow, gyro_share, is_wheelless, step_of, take_pose, variances_of
from ppf_slam_ros.refine.graph.records import Node, Sighting, Site
from ppf_slam_ros.refine.graph.sighting import Placed

VISIT_GAP = 2.0  # s out of view, after which a site's next sighting starts another visit
IN_VIEW_GATE, RETURN_GATE = 36.0, 16.0  # d²
# However unsure the pose, a returning id is bound at once only if it is this near, or within this many σ of noise.
NEAR, NEAR_SIGMAS = 0.25, 3.0
LONE_PENALTY = 9.0  # d², so that the site of one stray sighting does not draw the next ones
MOST_SITES_TRIED = 8
PERSISTENCE = 5.0  # s; an error in c acts like noise that keeps its sign for this long
# A keyframe is due when the odometry has drifted by this many times the variance of the sightings that lean on it ...
KEYFRAME_DRIFT = 4.0
# ... or by more than can be linearised, or after a while, which is longer at rest.
MOST_ANGULAR_DRIFT, LONGEST_INTERVAL, LONGEST_REST = 0.05**2, 3.0, 60.0  # rad², s, s
LONGEST_UNSEEN = 0.5  # s, with no odometry; each frame then has a keyframe
STILL = 1e-4  # pose units in one step


@inner
def predict(follower: Any, node: Node, before: Node, bias: Any, terms: Any, variances: Any, free: Any) -> None:
    angular, linear = variances_of(node)
    if is_wheelless(node):  # the observer has found the way already, and that can take more than this filter has
        rotation = matrix(quat(before.attitude))
        chord, follower.moved_at = times(rotation, vec(node.position)), node.time
        put(node.position, add(vec(before.position), chord))
        put_unit(node.attitude, product(quat(before.attitude), quat(node.attitude)))
        grow(follower.covariance, rotation, chord, add(angular, scale(0.01, linear)), linear)
        return
    turn, travel = step_of(node, bias, terms)
    rotation, chord = advance(node, before, turn, travel)
    follower.angular_drift += max(angular)
    follower.linear_drift += max(linear)
    if norm(turn) + norm(travel) > STILL:
        follower.moved_at, gyro, h = node.time, gyro_share(node), node.duration
        turning = scale(gyro * variances[GYRO] + (1.0 - gyro) * variances[TURN], each(turn, turn))
        turning = add(turning, (0.0, 0.0, (1.0 - gyro) * variances[VEER] * travel[0] ** 2))
        turning = add(turning, scale(h * h, vec(variances)))
        rolling = add(scale(variances[SPEED], each(travel, travel)), scale(h * h, part(variances, 3)))
        angular = add(angular, scale(PERSISTENCE / h, each(vec(free), turning)))
        linear = add(linear, scale(PERSISTENCE / h, each(part(free, 3), rolling)))
    grow(follower.covariance, rotation, chord, angular, linear)


@inner
def keyframe_is_due(follower: Any, node: Node, last: Node) -> bool:
    if is_wheelless(node):
        is_seen_from, follower.sharpness[1] = follower.sharpness[1] > 0.0, 0.0
        return is_seen_from or node.time - last.time >= LONGEST_UNSEEN
    longest = LONGEST_INTERVAL if follower.moved_at > last.time else LONGEST_REST
    for k in range(2):
        follower.most_sharpness[k], follower.sharpness[k] = max(follower.most_sharpness[k], follower.sharpness[k]), 0.0
    blur = follower.angular_drift * follower.most_sharpness[0] + follower.linear_drift * follower.most_sharpness[1]
    return blur >= KEYFRAME_DRIFT or follower.angular_drift >= MOST_ANGULAR_DRIFT or node.time - last.time >= longest


@inner
def add_keyframe(follower: Any, keyframes: Any, nodes: Any, i: int) -> None:
    keyframe = keyframes[follower.keyframes]
    take_pose(keyframe, nodes[i])
    keyframe.node, keyframe.slack, keyframe.weight, keyframe.is_guess = i, 1.0, 1.0, 1
    if nodes[i].joined:
        keyframes[follower.keyframes - 1].joined = 1
    follower.keyframes += 1
    follower.angular_drift = follower.linear_drift = follower.most_sharpness[0] = follower.most_sharpness[1] = 0.0


@inner
def _calibration_spread(sighting: Sighting, placed: Placed, variances: Any) -> Mat:
    spread = mat_scale(variances[RANGE], outer(placed.ray, placed.ray))
    if sighting.sensor < 0:
        return spread
    tilt = max(part(variances, sighting.sensor)) * dot(placed.ray, placed.ray)
    late = mat_scale(variances[sighting.sensor + DELAY], outer(placed.speed, placed.speed))
    return mat_add(mat_add(spread, late), diagonal((tilt, tilt, tilt + variances[HEIGHT])))


@inner
def _best_site(sites: Any, newest: int, main: int, time: float, seen_at: Vec, spread: Mat, noise: Mat) -> int:
    best, least, index = -1, math.inf, newest
    for tried in range(MOST_SITES_TRIED + 1):
        if tried == MOST_SITES_TRIED:
            index = main
        if index < 0:
            break
        site = sites[index]
        error = sub(vec(site.position), seen_at)
        distance = dot(error, times(inverse(mat_add(spread, mat(site.covariance))), error))
        if time - site.seen <= VISIT_GAP:
            fits = distance <= IN_VIEW_GATE
        else:
            own = mat_add(noise, mat(site.noise))
            near = norm(error) <= NEAR or dot(error, times(inverse(own), error)) <= NEAR_SIGMAS**2
            fits = near and distance <= RETURN_GATE
        if fits and site.link >= 0:  # bound to the older site, it would make the link a fact
            return index
        distance += LONE_PENALTY * (site.sightings == 1 and not site.main)
        if fits and distance < least:
            best, least = index, distance
        index = site.older
    return best


@inner
def _correct(follower: Any, node: Node, before: Node, site: Site, seen_at: Vec, noise: Mat, free: Any) -> None:
    """A Kalman update of pose and site, with no cross term between them."""
    p, error, own = follower.covariance, sub(vec(site.position), seen_at), mat(site.covariance)
    lever = sub(seen_at, vec(node.position))
    spread = mat_add(pose_spread(p, lever), own)
    distance = dot(error, times(inverse(mat_add(spread, noise)), error))
    noise = mat_scale(1.0 + distance / CAUCHY_SCALE, noise)
    whiten, weight = whitening(mat_add(spread, noise)), inverse(mat_add(spread, noise))
    if site.prior_weight[0] == 0.0:
        gain = times_transposed(own, weight)
        put(site.position, sub(vec(site.position), times(gain, error)))
        put_symmetric(site.covariance, mat_add(own, mat_scale(-1.0, times_transposed(gain, own))))
    k, surprise = follower.gain, times(whiten, error)
    for j in range(6):
        put_column(k, 0, j, scale(free[j], times(whiten, through(lever, p, j))))
    for i in range(6):
        for j in range(6):
            p[i, j] -= dot(column(k, 0, i), column(k, 0, j))
    if is_wheelless(node):
        return
    angle = (dot(column(k, 0, 0), surprise), dot(column(k, 0, 1), surprise), dot(column(k, 0, 2), surprise))
    shift = (dot(column(k, 0, 3), surprise), dot(column(k, 0, 4), surprise), dot(column(k, 0, 5), surprise))
    for moved in (node, before):
        put(moved.position, add(vec(moved.position), shift))
        put_unit(moved.attitude, product(exp(angle), quat(moved.attitude)))


@inner
def _note_visit(sites: Any, index: int, newest: int, main: int, time: float) -> None:
    site = sites[index]
    if time - site.seen > VISIT_GAP:
        site.returned, site.open = time, site.older >= 0 and not site.main
        site.rival_seen = sites[main].seen if main != index else NEVER
    elif index != main:
        site.unopposed = max(0.0, site.unopposed) + max(0.0, time - site.seen)
    site.seen = max(site.seen, time)
    other = newest
    while index == main and other >= 0:
        sites[other].unopposed, other = 0.0, sites[other].older


@inner
def take_sighting(
    follower: Any,
    sighting: Sighting,
    placed: Placed,
    node: Node,
    before: Node,
    is_current: bool,
    sites: Any,
    by_slot: Any,
    variances: Any,
    free: Any,
) -> None:
    """Set sighting.site, to −1 if the graph does not need it. `by_slot` has each id's newest and its main site."""
    noise = rotated(placed.rotation, mat(sighting.noise))
    widened = mat_add(noise, _calibration_spread(sighting, placed, variances))
    spread = mat_add(widened, pose_spread(follower.covariance, sub(placed.seen_at, vec(node.position))))
    newest, main = by_slot[sighting.slot, 0], by_slot[sighting.slot, 1]
    index = _best_site(sites, newest, main, sighting.time, placed.seen_at, spread, noise)
    if index < 0:
        index, follower.sites = follower.sites, follower.sites + 1
        site = sites[index]
        put(site.position, placed.seen_at)
        put_symmetric(site.covariance, spread)
        site.slot, site.older, site.link, site.main = sighting.slot, newest, -1, main < 0
        site.born, site.seen, site.kept = sighting.time, NEVER, NEVER
        newest, main = index, index if main < 0 else main
        by_slot[sighting.slot, 0], by_slot[sighting.slot, 1] = newest, main
    elif is_current:
        _correct(follower, node, before, sites[index], placed.seen_at, widened, free)
    site = sites[index]
    _note_visit(sites, index, newest, main, sighting.time)
    if site.seen == site.born or trace(noise) < trace(mat(site.noise)) or site.kept == NEVER:
        put_symmetric(site.noise, noise)
    # The same view again and again has the same errors, and would fill the memory.
    stood = sighting.time - max(follower.moved_at, site.returned)
    if sighting.time - site.kept < 0.1 * (stood - 1.0):
        sighting.site = -1
        return
    sighting.site, sighting.weight, site.kept = index, 1.0, sighting.time
    site.sightings += 1
    information = trace(inverse(noise))
    follower.sharpness[0] += information * dot(placed.ray, placed.ray)
    follower.sharpness[1] += information
