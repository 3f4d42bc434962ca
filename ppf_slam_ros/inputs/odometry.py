"""A nav_msgs/Odometry says the same thing twice. Its twist is used until its own poses show that to be wrong."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from operator import mul
from typing import NamedTuple

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.jumps import Jumps, jump_text
from ppf_slam_ros.inputs.motion import Motion, between, checked_pose, is_possible
from ppf_slam_ros.observer.algebra import ZERO, Vec, add, cross
from ppf_slam_ros.pose import IDENTITY, Pose

BLOCK = SECOND * 19 // 100  # twist and poses are compared over stretches of this length
IN_A_ROW = 3  # blocks; a jump spoils only one
MOST_KEPT = 1_000
SHARE = 0.35  # by which the two must differ
LEAST = (0.06, 0.04)  # rad/s, m/s
LEAST_JUMP = 0.1  # rad or m


class Block(NamedTuple):
    """Mean rates, angular then linear."""

    duration: float
    poses: tuple[Vec, Vec]
    twist: tuple[Vec, Vec]
    unturned: Vec  # the twist's velocity, if that was meant on the odometry frame's axes
    differs: tuple[bool, bool]


class OdometryReader:
    def __init__(self, config: Config, topic: str, tell: Callable[[str, str], None]) -> None:
        self._topic, self._tell, self._timeout = topic, tell, config["motion.timeout"] * SECOND
        self._uses_poses = config["motion.odometry_from"] == "pose"
        self._decides = config["motion.odometry_from"] == "auto"
        self._is_blank = self._decides  # the twist has been zero in every message
        self._pose_changes = [False, False]  # in orientation, and in position
        self._twist_alone = [0.0, 0.0]  # rad and m that the twist has gone while that part of the pose never changed
        self._unusable = 0  # twists in a row that are not possible
        self.restart_clock()

    def restart_clock(self) -> None:
        self._jumps = Jumps(self._topic, self._tell)
        self._recent: deque[Motion] = deque(maxlen=MOST_KEPT)
        self._block: list[Motion] = []
        self._blocks: deque[Block] = deque(maxlen=IN_A_ROW)

    def read(self, message: Motion, mount: Pose) -> list[Motion]:
        """What to use. Motion that began at an earlier message's stamp takes that one's place."""
        if not (self._decides or self._uses_poses):
            return [message]
        last = self._recent[-1] if self._recent else None
        if last and message.stamp <= last.stamp:  # repeated or out of order: the next pose covers it
            return [] if self._uses_poses else [message]
        if self._uses_poses:
            checked_pose(message.pose)
            self._recent.append(message)
            return self._step(last, message)
        if not is_possible(message.angular, message.linear or ZERO):
            return self._without_twist(last, message)
        self._recent.append(message)
        self._unusable = 0
        self._block.append(message)
        if message.stamp - self._block[0].stamp >= BLOCK:
            block, self._block = self._block, [message]
            if fault := self._compare(block, mount):
                return self._switch(fault)
        if self._is_blank:
            self._is_blank = message.angular == ZERO and message.linear == ZERO
            if self._is_blank and last and last.pose != message.pose:
                return self._step(last, message) or [message]
        return [message]

    def _without_twist(self, last: Motion | None, message: Motion) -> list[Motion]:
        """One such message is dropped as any other. Some drivers mark each twist as not provided in this way."""
        self._unusable += 1
        if self._unusable >= IN_A_ROW and last and last.pose != message.pose and self._between(last, message):
            self._recent.append(message)
            return self._switch("is not a number, or faster than any robot")
        if not self._block:
            self._recent.append(message)
        return [message]

    def _step(self, earlier: Motion | None, later: Motion) -> list[Motion]:
        step = earlier and self._between(earlier, later)
        return self._jumps.screen(step) if step else []

    def _between(self, earlier: Motion, later: Motion) -> Motion | None:
        if later.stamp - earlier.stamp > self._timeout + BLOCK * (not self._uses_poses):
            return None
        try:
            first, second = checked_pose(earlier.pose), checked_pose(later.pose)
        except BadMessage:
            return None
        return between((earlier.stamp, first), (later.stamp, second), later.frame)

    def _switch(self, fault: str) -> list[Motion]:
        self._tell(
            "twist",
            f"the twist of {self._topic} {fault}, so its poses are used: "
            "correct its driver, or set motion.odometry_from to pose",
        )
        since = self._recent[-1].stamp - SECOND * sum(block.duration for block in self._blocks) - 2 * BLOCK
        messages = [message for message in self._recent if message.stamp >= since]
        self._uses_poses, self._jumps = True, Jumps(self._topic, self._tell)
        self._recent = deque(messages[-1:], maxlen=1)
        return [step for pair in zip(messages, messages[1:], strict=False) for step in self._step(*pair)]

    def _compare(self, messages: list[Motion], mount: Pose) -> str:
        """How the twist is wrong, if that is now sure."""
        first, last, blocks = messages[0], messages[-1], self._blocks
        if first.pose == last.pose:  # poses that stand are no witness against a twist
            self._note_standing(last, last.stamp - first.stamp)
            return ""
        # Each counts for as long as it holds, since a log may have a gap with one sample before it.
        shares = [
            (b.stamp - a.stamp) / (last.stamp - first.stamp) for a, b in zip(messages, messages[1:], strict=False)
        ]
        twist = _mean([m.angular for m in messages], shares), _mean([m.linear or ZERO for m in messages], shares)
        duration = last.stamp - first.stamp
        for k, part in enumerate((slice(3, 7), slice(0, 3))):
            self._pose_changes[k] = self._pose_changes[k] or first.pose[part] != last.pose[part]
            if not self._pose_changes[k] and math.isfinite(rate := math.hypot(*twist[k])):
                self._twist_alone[k] += rate * duration / SECOND
        step = self._between(first, last)
        # Nor are poses of which a part is never filled in.
        if not step or any(not self._pose_changes[k] and self._twist_alone[k] > LEAST[k] for k in range(2)):
            blocks.clear()
            return ""
        poses = (step.angular, step.linear or ZERO)
        if mount != IDENTITY:  # some drivers give the base's poses beside the twist of the frame that they name
            turn = mount.rotate(twist[0])
            on_base = turn, add(mount.rotate(twist[1]), cross(mount.position, turn))
            twist = min(twist, on_base, key=lambda rates: sum(map(math.dist, rates, poses)))
        before = blocks[-1].poses if blocks else poses
        differs = [_differs(twist[k], poses[k], before[k], LEAST[k]) for k in range(2)]
        unturned = ZERO
        if math.dist(twist[1], poses[1]) > 0.5 * LEAST[1]:
            midway = checked_pose(first.pose).toward(checked_pose(last.pose), 0.5)
            unturned = midway.inverse().rotate(twist[1])
        blocks.append(Block(duration / SECOND, poses, twist, unturned, (differs[0], differs[1])))
        if len(blocks) < IN_A_ROW:
            return ""
        self._note_jump()
        return self._fault()

    def _note_standing(self, message: Motion, duration: int) -> None:
        self._blocks.clear()
        for k, rate in enumerate((message.angular, message.linear or ZERO)):
            self._twist_alone[k] += math.hypot(*rate) * duration / SECOND

    def _fault(self) -> str:
        blocks = self._blocks
        if all(b.unturned != ZERO and _gap(b.unturned, b, 1) < 0.3 * _gap(b.twist[1], b, 1) for b in blocks):
            off = _gap(blocks[-1].twist[1], blocks[-1], 1)
            return f"is on the odometry frame's axes, not the robot's, and {off:.2f} m/s off its own poses"
        for k, name, unit in ((1, "speed", "m/s"), (0, "turn rate", "rad/s")):
            if all(block.differs[k] for block in blocks):
                twist, poses = (_mean([getattr(b, kind)[k] for b in blocks]) for kind in ("twist", "poses"))
                if _differs(twist, poses, poses, LEAST[k]) and all(math.hypot(*b.poses[k]) > 0.0 for b in blocks):
                    axis = max(range(3), key=lambda i: abs(twist[i] - poses[i]))
                    return f"has a {name} of {twist[axis]:.2f} {unit} where its own poses have {poses[axis]:.2f}"
        return ""

    def _note_jump(self) -> None:
        before, during, after = self._blocks
        turn, travel = (_gap(during.twist[k], during, k) * during.duration for k in range(2))
        for k, size in enumerate((turn, travel)):
            usual = max(_gap(block.twist[k], block, k) * block.duration for block in (before, after))
            if size > max(LEAST_JUMP, 5.0 * usual, math.hypot(*during.twist[k]) * during.duration):
                self._tell("odometry_jump", jump_text(self._topic, travel, turn))


def _gap(rate: Vec, block: Block, k: int) -> float:
    return math.dist(rate, block.poses[k])


def _mean(rates: list[Vec], shares: Sequence[float] = (1.0 / IN_A_ROW,) * IN_A_ROW) -> Vec:
    x, y, z = (sum(map(mul, axis, shares)) for axis in zip(*rates, strict=True))
    return x, y, z


def _differs(twist: Vec, poses: Vec, before: Vec, least: float) -> bool:
    """Drivers smooth their twists, so one that lies between the poses' rate and their last is right."""
    if not math.dist(twist, poses) > least:
        return False
    nearest = [min(max(t, min(a, b)), max(a, b)) for t, a, b in zip(twist, poses, before, strict=True)]
    return math.dist(twist, nearest) > max(least, SHARE * max(math.hypot(*twist), math.hypot(*nearest)))
