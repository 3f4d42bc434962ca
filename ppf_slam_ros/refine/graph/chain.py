"""The path between keyframes: odometry from one, with the gap to the next spread along the way."""

from typing import Any

from ppf_slam_ros.observer.algebra import (
    ONES,
    Mat,
    Vec,
    add,
    add_noise,
    column,
    cross,
    dot,
    part,
    put,
    put_column,
    scale,
    sub,
    times,
    transposed,
    vec,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.motion import off_axle, slip_density
from ppf_slam_ros.observer.quaternion import Quat, arc, conjugate, exp, log, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import (
    ADDED_VARIANCE,
    ANGULAR_BIAS_TIME,
    GYRO_TIME,
    LINEAR_BIAS_TIME,
    MOVED,
    QUIET_MOVED,
    SPED_UP,
    WHEELLESS_TIME,
)
from ppf_slam_ros.observer.riccati import add_turn, transpose_in_place
from ppf_slam_ros.observer.terms import GYRO, LAG, MOTION_TERMS, SPEED, TURN, VEER
from ppf_slam_ros.refine.graph.records import Keyframe, Node

OVERHANG = 0.3  # s by which a sighting may lie beyond the end of a path
RATE_WINDOW = 0.15  # s, to either side
LEAST_VARIANCE = 1e-10  # of a step, in pose units squared; keeps Q invertible
TYPICAL_LEVER = 3.0  # m, to weigh angular against linear drift
MOTION_COLUMNS = 6 + len(MOTION_TERMS)  # of V: the bias, then those terms


@inlined
def gyro_share(node: Node) -> float:
    return min(1.0, node.odometer[GYRO_TIME] / node.duration)


@inlined
def is_wheelless(node: Node) -> bool:
    return node.odometer[WHEELLESS_TIME] > 0.5 * node.duration


@inlined
def era_at(starts: Any, time: float) -> int:
    era = len(starts) - 1
    while era and time < starts[era]:
        era -= 1
    return era


@inlined
def step_of(node: Node, bias: Any, terms: Any) -> tuple[Vec, Vec]:
    """∫ (U_m − b) dt on the way to `node`. The calibration scales the motion, not its noise: see excitation.py."""
    odometer, gyro = node.odometer, gyro_share(node)
    turning, rolling = part(odometer, QUIET_MOVED), part(odometer, QUIET_MOVED + 3)
    turn = scale(gyro * terms[GYRO] + (1.0 - gyro) * terms[TURN], turning)
    turn = add(turn, (0.0, 0.0, (1.0 - gyro) * terms[VEER] * rolling[0]))
    turn = add(add(part(odometer, MOVED), turn), scale(terms[LAG], part(odometer, SPED_UP)))
    travel = add(
        scale(terms[SPEED], rolling),
        off_axle(terms, scale(1.0 + gyro * terms[GYRO] + (1.0 - gyro) * terms[TURN], turning), rolling),
    )
    travel = add(add(part(odometer, MOVED + 3), travel), scale(terms[LAG], part(odometer, SPED_UP + 3)))
    return (
        sub(turn, scale(odometer[ANGULAR_BIAS_TIME], vec(bias))),
        sub(travel, scale(odometer[LINEAR_BIAS_TIME], part(bias, 3))),
    )


@inlined
def _widened(node: Node, first: int) -> Vec:
    x, y, z = part(node.odometer, ADDED_VARIANCE + first)
    least = node.duration * slip_density(scale(1.0 / node.duration, part(node.odometer, MOVED + first)))
    return (max(x, least * (x > 0.0)), max(y, least * (y > 0.0)), max(z, least * (z > 0.0)))


@inlined
def variances_of(node: Node) -> tuple[Vec, Vec]:
    """Of its turn and its travel. A gyro does not slip."""
    angular, linear = part(node.odometer, ADDED_VARIANCE), part(node.odometer, ADDED_VARIANCE + 3)
    if not node.slipped:
        return angular, linear
    return angular if node.odometer[GYRO_TIME] else _widened(node, 0), _widened(node, 3)


@inlined
def advance(node: Node, before: Node, turn: Vec, travel: Vec) -> tuple[Mat, Vec]:
    """Set the node's pose. Returns the rotation at the start, and the travel on the map's axes."""
    rotation = matrix(quat(before.attitude))
    chord = times(rotation, arc(turn, travel))
    put(node.position, add(vec(before.position), chord))
    put_unit(node.attitude, product(quat(before.attitude), exp(turn)))
    return rotation, chord


@inlined
def swing(m: Any, travel: Vec) -> None:
    """m ← F m: an error in attitude becomes one in position."""
    for j in range(m.shape[1]):
        put_column(m, 3, j, add(column(m, 3, j), cross(column(m, 0, j), travel)))


@inner
def grow(covariance: Any, rotation: Mat, travel: Vec, angular: Vec, linear: Vec) -> None:
    """Q ← F Q Fᵀ plus one step's variances, half of the angular one before the travel and half after."""
    add_noise(covariance, 0, rotation, scale(0.5, angular))
    swing(covariance, travel)
    transpose_in_place(covariance)
    swing(covariance, travel)
    add_noise(covariance, 0, rotation, scale(0.5, angular))
    add_noise(covariance, 3, rotation, linear)


@inner
def _grow_sensitivity(v: Any, node: Node, rotation: Mat, chord: Vec) -> None:
    odometer, gyro, axes = node.odometer, gyro_share(node), transposed(rotation)
    swing(v, chord)
    for k in range(3):
        add_turn(v, k, scale(-odometer[ANGULAR_BIAS_TIME], axes[k]), chord)
        put_column(v, 3, 3 + k, sub(column(v, 3, 3 + k), scale(odometer[LINEAR_BIAS_TIME], axes[k])))
    turning = times(rotation, part(odometer, QUIET_MOVED))
    rolling = times(rotation, part(odometer, QUIET_MOVED + 3))
    put_column(v, 3, SPEED, add(column(v, 3, SPEED), rolling))
    add_turn(v, GYRO, scale(gyro, turning), chord)
    add_turn(v, TURN, scale(1.0 - gyro, turning), chord)
    add_turn(v, VEER, scale((1.0 - gyro) * odometer[QUIET_MOVED + 3], axes[2]), chord)
    lever_arm, sideways, lag = GYRO + 1, GYRO + 2, GYRO + 3
    put_column(v, 3, lever_arm, add(column(v, 3, lever_arm), scale(odometer[QUIET_MOVED + 2], axes[1])))
    put_column(v, 3, sideways, add(column(v, 3, sideways), scale(odometer[QUIET_MOVED + 4], axes[1])))
    add_turn(v, lag, times(rotation, part(odometer, SPED_UP)), chord)
    put_column(v, 3, lag, add(column(v, 3, lag), times(rotation, part(odometer, SPED_UP + 3))))


@inlined
def take_pose(target: Any, source: Any) -> None:
    put(target.position, vec(source.position))
    put_unit(target.attitude, quat(source.attitude))


@inner
def trace_interval(
    nodes: Any, start: Keyframe, end: Keyframe, bias: Any, terms: Any, inflation: float, v: Any
) -> tuple[Vec, Vec]:
    """Fill in the nodes' poses, start.drift, and V = ∂(the odometry's end)/∂c. Returns `end` less that end."""
    for i in range(6):
        for j in range(MOTION_COLUMNS):
            v[i, j] = 0.0
        for j in range(6):
            start.drift[i, j] = LEAST_VARIANCE * (i == j)
    take_pose(nodes[start.node], start)
    drifted = 0.0
    for i in range(start.node + 1, end.node + 1):
        node = nodes[i]
        turn, travel = step_of(node, bias, terms)
        rotation, chord = advance(node, nodes[i - 1], turn, travel)
        angular, linear = variances_of(node)
        angular, linear = scale(inflation * start.slack, angular), scale(inflation * start.slack, linear)
        grow(start.drift, rotation, chord, angular, linear)
        _grow_sensitivity(v, node, rotation, chord)
        drifted += TYPICAL_LEVER**2 * dot(ONES, angular) + dot(ONES, linear) + LEAST_VARIANCE
        node.share = drifted
    reached = vec(nodes[end.node].position)
    angle = log(product(quat(end.attitude), conjugate(quat(nodes[end.node].attitude))))
    shift = sub(vec(end.position), reached)
    for i in range(start.node + 1, end.node + 1):
        node = nodes[i]
        node.share /= drifted
        bend = exp(scale(node.share, angle))
        about_end = times(matrix(bend), sub(vec(node.position), reached))
        put(node.position, add(add(reached, about_end), scale(node.share, shift)))
        put_unit(node.attitude, product(bend, quat(node.attitude)))
    return angle, shift


@inner
def find_step(nodes: Any, count: int, time: float, guess: int) -> int:
    """The node whose step holds `time`, among the first `count`; or −1. The search starts at `guess`."""
    i = min(max(guess, 0), count - 1)
    while i > 0 and nodes[i - 1].time >= time:
        i -= 1
    while i < count - 1 and nodes[i].time < time:
        i += 1
    if nodes[i].joined:
        return i if time - nodes[i].time <= OVERHANG else -1
    if i + 1 < count and nodes[i + 1].joined and nodes[i].time - time <= OVERHANG:
        return i + 1
    return i - 1 if i > 0 and nodes[i - 1].joined and time - nodes[i - 1].time <= OVERHANG else -1


@inlined
def _step_between(node: Node, before: Node) -> tuple[Vec, Vec]:
    """The turn on the base frame's axes, and the chord on the map's."""
    turn = log(product(conjugate(quat(before.attitude)), quat(node.attitude)))
    return turn, sub(vec(node.position), vec(before.position))


@inner
def pose_in_step(node: Node, before: Node, time: float) -> tuple[Vec, Quat]:
    back = (time - node.time) / node.duration
    turn, chord = _step_between(node, before)
    attitude = product(quat(node.attitude), exp(scale(back, turn)))
    position = add(vec(node.position), scale(back, chord))
    if -1.0 < back < 0.0:  # an arc leaves its chord
        position = add(position, scale(0.5 * back * (1.0 + back), cross(times(matrix(attitude), turn), chord)))
    return position, attitude


@inner
def rates_around(nodes: Any, count: int, at: int, time: float) -> tuple[Vec, Vec]:
    """The mean angular and linear rate near `time`, on the map's axes. One step's would mostly be its noise."""
    first, last = at, at
    while nodes[first - 1].joined and nodes[first - 1].time > time - RATE_WINDOW:
        first -= 1
    while last + 1 < count and nodes[last + 1].joined and nodes[last].time < time + RATE_WINDOW:
        last += 1
    start = max(time - RATE_WINDOW, nodes[first - 1].time)
    end = min(time + RATE_WINDOW, nodes[last].time)
    if end - start < 0.1 * RATE_WINDOW:
        start, end = nodes[at - 1].time, nodes[at].time
    before, after = pose_in_step(nodes[first], nodes[first - 1], start), pose_in_step(nodes[last], nodes[last - 1], end)
    turn = log(product(after[1], conjugate(before[1])))
    return scale(1.0 / (end - start), turn), scale(1.0 / (end - start), sub(after[0], before[0]))
