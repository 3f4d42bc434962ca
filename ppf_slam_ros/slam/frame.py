"""One frame of sightings. `FrameEvent.apply` is the whole real-time algorithm, step by step."""

from itertools import chain

import numpy as np

from ppf_slam_ros.limits import MAX_SIGHTINGS
from ppf_slam_ros.observer import kernels
from ppf_slam_ros.observer.records import LANDMARK, SIGHTING, TERM, WORKSPACE
from ppf_slam_ros.slam.association.associator import Associator
from ppf_slam_ros.slam.association.statistics import Unlabelled
from ppf_slam_ros.slam.belief import Belief, Report
from ppf_slam_ros.slam.events import NO_SAMPLE
from ppf_slam_ros.slam.imu.trust import review_imu
from ppf_slam_ros.slam.recovery.by_orientation import propose_by_orientation
from ppf_slam_ros.slam.recovery.by_pattern import PatternSearch
from ppf_slam_ros.slam.recovery.outliers import propose_by_ids, track_outliers
from ppf_slam_ros.slam.recovery.relocalisation import relocalise
from ppf_slam_ros.slam.recovery.review import review
from ppf_slam_ros.slam.recovery.slip import review_slip
from ppf_slam_ros.slam.store import reserve

BLOCK_ROWS = 64
RECENT_FRAMES = 6  # enough to hold the latest frame of each camera

Outcome = tuple[np.ndarray, np.ndarray, bool]  # the rows; the landmarks as they were; whether a loop may have closed


class FrameEvent:
    def __init__(self, belief: Belief, report: Report) -> None:
        self._belief, self._report = belief, report
        terms, workspaces = reserve(MAX_SIGHTINGS, TERM), np.zeros(1, WORKSPACE)
        self._memory = (belief.states, belief.all_settings, belief.store.records, terms, workspaces)
        self._workspace = workspaces[0]
        self.associator, self._search = Associator(belief), PatternSearch(belief)
        self._rows, self._backups, self._taken = np.empty(0, SIGHTING), np.empty(0, LANDMARK), 0

    def _take_rows(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Slices of a shared block: allocating a structured array takes as long as correcting for three sightings."""
        start, end = self._taken, self._taken + count
        if end > len(self._rows):
            start, end, size = 0, count, max(count, BLOCK_ROWS)
            self._rows, self._backups = np.empty(size, SIGHTING), np.empty(size, LANDMARK)
        self._taken = end
        return self._rows[start:end], self._backups[start:end]

    def apply(
        self,
        stamp: float,
        names: np.ndarray | Unlabelled,
        points: np.ndarray,
        covariances: np.ndarray,
        mount: np.ndarray,
        orientations: np.ndarray,
    ) -> Outcome:
        """`names` are the slots of the points' ids, if they have any."""
        belief, slots, meets_older = self._belief, names, False
        rows, backup = self._take_rows(len(points))
        # 1. With no ids, find which landmark each sighting is.
        if isinstance(slots, Unlabelled):
            kernels.apply_motion(belief.states, belief.all_settings, stamp, NO_SAMPLE, 0)
            slots, meets_older = self.associator.associate(slots, points, covariances, mount)
        # 2. Move the pose to the stamp: T̂ ← T̂ exp(h [U_m − b̂]∧). Give each e = p̂ − (R̂y + P̂) its funnel, refuse
        #    outliers, and correct pose, bias and landmarks in one implicit step that leaves every e inside.
        unused = kernels.apply_frame(
            *self._memory, stamp, slots, points, covariances, mount, orientations, rows, backup
        )
        belief.recent_frames = ((stamp, rows), *belief.recent_frames[: RECENT_FRAMES - 1])
        # 3. Refused sightings that agree with each other show that the wheels, the pose or a landmark is wrong.
        if belief.lacks_odometry:
            review_imu(belief, stamp, rows, self._workspace, self._report)
        if belief.slip:
            review_slip(belief, stamp, belief.slip)
        if unused and belief.state["located"]:
            review(belief, stamp, rows, self._report)
        # 4. A robot that is lost is relocalised: by ids, by one tag's orientation, or by the pattern in view.
        elif unused:
            self._relocalise(stamp, rows, orientations, mount)
        if isinstance(names, Unlabelled):
            self.associator.file(slots)
            relocalise(belief, self._search.propose(rows, names.spacing), self._report)
        return rows, backup, meets_older

    def _relocalise(self, stamp: float, rows: np.ndarray, orientations: np.ndarray, mount: np.ndarray) -> None:
        belief = self._belief
        by_ids = propose_by_ids(belief, stamp, list(belief.outliers)) if track_outliers(belief, stamp, rows) else None
        by_tags = propose_by_orientation(belief, stamp, rows, orientations, mount) if len(orientations) else ()
        for proposal in chain([by_ids], by_tags):
            if relocalise(belief, proposal, self._report):
                return

    def undo(self, outcome: Outcome) -> None:
        kernels.restore_landmarks(self._belief.store.records, *outcome[:2])
