"""A sighting is used once, however often and by whichever way it comes."""

from collections import deque

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.detectors import Detections

REMEMBERED = 64  # messages; several cameras, each with a message for every tag


class Repeats:
    def __init__(self) -> None:
        self._recent: deque[tuple[int, str, bool, bytes]] = deque(maxlen=REMEMBERED)

    def clear(self) -> None:
        self._recent.clear()

    def news(self, data: Detections, on_tf: bool) -> Detections | None:
        """What has not come before; None if that is nothing.

        Isaac ROS sends each tag on its topic and on tf, which is no fault. The same message twice is one.
        """
        points = data.points.tobytes()
        earlier = [entry[2:] for entry in self._recent if entry[0] == data.stamp and entry[1] == data.frame]
        if (on_tf, points) in earlier:
            raise BadMessage("repeated", "the same sightings came before with the same stamp")
        self._recent.append((data.stamp, data.frame, on_tf, points))
        if known := {row for was_on_tf, other in earlier if was_on_tf != on_tf for row in _rows(other)}:
            fresh = np.array([row not in known for row in _rows(points)])
            return data.only(fresh) if fresh.any() else None
        return data


def _rows(points: bytes) -> list[bytes]:
    size = 3 * np.dtype(float).itemsize
    return [points[start : start + size] for start in range(0, len(points), size)]
