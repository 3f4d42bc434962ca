"""What each kind of input does to the core. The timeline applies these, and applies them again after late data."""

import numpy as np

from ppf_slam_ros.limits import MAX_SIGHTINGS
from ppf_slam_ros.observer import kernels
from ppf_slam_ros.observer.records import LANDMARK, SIGHTING, TERM, WORKSPACE
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.association import Associator
from ppf_slam_ros.slam.constellation import Search
from ppf_slam_ros.slam.core import Core, Report
from ppf_slam_ros.slam.departure import review_slip
from ppf_slam_ros.slam.habits import Unlabelled
from ppf_slam_ros.slam.one_tag import locate
from ppf_slam_ros.slam.recovery import review
from ppf_slam_ros.slam.store import reserve

NO_SAMPLE = np.empty(0)
BLOCK_ROWS = 64
RECENT_FRAMES = 6  # enough to hold the latest frame of each camera

Outcome = tuple[np.ndarray, np.ndarray, bool]  # the rows; the landmarks as they were; whether a loop may have closed


class MotionEvent:
    def __init__(self, core: Core) -> None:
        self._state, self._settings = core.states, core.all_settings

    def apply(self, stamp: float, sample: np.ndarray, from_gyro: int) -> None:
        kernels.apply_motion(self._state, self._settings, stamp, sample, from_gyro)


class PoseEvent:
    def __init__(self, core: Core) -> None:
        self._core = core

    def apply(self, stamp: float, pose: Pose, covariance: np.ndarray) -> None:
        self._core.place(pose, covariance)


class FrameEvent:
    def __init__(self, core: Core, report: Report) -> None:
        self._core, self._report = core, report
        terms, workspaces = reserve(MAX_SIGHTINGS, TERM), np.zeros(1, WORKSPACE)
        self._memory = (core.states, core.all_settings, core.store.records, terms, workspaces)
        self.associator, self._search = Associator(core), Search(core, report)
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
        core, meets_older = self._core, False
        if isinstance(names, Unlabelled):
            kernels.apply_motion(core.states, core.all_settings, stamp, NO_SAMPLE, 0)
            slots, meets_older = self.associator.associate(names, points, covariances, mount)
        else:
            slots = names
        rows, backup = self._take_rows(len(points))
        unused = kernels.apply_frame(*self._memory, stamp, slots, points, covariances, mount, rows, backup)
        core.recent_frames = ((stamp, rows), *core.recent_frames[: RECENT_FRAMES - 1])
        if core.slip:
            review_slip(core, stamp)
        if unused:
            review(core, stamp, rows, self._report)
            if len(orientations) and not core.state["located"]:
                locate(core, stamp, rows, orientations, mount, self._report)
        if isinstance(names, Unlabelled):
            self.associator.file(slots)
            self._search.go_on(rows, names.spacing)
        return rows, backup, meets_older

    def undo(self, outcome: Outcome) -> None:
        kernels.restore_landmarks(self._core.store.records, *outcome[:2])
