"""Motion with no odometry. The paper's observer then has U_m = 0, so that the bias b̂ is minus the twist.

That twist walks at random, unless an IMU says how it changes. A gyro gives the angular half as it does beside wheels.
An accelerometer, with its own bias in the linear half of c, drives the velocity v = −b̂_V of the point where it sits:

    v̇ = −Ω × v + λ (f_m − b_f + R̂ᵀ g)

λ weighs it against the random walk. So an IMU that is noisy, silent or at odds with the landmarks fades into none.
"""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    column,
    cross,
    each,
    norm,
    part,
    put,
    put_column,
    put_part,
    scale,
    sub,
    times,
    transposed,
    vec,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.motion import Reading, gyro_reading
from ppf_slam_ros.observer.quaternion import conjugate, exp, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import (
    ADDED_VARIANCE,
    ANGULAR_BIAS_TIME,
    FORCE,
    FORCE_TIME,
    GYRO_TIME,
    LINEAR,
    MOVED,
    NEVER,
    NO_GYRO,
    NO_ODOMETRY,
    QUIET_MOVED,
    VELOCITY_VARIANCE,
    WHEELLESS_TIME,
    Settings,
    State,
)
from ppf_slam_ros.observer.rest import STILL_RATE, STILL_SPEED
from ppf_slam_ros.observer.riccati import GAIN_STEP, grow_gains, transpose_in_place

GRAVITY = 9.80665  # m/s²
UNKNOWN_RATE = 1.0  # σ of a twist that nothing has measured, in rad/s and m/s
UNKNOWN_POSE = 2.0  # σ in rad and m, from which the last twist says nothing of where the robot is
GUESS_DENSITY = 0.1  # rad²/s and m²/s, for the refiner: of the observer's own steps, where it has nothing better
DRIVEN_OFF = 0.3  # m
IMU_TIMEOUT = 0.3  # s
UNAIDED_SHARE = 0.25  # λ with no gyro
FORCE_SMOOTHING = 0.3  # s; longer than a rotor's vibration or a step
# Gravity's direction in the map is the mean of what the velocity's corrections have asked for. That begins once the
# velocity is known, and forgets after a while.
VELOCITY_SETTLING, GRAVITY_MEMORY = 0.3, 30.0  # s
GRAVITY_ERROR = 0.3  # m/s: that mean is off by this over its duration


@inlined
def has_force(state: State) -> bool:
    return part(state.gyro, LINEAR) != ZERO


@inlined
def is_unknown(state: State, first: int) -> bool:
    """Whether the attitude (0) or the position (3) is."""
    p = state.riccati
    return max(p[first, first], p[first + 1, first + 1], p[first + 2, first + 2]) >= UNKNOWN_POSE**2


@inner
def decorrelate(state: State, first: int) -> None:
    """Three entries of the state no longer depend on the others, or on c."""
    for i in range(first, first + 3):
        for j in range(12):
            if i != j:
                state.riccati[i, j] = state.riccati[j, i] = 0.0
        for j in range(state.width):
            state.sensitivity[i, j] = 0.0


@inner
def _restart_bias(state: State, settings: Settings, first: int, is_twist: bool, twist: Vec) -> None:
    """One half of b̂ becomes minus this twist, or a sensor's bias again."""
    decorrelate(state, 6 + first)
    for axis in range(3):
        k = first + axis
        state.riccati[6 + k, 6 + k] = is_twist * settings.free_axes[k] * UNKNOWN_RATE**2
        state.bias[k] = -twist[axis] if is_twist else state.constants[k]
        state.sensitivity[6 + k, k] = not is_twist


@inner
def choose_sources(state: State, settings: Settings, at_frame: bool) -> None:
    """Set state.missing. Silent odometry is missing once a frame has come, and the robot is known to have moved."""
    is_silent = state.stamp >= state.twist_stamp + settings.timeout or state.twist_stamp == settings.last_twist
    if not is_silent:
        put(state.last_driven_to, vec(state.position))
        if not state.missing:
            return
    stands = norm(vec(state.twist)) <= STILL_RATE and norm(part(state.twist, LINEAR)) <= STILL_SPEED
    stands &= norm(sub(vec(state.position), vec(state.last_driven_to))) < DRIVEN_OFF and not state.missing
    is_noticed = at_frame or state.missing != 0 or state.twist_stamp == settings.last_twist
    is_awaited = state.has_odometry and (stands or not is_noticed or state.twist_stamp == NEVER)
    missing = 0
    if is_silent and not is_awaited and state.frame and state.located and not settings.paper:
        by_gyro = state.imu_aside_until[0] <= state.stamp < state.gyro_stamp + IMU_TIMEOUT and not state.imu_is_untimely
        missing = NO_ODOMETRY if by_gyro else NO_ODOMETRY | NO_GYRO
    for first, flag in ((0, NO_GYRO), (3, NO_ODOMETRY)):
        if (missing ^ state.missing) & flag:
            _restart_bias(state, settings, first, missing & flag != 0, part(state.smooth_twist, first))
    state.missing = missing
    if missing and has_force(state) and vec(state.gravity) == ZERO:
        _start_accelerometer(state, settings)


@inlined
def note_force(state: State, period: float) -> None:
    share = min(1.0, period / FORCE_SMOOTHING) if vec(state.smooth_force) != ZERO else 1.0
    put(state.smooth_force, add(scale(1.0 - share, vec(state.smooth_force)), scale(share, part(state.gyro, LINEAR))))


@inner
def _start_accelerometer(state: State, settings: Settings) -> None:
    """From here on the linear half of c is its bias. A map that has yet to begin gets z up, with the same heading."""
    up = scale(1.0 / norm(vec(state.smooth_force)), times(matrix(quat(state.attitude)), vec(state.smooth_force)))
    if settings.levels and not state.mapped:
        axis = cross(up, (0.0, 0.0, 1.0)) if up[0] or up[1] else (1e-9, 0.0, 0.0)
        turn = exp(scale(math.acos(max(-1.0, min(1.0, up[2]))) / norm(axis), axis))
        put_unit(state.attitude, product(turn, quat(state.attitude)))
        up = (0.0, 0.0, 1.0)
    put(state.gravity, scale(-GRAVITY, up))
    for k in range(3, 6):
        state.constants_covariance[k, k] += settings.free_axes[k] * settings.force_bias_sigma**2


@inner
def learn_gravity(state: State, bias_step: Vec) -> None:
    """After a correction that changed b̂_V by `bias_step`."""
    if state.force_time > VELOCITY_SETTLING and state.force_share > UNAIDED_SHARE:
        gain = state.force_share / min(state.force_time, GRAVITY_MEMORY)
        put(state.gravity, sub(vec(state.gravity), scale(gain, times(matrix(quat(state.attitude)), bias_step))))


@inner
def wheelless_readings(state: State, settings: Settings, age: float) -> tuple[Reading, Reading]:
    """The gyro's sample is held for `age` seconds, in which the true rate walks away from it."""
    angular = Reading(ZERO, scale(-1.0, vec(state.bias)), ZERO, 1.0, 0.0)
    if not state.missing & NO_GYRO:
        angular = gyro_reading(state, settings)
        held = scale((settings.angular_acceleration * age) ** 2, vec(settings.free_axes))
        shown = scale(state.imu_inflation - 1.0, each(vec(settings.gyro_noise), vec(settings.gyro_noise)))
        density = add(add(angular.density, shown), held)
        angular = Reading(angular.measured, angular.corrected, density, 1.0, 1.0)
    velocity = sub(scale(-1.0, part(state.bias, 3)), cross(angular.corrected, vec(settings.imu_position)))
    return angular, Reading(ZERO, each(part(settings.free_axes, 3), velocity), ZERO, 1.0, 0.0)


@inner
def _weigh_force(state: State, settings: Settings, age: float) -> float:
    """Set λ, and return the density of what is left of the velocity's random walk."""
    walk, state.force_share = settings.linear_acceleration**2, 0.0
    if has_force(state) and state.stamp >= state.imu_aside_until[1] and not is_unknown(state, 3):
        own = state.imu_inflation * settings.force_noise**2 + walk * (age / FORCE_SMOOTHING) ** 4
        state.force_share = walk / (walk + own)
        if state.missing & NO_GYRO:  # while landmarks hold the attitude, it can still tell which way is up
            state.force_share *= UNAIDED_SHARE * (state.stamp - state.used_at < IMU_TIMEOUT)
    return walk * (1.0 - state.force_share)


@inner
def _turn_velocity(m: Any, columns: int, h: float, turn: Vec, bias: Vec, axes: Mat, pull: Vec) -> None:
    """m ← F m, for the error dynamics b̃_V˙ = −Ω × b̃_V + b̃_Ω × b̂_V − λ R̂ᵀ (g × θ)."""
    for j in range(columns):
        own = times(matrix(exp(scale(-1.0, turn))), column(m, 9, j))
        change = sub(cross(column(m, 6, j), bias), times(axes, cross(pull, column(m, 0, j))))
        put_column(m, 9, j, add(own, scale(h, change)))


@inlined
def _walk(state: State, settings: Settings, h: float, linear_density: float) -> None:
    angular_density = settings.angular_acceleration**2 if state.missing & NO_GYRO else 0.0
    for k in range(6):
        state.riccati[6 + k, 6 + k] += h * settings.free_axes[k] * (angular_density if k < 3 else linear_density)


@inner
def _count(state: State, settings: Settings, duration: float, angular: Reading, walk: float) -> None:
    odometer, by_gyro, share = state.odometer, not state.missing & NO_GYRO, duration * state.force_share
    unseen = min(max(state.stamp - state.used_at, 0.0), 1.0)
    for k in range(3):
        odometer[MOVED + k] += duration * (angular.measured[k] if by_gyro else angular.corrected[k])
        odometer[QUIET_MOVED + k] += duration * angular.measured[k]
        guessed = settings.free_axes[k] * (GUESS_DENSITY + (settings.angular_acceleration * unseen) ** 2)
        odometer[ADDED_VARIANCE + k] += duration * (angular.density[k] if by_gyro else guessed)
        odometer[ADDED_VARIANCE + 3 + k] += duration * settings.free_axes[3 + k] * GUESS_DENSITY
        odometer[FORCE + k] += share * state.gyro[LINEAR + k]
    odometer[GYRO_TIME] += duration * by_gyro
    odometer[ANGULAR_BIAS_TIME] += duration * by_gyro
    odometer[FORCE_TIME] += share
    odometer[VELOCITY_VARIANCE] += duration * walk
    odometer[WHEELLESS_TIME] += duration
    state.force_time += share


@inner
def wheelless_steps(state: State, settings: Settings, duration: float, count: int) -> None:
    """Take `count` equal steps, during which the IMU's sample does not change."""
    h, free = duration / count, part(settings.free_axes, 3)
    # A vehicle's velocity turns with it. With no gyro, the turn is too unsure to take the velocity back by.
    turns_along = settings.free_axes[0] == 0.0 and not has_force(state) or state.missing & NO_GYRO != 0
    age = state.stamp - state.gyro_stamp + 0.5 * duration if state.gyro_stamp != NEVER else 0.0
    start, taken = vec(state.position), 0
    for k in range(count):
        angular, linear = wheelless_readings(state, settings, age)
        walk, turn = _weigh_force(state, settings, age), scale(h, angular.corrected)
        _count(state, settings, h, angular, walk)
        half = exp(scale(0.5, turn))
        middle = product(quat(state.attitude), half)
        rotation, back = matrix(middle), matrix(conjugate(half))
        if turns_along:
            back, turn = matrix((0.0, 0.0, 0.0, 1.0)), ZERO
        felt = add(
            sub(part(state.gyro, LINEAR), part(state.constants, 3)), times(transposed(rotation), vec(state.gravity))
        )
        gained = scale(0.5 * h * state.force_share, each(free, felt))
        velocity = add(times(back, scale(-1.0, part(state.bias, 3))), gained)
        travel = scale(h, each(free, sub(velocity, cross(angular.corrected, vec(settings.imu_position)))))
        put(state.position, add(vec(state.position), times(rotation, travel)))
        put_unit(state.attitude, product(middle, half))
        put_part(state.bias, 3, scale(-1.0, times(back, add(velocity, gained))))
        for axis in range(3):
            state.swept[axis] += h * angular.corrected[axis]
            state.swept[3 + axis] += travel[axis]
        state.distance += norm(travel)
        taken += 1
        if taken * h >= GAIN_STEP or k == count - 1:
            span, share = taken * h, state.force_share
            walk += share * FORCE_SMOOTHING * (GRAVITY_ERROR / max(state.force_time, VELOCITY_SETTLING)) ** 2
            _walk(state, settings, 0.5 * span, walk)
            grow_gains(state, settings, span, rotation, sub(vec(state.position), start), angular, linear)
            swept, bias = scale(float(taken), turn), part(state.bias, 3) if turn != ZERO else ZERO
            axes, pull = transposed(rotation), scale(share, vec(state.gravity))
            for _ in range(2):
                _turn_velocity(state.riccati, 12, span, swept, bias, axes, pull)
                transpose_in_place(state.riccati)
            _turn_velocity(state.sensitivity, state.width, span, swept, bias, axes, pull)
            for axis in range(3):
                state.sensitivity[9 + axis, 3 + axis] += span * share * free[axis]
            _walk(state, settings, 0.5 * span, walk)
            _stop_if_unknown(state, settings, span)
            start, taken = vec(state.position), 0
    for k in range(6):  # with no gyro, there is no clock to hold the sightings' stamps against
        state.following[k], state.pace[k] = 1.0 - (state.missing & NO_GYRO != 0), 0.0
    put(state.smooth_twist, wheelless_readings(state, settings, age)[0].corrected)


@inner
def _stop_if_unknown(state: State, settings: Settings, h: float) -> None:
    """Rather than run away, the pose then stays where it is, and its variance goes on growing."""
    for first, flag in ((0, NO_GYRO), (3, NO_ODOMETRY)):
        if state.missing & flag and is_unknown(state, first):
            decorrelate(state, first)
            _restart_bias(state, settings, first, True, ZERO)
            for k in range(first, first + 3):
                state.riccati[k, k] = max(state.riccati[k, k], UNKNOWN_POSE**2) + h * UNKNOWN_RATE**2
                state.riccati[k, k] *= settings.free_axes[k]
