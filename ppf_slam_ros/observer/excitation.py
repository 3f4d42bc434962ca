"""The twist with its noise held back, which is what the calibration is learned from.

Landmarks contradict the noise in a twist. Taken for motion, that noise would imply that the odometry always overstates,
most of all where the robot stands or drives steadily and nothing speaks against it. So each axis keeps its mean since
the last change, its level, and follows the measurement only for a moment after that has clearly left the level.
"""

from typing import Any

from ppf_slam_ros.observer.algebra import Vec
from ppf_slam_ros.observer.jit import inlined
from ppf_slam_ros.observer.records import State

SMOOTHING, FOLLOW_TIME = 0.25, 0.5  # s
CHANGE_SIGMAS = 5.0
JITTER_TIME = 5.0  # s over which a signal's own noise is measured


@inlined
def note_jitter(jitter: Any, first: int, count: int, held: Any, sample: Any, period: float) -> None:
    """Measure the density of a signal's white noise, from the change between two samples."""
    share = min(1.0, period / JITTER_TIME)
    for k in range(count):
        jitter[first + k] += share * (0.5 * period * (sample[k] - held[k]) ** 2 - jitter[first + k])


@inlined
def update_level(state: State, k: int, measured: float, density: float, duration: float) -> None:
    if not state.levelled & 1 << k:  # a robot that is already under way has not just started
        state.smooth_twist[k] = state.level[k] = state.pace[k] = measured
        state.levelled |= 1 << k
    state.smooth_twist[k] += min(1.0, duration / SMOOTHING) * (measured - state.smooth_twist[k])
    variance = density / max(duration, 2.0 * SMOOTHING - duration)
    state.following[k] -= duration
    if (state.smooth_twist[k] - state.level[k]) ** 2 > CHANGE_SIGMAS**2 * variance:
        state.following[k] = FOLLOW_TIME
    if state.following[k] > 0.0:
        state.level[k] = state.pace[k] = state.smooth_twist[k]
    else:
        state.level[k] += min(1.0, duration / (FOLLOW_TIME - state.following[k])) * (measured - state.level[k])


@inlined
def quietened(state: State, first: int, rate: Vec, steady: Vec) -> Vec:
    """`rate` on the axes that are changing, and `steady` on the others."""
    follows = state.following
    return (
        rate[0] if follows[first] > 0.0 else steady[0],
        rate[1] if follows[first + 1] > 0.0 else steady[1],
        rate[2] if follows[first + 2] > 0.0 else steady[2],
    )
