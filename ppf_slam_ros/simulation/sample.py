"""One instant of a simulated run: the truth, and what the sensors make of it."""

from typing import NamedTuple

import numpy as np

from ppf_slam_ros.pose import Pose

FALSE = -1  # the true id of a false detection
BASE, SENSOR = "base_link", "camera"


class Wheels(NamedTuple):
    pose: Pose  # in the odometry frame
    twist: list[float]


class Tags(NamedTuple):
    """What else there is to know of a frame of tags."""

    orientations: np.ndarray  # (m, 4) in the sensor's frame, as measured
    true_ids: np.ndarray
    latency: int  # ns from the stamp to the arrival


class Sample(NamedTuple):
    time: int  # ns from the start
    truth: Pose
    twist: list[float]  # as measured, angular first; it holds until the next sample
    ids: np.ndarray | None  # None when the detector gives no frame with this stamp
    points: np.ndarray | None  # in the sensor's frame
    wheels: Wheels | None = None  # in a building, when the odometry is published
    tags: Tags | None = None  # in a building or a flight, with every frame
    force: list[float] | None = None  # in a flight, what the accelerometer reads
