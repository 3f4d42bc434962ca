"""How landmarks shift in a sensor's view, against how the odometry says they should. No map and no estimate enter."""

import itertools
from collections import deque
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.findings.finding import Frame
from ppf_slam_ros.findings.odometer import crossed, motions, quaternions_of, rotated
from ppf_slam_ros.maps.mapfile import Id
from ppf_slam_ros.observer.quaternion import exp, log, product
from ppf_slam_ros.pose import Pose

SHORTEST, LONGEST = 0.45, 2.1  # s between the two sightings of a pair
MOST_PAIRS, PAIRS_A_FRAME = 1_200, 4
MOTION_SHARE = 0.02  # of the way and the turn between two sightings, by which the odometry is taken to be unsure
FITS = 3.0  # σ
_UNUSABLE = ("invalid", "duplicate")

# The unknowns: the mount's further rotation, then these.
DELAY, SIZE, TURN, DRIFT = 3, 4, 5, 6  # s; seen way over the odometry's; true turn over measured; rad/s of yaw
PERFECT = np.array([0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0])
_PRIOR = np.array([0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.02])
_DELAYS = np.arange(-1.0, 1.01, 0.2)
# The 24 ways to mistake one set of axes for another.
_QUARTER_TURNS = list(
    {
        tuple(np.rint(pose.rotation).astype(int).ravel()): log(pose.orientation)
        for angles in itertools.product(np.arange(4) * np.pi / 2, repeat=3)
        for pose in [Pose.from_euler(0.0, 0.0, 0.0, *angles)]
    }.values()
)


class Pairs(NamedTuple):
    """Two sightings of one landmark to a row. Rays are from the sensor, on the base's axes as tf gives them."""

    ids: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    first_rays: np.ndarray
    second_rays: np.ndarray
    first_origins: np.ndarray
    second_origins: np.ndarray

    def only(self, rows: np.ndarray | slice) -> "Pairs":
        return Pairs(*(column[rows] for column in self))


class Pairing:
    """The latest pairs of one sensor."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, dict[Id | None, list[float]], tuple[float, ...]]] = deque()
        self._ids: deque[Id | None] = deque(maxlen=MOST_PAIRS)
        self._fresh: deque[tuple[float, ...]] = deque(maxlen=MOST_PAIRS)
        self._table = np.empty((0, 14))
        self.count, self.labelled = 0, True

    def add(self, frame: Frame) -> None:
        with np.errstate(all="ignore"):  # invalid points are left out below
            rays = zip(frame.ids, (frame.points @ frame.mount.rotation.T).tolist(), frame.verdicts, strict=True)
        seen: dict[Id | None, list[float]]
        seen = {name: ray for name, ray, verdict in rays if name is not None and verdict not in _UNUSABLE}
        recent, unpaired, room = self._recent, dict(seen), PAIRS_A_FRAME
        while recent and not 0.0 < frame.stamp - recent[0][0] <= LONGEST:
            recent.popleft()
        for stamp, earlier, origin in recent:
            if frame.stamp - stamp < SHORTEST or not (unpaired and room):
                break
            for name in [name for name in unpaired if name in earlier][:room]:
                self._ids.append(name)
                self._fresh.append(
                    (stamp, frame.stamp, *earlier[name], *unpaired.pop(name), *origin, *frame.mount.position)
                )
                self.count, room = self.count + 1, room - 1
        recent.append((frame.stamp, seen, frame.mount.position))
        self.labelled = frame.labelled

    def within(self, start: float, end: float) -> Pairs:
        self._table = table = np.vstack([self._table, np.reshape(self._fresh, (-1, 14))])[-MOST_PAIRS:]
        self._fresh.clear()
        pairs = Pairs(np.array(self._ids, object), table[:, 0], table[:, 1], *np.hsplit(table[:, 2:], 4))
        return pairs.only((pairs.starts >= start) & (pairs.ends <= end))


class Shifts(NamedTuple):
    """How far each landmark seems to have come toward the sensor, and should have, with the turn taken out."""

    seen: np.ndarray
    expected: np.ndarray
    sight: np.ndarray  # unit vectors
    ranges: np.ndarray

    def errors(self, size: float | np.ndarray) -> np.ndarray:
        return self.seen - size * self.expected


class Fit(NamedTuple):
    values: np.ndarray
    sigmas: np.ndarray
    share: float  # of the pairs that it explains
    noise: float  # the typical error, in σ


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


class Parallax:
    def __init__(self, config: Config, track: np.ndarray, pairs: Pairs) -> None:
        self._track, self.pairs = track, pairs
        self._moved: tuple[float, tuple[np.ndarray, np.ndarray]] | None = None
        self._ranges = ranges = np.maximum(lengths(pairs.first_rays), 1e-3)
        turn, travel = self._motions(0.0)
        slack = MOTION_SHARE * (lengths(travel) + lengths(turn) * ranges)
        along = config["sighting.range_noise"] + config["sighting.range_noise_growth"] * ranges**2
        self._along = np.hypot(1.4 * along, slack)[:, None]
        self._across = np.hypot(1.4 * config["sighting.bearing_noise"] * ranges, slack)[:, None]

    def _motions(self, delay: float) -> tuple[np.ndarray, np.ndarray]:
        if not self._moved or self._moved[0] != delay:
            self._moved = delay, motions(self._track, self.pairs.starts - delay, self.pairs.ends - delay)
        return self._moved[1]

    def shifts(self, values: np.ndarray) -> Shifts:
        pairs, (measured, travel) = self.pairs, self._motions(values[DELAY])
        turn = values[TURN] * measured
        turn[:, 2] += values[DRIFT] * (pairs.ends - pairs.starts)
        turned, remount = quaternions_of(turn), Pose(orientation=exp(tuple(values[:3]))).rotation.T
        first = pairs.first_rays @ remount
        travel = travel + 0.5 * crossed(turn - measured, travel)
        return Shifts(
            first - rotated(turned, pairs.second_rays @ remount),
            travel + rotated(turned, pairs.second_origins) - pairs.first_origins,
            first / self._ranges[:, None],
            self._ranges,
        )

    def in_sigmas(self, errors: np.ndarray, sight: np.ndarray) -> np.ndarray:
        along = sight * np.einsum("ij,ij->i", errors, sight)[:, None]
        return along / self._along + (errors - along) / self._across

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        shifts = self.shifts(values)
        return self.in_sigmas(shifts.errors(values[SIZE]), shifts.sight)

    def cost(self, values: np.ndarray) -> float:
        return float(np.log1p((lengths(self._residuals(values)) / FITS) ** 2).mean())

    def search(self, values: np.ndarray) -> Generator[None, None, np.ndarray]:
        """A start for `refine`: other axes or another delay, if either is clearly better than `values`."""
        for entries, options in ((slice(0, 3), _QUARTER_TURNS), (DELAY, _DELAYS)):
            best, least = values, 0.9 * self.cost(values)
            for count, option in enumerate(sorted(options, key=np.linalg.norm)):
                tried = values.copy()
                tried[entries] = option
                if (cost := self.cost(tried)) < least:
                    best, least = tried, 0.97 * cost
                if count % 8 == 7:
                    yield None
            values = best
        return values

    def refine(self, values: np.ndarray) -> Generator[None, None, Fit]:
        """Gauss–Newton with a Cauchy kernel as wide as the typical error."""
        for _ in range(8):
            residuals = self._residuals(values)
            sizes = lengths(residuals)
            noise = max(float(np.median(sizes)), 0.3)
            weights = np.repeat(1.0 / (noise**2 + 0.25 * sizes**2), 3)
            slopes = np.empty((len(values), residuals.size))
            for k in (0, 1, 2, SIZE, TURN, DRIFT, DELAY):
                slopes[k] = (self._residuals(_moved(values, 1e-3 * np.eye(7)[k])) - residuals).ravel() / 1e-3
            covariance = np.linalg.inv((slopes * weights) @ slopes.T + np.diag(_PRIOR**-2))
            pull = (values - PERFECT) / _PRIOR**2 * (np.arange(7) >= DELAY)
            step = -covariance @ ((slopes * weights) @ residuals.ravel() + pull)
            values = _moved(values, step / max(1.0, np.abs(step).max() / 0.4))
            yield None
            if np.abs(step).max() < 0.005:
                break
        # Neighbouring pairs share their sightings and their odometry, so they are worth less than their number.
        return Fit(values, 2.0 * np.sqrt(np.diag(covariance)), float(np.mean(sizes < FITS)), noise)


def _moved(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    result = values + step
    result[:3] = log(product(exp(tuple(step[:3])), exp(tuple(values[:3]))))
    return result
