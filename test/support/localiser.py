"""The room's run beside another localiser, whose frame is far from the robot's start."""

import numpy as np
import pytest

from benchmarks.faults.reference import pose_with_covariance
from benchmarks.faults.run import POSE_WITH_COVARIANCE
from ppf_slam_ros.inputs.motion import odometry_pose
from ppf_slam_ros.pose import Pose
from support.feed import ROOM, TYPES, Item, at, in_order, of, room_run, tf_item, true_pose

GRID = Pose.from_euler(12.0, -7.0, 0.0, 0.0, 0.0, 2.0)  # the robot's start, in that frame
LATENCY, TOLERANCE = 0.05, 1.0  # s; as AMCL does, it dates map → odom ahead


def beside_a_localiser(seconds, source):
    """`source` is tf, or the topic of its poses."""
    items = room_run(seconds, without=())
    for odometry in of(items, "odom")[::5]:
        time, pose = odometry.time, GRID @ true_pose(odometry.time)
        if source == "tf":
            link = pose @ odometry_pose(odometry.message).inverse()
            message = tf_item(time + TOLERANCE, "map", "odom", link).message
        else:
            data = pose_with_covariance(at(time), pose, (0.01, 0.01, 0.001))
            message = TYPES.deserialize_cdr(data, POSE_WITH_COVARIANCE)
        items.append(Item(source, time + LATENCY, message))
    return in_order(items)


def assert_in_the_grid_s_frame(saved):
    assert len(saved.ids) >= 8
    true = np.array([(GRID @ Pose(tuple(ROOM.landmarks[name]))).position for name in saved.ids])
    assert saved.positions == pytest.approx(true, abs=0.15)
