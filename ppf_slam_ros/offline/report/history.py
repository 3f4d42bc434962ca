"""What the report draws, gathered during a run. Its size grows with the map, but not with the run's length."""

import math
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.observer.records import NEW, VERDICTS
from ppf_slam_ros.offline.report.dead_reckoning import DeadReckoning
from ppf_slam_ros.offline.report.series import Series
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam import results

STATES = (results.WAITING, results.LOST, results.DEAD_RECKONING, results.FEW_LANDMARKS, results.TRACKING)
EVENTS = ("loop closed", "recovered", "localised", "relearned", "wheel slip", "carried", "moving landmark")

TIME, POSITION = 0, slice(1, 4)  # columns of a path
# The columns of a sighting: where the robot was is under POSITION, and NAME counts in `names`.
NAME, VERDICT, ERROR, BOUND, BEFORE, LANDMARK = 4, 5, slice(6, 9), slice(9, 12), slice(12, 15), slice(15, 18)
SIGHTING_WIDTH = 18

PATH_SPANS, CURVE_SPANS = 3_000, 600  # stretches that a series is thinned to: about one for each pixel of its line
CHUNK = 2**19  # numbers that are gathered before they are thinned
FUNNELS_KEPT = 12  # landmarks; more than are shown, since the most seen ones change during a run
MOST_EVENTS = 200  # of each kind; more marks would hide the map
_CODES = {verdict: code for code, verdict in enumerate(VERDICTS)}


class Event(NamedTuple):
    time: float
    position: Sequence[float]  # the robot's; NaN before it had one
    text: str


class History:
    """Call `finish` before reading. Times are in seconds, and the first column of every series."""

    def __init__(self) -> None:
        self.pose_count = 0
        self.path, self.odometry = Series(4, (1, 2, 3), PATH_SPANS), Series(4, (1, 2, 3), PATH_SPANS)
        self.bias = Series(7, range(1, 7), CURVE_SPANS // 2)
        self.states = Series(4, (1,), CURVE_SPANS)  # the place in STATES, then all and the used sightings so far
        # NAME, then how full the funnel was on its fullest axis: before the correction, and after.
        self.used_fill, self.refused_fill = Series(4, (2, 3), CURVE_SPANS), Series(4, (2,), CURVE_SPANS)
        self.refused = Series(VERDICT + 1, (1, 2), CURVE_SPANS)
        self.calibration: dict[str, list[tuple[float, float, float]]] = {}  # time, value and σ, by figure
        self.last_calibration: Mapping[str, Any] = {"sensors": {}}
        self.events: dict[str, list[Event]] = {}
        self.event_counts: Counter[str] = Counter()
        self.names: dict[Id | None, int] = {}
        # By NAME: sightings, refused ones, those compared with the landmark, and their errors' sum of squares and peak.
        self.tallies = np.zeros((0, 5))
        self.sighting_count = self.used_count = 0
        self._funnels: dict[int, Series] = {}
        self.position: Any = (math.nan,) * 3  # the robot's, where sightings and events are marked
        self._reckoning: DeadReckoning | None = None
        self._poses, self._odometer, self._states, self._sightings = (array("d") for _ in range(4))

    def add_pose(
        self, time: float, position: Sequence[float], orientation: Sequence[float], bias: Sequence[float]
    ) -> None:
        self.position = position
        self.add_poses(np.array([[time, *position, *orientation, *bias]], float))

    def add_poses(self, rows: np.ndarray) -> None:
        """Rows of time, position, orientation and bias. The caller keeps `position` up to date."""
        if self._reckoning is None:
            self._reckoning = DeadReckoning(Pose.checked(rows[0, POSITION].tolist(), rows[0, 4:8].tolist()))
        self.pose_count += len(rows)
        self._poses.frombytes(rows.tobytes())
        if len(self._poses) > CHUNK:
            self.finish()

    def add_odometer(self, time: float, odometer: Sequence[float]) -> None:
        """The running integral of the uncorrected twist, angular first. Odometry alone starts at the first pose."""
        if self._reckoning:
            self._odometer.fromlist([time, *odometer])
            if len(self._odometer) > CHUNK:
                self.finish()

    def add_sighting(self, time: float, name: Id | None, verdict: str, numbers: Sequence[float]) -> None:
        """`numbers` are ERROR, BOUND, BEFORE and LANDMARK."""
        code = _CODES[verdict]
        self.sighting_count, self.used_count = self.sighting_count + 1, self.used_count + (code <= NEW)
        if code > NEW and name not in self.names and not numbers[3] > 0.0:
            name = None  # there is no such landmark, and a detector may invent ids without end
        self._sightings.fromlist([time, *self.position, self.names.setdefault(name, len(self.names)), code, *numbers])
        if len(self._sightings) > CHUNK:
            self.finish()

    def add_state(self, time: float, state: str) -> None:
        self._states.fromlist([time, STATES.index(state), self.sighting_count, self.used_count])
        if len(self._states) > CHUNK:
            self.finish()

    def add_calibration(self, time: float, calibration: Mapping[str, Any]) -> None:
        self.last_calibration = calibration
        for name, value, sigma in figures_of(calibration):
            self.calibration.setdefault(name, []).append((time, value, sigma))

    def add_event(self, time: float, kind: str, text: str) -> None:
        """Of a kind that comes very often, every second is kept, then every fourth, and so on."""
        if kind not in EVENTS:
            return
        kept, number = self.events.setdefault(kind, []), self.event_counts[kind]
        self.event_counts[kind] += 1
        if number % (1 << (number // MOST_EVENTS).bit_length()) == 0:
            if len(kept) == MOST_EVENTS:
                del kept[1::2]
            kept.append(Event(time, self.position, text))

    def finish(self) -> None:
        """Thin what has been gathered. More may be added afterwards."""
        poses = _taken(self._poses, 14)
        self.path.extend(poses[:, :4])
        self.bias.extend(np.delete(poses, slice(1, 8), axis=1))
        self.states.extend(_taken(self._states, 4))
        if self._reckoning and len(readings := _taken(self._odometer, 7)):
            self.odometry.extend(np.column_stack([readings[:, TIME], self._reckoning.follow(readings[:, 1:])]))
        if len(sightings := _taken(self._sightings, SIGHTING_WIDTH)):
            self._digest(sightings)

    def most_seen(self, count: int) -> dict[Id | None, np.ndarray]:
        """The sightings, refused ones too, of the `count` landmarks that have the most, in the order of first sight."""
        chosen, names = sorted(self._funnels, key=lambda number: -self.tallies[number, 2])[:count], list(self.names)
        return {names[number]: self._funnels[number].rows for number in sorted(chosen)}

    def _digest(self, rows: np.ndarray) -> None:
        self.tallies = np.vstack([self.tallies, np.zeros((len(self.names) - len(self.tallies), 5))])
        is_refused = rows[:, VERDICT] > NEW
        self.refused.extend(rows[is_refused, : VERDICT + 1])
        self._tally(0, rows)
        self._tally(1, rows[is_refused])
        rows = rows[(rows[:, BOUND] > 0.0).all(axis=1) & np.isfinite(rows[:, ERROR.start :]).all(axis=1)]
        misses = np.linalg.norm(rows[:, BEFORE], axis=1)
        self._tally(2, rows)
        self._tally(3, rows, misses**2)
        np.maximum.at(self.tallies[:, 4], rows[:, NAME].astype(int), misses)
        fills = [(np.abs(rows[:, part]) / rows[:, BOUND]).max(axis=1, initial=0.0) for part in (BEFORE, ERROR)]
        table = np.column_stack([rows[:, TIME], rows[:, NAME], *fills])
        self.used_fill.extend(table[rows[:, VERDICT] < NEW])
        self.refused_fill.extend(table[rows[:, VERDICT] > NEW])
        self._follow_most_seen(rows)

    def _tally(self, column: int, rows: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.tallies[:, column] += np.bincount(rows[:, NAME].astype(int), weights, len(self.tallies))

    def _follow_most_seen(self, rows: np.ndarray) -> None:
        ranked = np.argsort(-self.tallies[:, 2], kind="stable")[:FUNNELS_KEPT].tolist()
        watched = [*range(ERROR.start, ERROR.stop), *range(BEFORE.start, BEFORE.stop)]
        funnels = {}
        for number in ranked:
            series = self._funnels.get(number) or Series(SIGHTING_WIDTH, watched, CURVE_SPANS // 3)
            series.extend(rows[rows[:, NAME] == number])
            if len(series.rows) and number != self.names.get(None):
                funnels[number] = series
        self._funnels = funnels


def figures_of(calibration: Mapping[str, Any]) -> Iterator[tuple[str, float, float]]:
    """The name, value and σ of each figure in `Estimator.calibration` that is being learned."""
    parts = {"": calibration, **{f"{name}: ": own for name, own in calibration["sensors"].items()}}
    for prefix, figures in parts.items():
        for name, value in figures.items():
            sigma = figures.get(f"{name}_sigma")
            if isinstance(sigma, list):
                for axis, *figure in zip(("roll", "pitch", "yaw"), value, sigma, strict=True):
                    if figure[1]:
                        yield f"{prefix}{name} {axis}", figure[0], figure[1]
            elif sigma:
                yield f"{prefix}{name}", value, sigma


def _taken(numbers: "array[float]", width: int) -> np.ndarray:
    rows = np.array(numbers).reshape(-1, width)
    del numbers[:]
    return rows
