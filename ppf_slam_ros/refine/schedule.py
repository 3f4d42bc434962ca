"""When a graph is solved, searched for faults, and summarised. Only the data decides, so that a run repeats."""

import numpy as np

from ppf_slam_ros.observer.records import NEVER, ODOMETER_SIZE
from ppf_slam_ros.refine.diagnosis.incidents import LEAST_WATCHED
from ppf_slam_ros.refine.exchange import Batch
from ppf_slam_ros.refine.graph.follow import LONGEST_REST
from ppf_slam_ros.refine.graph.graph import is_still

# The time between solves grows with the graph, so that the refiner's share of the processor does not.
WORK_PER_SECOND = 2500.0  # under one percent of a core
SHORTEST_PERIOD, LONGEST_PERIOD = 1.0, 280.0  # s
# On ground that is mapped already, a solve changes little. It waits for this share of the time since the map last grew.
SETTLED_SHARE, LONGEST_SETTLED = 0.25, 40.0  # and s
BLIND_PERIOD = 10.0  # s more, while nothing is seen
HASTE = 6.0  # how many times sooner it solves when the observer meets landmarks where it does not expect them
SURPRISES, SURPRISE_SHARE = 3, 0.02  # of the sightings since the last solve
# The data is searched for faults after this share of the time so far, within these limits in s.
REVIEW_SHARE, SHORTEST_REVIEW, LONGEST_REVIEW = 1.0, 3.0, 600.0
SHORTEST_SUMMARY, SUMMARY_PER_SITE = 30.0, 0.2  # s between two fits of the constraints, whose cost grows with the map


class Schedule:
    def __init__(self, calm_period: float, saves_on_the_way: bool) -> None:
        """`calm_period` is the least time between solves, once under way and while nothing surprises."""
        self._calm_period, self._saves_on_the_way = calm_period, saves_on_the_way
        self.began = self.now = self.solved_at = self.reviewed_at = self._summarised_at = self._retracted_at = NEVER
        self._odometer, self._moved_at = np.zeros(ODOMETER_SIZE), NEVER
        self._solve_work = self._review_work = 0.0
        self._landmarks, self._grown_at = 0, NEVER
        self._sightings, self._surprises, self._doubles, self._has_retractions = 0, 0, 0, False  # since the last solve
        self._unreviewed, self._is_troubled = 0, False  # since the last review: sightings, and whether some did not fit

    @property
    def has_begun(self) -> bool:
        return self.began > NEVER

    def note_batch(self, batch: Batch) -> None:
        self._sightings += len(batch.measurements)
        self._surprises += int(np.count_nonzero(batch.measurements["surprise"]))
        self._doubles += batch.births.possible_duplicates
        if len(batch.ticks):
            self.now, odometer = float(batch.ticks["stamp"][-1]), batch.ticks["odometer"][-1]
            if not is_still((odometer - self._odometer)[None])[0]:
                self._moved_at = self.now
            self._odometer = odometer.copy()
            if not self.has_begun:
                self.began = self.solved_at = self._grown_at = float(batch.ticks["stamp"][0])
        if batch.retractions:
            self._has_retractions, self._retracted_at = True, self.now

    @property
    def _has_open_incident(self) -> bool:
        """Data was set aside, too lately for the last review to judge. If that was wrong, the log must not say it."""
        return self._retracted_at > max(NEVER, self.reviewed_at - LEAST_WATCHED)

    @property
    def _is_surprised(self) -> bool:
        return self._has_retractions or self._surprises >= max(SURPRISES, SURPRISE_SHARE * self._sightings)

    def solve_is_due(self, is_awaited: bool) -> bool:
        """`is_awaited` if no pose is published until a solve has succeeded."""
        affordable = self._solve_work / WORK_PER_SECOND
        period = max(affordable, min(self._calm_period, self.solved_at - self.began))
        if self._is_surprised or self._doubles >= SURPRISES:
            period /= HASTE
        elif is_awaited:
            period = affordable
        elif self._moved_at <= self.solved_at:
            period += LONGEST_REST
        elif not self._sightings:
            period += BLIND_PERIOD
        elif not self._has_open_incident:
            period = max(period, min(SETTLED_SHARE * (self.solved_at - self._grown_at), LONGEST_SETTLED))
        # A longer wait would take several solves to make up, whose cost would lengthen the next wait without end.
        return self.now - self.solved_at >= min(max(SHORTEST_PERIOD, period), LONGEST_PERIOD)

    def note_solve(self, work: float, landmarks: int, fits_worse: bool) -> None:
        if landmarks > self._landmarks:
            self._grown_at = self.now
        self._landmarks = landmarks
        self._unreviewed += self._sightings
        self._is_troubled |= fits_worse or self._is_surprised
        self._sightings, self._surprises, self._doubles, self._has_retractions = 0, 0, 0, False
        self.solved_at, self._solve_work = self.now, 0.5 * (self._solve_work + work)

    def review_is_due(self, thoroughly: bool, is_last: bool) -> bool:
        waited = self.now - max(self.reviewed_at, self.began)
        period = min(REVIEW_SHARE * (self.reviewed_at - self.began), LONGEST_REVIEW)
        is_urgent = self._is_troubled or self._has_open_incident or thoroughly
        period = max(period, self._review_work / WORK_PER_SECOND) / (HASTE if is_urgent else 1.0)
        return self._unreviewed > 0 and (is_last or waited >= max(SHORTEST_REVIEW, period))

    def note_review(self, work: float) -> None:
        self.reviewed_at, self._review_work, self._unreviewed, self._is_troubled = self.now, work, 0, False

    def summary_is_due(self, sites: int) -> bool:
        """For a map that is saved on the way. A bag's is saved at the end alone."""
        period = max(SHORTEST_SUMMARY, SUMMARY_PER_SITE * sites)
        return self._saves_on_the_way and self.now - max(self._summarised_at, self.began) >= period

    def note_summary(self) -> None:
        self._summarised_at = self.now
