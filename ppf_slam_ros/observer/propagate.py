"""Between sightings: T̂ ← T̂ exp(h [U_m − b̂]∧) on a fixed step, with the Riccati matrix grown beside it."""

import math

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Vec,
    add,
    norm,
    part,
    put,
    scale,
    sub,
    times,
    vec,
)
from ppf_slam_ros.observer.excitation import quietened, update_level
from ppf_slam_ros.observer.jit import inner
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
from ppf_slam_ros.observer.riccati import GAIN_STEP, grow_gains
from ppf_slam_ros.observer.terms import LAG
from ppf_slam_ros.observer.trail import extend_trail
from ppf_slam_ros.observer.wheelless import IMU_TIMEOUT, choose_sources, wheelless_steps

LONGEST_WANDER = 60.0  # s; a day with no motion input says no more than a minute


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
            grow_gains(state, settings, taken * h, rotation, sub(vec(state.position), start), angular, linear)
            start, taken = vec(state.position), 0


@inner
def propagate(state: State, settings: Settings, stamp: float) -> None:
    """Advance to `stamp` in steps of at most settings.step. Past the motion timeout, one step covers any time."""
    if state.stamp == NEVER:
        state.stamp, state.trail_points = stamp, 0
        extend_trail(state)
    while state.stamp < stamp:
        choose_sources(state, settings, False)
        end, moving = stamp, state.missing != 0
        for expiry in (state.twist_stamp + settings.timeout, state.gyro_stamp + settings.timeout):
            if state.stamp < expiry:
                end, moving = min(end, expiry), True
        if state.missing and state.stamp < state.gyro_stamp + IMU_TIMEOUT:
            end = min(end, state.gyro_stamp + IMU_TIMEOUT)
        duration = min(end - state.stamp, LONGEST_WANDER)
        # Stamps are rounded to a fraction of a microsecond, which must not add a step.
        count = max(1, math.ceil(duration / settings.step - 1e-3)) if moving else 1
        if state.missing:
            wheelless_steps(state, settings, duration, count)
        else:
            _steps(state, settings, duration, count)
        state.stamp = end
        extend_trail(state)
