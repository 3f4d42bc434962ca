"""Stamps and frame names as the rest of the package wants them."""

from typing import Any

SECOND = 1_000_000_000  # message stamps are kept as whole nanoseconds
DISCOVERY_TIME = 3 * SECOND  # a publisher that is not heard for so long is not there, even if it is new or slow
LITTLE_ENDIAN = b"\x00\x01\x00\x00"  # the first bytes of a serialized message


def stamp_of(header: Any) -> int:
    stamp = header.stamp
    return stamp.sec * SECOND + stamp.nanosec


def frame_name(frame_id: str) -> str:
    """Names from ROS 1 have a slash in front."""
    return frame_id.lstrip("/")


def xyz(vector: Any) -> tuple[float, float, float]:
    return (vector.x, vector.y, vector.z)


def xyzw(quaternion: Any) -> tuple[float, float, float, float]:
    return (quaternion.x, quaternion.y, quaternion.z, quaternion.w)
