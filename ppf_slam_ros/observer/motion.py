"""The twist U_m − b̂ that moves the robot: from which sensor, how it is calibrated, and how noisy it is."""

from typing import Any, NamedTuple

from ppf_slam_ros.observer.algebra import ONES, ZERO, Vec, add, add_noise, cross, dot, each, part, scale, sub, vec
from ppf_slam_ros.observer.excitation import note_jitter
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.quaternion import matrix, quat
from ppf_slam_ros.observer.records import (
    ADDED_VARIANCE,
    ANGULAR_BIAS_TIME,
    LEVER,
    LINEAR,
    NEVER,
    NO_GYRO,
    SAMPLE_SIZE,
    VARIANCE,
    Settings,
    State,
)
from ppf_slam_ros.observer.rest import REST_DENSITY, is_resting, note_motion
from ppf_slam_ros.observer.terms import GYRO, LEVER_ARM, SIDEWAYS, SPEED, TURN, VEER

# Once the odometry is this far ahead of the IMU, its own angular rate takes over.
GYRO_TIMEOUT = 0.25
STAND_IN_DENSITY = 0.02**2
# With no motion input the robot is taken to stand, but may wander by this much (rad²/s, m²/s).
UNMEASURED_DENSITY = 0.1
# Odometry that the landmarks contradict is ignored for this long after they last did. The robot is then taken to stand,
# but may move at the odometry's speed or at this one (rad/s, m/s), and change it within the given time.
SLIP_HOLD, SLIP_RATE, SLIP_CHANGE = 0.4, 0.5, 0.2
HELD_TRULY = 0.12  # s for which the noise figures cover the holding of a sample
SCRUB = 0.15  # m; wheels that slip in a turn also shift the robot, as if it turned about a point this far off


class Reading(NamedTuple):
    """One half of the twist, angular or linear, on the base frame's axes."""

    measured: Vec
    corrected: Vec
    density: Vec  # of its noise
    biased: float  # 1 if the bias acts on it, else 0
    believed: float  # 0 while the wheels are ignored, else 1


@inner
def hold(state: State, settings: Settings, sample: Any, from_gyro: bool) -> None:
    """Take a motion sample at the state's stamp. It holds until the next one from the same source."""
    previous = state.gyro_stamp if from_gyro else state.twist_stamp
    period = state.stamp - previous
    target = state.gyro if from_gyro else state.twist
    if period <= settings.timeout:
        note_jitter(state.jitter, 6 * from_gyro, 6 - 3 * from_gyro, target, sample, period)
        if settings.unlabelled and period > HELD_TRULY and not settings.paper:
            _add_gap_noise(state, settings, sample, from_gyro, period - HELD_TRULY)
    for k in range(SAMPLE_SIZE):
        if not VARIANCE <= k < LEVER:
            target[k] = sample[k]
        elif period > 0.0:
            target[k] = sample[k] * period if period <= settings.timeout else 0.0
    for k in range(3 if from_gyro else 6):
        if not state.levelled & 1 << k:  # for a frame that comes before any time has passed
            state.pace[k] = sample[k] * settings.free_axes[k]
    note_motion(state, settings, period, from_gyro)
    if not from_gyro:
        state.twist_stamp, state.has_odometry = state.stamp, 1
        return
    state.gyro_stamp = state.stamp
    if previous == NEVER and not settings.paper:
        _start_gyro_bias(state, settings)


@inner
def _add_gap_noise(state: State, settings: Settings, sample: Any, from_gyro: bool, gap: float) -> None:
    """The twist changed at some unknown time in the gap, which leaves the pose a variance of (change × gap)² / 3.

    Only matching needs this. With ids it costs accuracy, since many logs give the mean twist of each gap.
    """
    held, rotation = state.gyro if from_gyro else state.twist, matrix(quat(state.attitude))
    for first in (0, LINEAR):
        if (from_gyro == gyro_leads(state, settings)) if first == 0 else not from_gyro:
            change = each(part(settings.free_axes, first), sub(part(sample, first), part(held, first)))
            variance = scale(gap * gap / 3.0, each(change, change))
            add_noise(state.riccati, first, rotation, variance)
            for k in range(3):
                state.odometer[ADDED_VARIANCE + first + k] += variance[k]


@inner
def _start_gyro_bias(state: State, settings: Settings) -> None:
    """From here on the angular bias is the gyro's. What was learned of the odometry's does not carry over."""
    for k in range(3):
        state.bias[k] *= state.missing & NO_GYRO != 0
        missing = max(0.0, settings.gyro_bias_sigma[k] ** 2 - state.constants_covariance[k, k])
        if state.odometer[ANGULAR_BIAS_TIME] < 1.0:  # the odometry's has had no effect yet, so c can be the gyro's
            state.constants_covariance[k, k] += missing
        else:
            state.riccati[6 + k, 6 + k] += missing


@inlined
def _density(sample: Any, first: int, noise: Vec, slip: Vec) -> Vec:
    given, slipping = part(sample, VARIANCE + first), each(slip, part(sample, first))
    own = (given[0] or noise[0] ** 2, given[1] or noise[1] ** 2, given[2] or noise[2] ** 2)
    return add(own, each(slipping, slipping))


@inlined
def is_slipping(state: State) -> bool:
    return 0.0 <= state.stamp - state.slipped_at < SLIP_HOLD


@inlined
def slip_density(rate: Vec) -> float:
    return SLIP_CHANGE * (dot(rate, rate) + SLIP_RATE**2)


@inlined
def _ignored(settings: Settings, first: int, reading: Reading) -> Reading:
    return Reading(ZERO, ZERO, scale(slip_density(reading.measured), part(settings.free_axes, first)), 0.0, 0.0)


@inlined
def off_axle(terms: Any, turn: Vec, travel: Vec) -> Vec:
    """What LEVER_ARM and SIDEWAYS add to the travel that the odometry reports."""
    return (0.0, terms[LEVER_ARM] * turn[2] + terms[SIDEWAYS] * (1.0 + terms[SPEED]) * travel[1], 0.0)


@inlined
def gyro_leads(state: State, settings: Settings) -> bool:
    holds = state.stamp < state.gyro_stamp + settings.timeout
    return holds and state.twist_stamp <= state.gyro_stamp + GYRO_TIMEOUT and not is_resting(state, settings)


@inlined
def gyro_reading(state: State, settings: Settings) -> Reading:
    measured = each(vec(settings.free_axes), vec(state.gyro))
    density = each(vec(settings.free_axes), _density(state.gyro, 0, vec(settings.gyro_noise), vec(settings.gyro_slip)))
    return Reading(measured, sub(scale(1.0 + state.constants[GYRO], measured), vec(state.bias)), density, 1.0, 1.0)


@inlined
def _angular(state: State, settings: Settings) -> Reading:
    free, c = vec(settings.free_axes), state.constants
    if gyro_leads(state, settings):
        return gyro_reading(state, settings)
    if state.stamp >= state.twist_stamp + settings.timeout:
        return Reading(ZERO, ZERO, scale(UNMEASURED_DENSITY, free), 0.0, 1.0)
    measured, biased = each(free, vec(state.twist)), 1.0
    density = _density(state.twist, 0, vec(settings.noise), vec(settings.slip))
    if is_resting(state, settings):
        density, biased = scale(REST_DENSITY, ONES), 0.0
    elif state.gyro_stamp != NEVER:  # the bias is the silent gyro's, and the noise figures may be too
        density, biased = add(density, scale(STAND_IN_DENSITY, ONES)), 0.0
    corrected = add(scale(1.0 + c[TURN], measured), (0.0, 0.0, c[VEER] * state.twist[LINEAR]))
    return Reading(measured, sub(corrected, scale(biased, vec(state.bias))), each(free, density), biased, 1.0)


@inlined
def _linear(state: State, settings: Settings, angular: Vec) -> Reading:
    free = part(settings.free_axes, LINEAR)
    if state.stamp >= state.twist_stamp + settings.timeout:
        return Reading(ZERO, ZERO, scale(UNMEASURED_DENSITY, free), 0.0, 1.0)
    # Moved from where it is measured to the base frame's origin.
    measured = each(free, sub(part(state.twist, LINEAR), cross(angular, part(state.twist, LEVER))))
    biased = 1.0 if vec(state.gravity) == ZERO else 0.0  # else it is that of an accelerometer which came first
    density = _density(state.twist, LINEAR, part(settings.noise, LINEAR), part(settings.slip, LINEAR))
    density = add(density, scale((SCRUB * settings.slip[2] * angular[2]) ** 2, (1.0, 1.0, 0.0)))
    if is_resting(state, settings):
        density, biased = scale(REST_DENSITY, ONES), 0.0
    corrected = sub(scale(1.0 + state.constants[SPEED], measured), scale(biased, part(state.bias, LINEAR)))
    corrected = add(corrected, off_axle(settings.applied, angular, measured))
    return Reading(measured, corrected, each(free, density), biased, 1.0)


@inner
def raw_readings(state: State, settings: Settings) -> tuple[Reading, Reading]:
    """The angular and the linear half of the twist being held."""
    angular = _angular(state, settings)
    return angular, _linear(state, settings, angular.corrected)


@inlined
def unless_slipping(state: State, settings: Settings, angular: Reading, linear: Reading) -> tuple[Reading, Reading]:
    if not is_slipping(state):
        return angular, linear
    turning = angular if gyro_leads(state, settings) else _ignored(settings, 0, angular)
    return turning, _ignored(settings, LINEAR, linear)


@inner
def compare_wheels_with_gyro(state: State, settings: Settings, yaw_rate: float, duration: float) -> None:
    """While the gyro leads, the landmarks say nothing about the odometry's turn. The gyro does."""
    row = (yaw_rate, state.smooth_wheels[LINEAR], state.twist[2])
    weight = duration / (
        _density(state.twist, 0, vec(settings.noise), ZERO)[2] + (settings.slip[2] * yaw_rate) ** 2 + 1e-8
    )
    for i in range(2):
        for j in range(3):
            state.wheel_fit[i, j] += weight * row[i] * row[j]
