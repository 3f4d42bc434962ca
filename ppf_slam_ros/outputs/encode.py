"""Standard messages as CDR bytes. Twists come in as (angular, linear) and go out in ROS's order."""

import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ppf_slam_ros.inputs.cloud import DATATYPES
from ppf_slam_ros.inputs.header import LITTLE_ENDIAN, SECOND
from ppf_slam_ros.outputs.cdr import Cdr
from ppf_slam_ros.pose import Pose

_CODES = {np.dtype(name): code for code, name in DATATYPES.items()}
_UNKNOWN = np.zeros(36)


def odometry(
    stamp: int, frame: str, child: str, pose: Sequence[float], twist: Sequence[float], covariance: np.ndarray = _UNKNOWN
) -> bytes:
    names, layout = _odometry_layout(frame, child)
    numbers = np.asarray(covariance, "<f8").tobytes()
    return layout.pack(LITTLE_ENDIAN, *divmod(stamp, SECOND), names, *pose, numbers, *twist[3:], *twist[:3])


@lru_cache
def _odometry_layout(frame: str, child: str) -> tuple[bytes, struct.Struct]:
    """One for each pose goes out, so all but the numbers is prepared. The twist's covariance stays zero."""
    names = Cdr().header(0, frame).string(child).raw(b"", 8).done()[12:]
    return names, struct.Struct(f"<4siI{len(names)}s7d288s6d288x")


def stamped(stamp: int, frame: str, values: Sequence[float]) -> bytes:
    """PoseStamped from seven numbers, or Vector3Stamped from three."""
    return Cdr().header(stamp, frame).doubles(*values).done()


def twist_stamped(stamp: int, frame: str, twist: Sequence[float]) -> bytes:
    return stamped(stamp, frame, (*twist[3:], *twist[:3]))


def imu(stamp: int, frame: str, angular: Sequence[float], acceleration: Sequence[float] | None = None) -> bytes:
    not_provided = (-1.0, *[0.0] * 8)
    linear = (0.0, 0.0, 0.0, *not_provided) if acceleration is None else (*acceleration, *[0.0] * 9)
    cdr = Cdr().header(stamp, frame).doubles(0.0, 0.0, 0.0, 1.0, *not_provided)
    return cdr.doubles(*angular, *[0.0] * 9, *linear).done()


def transforms(stamp: int, links: Sequence[tuple[str, str, Pose]]) -> bytes:
    """TFMessage, from (parent, child, pose)."""
    cdr = Cdr().words("I", len(links))
    for parent, child, pose in links:
        cdr.header(stamp, parent).string(child).doubles(*pose.position, *pose.orientation)
    return cdr.done()


def path(stamp: int, frame: str, poses: Sequence[bytes]) -> bytes:
    """Path, from PoseStamped messages in the same frame."""
    cdr = Cdr().header(stamp, frame).words("I", len(poses))
    if poses:
        # Only the first can start off the 8-byte grid on which they were written.
        cdr.raw(poses[0][4 : 17 + len(frame.encode())]).raw(poses[0][-56:], 8)
        cdr.raw(b"".join([pose[4:] for pose in poses[1:]]))
    return cdr.done()


def path_of(stamp: int, frame: str, poses: np.ndarray) -> bytes:
    """Path, from (n, 7) poses that all get one stamp."""
    cdr = Cdr().header(stamp, frame).words("I", len(poses))
    if len(poses):
        cdr.header(stamp, frame).array(poses[0])  # from here on, each pose starts on the 8-byte grid
        header = np.frombuffer(stamped(stamp, frame, (0.0,))[4:-8], np.uint8)
        numbers = np.ascontiguousarray(poses[1:], "<f8").view(np.uint8)
        cdr.raw(np.hstack([np.tile(header, (len(numbers), 1)), numbers]).tobytes())
    return cdr.done()


def diagnostics(stamp: int, hardware: str, statuses: Mapping[str, Mapping[str, str]]) -> bytes:
    """DiagnosticArray, from each status's name and values. All are OK."""
    cdr = Cdr().header(stamp, "").words("I", len(statuses))
    for name, values in statuses.items():
        cdr.raw(b"\0").string(name).string("").string(hardware).words("I", len(values))
        for key, value in values.items():
            cdr.string(key).string(value)
    return cdr.done()


def cloud(stamp: int, frame: str, points: np.ndarray) -> bytes:
    """PointCloud2, from a structured array of scalar fields."""
    cdr = Cdr().header(stamp, frame).words("II", 1, len(points)).raw(_fields(points.dtype))
    return cdr.words("III", points.itemsize, points.nbytes, points.nbytes).raw(points.tobytes()).raw(b"\x01").done()


@lru_cache
def _fields(layout: np.dtype) -> bytes:
    fields: Any = layout.fields or {}
    cdr = Cdr().words("I", len(fields))
    for name, (kind, offset, *_) in fields.items():
        cdr.string(name).words("IB3xI", offset, _CODES[kind], 1)
    return cdr.raw(b"\x00").done()[4:]  # the last byte is is_bigendian
