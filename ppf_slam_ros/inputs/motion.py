"""Messages that carry the twist U_m."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.header import SECOND, frame_name, stamp_of, xyz, xyzw
from ppf_slam_ros.limits import MAX_ANGULAR_RATE, MAX_SPEED
from ppf_slam_ros.observer.algebra import ZERO, Vec, scale
from ppf_slam_ros.pose import Pose

IMU = "sensor_msgs/msg/Imu"
ODOMETRY = "nav_msgs/msg/Odometry"
TWIST = "geometry_msgs/msg/TwistStamped"


class Motion(NamedTuple):
    stamp: int
    frame: str
    angular: Vec
    linear: Vec | None  # None from a gyro
    covariance: Any = None  # the message's own array: 9 entries from a gyro, else 36 with the linear part first
    began: int | None = None  # for a twist that is known only once it is over
    pose: Any = None  # an odometry's seven numbers, not yet checked
    force: Vec = ZERO  # an accelerometer's; zero for none


def _from_imu(message: Any) -> Motion:
    covariance = message.angular_velocity_covariance
    if covariance[0] == -1.0:
        raise BadMessage("no angular rate", "the IMU marks its angular velocity as not provided (covariance -1)")
    header, rate = message.header, xyz(message.angular_velocity)
    force = ZERO if message.linear_acceleration_covariance[0] == -1.0 else xyz(message.linear_acceleration)
    return Motion(stamp_of(header), frame_name(header.frame_id), rate, None, covariance, None, None, force)


def _from_twist(header: Any, frame: str, twist: Any, covariance: Any = None) -> Motion:
    return Motion(stamp_of(header), frame_name(frame), xyz(twist.angular), xyz(twist.linear), covariance)


def _from_odometry(message: Any) -> Motion:
    twist, frame = message.twist.twist, frame_name(message.child_frame_id)
    rates = xyz(twist.angular), xyz(twist.linear)
    return Motion(stamp_of(message.header), frame, *rates, message.twist.covariance, None, _pose_numbers(message))


def _pose_numbers(message: Any) -> tuple[float, ...]:
    pose = message.pose.pose
    return xyz(pose.position) + xyzw(pose.orientation)


ADAPTERS: dict[str, Callable[[Any], Motion]] = {
    IMU: _from_imu,
    ODOMETRY: _from_odometry,
    TWIST: lambda m: _from_twist(m.header, m.header.frame_id, m.twist),
    "geometry_msgs/msg/TwistWithCovarianceStamped": lambda m: _from_twist(
        m.header, m.header.frame_id, m.twist.twist, m.twist.covariance
    ),
}


def is_possible(angular: Vec, linear: Vec = ZERO) -> bool:
    return math.hypot(*angular) <= MAX_ANGULAR_RATE and math.hypot(*linear) <= MAX_SPEED


def odometry_pose(message: Any) -> Pose:
    return checked_pose(_pose_numbers(message))


def checked_pose(numbers: tuple[float, ...]) -> Pose:
    """Some drivers leave the quaternion at zero."""
    return Pose.checked(numbers[:3], numbers[3:] if any(numbers[3:]) else Pose().orientation)


def between(earlier: tuple[int, Pose], later: tuple[int, Pose], frame: str) -> Motion:
    """The twist that takes one odometry pose to the next."""
    turn, travel = (earlier[1].inverse() @ later[1]).log()
    rate = SECOND / (later[0] - earlier[0])
    return Motion(later[0], frame, scale(rate, turn), scale(rate, travel), began=earlier[0])


def variances(covariance: Any, mount: Pose | None) -> list[float] | None:
    """The six variances on the base frame's axes, angular first; zero where the message gives none."""
    if covariance is None:
        return None
    diagonal = covariance[:: 4 if len(covariance) == 9 else 7].tolist()
    if not any(diagonal):
        return None
    own = diagonal[3:] + diagonal[:3] if len(diagonal) == 6 else [*diagonal, 0.0, 0.0, 0.0]
    if mount is None:
        return own
    own = [variance if 0.0 < variance < math.inf else 0.0 for variance in own]
    return (np.reshape(own, (2, 3)) @ mount.rotation.T**2).round(15).ravel().tolist()
