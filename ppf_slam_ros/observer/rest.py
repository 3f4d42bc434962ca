"""Standing still. Wheels that read zero are right, with no bias and no noise, and the gyro then reads its own bias."""

import math

from ppf_slam_ros.observer.algebra import each, norm, part, vec
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.records import LINEAR, REST_TIME, REST_TURN, Settings, State
from ppf_slam_ros.observer.terms import GYRO

SMOOTHING = 0.2  # s; an encoder that flickers by one count averages out in this time
STILL_SPEED, STILL_RATE = 0.002, 0.005  # m/s, rad/s
SETTLING = 0.5  # s; odometry may be the command, which stops before the robot does
# A gyro that reads more than this beyond its bias, and more than five σ, says that the robot is being turned.
TURNED_RATE = 0.02  # rad/s
REST_DENSITY = 1e-9  # rad²/s, m²/s
# A robot is often parked just after it was switched on, when a gyro's bias moves fastest.
WARMING = 1e-4  # rad/s/√s
MEASURING_TIME = 0.5  # s


@inlined
def is_resting(state: State, settings: Settings) -> bool:
    holds = state.stamp < state.twist_stamp + settings.timeout
    return holds and state.stamp - state.moved_at >= SETTLING and not settings.paper


@inner
def note_motion(state: State, settings: Settings, period: float, from_gyro: bool) -> None:
    """Look at the sample just taken, `period` after the last from its source."""
    share = min(1.0, period / SMOOTHING)
    if not from_gyro:
        for k in range(6):
            state.smooth_wheels[k] += share * (state.twist[k] * settings.free_axes[k] - state.smooth_wheels[k])
        turns, rolls = (
            norm(vec(state.smooth_wheels)) > STILL_RATE,
            norm(part(state.smooth_wheels, LINEAR)) > STILL_SPEED,
        )
        if turns or rolls or period > settings.timeout:
            state.moved_at = state.stamp
        return
    for k in range(3):
        state.smooth_gyro[k] += share * (state.gyro[k] - state.bias[k] - state.smooth_gyro[k])
    rate = each(vec(settings.free_axes), vec(state.smooth_gyro))
    if norm(rate) > TURNED_RATE and state.stamp - state.moved_at > 0.5 * SETTLING:
        for k in range(3):
            variance = _bias_variance(state, k) + 0.5 * settings.gyro_noise[k] ** 2 / SMOOTHING
            if abs(rate[k]) > max(TURNED_RATE, 5.0 * math.sqrt(variance)):
                state.moved_at = state.stamp


@inner
def _bias_variance(state: State, k: int) -> float:
    variance = state.riccati[6 + k, 6 + k]
    for i in range(state.width):
        for j in range(state.width):
            variance += state.sensitivity[6 + k, i] * state.constants_covariance[i, j] * state.sensitivity[6 + k, j]
    return variance


@inner
def measure_gyro_bias(state: State, settings: Settings, duration: float) -> None:
    """After `duration` more at rest: a Kalman update of the bias alone, so that pose and map do not stir."""
    odometer, p = state.odometer, state.riccati
    odometer[REST_TIME] += duration
    for k in range(3):
        odometer[REST_TURN + k] += duration * settings.free_axes[k] * state.gyro[k]
    time = odometer[REST_TIME] - state.rested[3]
    if time < MEASURING_TIME:
        return
    for k in range(3):
        rate = (1.0 + state.constants[GYRO]) * (odometer[REST_TURN + k] - state.rested[k]) / time
        p[6 + k, 6 + k] += settings.free_axes[k] * time * WARMING**2
        variance, noise = _bias_variance(state, k), (settings.gyro_noise[k] ** 2 + REST_DENSITY) / time
        gain = variance / (variance + noise)
        state.bias[k] += gain * (rate - state.bias[k])
        for j in range(12):
            p[6 + k, j] *= 1.0 - gain
            p[j, 6 + k] *= 1.0 - gain
        p[6 + k, 6 + k] += gain * gain * noise
        for j in range(state.width):
            state.sensitivity[6 + k, j] *= 1.0 - gain
    for k in range(4):
        state.rested[k] = odometer[REST_TURN + k]
