"""What arrives on tf: the robot's frames, tags that a detector has seen, and odometry."""

import fnmatch
import math
import re
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.detectors import Detections, Seen, grouped
from ppf_slam_ros.inputs.frames import FrameTree
from ppf_slam_ros.inputs.guards.publishers import Publishers
from ppf_slam_ros.inputs.header import DISCOVERY_TIME, SECOND, frame_name, stamp_of, xyz, xyzw
from ppf_slam_ros.inputs.motion import Motion, between
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.limits import LONGEST_BRIDGE
from ppf_slam_ros.pose import Pose

TF_TAGS, TF_ODOMETRY = "tags on tf", "odometry on tf"  # counted and named as if they were topics

LONGEST_LISTENED_STEP = SECOND // 2  # of the data's time; in a longer pause or jump, every publisher is silent
OFF_BOARD = 0.5  # m from a sensor, beyond which a frame is no part of the robot
MOST_ECHOES = 2_000  # transforms that this program has sent and may yet hear again

Transform = tuple[int, str, str, Pose]  # stamp, parent, child


class TfInput:
    def __init__(self, config: Config, frames: FrameTree, notices: Notices, tell: Callable[[str, str], None]) -> None:
        self._config, self._frames, self._notices, self._tell = config, frames, notices, tell
        self._publishers: dict[tuple[str, str], Publishers] = {}
        self._is_tag = re.compile("|".join(map(fnmatch.translate, config["sighting.tag_frames"])) or "(?!)").match
        self._last_odometry: tuple[int, Pose] | None = None
        self._sent: OrderedDict[Transform, None] = OrderedDict()
        self._listened = 0  # ns of the data's time
        self._heard_at: dict[tuple[str, str], float] = {}  # each link from others, by `_listened`; infinite if static

    def note_sent(self, transform: Transform) -> None:
        self._sent[transform] = None
        if len(self._sent) > MOST_ECHOES:
            self._sent.popitem(last=False)

    def is_echo(self, transform: Transform | None) -> bool:
        """The frames alone cannot tell, since another localiser uses the same ones."""
        return transform in self._sent

    def pass_time(self, nanoseconds: int) -> None:
        self._listened += min(max(nanoseconds, 0), LONGEST_LISTENED_STEP)

    @property
    def has_listened(self) -> bool:
        """Long enough to say that a link is missing."""
        return self._listened >= DISCOVERY_TIME

    def is_published(self, parent: str, child: str) -> bool:
        """Whether something else puts this link on tf at present."""
        return self._listened - self._heard_at.get((parent, child), -math.inf) < DISCOVERY_TIME

    def possible_tags(self) -> list[str]:
        """Frames that move far from a sensor, as a detector's boards do, but are not in sighting.tag_frames."""
        base, found = self._config["base_frame"], []
        for parent, child in self._publishers:
            stamp = self._frames.newest(parent, child) if base in self._frames.ancestors(parent)[1:] else None
            if stamp and (pose := self._frames.lookup(parent, child, stamp)) and math.hypot(*pose.position) > OFF_BOARD:
                found.append(child)
        return found

    def below_map(self, frame: str) -> list[str]:
        """`frame` and its ancestors, short of the map frame."""
        line, top = self._frames.ancestors(frame), self._config["map_frame"]
        return line[: line.index(top, 1)] if top in line[1:] else line

    def read(self, message: Any, static: bool, wants_odometry: bool) -> tuple[list[Detections], list[Motion]]:
        tags, motions = [], []
        for item in message.transforms:
            parent, child = frame_name(item.header.frame_id), frame_name(item.child_frame_id)
            if self._is_tag(child):
                if not static:
                    tags.append(Seen(item.header, child, item.transform.translation, item.transform.rotation))
                continue
            pose = Pose(xyz(item.transform.translation), xyzw(item.transform.rotation))
            if not (parent and child) or self.is_echo((stamp_of(item.header), parent, child, pose)):
                continue
            try:
                pose = Pose.checked(*pose)
            except BadMessage as error:
                self._notices.drop(error.cause, "tf", f"from '{parent}' to '{child}': {error}")
                continue
            stamp = None if static else stamp_of(item.header) or None
            if stamp and not self._is_followed(parent, child, stamp, pose):
                continue
            self._frames.add(parent, child, stamp, pose)
            self._heard_at[parent, child] = math.inf if static else self._listened
            if wants_odometry and stamp and self._is_odometry(parent, child):
                motions += self._odometry(child, stamp, pose)
        return grouped(tags) if tags else [], motions

    def _is_followed(self, parent: str, child: str, stamp: int, pose: Pose) -> bool:
        publishers = self._publishers.get((parent, child))
        if publishers is None:
            publishers = self._publishers[parent, child] = Publishers()
        were_two, is_followed = publishers.are_two, publishers.admits(stamp, pose.position)
        if publishers.are_two and not were_two and child not in self.possible_tags():
            self._tell(
                "two_publishers",
                f"two nodes publish '{parent}' → '{child}' on tf, {math.hypot(*publishers.gap):.2f} m apart, and only "
                "one is followed here: turn the other off, as by the wheel driver's enable_odom_tf",
            )
        return is_followed

    def _is_odometry(self, parent: str, child: str) -> bool:
        return parent == self._config["odom_frame"] and child in self._frames.ancestors(self._config["base_frame"])

    def _odometry(self, child: str, stamp: int, pose: Pose) -> list[Motion]:
        earlier, timeout = self._last_odometry, self._config["motion.timeout"] * SECOND
        if earlier and 0 <= earlier[0] - stamp <= timeout:  # repeated or out of order: the next one covers it
            return []
        self._last_odometry = (stamp, pose)
        if earlier and 0 < stamp - earlier[0] <= LONGEST_BRIDGE * SECOND:
            return [between(earlier, (stamp, pose), child)]
        return []
