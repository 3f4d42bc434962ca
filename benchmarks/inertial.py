"""Recordings with no odometry, as the inertial EKF takes them: an IMU, if any, and the corners of tags."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.inputs.header import SECOND, stamp_of, xyz, xyzw
from ppf_slam_ros.pose import IDENTITY, Pose

from .datasets import read_topics


class Corners(NamedTuple):
    stamp: float
    ids: np.ndarray
    corners: np.ndarray  # (n, 4, 2) on the plane z = 1


class InertialRecording(NamedTuple):
    imu: np.ndarray  # (N, 7) stamp, angular rate and specific force
    frames: list[Corners]  # none is empty
    mount: Pose  # the camera's, on the base
    imu_mount: Pose
    focal_length: float  # px
    tag_size: float


def read_inertial(folder: Path) -> InertialRecording:
    """The corners are those of apriltag_msgs, rectified. The tags' size is the last column of landmarks.csv."""
    topics = read_topics(folder / "bag")
    links = {link.child_frame_id: link.transform for message in topics["/tf_static"] for link in message.transforms}
    mounts = {name: Pose(xyz(link.translation), xyzw(link.rotation)) for name, link in links.items()}
    info, imu = topics["/camera_info"][0], topics["/imu"]
    focal, centre = info.p[[0, 5]], info.p[[2, 6]]
    frames = [
        Corners(
            stamp_of(message.header) / SECOND,
            np.array([tag.id for tag in message.detections]),
            (np.array([[(corner.x, corner.y) for corner in tag.corners] for tag in message.detections]) - centre)
            / focal,
        )
        for message in topics["/detections"] or topics["/reference/detections"]
        if message.detections
    ]
    return InertialRecording(
        np.array([(stamp_of(m.header) / SECOND, *xyz(m.angular_velocity), *xyz(m.linear_acceleration)) for m in imu]),
        frames,
        mounts[info.header.frame_id],
        mounts[imu[0].header.frame_id] if imu else IDENTITY,
        float(focal.mean()),
        float((folder / "landmarks.csv").read_text().split()[-1].rpartition(",")[2]),
    )
