"""Whether the gyro or the wheels give the turn: one sequential test, of the log odds that the gyro is wrong.

The two are compared over a time short enough that the estimator's history can still take back what was used. Where
they differ, the landmarks are asked as well. Agreement lowers the odds, and evidence against the gyro raises them:

    PROVEN  ⇄  IN_USE  ⇄  SET_ASIDE  ⇄  FAULTY
"""

import math
from collections import deque
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs.guards.rates import Rates
from ppf_slam_ros.observer.algebra import ZERO, Vec, dot, each, scale, vec
from ppf_slam_ros.observer.quaternion import exp
from ppf_slam_ros.observer.rest import STILL_RATE, STILL_SPEED
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.settings import gyro_figure

AVERAGING_TIME = 0.3  # s: several samples of slow wheels, and well within the default observer.history
COMPARISON_PERIOD = 0.3 * AVERAGING_TIME  # s; just under the period of 10 Hz wheels, so that each sample is compared
WHEELS_SKEW = AVERAGING_TIME / 2.0  # s by which the wheels' rate may lag or lead the gyro's
LONGEST_BASELINE = 1.5  # s between two frames that are compared; over more, they share few landmarks
MOST_POINTS = 30  # of a frame, which is plenty for a median

# A sound gyro and sound wheels differ by less than the sum of these.
RATE_TOLERANCE, SCALE_TOLERANCE = 0.04, 0.12  # rad/s, for the bias; and a share of the turn, for uncalibrated wheels
TURNING = 0.15  # rad/s; in a slower turn, a wrong scale hides in that tolerance
PLAUSIBLE_RATIOS, ABSURD_RATIO = (0.25, 3.0), 10.0  # gyro over wheels: on any drive that steers; and beyond any slip

# Log odds. With these weights, a gyro is FAULTY after half a second against the wheels, or two against the landmarks.
LOWEST_ODDS, HIGHEST_ODDS = -8.0, 12.0  # limits, so that a long record can still be overturned
LOWEST_ON_STRAIGHT, FAULTY_ODDS = -2.0, 3.0  # on a straight, a gyro with any scale agrees
BY_WHEELS, BY_LANDMARKS, BY_RADIAN = (
    0.7,
    2.5,
    1.5,
)  # for one comparison; and, once set aside, for each rad of difference


class GyroState(IntEnum):
    PROVEN = 0  # it has agreed through turns. The wheels alone no longer count against it, since they may be skidding
    IN_USE = 1
    SET_ASIDE = 2  # more likely wrong than right, so the wheels give the turn
    FAULTY = 3  # and that is a finding


class View(NamedTuple):
    stamp: float
    sensor: str
    mount: Pose
    ids: Any
    points: np.ndarray


class GyroGuard:
    def __init__(self, config: Config, tell: Callable[[str, str], None]) -> None:
        self._tell, self._timeout = tell, config["motion.timeout"]
        self._may_set_aside = config["motion.angular_source"] == "auto"
        self._free: Vec = (0.0, 0.0, 1.0) if config["motion.planar"] else (1.0, 1.0, 1.0)
        self._tolerance = max(RATE_TOLERANCE, 4.0 * max(each(self._free, vec(gyro_figure(config, "bias")))))
        self._odds, self._wheels_can_turn = 0.0, False
        self.restart_clock()

    def restart_clock(self) -> None:
        self._gyro, self._turn, self._speed = Rates(AVERAGING_TIME), Rates(self._timeout), Rates(self._timeout)
        self._views: deque[View] = deque(maxlen=100)
        self._compared_at = self._agreed_at = self._differed_at = self._viewed_at = -math.inf
        self._was_set_aside = False  # at the last call of `corrections`

    @property
    def state(self) -> GyroState:
        if self._odds <= 0.0:
            return GyroState.PROVEN if self._odds <= LOWEST_ODDS / 2.0 else GyroState.IN_USE
        return GyroState.SET_ASIDE if self._odds < FAULTY_ODDS else GyroState.FAULTY

    @property
    def is_set_aside(self) -> bool:
        return self._may_set_aside and self.state >= GyroState.SET_ASIDE

    @property
    def has_samples(self) -> bool:
        return self._gyro.newest > -math.inf

    def note_gyro(self, stamp: float, angular: Vec) -> None:
        if stamp > self._gyro.newest and math.isfinite(sum(angular)):
            self._gyro.add(stamp, angular)

    def note_wheels(self, stamp: float, angular: Vec, linear: Vec) -> None:
        is_correction = COMPARISON_PERIOD < self._turn.newest - stamp < LONGEST_BASELINE
        if is_correction and self.state is GyroState.SET_ASIDE:  # it was judged by samples that are now withdrawn
            self._odds = 0.0
        self._turn.add(stamp, angular)
        self._speed.add(stamp, linear)
        self._wheels_can_turn |= angular != ZERO
        if abs(stamp - self._compared_at) >= COMPARISON_PERIOD and self._covers(stamp - 2.0 * COMPARISON_PERIOD, stamp):
            self._compared_at = stamp
            self._compare_with_wheels(stamp - AVERAGING_TIME, stamp)

    def note_view(self, view: View) -> None:
        self._views.append(view)
        if view.stamp - self._differed_at > AVERAGING_TIME or view.stamp - self._viewed_at < COMPARISON_PERIOD:
            return
        own = (other for other in self._views if other.sensor == view.sensor)
        earlier = (other for other in own if 0.6 * AVERAGING_TIME <= view.stamp - other.stamp < LONGEST_BASELINE)
        first = min(earlier, key=lambda other: abs(view.stamp - other.stamp - 1.5 * AVERAGING_TIME), default=None)
        if first and self._covers(first.stamp, view.stamp):
            self._viewed_at = view.stamp
            self._compare_with_landmarks(first, view)

    def corrections(self, oldest: float) -> list[tuple[float, Vec]]:
        """Once after each change of source: the rates since the two last agreed, from the source now in use."""
        if self._was_set_aside == self.is_set_aside:
            return []
        self._was_set_aside, since = self.is_set_aside, max(oldest, self._agreed_at - 2.0 * AVERAGING_TIME)
        samples = [sample for sample in self._gyro.between(since, math.inf) if sample[0] >= since][::-1]
        return [(stamp, self._turn.at(stamp)) for stamp, _ in samples] if self.is_set_aside else samples

    def _covers(self, start: float, end: float) -> bool:
        start += COMPARISON_PERIOD
        return self._gyro.covers(start, end - AVERAGING_TIME) and self._turn.covers(start, end - self._timeout)

    def _means(self, start: float, end: float) -> tuple[Vec, Vec, float]:
        """The gyro's mean rate, the wheels', and by how much more they differ than a sound pair can."""
        gyro, wheels = each(self._free, self._gyro.mean(start, end)), each(self._free, self._turn.mean(start, end))
        return gyro, wheels, math.dist(gyro, wheels) - self._tolerance - SCALE_TOLERANCE * math.hypot(*wheels)

    def _is_beyond_skew(self, excess: float, start: float, end: float) -> bool:
        """Whether a lag between the two is too little to explain `excess`."""
        share = min(1.0, WHEELS_SKEW / (end - start))
        return excess > 0.0 and excess > share * self._turn.span(start - WHEELS_SKEW, end + WHEELS_SKEW)

    def _compare_with_wheels(self, start: float, end: float) -> None:
        gyro, wheels, excess = self._means(start, end)
        rate = math.hypot(*wheels)
        if excess <= 0.0:
            self._agreed_at = end
            if rate > TURNING:
                self._lower_odds(BY_WHEELS)
            elif LOWEST_ON_STRAIGHT < self._odds <= 0.0:
                self._lower_odds(BY_WHEELS, LOWEST_ON_STRAIGHT)
        elif self._is_beyond_skew(excess, start, end):
            self._differed_at = end
            if math.hypot(*gyro) > ABSURD_RATIO * max(rate, TURNING) and rate > ABSURD_RATIO * STILL_RATE:
                self._odds = max(self._odds, 0.0)  # even if it was PROVEN
            elif not self._is_implausible(gyro, wheels):
                return
            # Once it is set aside there is no hurry, and the landmarks may yet agree with it.
            is_in_use = self.state <= GyroState.IN_USE
            weight = BY_WHEELS if is_in_use else BY_RADIAN * COMPARISON_PERIOD * math.dist(gyro, wheels)
            self._raise_odds(weight, start, end, "the wheels")

    def _is_implausible(self, gyro: Vec, wheels: Vec) -> bool:
        """Whether a difference is the gyro's fault, as far as the wheels alone can tell."""
        if (rate := math.hypot(*wheels)) <= TURNING:  # only if it has been wrong from its first sample
            return self._odds >= 0.0 and self._wheels_can_turn and rate < self._tolerance
        low, high = PLAUSIBLE_RATIOS
        return self.state is not GyroState.PROVEN and not low < dot(gyro, wheels) / rate**2 < high

    def _compare_with_landmarks(self, first: View, second: View) -> None:
        start, end = first.stamp, second.stamp
        gyro, wheels, excess = self._means(start, end)
        if not self._is_beyond_skew(excess, start, end):
            return
        speed, time = self._speed.mean(start, end), end - start
        by_gyro, by_wheels = (
            _bearing_residual(first, second, scale(time, rate), scale(time, speed)) for rate in (gyro, wheels)
        )
        if by_gyro < 0.5 * by_wheels:
            self._lower_odds(BY_LANDMARKS)
        elif by_wheels < 0.35 * by_gyro:
            if math.hypot(*speed) <= STILL_SPEED and math.hypot(*wheels) <= STILL_RATE and self._odds < 0.0:
                # A robot that is carried round a landmark keeps it in view with its wheels at rest, but not for a rad.
                weight = -LOWEST_ODDS * COMPARISON_PERIOD * math.dist(gyro, wheels)
            else:
                weight = BY_LANDMARKS - min(0.0, self._odds) / 2.0  # and half of its good record is lost
            self._raise_odds(weight, start, end, "both wheels and landmarks")

    def _lower_odds(self, weight: float, lowest: float = LOWEST_ODDS) -> None:
        self._odds = max(self._odds - weight, lowest)

    def _raise_odds(self, weight: float, start: float, end: float, others: str) -> None:
        before, self._odds = self.state, min(self._odds + weight, HIGHEST_ODDS)
        if self.state is not GyroState.FAULTY:
            return
        gyro, wheels = self._gyro.mean(start, end), self._turn.mean(start, end)
        if before is not GyroState.FAULTY or math.hypot(*wheels) > 2.0 * TURNING:  # a brisk turn shows the fault best
            outcome = "so it is set aside" if self._may_set_aside else "but motion.angular_source keeps it in use"
            self._tell("gyro", f"the gyro contradicts {others}, {outcome}: {_fault(gyro, wheels)}")


def _fault(gyro: Vec, wheels: Vec) -> str:
    rate = math.hypot(*wheels)
    if rate < TURNING:
        return f"it reads {math.hypot(*gyro):.2f} rad/s for {rate:.2f}; check its units and its bias"
    ratio = dot(gyro, wheels) / rate**2
    if abs(ratio) > 20.0:
        cure = "have its driver give rad/s, not degrees"
    elif math.hypot(*gyro) < PLAUSIBLE_RATIOS[0] * rate:
        cure = "check that it works"
    elif ratio < 0.0 or abs(ratio) * rate < 0.8 * math.hypot(*gyro):
        cure = "check its axes and its frame on tf"
    else:
        cure = "check its range and units in its driver"
    return f"it reads {ratio:.2f} times the turn; {cure}"


def _bearing_residual(first: View, second: View, turn: Vec, travel: Vec) -> float:
    """The median angle between where this motion puts the landmarks and where they are seen. NaN if none is shared."""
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
