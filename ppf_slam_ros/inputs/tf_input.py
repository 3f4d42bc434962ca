"""What arrives on tf: the robot's frames, tags that a detector has seen, and odometry."""

import fnmatch
import re
from typing import Any

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.detectors import Detections, Seen, grouped
from ppf_slam_ros.inputs.frames import FrameTree
from ppf_slam_ros.inputs.header import SECOND, frame_name, stamp_of, xyz, xyzw
from ppf_slam_ros.inputs.motion import Motion, between
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.pose import Pose


class TfInput:
    def __init__(self, config: Config, frames: FrameTree, notices: Notices) -> None:
        self._config, self._frames, self._notices = config, frames, notices
        self._is_tag = re.compile("|".join(map(fnmatch.translate, config["sighting.tag_frames"])) or "(?!)").match
        self._last_odometry: tuple[int, Pose] | None = None
        self.own_links: set[tuple[str, str]] = set()  # what this program publishes itself, and hears again

    def read(self, message: Any, static: bool, wants_odometry: bool) -> tuple[list[Detections], list[Motion]]:
        tags, motions = [], []
        for item in message.transforms:
            parent, child = frame_name(item.header.frame_id), frame_name(item.child_frame_id)
            if self._is_tag(child):
                if not static:
                    tags.append(Seen(item.header, child, item.transform.translation))
                continue
            if (parent, child) in self.own_links or not (parent and child):
                continue
            try:
                pose = Pose.checked(xyz(item.transform.translation), xyzw(item.transform.rotation))
            except BadMessage as error:
                self._notices.drop(error.cause, "tf", f"from '{parent}' to '{child}': {error}")
                continue
            stamp = None if static else stamp_of(item.header) or None
            self._frames.add(parent, child, stamp, pose)
            if wants_odometry and stamp and self._is_odometry(parent, child):
                motions += self._odometry(child, stamp, pose)
        return grouped(tags) if tags else [], motions

    def _is_odometry(self, parent: str, child: str) -> bool:
        return parent == self._config["odom_frame"] and child in self._frames.ancestors(self._config["base_frame"])

    def _odometry(self, child: str, stamp: int, pose: Pose) -> list[Motion]:
        earlier, timeout = self._last_odometry, self._config["motion.timeout"] * SECOND
        if earlier and 0 <= earlier[0] - stamp <= timeout:  # repeated or out of order: the next one covers it
            return []
        self._last_odometry = (stamp, pose)
        return [between(earlier, (stamp, pose), child)] if earlier and 0 < stamp - earlier[0] <= timeout else []
