"""The estimator's end of the exchange with a refiner: batches go out, and refinements come back."""

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.refine.diagnosis.faults import Diagnosis
from ppf_slam_ros.refine.exchange import Batch, Refinement
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.news import NewsLog
from ppf_slam_ros.slam.refinement.handback import HandBackEvent
from ppf_slam_ros.slam.refinement.unjoined import UnjoinedDrives
from ppf_slam_ros.slam.timeline import Timeline

LONGEST_REFERENCE_LAG = 10.0  # s; a reference that is farther from the odometry's stamps is on another clock

_NEWS = {
    "loop closed": "landmark {name} came back {gap:.2f} m from its place, and the map was straightened",
    "relearned": "landmark {name} is seen {gap:.2f} m from its place in the map, and is mapped anew",
}


class RefinerLink:
    def __init__(self, belief: Belief, timeline: Timeline, hand_back: HandBackEvent, news: NewsLog) -> None:
        self._belief, self._timeline, self._hand_back, self._news = belief, timeline, hand_back, news
        self._recorder = timeline.recorder  # None with refinement off
        self.is_running = False  # whether a refiner is at work, and so tests for faults
        self.count, self.path = 0, np.empty((0, 7))  # of the refinements adopted; and the latest one's
        self.diagnosis: Diagnosis | None = None  # the latest, with stamps for times
        self.unjoined = UnjoinedDrives(belief.store)
        self.awaits_reference = False  # meanwhile the observer maps in a frame of its own, and no pose is given out
        self.reference_outliers = 0.0  # as in Refinement

    @property
    def located(self) -> bool:
        return bool(self._belief.state["located"]) and not self.awaits_reference

    @property
    def recorded_until(self) -> float:
        return self._recorder.until if self._recorder else NEVER

    def add_references(self, references: np.ndarray) -> None:
        """Rows of REFERENCE, of one stamp."""
        newest = self._timeline.newest
        if not (self._recorder and len(references)) or self._belief.settings["frozen"] or newest == NEVER:
            return
        if not abs(gap := references["time"][0] - newest) <= LONGEST_REFERENCE_LAG:
            raise BadMessage("other clock", f"the reference's stamp is {gap:+.1f} s from the odometry's")
        self._recorder.record_references(references)

    def take_batch(self, wait: bool = True) -> Batch:
        """What the refiner has not had yet. Unless `wait`, the latest data too, which late messages may yet change."""
        assert self._recorder
        self._belief.is_tidied = not self._belief.settings["frozen"]
        self._timeline.record(wait)
        return self._recorder.take()

    def restart(self, cause: str) -> None:
        assert self._recorder
        self._recorder.start_afresh()
        self._news.log("refiner restarted", f"{cause}; it goes on from the map as it is")

    def expect(self, is_running: bool, since: float = -NEVER) -> None:
        """Say whether a refiner is at work, and the earliest stamp for which it may still answer."""
        self.is_running = is_running
        self._belief.is_refined = is_running and not self._belief.settings["frozen"]
        self._timeline.keep_from = since

    def adopt(self, refined: Refinement) -> bool:
        """Take over the refiner's result at its own time. False if that is too long ago."""
        assert self._recorder
        belief, timeline = self._belief, self._timeline
        for kind, _, slot, gap in () if belief.settings["frozen"] else refined.events:
            name = belief.store.ids[slot]
            self._news.report(kind, name, _NEWS[kind].format(name=name, gap=gap))
        if refined.diagnosis:
            self.diagnosis = self._recorder.in_stamps(refined.diagnosis)
        stamp = self._recorder.stamp_of(refined.time)
        if not max(timeline.forgotten, 0.5 * NEVER) <= stamp <= timeline.newest:
            return False
        was_located = self.located
        timeline.insert(stamp, self._hand_back, (refined,))
        belief.store.constraints = refined.constraints or belief.store.constraints
        self.awaits_reference = self.awaits_reference and not refined.is_referenced
        self.count, self.path, self.reference_outliers = self.count + 1, refined.path, refined.reference_outliers
        if self.located and not was_located:
            x, y, z = belief.pose.position
            text = f"the drive so far has joined the map, and the robot is at ({x:.2f}, {y:.2f}, {z:.2f})"
            self._news.report("localised", None, text)
        return True
