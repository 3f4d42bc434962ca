"""A jump in the odometry's poses is not motion. It is one step at odds with both the step before and the one after."""

import math
from collections.abc import Callable

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.motion import Motion
from ppf_slam_ros.observer.algebra import ZERO

# Each is for the turn, then the travel.
LEAST_JUMP = (0.02, 0.02)  # rad, m; a smaller one is lost in the noise
HARDEST_ACCELERATION = (3.0, 2.0)  # rad/s², m/s², of a wheeled robot
FASTEST_START = (3.0, 5.0)  # rad/s, m/s at which the robot may be going when the poses begin
PEAK_FACTOR, PEAK_DECAY_TIME = 2.5, 3.0  # a jump is this many times the recent peak residual, which fades in s


def jump_text(source: str, metres: float, radians: float) -> str:
    return (
        f"the poses of {source} jumped by {metres:.2f} m and {math.degrees(radians):.0f}°, which was not taken for "
        "motion: keep the odometry from being reset, and other localisers from publishing it"
    )


class Jumps:
    def __init__(self, source: str, tell: Callable[[str, str], None]) -> None:
        self._source, self._tell = source, tell
        self._last: Motion | None = None  # the last step that was accepted
        self._suspect: Motion | None = None
        self._peaks, self._period = [0.0, 0.0], 0.0

    def screen(self, step: Motion) -> list[Motion]:
        """The motion to use. For a suspect step that is the last one's, until the next shows that it was real."""
        used, suspect, self._suspect = [], self._suspect, None
        if suspect:
            used = self._confirm_or_report(suspect, step)
        last, duration = self._last, _duration(step)
        before, rates = _rates(last), _rates(step)
        is_suspect = False
        for k in range(2):
            residual = math.dist(rates[k], before[k]) * duration
            # A stamp that is one period off makes a step too long or too short by that much.
            allowed = (
                LEAST_JUMP[k] + math.hypot(*before[k]) * self._period + 0.5 * HARDEST_ACCELERATION[k] * duration**2
            )
            allowed = max(allowed, PEAK_FACTOR * self._peaks[k]) + (last is None) * FASTEST_START[k] * duration
            is_suspect = is_suspect or residual > allowed
            self._peaks[k] = max(self._peaks[k] * math.exp(-duration / PEAK_DECAY_TIME), min(residual, allowed))
        self._period += (0.1 if self._period else 1.0) * (duration - self._period)
        if not is_suspect:
            self._last = step
            return [*used, step]
        self._suspect = step
        return [*used, step._replace(angular=before[0], linear=before[1])]

    def _confirm_or_report(self, suspect: Motion, following: Motion) -> list[Motion]:
        before, during, after = _rates(self._last), _rates(suspect), _rates(following)
        sizes = [math.dist(during[k], before[k]) for k in range(2)]
        if sum(math.dist(during[k], after[k]) for k in range(2)) < 0.5 * sum(sizes):
            self._last = suspect
            return [suspect]
        self._tell("odometry_jump", jump_text(self._source, *_size(suspect, before)))
        return []


def _rates(step: Motion | None) -> tuple:
    return (step.angular, step.linear) if step else (ZERO, ZERO)


def _duration(step: Motion) -> float:
    return (step.stamp - (step.began or 0)) / SECOND


def _size(step: Motion, expected: tuple) -> tuple[float, float]:
    """Metres and radians. A twist's travel is along an arc, of which the jump is the chord."""
    turn, travel = (math.dist(rate, own) * _duration(step) for rate, own in zip(_rates(step), expected, strict=True))
    return travel * (math.sin(0.5 * turn) / (0.5 * turn) if turn else 1.0), turn
