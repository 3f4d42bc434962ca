"""Between sightings: T̂ ← T̂ exp(h [U_m − b̂]∧) on a fixed step, with the Riccati matrix grown beside it."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    column,
    cross,
    dot,
    mat_scale,
    put,
    put_column,
    scale,
    sub,
    times,
    vec,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.quaternion import arc, exp, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import LEVER, LINEAR, NEVER, SAMPLE_SIZE, VARIANCE, Record

# Once the odometry is this far ahead of the IMU, its own angular rate takes over.
GYRO_TIMEOUT = 0.25
STAND_IN_DENSITY = 0.02**2
# With no motion input the robot is taken to stand, but may wander by this much (rad²/s, m²/s) ...
UNMEASURED_DENSITY = 0.1
# ... for at most this long: a day's silence says no more than a minute's.
LONGEST_WANDER = 60.0


@inner
def hold(state: Record, settings: Record, sample: Any, from_gyro: bool) -> None:
    """Take a motion sample at the state's stamp. It holds until the next one from the same source."""
    previous = state.gyro_stamp if from_gyro else state.twist_stamp
    period = state.stamp - previous
    target = state.gyro if from_gyro else state.twist
    for k in range(SAMPLE_SIZE):
        if not VARIANCE <= k < LEVER:
            target[k] = sample[k]
        elif period > 0.0:
            target[k] = sample[k] * period if period <= settings.timeout else 0.0
    if not from_gyro:
        state.twist_stamp = state.stamp
        return
    state.gyro_stamp = state.stamp
    if previous == NEVER:
        # What was learned so far was the odometry's angular bias, not this sensor's.
        for k in range(3):
            state.bias[k] = 0.0
            state.riccati[6 + k, 6 + k] += max(0.0, settings.bias_sigma[k] ** 2 - state.first_bias_covariance[k, k])


@inner
def _axis(state: Record, settings: Record, k: int) -> tuple[float, float, float]:
    """For axis k of the twist: U_m − b̂, its noise density, and whether the bias acts on it (1 or 0)."""
    free = settings.free_axes[k]
    twist_holds = state.stamp < state.twist_stamp + settings.timeout
    gyro_holds = state.stamp < state.gyro_stamp + settings.timeout
    if k < 3 and gyro_holds and state.twist_stamp <= state.gyro_stamp + GYRO_TIMEOUT:
        measured, density, biased = state.gyro[k], state.gyro[VARIANCE + k], free
    elif twist_holds:
        measured, density, biased = state.twist[k], state.twist[VARIANCE + k], free
        if k < 3 and state.gyro_stamp != NEVER:  # the bias and the noise figure are the silent gyro's
            density, biased = max(density, settings.noise[k] ** 2, STAND_IN_DENSITY), 0.0
    else:
        return 0.0, free * UNMEASURED_DENSITY, 0.0
    if density == 0.0:
        density = settings.noise[k] ** 2
    return free * measured - biased * state.bias[k], free * (density + (settings.slip[k] * measured) ** 2), biased


@inner
def corrected_twist(state: Record, settings: Record) -> tuple[Vec, Vec, Vec, Vec, Vec, Vec]:
    """The angular and the linear part of each result of _axis, with the linear rate moved to the base frame."""
    x, y, z = _axis(state, settings, 0), _axis(state, settings, 1), _axis(state, settings, 2)
    u, v, w = _axis(state, settings, LINEAR), _axis(state, settings, LINEAR + 1), _axis(state, settings, LINEAR + 2)
    angular = (x[0], y[0], z[0])
    lever = (state.twist[LEVER], state.twist[LEVER + 1], state.twist[LEVER + 2]) if u[2] > 0.0 else ZERO
    linear = sub((u[0], v[0], w[0]), cross(angular, lever))
    return angular, linear, (x[1], y[1], z[1]), (u[1], v[1], w[1]), (x[2], y[2], z[2]), (u[2], v[2], w[2])


@inner
def _by_axis(rotation: Mat, k: Vec) -> Mat:
    """R diag(k)."""
    a, b, c = rotation
    return (
        (a[0] * k[0], a[1] * k[1], a[2] * k[2]),
        (b[0] * k[0], b[1] * k[1], b[2] * k[2]),
        (c[0] * k[0], c[1] * k[1], c[2] * k[2]),
    )


@inlined
def _transition(m: Any, travel: Vec, angular_map: Mat, linear_map: Mat) -> None:
    """m ← F m, for the error dynamics θ̇ = −R̂ b̃_Ω, δ̇ = θ × (R̂ V) − R̂ b̃_V over one step."""
    for j in range(m.shape[1]):
        turn = times(angular_map, column(m, 6, j))
        theta = column(m, 0, j)
        swing = cross(sub(theta, scale(0.5, turn)), travel)
        put_column(m, 3, j, sub(add(column(m, 3, j), swing), times(linear_map, column(m, 9, j))))
        put_column(m, 0, j, sub(theta, turn))


@inlined
def _transpose_in_place(m: Any) -> None:
    for i in range(m.shape[0]):
        for j in range(i):
            m[i, j], m[j, i] = m[j, i], m[i, j]


@inner
def _carry_errors(state: Record, travel: Vec, angular_map: Mat, linear_map: Mat) -> None:
    """Take the Riccati matrix (F P Fᵀ) and the sensitivity (F V) along with the robot."""
    _transition(state.sensitivity, travel, angular_map, linear_map)
    _transition(state.riccati, travel, angular_map, linear_map)
    _transpose_in_place(state.riccati)
    _transition(state.riccati, travel, angular_map, linear_map)


@inner
def _add_noise(riccati: Any, first: int, rotation: Mat, variance: Vec) -> None:
    scaled = _by_axis(rotation, variance)
    for i in range(3):
        for j in range(3):
            riccati[first + i, first + j] += dot(scaled[i], rotation[j])


@inner
def _steps(state: Record, settings: Record, duration: float, count: int) -> None:
    """Take `count` equal steps, during which the held samples do not change."""
    angular, linear, angular_density, linear_density, angular_biased, linear_biased = corrected_twist(state, settings)
    h = duration / count
    turn = exp(scale(h, angular))
    chord = arc(scale(h, angular), scale(h, linear))
    for _ in range(count):
        attitude = quat(state.attitude)
        rotation = matrix(attitude)
        travel = times(rotation, chord)
        put(state.position, add(vec(state.position), travel))  # P̂˙ = Y(Q̂, V_m − b̂_V)
        put_unit(state.attitude, product(attitude, turn))  # Q̂˙ = ½ Q̂ ⊙ (Ω_m − b̂_Ω, 0)
        if settings.paper:
            continue
        per_step = mat_scale(h, rotation)
        _carry_errors(state, travel, _by_axis(per_step, angular_biased), _by_axis(per_step, linear_biased))
        _add_noise(state.riccati, 0, rotation, scale(h, angular_density))
        _add_noise(state.riccati, 3, rotation, scale(h, linear_density))
        for k in range(6):
            state.riccati[6 + k, 6 + k] += h * settings.bias_drift[k] ** 2


@inner
def propagate(state: Record, settings: Record, stamp: float) -> None:
    """Advance to `stamp` in steps of at most settings.step. Past the motion timeout, one step covers any time."""
    if state.stamp == NEVER:
        state.stamp = stamp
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
