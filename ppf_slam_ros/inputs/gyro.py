"""Whether the gyro or the wheels give the turn: one sequential test, of the log odds that the gyro is wrong.

The two are compared over a moment short enough that the estimator's history can still take back what was used.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs.rates import Rates
from ppf_slam_ros.observer.algebra import ZERO, Vec, dot, each, scale, vec
from ppf_slam_ros.observer.quaternion import exp
from ppf_slam_ros.observer.rest import STILL_RATE, STILL_SPEED
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.settings import gyro_figure

PERIOD, WINDOW, KEPT = 0.09, 0.3, 1.5  # s between two comparisons, over which each is made, and for which views count
LEAST_RATE, SHARE = 0.04, 0.12  # rad/s, and share of the turn, by which the two must differ
SKEW = 0.15  # s by which the wheels' rate may lag or lead the gyro's
TURNING = 0.15  # rad/s
PLAUSIBLE, ABSURD = (0.25, 3.0), 10.0  # the gyro's turn over the wheels', on any drive that steers; and beyond any slip
MOST_POINTS = 30

# Log odds. The gyro is set aside above zero, and named from CERTAIN on. The wheels alone cannot speak against one that
# is PROVEN, unless it is absurd: they may be skidding.
PROVEN, AGREED, CERTAIN, LIMIT = -8.0, -2.0, 3.0, 12.0
BY_WHEELS, BY_LANDMARKS = 0.7, 2.5  # what one comparison counts
BY_RADIAN = 1.5  # and each radian by which the wheels go on differing


class View(NamedTuple):
    stamp: float
    sensor: str
    mount: Pose
    ids: Any
    points: np.ndarray


class GyroGuard:
    def __init__(self, config: Config, tell: Callable[[str, str], None]) -> None:
        self._tell, self._may_set_aside = tell, config["motion.angular_source"] == "auto"
        self._free: Vec = (0.0, 0.0, 1.0) if config["motion.planar"] else (1.0, 1.0, 1.0)
        self._least = max(LEAST_RATE, 4.0 * max(each(self._free, vec(gyro_figure(config, "bias")))))
        self._timeout, self._odds, self._wheels_can_turn = config["motion.timeout"], 0.0, False
        self.restart_clock()

    def restart_clock(self) -> None:
        self.gyro, self._turn, self._speed = Rates(WINDOW), Rates(self._timeout), Rates(self._timeout)
        self._views: deque[View] = deque(maxlen=100)
        self._compared_at = self._agreed_at = self._differed_at = self._voted_at = -math.inf
        self._was_set_aside = False

    @property
    def is_set_aside(self) -> bool:
        return self._odds > 0.0 and self._may_set_aside

    def note_wheels(self, stamp: float, angular: Vec, linear: Vec) -> None:
        if PERIOD < self._turn.newest - stamp < KEPT and self._odds < CERTAIN:
            self._odds = min(self._odds, 0.0)  # the wheels take back what they said
        self._turn.add(stamp, angular)
        self._speed.add(stamp, linear)
        self._wheels_can_turn |= angular != ZERO
        if abs(stamp - self._compared_at) >= PERIOD and self._covers(stamp - 2.0 * PERIOD, stamp):
            self._compared_at = stamp
            self._ask_wheels(stamp - WINDOW, stamp)

    def note_view(self, view: View) -> None:
        self._views.append(view)
        if view.stamp - self._differed_at <= WINDOW and view.stamp - self._voted_at >= PERIOD:
            earlier = [
                v for v in self._views if v.sensor == view.sensor and 0.6 * WINDOW <= view.stamp - v.stamp < KEPT
            ]
            first = min(earlier, key=lambda v: abs(view.stamp - v.stamp - 1.5 * WINDOW), default=None)
            if first and self._covers(first.stamp, view.stamp):
                self._voted_at = view.stamp
                self._ask_landmarks(first, view)

    def corrections(self, oldest: float) -> list[tuple[float, Vec]]:
        """Once after each change of mind: the gyro's samples since the two parted, as they should have been."""
        if self._was_set_aside == self.is_set_aside:
            return []
        self._was_set_aside, since = self.is_set_aside, max(oldest, self._agreed_at - 2.0 * WINDOW)
        samples = [sample for sample in self.gyro.between(since, math.inf) if sample[0] >= since][::-1]
        return [(stamp, self._turn.at(stamp)) for stamp, _ in samples] if self.is_set_aside else samples

    def _covers(self, start: float, end: float) -> bool:
        return self.gyro.covers(start + PERIOD, end - WINDOW) and self._turn.covers(start + PERIOD, end - self._timeout)

    def _means(self, start: float, end: float) -> tuple[Vec, Vec, float]:
        """The gyro's mean rate, the wheels', and by how much more they differ than a sound pair can."""
        gyro, wheels = each(self._free, self.gyro.mean(start, end)), each(self._free, self._turn.mean(start, end))
        return gyro, wheels, math.dist(gyro, wheels) - self._least - SHARE * math.hypot(*wheels)

    def _is_beyond_skew(self, excess: float, start: float, end: float) -> bool:
        return excess > 0.0 and excess > self._turn.span(start - SKEW, end + SKEW) * min(1.0, SKEW / (end - start))

    def _ask_wheels(self, start: float, end: float) -> None:
        gyro, wheels, excess = self._means(start, end)
        rate = math.hypot(*wheels)
        if excess <= 0.0:
            self._agreed_at, is_turning = end, rate > TURNING
            if is_turning or AGREED < self._odds <= 0.0:  # on a straight, a gyro with any scale agrees
                self._odds = max(self._odds - BY_WHEELS, PROVEN if is_turning else AGREED)
        elif self._is_beyond_skew(excess, start, end):
            self._differed_at = end
            if rate > TURNING:
                is_odd = self._odds > PROVEN / 2.0 and not PLAUSIBLE[0] < dot(gyro, wheels) / rate**2 < PLAUSIBLE[1]
            else:  # it has been wrong from its first sample
                is_odd = self._odds >= 0.0 and self._wheels_can_turn and rate < self._least
            if math.hypot(*gyro) > ABSURD * max(rate, TURNING) and rate > ABSURD * STILL_RATE:
                is_odd, self._odds = True, max(self._odds, 0.0)
            # Once it is set aside there is no hurry, and the landmarks may yet speak for it.
            weight = BY_WHEELS if self._odds <= 0.0 else BY_RADIAN * PERIOD * math.dist(gyro, wheels)
            self._weigh(is_odd * weight, start, end, "the wheels")

    def _ask_landmarks(self, first: View, second: View) -> None:
        start, end = first.stamp, second.stamp
        gyro, wheels, excess = self._means(start, end)
        if not self._is_beyond_skew(excess, start, end):
            return
        speed, time = self._speed.mean(start, end), end - start
        by_gyro, by_wheels = (_misfit(first, second, scale(time, rate), scale(time, speed)) for rate in (gyro, wheels))
        if by_gyro < 0.5 * by_wheels:
            self._odds = max(self._odds - BY_LANDMARKS, PROVEN)
        elif by_wheels < 0.35 * by_gyro:
            # A robot that is carried round a landmark keeps it in view with its wheels at rest, but not for a radian.
            stands = math.hypot(*speed) <= STILL_SPEED and math.hypot(*wheels) <= STILL_RATE and self._odds < 0.0
            weight = -PROVEN * PERIOD * math.dist(gyro, wheels) if stands else BY_LANDMARKS - min(0.0, self._odds) / 2.0
            self._weigh(weight, start, end, "both wheels and landmarks")

    def _weigh(self, weight: float, start: float, end: float, witnesses: str) -> None:
        was_certain, self._odds = self._odds >= CERTAIN, min(self._odds + weight, LIMIT)
        gyro, wheels = self.gyro.mean(start, end), self._turn.mean(start, end)
        if weight and self._odds >= CERTAIN and (not was_certain or math.hypot(*wheels) > 2.0 * TURNING):
            outcome = "so it is set aside" if self._may_set_aside else "but motion.angular_source keeps it in use"
            self._tell("gyro", f"the gyro contradicts {witnesses}, {outcome}: {_fault(gyro, wheels)}")


def _fault(gyro: Vec, wheels: Vec) -> str:
    rate = math.hypot(*wheels)
    if rate < TURNING:
        return f"it reads {math.hypot(*gyro):.2f} rad/s for {rate:.2f}; check its units and its bias"
    ratio = dot(gyro, wheels) / rate**2
    if abs(ratio) > 20.0:
        cure = "have its driver give rad/s, not degrees"
    elif math.hypot(*gyro) < PLAUSIBLE[0] * rate:
        cure = "check that it works"
    elif ratio < 0.0 or abs(ratio) * rate < 0.8 * math.hypot(*gyro):
        cure = "check its axes and its frame on tf"
    else:
        cure = "check its range and units in its driver"
    return f"it reads {ratio:.2f} times the turn; {cure}"


def _misfit(first: View, second: View, turn: Vec, travel: Vec) -> float:
    """The typical angle between where this motion puts the landmarks and where they are seen. NaN if none is shared."""
    half = Pose(orientation=exp(scale(0.5, turn)))
    moved = first.mount.inverse() @ Pose(half.rotate(travel), exp(turn)) @ second.mount
    with np.errstate(all="ignore"):
        before, after = first.points[:MOST_POINTS], second.points[:MOST_POINTS] @ moved.rotation.T + moved.position
        rays = [points / np.linalg.norm(points, axis=1)[:, None] for points in (before, after)]
        angles = np.linalg.norm(rays[0][:, None] - rays[1], axis=2)
        if first.ids is None or second.ids is None:
            gaps = np.nan_to_num(np.linalg.norm(before[:, None] - after, axis=2), nan=np.inf)
            found = angles[gaps.argmin(axis=0), np.arange(len(after))]
        else:
            rows = {name: row for row, name in enumerate(first.ids[:MOST_POINTS])}
            found = np.array([angles[rows[n], k] for k, n in enumerate(second.ids[:MOST_POINTS]) if n in rows])
    found = found[np.isfinite(found)]
    return float(np.median(found)) if len(found) else math.nan
