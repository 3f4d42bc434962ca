"""Refinement over a bag: at times that the data alone decides, and for the whole path at the end."""

from array import array

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.slam.estimator import Estimator
from ppf_slam_ros.slam.refinement.background import POLL_PERIOD
from ppf_slam_ros.slam.refinement.inline import InlineRefiner


class Smoother:
    def __init__(self, estimator: Estimator) -> None:
        assert estimator.recorder
        self._inline, self._time_of = InlineRefiner(estimator, keeps_path=True), estimator.recorder.time_of
        self._estimator, self.refiner = estimator, self._inline.refiner
        self.stamps, self._times = array("q"), array("d")
        self._polled_at = 0

    def note_pose(self, stamp: int) -> None:
        self.stamps.append(stamp)
        self._times.append(self._time_of(stamp / SECOND))

    def poll(self, now: int) -> None:
        if abs(now - self._polled_at) >= POLL_PERIOD * SECOND:
            self._polled_at = now
            self._inline.when_due()

    def finish(self) -> np.ndarray | None:
        """The refined poses (n, 7) at `stamps`."""
        self._inline.now()
        return self.refiner.poses_at(np.array(self._times) + self._estimator.imu_lag)
