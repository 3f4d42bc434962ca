"""Sightings in base_link on a robot whose odometry is of base_footprint, or the reverse, with no tf between the two."""

from ppf_slam_ros.inputs.detectors.detections import Detections
from ppf_slam_ros.inputs.frames import FrameTree
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.notices import Notices

TF_WAIT = SECOND // 2  # half of the default observer.history, so that the sightings still count at their stamps

_TWINS = {"base_link": "base_footprint", "base_footprint": "base_link"}


class Footprint:
    """On most ground robots the two differ only in height, so one can stand in for the other until tf joins them."""

    def __init__(self, base_frame: str, frames: FrameTree, notices: Notices) -> None:
        robot, slash, name = base_frame.rpartition("/")
        self._base, self._twin = base_frame, robot + slash + _TWINS[name] if name in _TWINS else None
        self._frames, self._notices = frames, notices
        self._held: dict[str, list[Detections]] = {}  # by topic
        self._is_assumed = False

    def place(self, topic: str, detections: list[Detections]) -> list[Detections]:
        """Those that can be used now, which may include earlier ones."""
        detections = self._held.pop(topic, []) + detections
        stamps = [each.stamp for each in detections if each.frame == self._twin]
        if not (stamps and self._twin) or self._frames.connected(self._base, self._twin):
            return detections
        if not self._is_assumed:
            if len(stamps) == 1 or 0 < stamps[-1] - stamps[0] < TF_WAIT:
                self._held[topic] = [each for each in detections if each.frame == self._twin]
                return [each for each in detections if each.frame != self._twin]
            self._is_assumed = True
            text = f"tf has no transform from '{self._base}' to '{self._twin}', so the two are taken as one frame"
            self._notices.repair("no sensor frame", topic, f"{text}; any offset between them goes into the map")
        return [each._replace(frame=self._base) if each.frame == self._twin else each for each in detections]
