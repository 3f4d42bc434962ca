"""Between sightings: T̂ ← T̂ exp(h [U_m − b̂]∧) on a fixed step, with the Riccati matrix grown beside it."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    add_noise,
    column,
    cross,
    mat_scale,
    norm,
    part,
    put,
    put_column,
    scale,
    sub,
    times,
    vec,
)
from ppf_slam_ros.observer.dense import BLOCK_ZERO, block, block_plus, plus_cross, plus_times, put_block
from ppf_slam_ros.observer.excitation import quietened, update_level
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.motion import (
    Reading,
    compare_wheels_with_gyro,
    gyro_leads,
    is_slipping,
    raw_readings,
    unless_slipping,
)
from ppf_slam_ros.observer.quaternion import arc, exp, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import (
    ADDED_VARIANCE,
    ANGULAR_BIAS_TIME,
    GYRO_TIME,
    LINEAR_BIAS_TIME,
    MOVED,
    NEVER,
    QUIET_MOVED,
    SLIP_TIME,
    SPED_UP,
    Settings,
    State,
)
from ppf_slam_ros.observer.rest import is_resting, measure_gyro_bias
from ppf_slam_ros.observer.terms import GYRO, LAG, SPEED, TURN, VEER
from ppf_slam_ros.observer.trail import extend_trail

LONGEST_WANDER = 60.0  # s; a day with no motion input says no more than a minute
GAIN_STEP = 0.02  # s; the gains need a much less fine step than the pose


@inlined
def _transition(m: Any, columns: int, travel: Vec, angular_map: Mat, linear_map: Mat) -> None:
    """m ← F m, for the error dynamics θ̇ = −R̂ b̃_Ω, δ̇ = θ × (R̂ V) − R̂ b̃_V over one step."""
    for j in range(0, columns, 4):
        theta, turn = block(m, 0, j), plus_times(BLOCK_ZERO, angular_map, block(m, 6, j))
        swung = plus_cross(block(m, 3, j), block_plus(theta, -0.5, turn), travel)
        put_block(m, 3, j, plus_times(swung, mat_scale(-1.0, linear_map), block(m, 9, j)))
        put_block(m, 0, j, block_plus(theta, -1.0, turn))


@inlined
def transpose_in_place(m: Any) -> None:
    for i in range(m.shape[0]):
        for j in range(i):
            m[i, j], m[j, i] = m[j, i], m[i, j]


@inlined
def add_turn(sensitivity: Any, j: int, turn: Vec, travel: Vec) -> None:
    """Constant j adds `turn`, spread over `travel`."""
    put_column(sensitivity, 0, j, add(column(sensitivity, 0, j), turn))
    put_column(sensitivity, 3, j, add(column(sensitivity, 3, j), scale(0.5, cross(turn, travel))))


@inner
def _grow_gains(
    state: State, settings: Settings, h: float, rotation: Mat, travel: Vec, angular: Reading, linear: Reading
) -> None:
    """P ← F P Fᵀ + Q, and V ← F V + ∂U/∂c, over `travel`."""
    per_step, v = mat_scale(h, rotation), state.sensitivity
    angular_map, linear_map = mat_scale(angular.biased, per_step), mat_scale(linear.biased, per_step)
    _transition(state.riccati, 12, travel, angular_map, linear_map)
    transpose_in_place(state.riccati)
    _transition(state.riccati, 12, travel, angular_map, linear_map)
    add_noise(state.riccati, 0, rotation, scale(h, angular.density))
    add_noise(state.riccati, 3, rotation, scale(h, linear.density))
    for k in range(6):
        state.riccati[6 + k, 6 + k] += h * settings.bias_drift[k] ** 2

    _transition(v, state.width, travel, angular_map, linear_map)
    turning, rolling = (
        scale(angular.believed, quietened(state, 0, angular.measured, vec(state.level))),
        scale(linear.believed, quietened(state, 3, linear.measured, part(state.level, 3))),
    )
    put_column(v, 3, SPEED, add(column(v, 3, SPEED), times(per_step, rolling)))
    if gyro_leads(state, settings):
        add_turn(v, GYRO, times(per_step, turning), travel)
    else:
        add_turn(v, TURN, times(per_step, turning), travel)
        add_turn(v, VEER, times(per_step, (0.0, 0.0, rolling[0])), travel)


@inner
def _count(state: State, first: int, reading: Reading, jitter: Vec, duration: float, by_wheels: bool) -> Vec:
    """Add one half of the twist to the odometer. Returns by how much the wheels' rate has changed."""
    before = part(state.level, first) if state.levelled & 1 << first else reading.measured
    for axis in range(3):
        update_level(state, first + axis, reading.measured[axis], min(jitter[axis], reading.density[axis]), duration)
    quiet = quietened(state, first, reading.measured, part(state.level, first))
    change = sub(part(state.level, first), before) if by_wheels else ZERO
    for axis in range(3):
        k = first + axis
        state.odometer[MOVED + k] += duration * reading.measured[axis]
        state.odometer[ADDED_VARIANCE + k] += duration * reading.density[axis]
        state.odometer[QUIET_MOVED + k] += duration * quiet[axis]
        state.odometer[SPED_UP + k] += change[axis]
    return change


@inner
def _steps(state: State, settings: Settings, duration: float, count: int) -> None:
    """Take `count` equal steps, during which the held samples do not change."""
    (angular, linear), by_gyro = raw_readings(state, settings), gyro_leads(state, settings)
    turn_change = _count(state, 0, angular, part(state.jitter, 6 * by_gyro), duration, not by_gyro)
    speed_change = _count(state, 3, linear, part(state.jitter, 3), duration, True)
    state.odometer[SLIP_TIME] += duration * is_slipping(state)
    state.odometer[GYRO_TIME] += duration * by_gyro
    state.odometer[ANGULAR_BIAS_TIME] += duration * angular.biased
    state.odometer[LINEAR_BIAS_TIME] += duration * linear.biased
    angular, linear = unless_slipping(state, settings, angular, linear)
    state.distance += duration * norm(linear.measured)
    if by_gyro and linear.biased and not settings.paper:
        compare_wheels_with_gyro(state, settings, angular.corrected[2], duration)
    if is_resting(state, settings) and state.stamp < state.gyro_stamp + settings.timeout:
        measure_gyro_bias(state, settings, duration)
    # A twist that trails the motion by LAG has missed LAG times its own change.
    h, lag = duration / count, settings.applied[LAG] / count
    angle = add(scale(h, angular.corrected), scale(lag * angular.believed, turn_change))
    travel = add(scale(h, linear.corrected), scale(lag * linear.believed, speed_change))
    for axis in range(3):
        state.swept[axis] += count * angle[axis]
        state.swept[3 + axis] += count * travel[axis]
    turn, chord = exp(angle), arc(angle, travel)
    start, taken = vec(state.position), 0
    for k in range(count):
        attitude = quat(state.attitude)
        rotation = matrix(attitude)
        put(state.position, add(vec(state.position), times(rotation, chord)))  # P̂˙ = Y(Q̂, V_m − b̂_V)
        put_unit(state.attitude, product(attitude, turn))  # Q̂˙ = ½ Q̂ ⊙ (Ω_m − b̂_Ω, 0)
        taken += 1
        if not settings.paper and (taken * h >= GAIN_STEP or k == count - 1):
            _grow_gains(state, settings, taken * h, rotation, sub(vec(state.position), start), angular, linear)
            start, taken = vec(state.position), 0


@inner
def propagate(state: State, settings: Settings, stamp: float) -> None:
    """Advance to `stamp` in steps of at most settings.step. Past the motion timeout, one step covers any time."""
    if state.stamp == NEVER:
        state.stamp, state.trail_points = stamp, 0
        extend_trail(state)
    while state.stamp < stamp:
        end, moving = stamp, False
        for expiry in (state.twist_stamp + settings.timeout, state.gyro_stamp + settings.timeout):
            if state.stamp < expiry:
                end, moving = min(end, expiry), True
        duration = min(end - state.stamp, LONGEST_WANDER)
        # Stamps are rounded to a fraction of a microsecond, which must not add a step.
        count = max(1, math.ceil(duration / settings.step - 1e-3)) if moving else 1
        _steps(state, settings, duration, count)
        state.stamp = end
        extend_trail(state)
