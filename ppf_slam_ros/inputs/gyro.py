"""A gyro is believed before the wheels, unless the landmarks side with the wheels.

The two are compared over a moment short enough that the estimator's history can still take back what the gyro said.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.observer.algebra import ZERO, Vec, dot, each, scale, vec
from ppf_slam_ros.observer.quaternion import exp
from ppf_slam_ros.observer.rest import STILL_RATE, STILL_SPEED
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.settings import gyro_figure

PERIOD, WINDOW, KEPT = 0.09, 0.3, 1.5  # s between two comparisons, over which each is made, and for which data is kept
LEAST_RATE, SHARE = 0.04, 0.12  # rad/s, and share of the turn, by which the two must differ
SKEW = 0.15  # s by which the wheels' rate may lag or lead the gyro's
TURNING = 0.15  # rad/s
PLAUSIBLE = (0.25, 3.0)  # the gyro's turn over the wheels', on any drive that steers at all
VOTES, VOTES_TO_RETURN = 2, 15
TURN_AT_REST = 1.0  # rad; a robot that is carried round a landmark keeps it in view, but not for this long
MOST_SAMPLES, MOST_POINTS = 3_000, 30


class View(NamedTuple):
    stamp: float
    sensor: str
    mount: Pose
    ids: Any
    points: np.ndarray


class Rates:
    """One source's latest samples."""

    def __init__(self) -> None:
        self.samples: deque[tuple[float, Vec]] = deque(maxlen=MOST_SAMPLES)

    def between(self, start: float, end: float) -> list[tuple[float, Vec]]:
        """Those that hold in that time, the latest first."""
        found = []
        for sample in reversed(self.samples):
            if sample[0] <= end:
                found.append(sample)
                if sample[0] <= start:
                    break
        return found

    def mean(self, start: float, end: float) -> Vec:
        x = y = z = 0.0
        until = end
        for stamp, (i, j, k) in self.between(start, end):
            held = until - (stamp if stamp > start else start)
            x, y, z, until = x + held * i, y + held * j, z + held * k, until - held
        return scale(1.0 / (end - until), (x, y, z)) if until < end else ZERO


class GyroGuard:
    def __init__(self, config: Config, tell: Callable[[str, str], None]) -> None:
        self._tell, self._may_set_aside = tell, config["motion.angular_source"] == "auto"
        self._free: Vec = (0.0, 0.0, 1.0) if config["motion.planar"] else (1.0, 1.0, 1.0)
        self._least = max(LEAST_RATE, 4.0 * max(each(self._free, vec(gyro_figure(config, "bias")))))
        self._timeout = config["motion.timeout"]
        self._is_condemned = False  # by the landmarks
        self._is_doubted = False  # by the wheels alone, until landmarks are seen
        self._is_proven = False  # in a turn
        self._has_agreed = self._wheels_can_turn = self._has_reported = False
        self.restart_clock()

    def restart_clock(self) -> None:
        self._gyro, self._turn, self._speed = Rates(), Rates(), Rates()
        self._views: deque[View] = deque(maxlen=100)
        self._compared_at = self._differed_at = self._agreed_at = self._voted_at = -math.inf
        self._against = self._in_favour = self._agreements = 0
        self._turned = self._doubted_turn = 0.0
        self._was_used, self.is_heard = True, False

    @property
    def is_set_aside(self) -> bool:
        return self._may_set_aside and (self._is_condemned or self._is_doubted)

    def note_gyro(self, stamp: float, angular: Vec) -> None:
        samples = self._gyro.samples
        if not samples or stamp > samples[-1][0]:
            samples.append((stamp, angular))
            self.is_heard = True

    def note_wheels(self, stamp: float, angular: Vec, linear: Vec) -> None:
        if self._turn.samples and PERIOD < self._turn.samples[-1][0] - stamp < KEPT:
            self._is_doubted = False  # the wheels take back what they said, and the doubt rested on that alone
        for rates, rate in ((self._turn, angular), (self._speed, linear)):
            while rates.samples and rates.samples[-1][0] >= stamp > rates.samples[-1][0] - KEPT:
                rates.samples.pop()
            rates.samples.append((stamp, rate))
        self._wheels_can_turn = self._wheels_can_turn or angular != ZERO
        if abs(stamp - self._compared_at) >= PERIOD and self._covers(stamp - 2.0 * PERIOD, stamp):
            self._compared_at = stamp
            self._compare(stamp)

    def note_view(self, view: View) -> None:
        self._views.append(view)
        if (view.stamp - self._differed_at <= WINDOW or self._is_condemned) and view.stamp - self._voted_at >= PERIOD:
            earlier = [
                v for v in self._views if v.sensor == view.sensor and 0.6 * WINDOW <= view.stamp - v.stamp < KEPT
            ]
            if earlier:
                first = min(earlier, key=lambda v: abs(view.stamp - v.stamp - 1.5 * WINDOW))
                if self._covers(first.stamp, view.stamp):
                    self._voted_at = view.stamp
                    self._vote(first, view)

    def corrections(self, oldest: float) -> list[tuple[float, Vec]]:
        """Once after each change of mind: the gyro's samples since the dispute began, as they should have been."""
        if self._was_used != self.is_set_aside:
            return []
        self._was_used = not self._was_used
        since = max(oldest, self._agreed_at - 2.0 * WINDOW)
        samples = [sample for sample in self._gyro.between(since, math.inf) if sample[0] >= since][::-1]
        if self._was_used:
            return samples
        return [(stamp, (self._turn.between(stamp, stamp) or [(0.0, ZERO)])[0][1]) for stamp, _ in samples]

    def _covers(self, start: float, end: float) -> bool:
        gyro, wheels = self._gyro.samples, self._turn.samples
        return bool(wheels) and all(
            own[0][0] <= start + PERIOD and end - own[-1][0] <= patience
            for own, patience in ((gyro, WINDOW), (wheels, self._timeout))
        )

    def _means(self, start: float, end: float) -> tuple[Vec, Vec, bool]:
        """The gyro's mean rate, the wheels', and whether they differ by more than a sound pair can."""
        gyro, wheels = each(self._free, self._gyro.mean(start, end)), each(self._free, self._turn.mean(start, end))
        excess = math.dist(gyro, wheels) - self._least - SHARE * math.hypot(*wheels)
        if excess <= 0.0:
            return gyro, wheels, False
        rates = [rate for _, rate in self._turn.between(start - SKEW, end + SKEW)]
        change = max(max(axis) - min(axis) for axis in zip(*rates, strict=True)) if rates else 0.0
        return gyro, wheels, excess > change * min(1.0, SKEW / (end - start))

    def _compare(self, stamp: float) -> None:
        gyro, wheels, differ = self._means(stamp - WINDOW, stamp)
        rate = math.hypot(*wheels)
        if not differ:
            self._agreements += 1
            self._agreed_at = stamp if math.dist(gyro, wheels) <= self._least + SHARE * rate else self._agreed_at
            if self._agreements * PERIOD >= 3.0 * WINDOW:
                self._has_agreed, self._against, self._turned = True, 0, 0.0
                if self._agreed_at == stamp and rate > TURNING:
                    self._is_proven, self._is_doubted = not self._is_condemned, False
            return
        self._differed_at, self._agreements = stamp, 0
        ratio = dot(gyro, wheels) / rate**2 if rate > TURNING else None
        if math.hypot(*gyro) > 10.0 * max(rate, TURNING) and rate > STILL_RATE * 10.0:
            self._is_doubted = True
        elif ratio is not None and not self._is_proven:
            self._is_doubted = not PLAUSIBLE[0] < ratio < PLAUSIBLE[1]
        elif not (self._has_agreed or self._is_proven) and self._wheels_can_turn and rate < self._least:
            self._is_doubted = True
        if self._is_doubted and not self._is_condemned:
            self._doubted_turn += PERIOD * math.dist(gyro, wheels)
            if self._doubted_turn > 2.0 * TURN_AT_REST:
                self._report(stamp - WINDOW, stamp, "the wheels")

    def _vote(self, first: View, second: View) -> None:
        start, end = first.stamp, second.stamp
        gyro, wheels, differ = self._means(start, end)
        if not differ and math.hypot(*wheels) < TURNING:
            return
        speed = self._speed.mean(start, end)
        errors = [
            _misfit(first, second, scale(end - start, rate), scale(end - start, speed)) for rate in (gyro, wheels)
        ]
        by_gyro, by_wheels = errors
        if not differ:  # both turn alike, and so do the landmarks: a gyro that was set aside is well again
            is_close = math.dist(gyro, wheels) <= self._least + SHARE * math.hypot(*wheels)
            self._in_favour += is_close and by_gyro < 0.2 * math.hypot(*wheels) * (end - start)
        elif by_gyro < 0.5 * by_wheels:
            self._against, self._turned, self._in_favour = 0, 0.0, self._in_favour + 1
            if not self._is_condemned and self._in_favour >= VOTES:
                self._is_proven, self._is_doubted, self._doubted_turn = True, False, 0.0
        elif by_wheels < 0.35 * by_gyro:
            self._against, self._in_favour = self._against + 1, 0
            self._turned += PERIOD * math.dist(gyro, wheels)
            stands = math.hypot(*speed) <= STILL_SPEED and math.hypot(*wheels) <= STILL_RATE
            if self._against >= VOTES and not (stands and self._has_agreed and self._turned < TURN_AT_REST):
                self._is_condemned, self._is_proven = True, False
                self._report(start, end, "both wheels and landmarks")
        if self._in_favour >= VOTES_TO_RETURN:
            self._is_condemned = self._is_doubted = False

    def _report(self, start: float, end: float, witnesses: str) -> None:
        gyro, wheels = self._gyro.mean(start, end), self._turn.mean(start, end)
        rate = math.hypot(*wheels)
        if rate > 2.0 * TURNING or not self._has_reported:
            outcome = "so it is set aside" if self._may_set_aside else "but motion.angular_source keeps it in use"
            self._tell("gyro", f"the gyro contradicts {witnesses}, {outcome}: {_fault(gyro, wheels)}")
            self._has_reported = True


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
