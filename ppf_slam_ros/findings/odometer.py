"""Dead reckoning from the motion as it was measured, with nothing that the estimator has learned or decided."""

import math
from bisect import bisect_right

import numpy as np

from ppf_slam_ros.observer.algebra import ZERO, Vec
from ppf_slam_ros.observer.motion import GYRO_TIMEOUT
from ppf_slam_ros.observer.quaternion import exp, product

STEP = 0.05  # s between two rows of the track
MOST_ROWS, MOST_SAMPLES = 12_000, 8_000
LAG = 1.0  # s by which the track stays behind the data, which may yet be corrected


class Samples:
    """Rates in the order of their stamps. Each holds until the next, or for `timeout`."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self.stamps: list[float] = []
        self.rates: list[tuple[float, ...]] = []

    def add(self, stamp: float, rates: tuple[float, ...]) -> None:
        stamps = self.stamps
        if not stamps or stamp >= stamps[-1]:
            stamps.append(stamp)
            self.rates.append(rates)
        else:
            stamps.insert(row := bisect_right(stamps, stamp), stamp)
            self.rates.insert(row, rates)
        if len(stamps) > MOST_SAMPLES:
            del stamps[: MOST_SAMPLES // 4], self.rates[: MOST_SAMPLES // 4]

    def forget_before(self, stamp: float) -> None:
        count = max(0, bisect_right(self.stamps, stamp) - 1)
        del self.stamps[:count], self.rates[:count]

    def steps(self, times: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The integral over each interval between `times`, and whether a sample held all through it."""
        if not self.stamps:
            return np.zeros((len(times) - 1, width)), np.zeros(len(times) - 1, bool)
        stamps, rates = np.array(self.stamps), np.array(self.rates)
        sums = np.cumsum(rates[:-1] * np.minimum(np.diff(stamps), self._timeout)[:, None], axis=0)
        rows = np.maximum(np.searchsorted(stamps, times, "right") - 1, 0)
        ages = times - stamps[rows]
        totals = np.vstack([np.zeros(width), sums])[rows] + rates[rows] * np.clip(ages, 0.0, self._timeout)[:, None]
        holds = (ages >= 0.0) & (ages <= self._timeout)
        return np.diff(totals, axis=0), holds[1:] & holds[:-1]


def rotated(quaternions: np.ndarray, points: np.ndarray) -> np.ndarray:
    twice = 2.0 * crossed(quaternions, points)
    return points + quaternions[:, 3:] * twice + crossed(quaternions, twice)


def crossed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of the first three columns. np.cross takes several times as long."""
    result = np.empty((len(b), 3))
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        result[:, i] = a[:, j] * b[:, k] - a[:, k] * b[:, j]
    return result


def quaternions_of(turns: np.ndarray) -> np.ndarray:
    half = 0.5 * np.sqrt(np.einsum("ij,ij->i", turns, turns))[:, None] + 1e-12
    return np.hstack([turns * (0.5 * np.sin(half) / half), np.cos(half)])


class Odometer:
    def __init__(self, timeout: float, planar: bool) -> None:
        self._timeout, self._free = timeout, np.array([0, 0, 1, 1, 1, 0] if planar else [1] * 6, float)
        self.clear()

    def clear(self) -> None:
        self._wheels, self._gyro = Samples(self._timeout), Samples(GYRO_TIMEOUT)
        self._lever: Vec = ZERO
        self.track = np.empty((0, 8))  # a row each STEP: time, position, quaternion
        self.gyro_share = 0.0  # of the track's latest stretch, in which the gyro gave the turn

    def add(self, stamp: float, angular: Vec, linear: Vec | None, lever: Vec = ZERO) -> None:
        """As Estimator.add_motion."""
        if linear is None:
            self._gyro.add(stamp, angular)
        else:
            self._wheels.add(stamp, angular + linear)
            self._lever = lever

    @property
    def is_moving(self) -> bool:
        """By the latest twist: faster than a standing robot's noise."""
        return bool(self._wheels.rates) and max(map(abs, self._wheels.rates[-1])) > 0.02

    @property
    def speed(self) -> float:
        return math.hypot(*self._wheels.rates[-1][3:]) if self._wheels.rates else 0.0

    def extend(self) -> None:
        """Bring the track up to date."""
        stamps = self._wheels.stamps
        if not stamps:
            return
        end = stamps[-1] - LAG
        if not len(self.track) or not 0.0 <= stamps[-1] - self.track[-1, 0] <= MOST_ROWS * STEP:
            self.track = np.array([[max(stamps[0], end - 0.5 * MOST_ROWS * STEP), 0, 0, 0, 0, 0, 0, 1.0]])
        times = np.arange(self.track[-1, 0], end, STEP)
        if len(times) < 2:
            return
        steps, (turns, by_gyro) = self._wheels.steps(times, 6)[0], self._gyro.steps(times, 3)
        steps[by_gyro, :3], self.gyro_share = turns[by_gyro], float(by_gyro.mean())
        steps[:, 3:] -= np.cross(steps[:, :3], self._lever)
        steps *= self._free
        attitudes = [tuple(self.track[-1, 4:].tolist())]
        for turn in steps[:, :3].tolist():
            attitudes.append(product(attitudes[-1], exp(turn)))
        quaternions = np.array(attitudes)
        travel = rotated(quaternions[:-1], steps[:, 3:] + 0.5 * crossed(steps, steps[:, 3:]))
        rows = np.column_stack([times[1:], self.track[-1, 1:4] + np.cumsum(travel, axis=0), quaternions[1:]])
        self.track = np.vstack([self.track, rows])[-MOST_ROWS:]
        for samples in (self._wheels, self._gyro):
            samples.forget_before(times[-1])


def motions(track: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The turn, as a rotation vector, and the travel between each two times, on the base's axes at the first."""
    place = np.clip((np.concatenate([starts, ends]) - track[0, 0]) / STEP, 0.0, len(track) - 1.001)
    rows = place.astype(int)
    poses = track[rows, 1:] + (place - rows)[:, None] * (track[rows + 1, 1:] - track[rows, 1:])
    first, second = poses[: len(starts)], poses[len(starts) :]
    back, forth = first[:, 3:] * (-1.0, -1.0, -1.0, 1.0), second[:, 3:]
    axis = back[:, 3:] * forth[:, :3] + forth[:, 3:] * back[:, :3] + crossed(back, forth)
    sine = np.sqrt(np.einsum("ij,ij->i", axis, axis)) + 1e-12
    angle = 2.0 * np.arctan2(sine, np.einsum("ij,ij->i", first[:, 3:], forth))
    return axis * (angle / sine)[:, None], rotated(back, second[:, :3] - first[:, :3])
