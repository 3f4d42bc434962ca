"""What a twist or a given pose does to the belief. The timeline applies events, and again after late data."""

import numpy as np

from ppf_slam_ros.observer import kernels
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.belief import Belief

NO_SAMPLE = np.empty(0)


class MotionEvent:
    def __init__(self, belief: Belief) -> None:
        self._state, self._settings = belief.states, belief.all_settings

    def apply(self, stamp: float, sample: np.ndarray, source: int) -> None:
        kernels.apply_motion(self._state, self._settings, stamp, sample, source)


class PoseEvent:
    def __init__(self, belief: Belief) -> None:
        self._belief = belief

    def apply(self, stamp: float, pose: Pose, covariance: np.ndarray) -> None:
        self._belief.place(pose, covariance)
