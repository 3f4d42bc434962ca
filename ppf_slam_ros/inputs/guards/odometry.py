"""A nav_msgs/Odometry says the same thing twice. Its twist is used until its own poses show that to be wrong.

With motion.odometry_from at `auto`, the source goes one way: ZERO_TWIST → CHECKED_TWIST → POSES.
"""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from itertools import pairwise

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs.guards.jumps import Jumps
from ppf_slam_ros.inputs.guards.twist import BLOCK_TIME, BLOCKS_IN_A_ROW, TwistCheck, pose_step
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.motion import Motion, checked_pose, is_possible
from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.observer.algebra import ZERO
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.estimator import LONGEST_HOLD

KEPT_MESSAGES = 1_000  # to be used again as poses: the blocks that showed a fault, even at 1 kHz
FASTEST_UNSEEN = 1.0  # m/s that a robot which was slow at both ends of a gap may have driven in it
LAG_TOLERANCE = 0.03  # s, beyond the period and a half by which any driver's twist trails its poses


class Source(Enum):
    TWIST = auto()  # as the user asked, with no check
    ZERO_TWIST = auto()  # the twist has been zero in every message, so any change of the poses is used meanwhile
    CHECKED_TWIST = auto()
    POSES = auto()


class OdometryReader:
    def __init__(self, config: Config, topic: str, tell: Callable[[str, str], None], log: Log) -> None:
        self._topic, self._tell, self._log = topic, tell, log
        sources = {"auto": Source.ZERO_TWIST, "twist": Source.TWIST, "pose": Source.POSES}
        self._source = sources[config["motion.odometry_from"]]
        self._check = TwistCheck(topic, tell)
        self._impossible = 0  # twists in a row
        self.restart_clock()

    def restart_clock(self) -> None:
        self._jumps = Jumps(self._topic, self._tell)
        self._recent: deque[Motion] = deque(maxlen=KEPT_MESSAGES)
        self._block: list[Motion] = []
        self._check.blocks.clear()

    def read(self, message: Motion, mount: Pose) -> list[Motion]:
        """What to use. Motion that began at an earlier message's stamp takes that one's place."""
        if self._source is Source.TWIST:
            return [message]
        last = self._recent[-1] if self._recent else None
        if last and message.stamp <= last.stamp:  # repeated or out of order: the next pose covers it
            return [] if self._source is Source.POSES else [message]
        if self._source is Source.POSES:
            checked_pose(message.pose)
            self._recent.append(message)
            return self._screened_step(last, message)
        if not is_possible(message.angular, message.linear or ZERO):
            return self._read_impossible_twist(last, message)
        return self._read_twist(last, message, mount)

    def _read_twist(self, last: Motion | None, message: Motion, mount: Pose) -> list[Motion]:
        self._recent.append(message)
        self._impossible = 0
        if last and message.stamp - last.stamp > LONGEST_HOLD * SECOND and (bridge := self._bridge(last, message)):
            self._block = [message]
            return [bridge, message]
        self._block.append(message)
        if (duration := message.stamp - self._block[0].stamp) >= BLOCK_TIME:
            block, self._block = self._block, [message]
            if fault := self._check.compare(block, mount):
                return self._change_to_poses(fault)
            if (lag := self._check.lag()) > LAG_TOLERANCE + 1.5 * duration / SECOND / (len(block) - 1):
                text = f"the twist of {self._topic} trails its poses by {1000 * lag:.0f} ms, so those are used"
                self._log("info", text)
                return self._change_to_poses()
        if self._source is Source.ZERO_TWIST:
            if message.angular != ZERO or message.linear != ZERO:
                self._source = Source.CHECKED_TWIST
            elif last and last.pose != message.pose:
                return self._screened_step(last, message) or [message]
        return [message]

    def _read_impossible_twist(self, last: Motion | None, message: Motion) -> list[Motion]:
        """One such message is dropped as any other. Some drivers mark each twist as not provided in this way."""
        self._impossible += 1
        if self._impossible >= BLOCKS_IN_A_ROW and last and last.pose != message.pose and pose_step(last, message):
            self._recent.append(message)
            return self._change_to_poses("is not a number, or faster than any robot")
        if not self._block:
            self._recent.append(message)
        return [message]

    def _bridge(self, last: Motion, message: Motion) -> Motion | None:
        """The way across a gap, if the poses have been in step with the twist, and have not been reset meanwhile."""
        gap = message.stamp - last.stamp
        is_usual = len(self._recent) > 2 and gap < 3 * (last.stamp - self._recent[-3].stamp)
        if is_usual or last.pose == message.pose or not self._check.are_poses_filled_in:
            return None
        fastest = max(FASTEST_UNSEEN, *(2.0 * math.hypot(*each.linear or ZERO) for each in (last, message)))
        step = pose_step(last, message)
        return step if step and math.hypot(*step.linear or ZERO) <= fastest else None

    def _screened_step(self, earlier: Motion | None, later: Motion) -> list[Motion]:
        step = earlier and pose_step(earlier, later)
        return self._jumps.screen(step) if step else []

    def _change_to_poses(self, fault: str = "") -> list[Motion]:
        """Returns the poses' steps since the twist went wrong."""
        if fault:
            cure = "correct its driver, or set motion.odometry_from to pose"
            self._tell("twist", f"the twist of {self._topic} {fault}, so its poses are used: {cure}")
        since = self._recent[-1].stamp - SECOND * sum(block.duration for block in self._check.blocks) - 2 * BLOCK_TIME
        messages = [message for message in self._recent if message.stamp >= since]
        self._source, self._jumps = Source.POSES, Jumps(self._topic, self._tell)
        self._recent = deque(messages[-1:], maxlen=1)
        return [step for pair in pairwise(messages) for step in self._screened_step(*pair)]
