"""A sighting is used once, however often and by whichever way it comes."""

import math
import re
from collections import deque
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.detectors import Detections

REMEMBERED_MESSAGES = 64  # messages; several cameras, each with a message for every tag
# Two solvers that find the same of a square's two poses agree on its range, unless they assume different sizes.
SAME_POSE = math.cos(math.radians(2.0) / 2.0)  # the least dot product of their quaternions
SIZE_TOLERANCE = 0.03  # share of the range

_FAMILY = re.compile(r"\d+h\d+(?=:)")  # 36h11, of tag36h11:0


class _Earlier(NamedTuple):
    data: Detections
    on_tf: bool
    points: bytes


class Repeats:
    def __init__(self) -> None:
        self._recent: deque[_Earlier] = deque(maxlen=REMEMBERED_MESSAGES)
        self._corner_families: dict[str, set[str]] = {}  # by camera: those whose tags come as corners

    def clear(self) -> None:
        self._recent.clear()

    def unseen(self, data: Detections, on_tf: bool) -> Detections | None:
        """What has not come before; None if that is nothing.

        Isaac ROS and apriltag_ros send each tag on a topic and on tf, which is no fault. The same message twice is one.
        """
        points = data.points.tobytes()
        earlier = [each for each in self._recent if each.data.stamp == data.stamp and each.data.frame == data.frame]
        if any(each.on_tf == on_tf and each.points == points for each in earlier):
            raise BadMessage("repeated", "the same sightings came before with the same stamp")
        self._recent.append(_Earlier(data, on_tf, points))
        other_way = [each for each in earlier if each.on_tf != on_tf]
        if data.corners is not None:
            self._corner_families.setdefault(data.frame, {""}).update(map(_family, data.ids))
            used = {name for each in other_way for name in each.data.ids or ()}
            fresh = [name not in used for name in data.ids]
        elif on_tf and data.ids is not None and (families := self._corner_families.get(data.frame)):
            # From then on tf's copies are left out, so that a tag has one size and one id whichever way is quicker.
            fresh = [_family(name) not in families for name in data.ids]
            self._recent[-1] = _Earlier(data.only(np.array(fresh)), on_tf, points)
            if not any(fresh):
                for each in other_way:
                    _check_sizes(data, each.data)
        elif known := {row for each in other_way for row in _rows(each.points)}:
            fresh = [row not in known for row in _rows(points)]
        else:
            return data
        return data if all(fresh) else data.only(np.array(fresh)) if any(fresh) else None


def _family(name: object) -> str:
    """Empty for a tag that was given a frame name of its own."""
    return match[0] if (match := _FAMILY.search(str(name))) else ""


def _check_sizes(on_tf: Detections, from_corners: Detections) -> None:
    if from_corners.corners is None or from_corners.orientations is None or on_tf.orientations is None:
        return
    rows = {name: row for row, name in enumerate(from_corners.ids)}
    for name, point, orientation in zip(on_tf.ids, on_tf.points, on_tf.orientations, strict=True):
        if name not in rows or not abs(orientation @ from_corners.orientations[rows[name]]) >= SAME_POSE:
            continue
        if abs((ratio := point[2] / from_corners.points[rows[name], 2]) - 1.0) > SIZE_TOLERANCE:
            raise BadMessage(
                "other tag size",
                f"the detector takes {name} for {ratio:.2f} times sighting.tag_size, and sighting.tag_size is used; "
                "correct the one that is wrong, or, for tags of several sizes, leave sighting.tag_size out",
            )


def _rows(points: bytes) -> list[bytes]:
    size = 3 * np.dtype(float).itemsize
    return [points[start : start + size] for start in range(0, len(points), size)]
