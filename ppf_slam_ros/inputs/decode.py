"""Quick readers for the three types that arrive fastest. They fill in only the fields that the pipeline reads.

Building a whole rclpy message costs several times what the observer then does with it.
"""

import struct
from collections.abc import Callable
from types import SimpleNamespace as Fields
from typing import Any

import numpy as np

from ppf_slam_ros.inputs.cloud import POINT_CLOUD
from ppf_slam_ros.inputs.header import LITTLE_ENDIAN, SECOND
from ppf_slam_ros.inputs.motion import IMU, ODOMETRY
from ppf_slam_ros.pose import Pose

_WORD, _TWO_WORDS, _FIELD = struct.Struct("<I"), struct.Struct("<II"), struct.Struct("<IB3xI")
_STAMP = struct.Struct("<iI")


def _string(data: bytes, at: int) -> tuple[str, int]:
    """The text at `at`, and the next four-byte boundary after it."""
    end = at + 4 + _WORD.unpack_from(data, at)[0]
    return data[at + 4 : end - 1].decode(), end + -end % 4


def _header(data: bytes) -> tuple[Fields, int]:
    sec, nanosec = _STAMP.unpack_from(data, 4)
    frame, at = _string(data, 12)
    return Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=frame), at


def _doubles(data: bytes, at: int, count: int) -> np.ndarray:
    return np.frombuffer(data, "<f8", count, at + (4 - at) % 8)  # alignment counts from after the first four bytes


def _vector(x: float, y: float, z: float, w: float = 1.0) -> Fields:
    return Fields(x=x, y=y, z=z, w=w)


def _imu(data: bytes) -> Fields:
    header, at = _header(data)
    values = _doubles(data, at, 37)
    rate = _vector(*values[13:16].tolist())
    imu = Fields(header=header, angular_velocity=rate, angular_velocity_covariance=values[16:25])
    imu.linear_acceleration, imu.linear_acceleration_covariance = _vector(*values[25:28].tolist()), values[28:]
    return imu


def _odometry(data: bytes) -> Fields:
    header, at = _header(data)
    child, at = _string(data, at)
    values = _doubles(data, at, 85)
    place, rates = values[:7].tolist(), values[43:49].tolist()
    pose = Fields(pose=Fields(position=_vector(*place[:3]), orientation=_vector(*place[3:])))
    twist = Fields(twist=Fields(linear=_vector(*rates[:3]), angular=_vector(*rates[3:])), covariance=values[49:])
    return Fields(header=header, child_frame_id=child, pose=pose, twist=twist)


def _cloud(data: bytes) -> Fields:
    header, at = _header(data)
    height, width = _TWO_WORDS.unpack_from(data, at)
    cloud = Fields(header=header, height=height, width=width, fields=[])
    count, at = _WORD.unpack_from(data, at + 8)[0], at + 12
    for _ in range(count):
        name, at = _string(data, at)
        offset, datatype, _ = _FIELD.unpack_from(data, at)
        cloud.fields.append(Fields(name=name, offset=offset, datatype=datatype))
        at += _FIELD.size
    cloud.is_bigendian, cloud.point_step, cloud.row_step, size = struct.unpack_from("<?3xIII", data, at)
    cloud.data = np.frombuffer(data, np.uint8, size, at + 16)
    return cloud


_READERS: dict[str, Callable[[bytes], Fields]] = {IMU: _imu, ODOMETRY: _odometry, POINT_CLOUD: _cloud}
QUICK_TYPES = frozenset(_READERS)


def read_quickly(type_name: str, data: bytes) -> Any:
    """None for any other type or encoding, and for damaged data: those are left to ROS."""
    if type_name not in _READERS or data[:2] != LITTLE_ENDIAN[:2]:
        return None
    try:
        return _READERS[type_name](data)
    except (struct.error, ValueError):
        return None


def lone_transform(data: bytes) -> tuple[int, str, str, Pose] | None:
    """The stamp, the parent, the child and the pose, if this TFMessage holds just one transform."""
    if data[:2] != LITTLE_ENDIAN[:2] or data[4:8] != b"\1\0\0\0":
        return None
    try:
        sec, nanosec = _STAMP.unpack_from(data, 8)
        parent, at = _string(data, 16)
        child, at = _string(data, at)
        x, y, z, i, j, k, w = _doubles(data, at, 7).tolist()
    except (struct.error, ValueError):
        return None
    return sec * SECOND + nanosec, parent, child, Pose((x, y, z), (i, j, k, w))
