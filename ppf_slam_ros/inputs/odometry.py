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
from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.limits import LONGEST_BRIDGE
from ppf_slam_ros.observer.algebra import ZERO, Vec, add, cross, dot, scale, sub
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.estimator import LONGEST_HOLD

BLOCK = SECOND * 19 // 100  # twist and poses are compared over stretches of this length
IN_A_ROW = 3  # blocks; a jump spoils only one
MOST_KEPT = 1_000
SHARE = 0.35  # by which the two must differ
LEAST = (0.06, 0.04)  # rad/s, m/s
LEAST_JUMP = 0.1  # rad or m
FASTEST_UNSEEN = 1.0  # m/s that a robot which was slow at both ends of a gap may have driven in it
MOST_LAG, LAG_EVIDENCE = (
    0.03,
    0.8,
)  # s beyond one period and a half; and the Σ change², in (rad/s²)² or (m/s²)², to tell


class Block(NamedTuple):
    """Mean rates, angular then linear."""

    duration: float
    poses: tuple[Vec, Vec]
    twist: tuple[Vec, Vec]
    unturned: Vec  # the twist's velocity, if that was meant on the odometry frame's axes
    differs: tuple[bool, bool]


class OdometryReader:
    def __init__(self, config: Config, topic: str, tell: Callable[[str, str], None], log: Log) -> None:
        self._topic, self._tell, self._log = topic, tell, log
        self._lag_fit = [0.0, 0.0]  # Σ (poses − twist) · change, and Σ change², of the poses' rates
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
        if last and message.stamp - last.stamp > LONGEST_HOLD * SECOND and (bridge := self._bridge(last, message)):
            self._block = [message]
            return [bridge, message]
        self._block.append(message)
        if message.stamp - self._block[0].stamp >= BLOCK:
            block, self._block = self._block, [message]
            if fault := self._compare(block, mount):
                return self._switch(fault)
            if (lag := self._lag()) > MOST_LAG + 1.5 * (message.stamp - block[0].stamp) / SECOND / (len(block) - 1):
                self._log(
                    "info", f"the twist of {self._topic} trails its poses by {1000 * lag:.0f} ms, so those are used"
                )
                return self._switch("")
        if self._is_blank:
            self._is_blank = message.angular == ZERO and message.linear == ZERO
            if self._is_blank and last and last.pose != message.pose:
                return self._step(last, message) or [message]
        return [message]

    def _bridge(self, last: Motion, message: Motion) -> Motion | None:
        """The way across a gap, if the poses have been in step with the twist, and have not been reset meanwhile."""
        step = (
            self._between(last, message)
            if all(self._pose_changes[1:]) and not self._twist_alone[0] > LEAST[0]
            else None
        )
        fastest = max(FASTEST_UNSEEN, *(2.0 * math.hypot(*each.linear or ZERO) for each in (last, message)))
        is_usual = len(self._recent) > 2 and message.stamp - last.stamp < 3 * (last.stamp - self._recent[-3].stamp)
        return (
            step
            if step and not is_usual and last.pose != message.pose and math.hypot(*step.linear or ZERO) <= fastest
            else None
        )

    def _lag(self) -> float:
        """Zero until it is known, and during a turn: what the twist has yet to report is lost in a switch."""
        is_turning = not self._blocks or any(math.hypot(*block.poses[0]) > LEAST[0] for block in self._blocks)
        return self._lag_fit[0] / self._lag_fit[1] if self._lag_fit[1] >= LAG_EVIDENCE and not is_turning else 0.0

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
        if later.stamp - earlier.stamp > LONGEST_BRIDGE * SECOND:
            return None
        try:
            first, second = checked_pose(earlier.pose), checked_pose(later.pose)
        except BadMessage:
            return None
        return between((earlier.stamp, first), (later.stamp, second), later.frame)

    def _switch(self, fault: str) -> list[Motion]:
        if fault:
            cure = "correct its driver, or set motion.odometry_from to pose"
            self._tell("twist", f"the twist of {self._topic} {fault}, so its poses are used: {cure}")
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
        if not self._note_jump():
            self._note_lag()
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

    def _note_jump(self) -> bool:
        """True if any of the blocks may hold one."""
        gaps = [[_gap(block.twist[k], block, k) * block.duration for block in self._blocks] for k in range(2)]
        for k, (before, during, after) in enumerate(gaps):
            if during > max(
                LEAST_JUMP, 5.0 * max(before, after), math.hypot(*self._blocks[1].twist[k]) * self._blocks[1].duration
            ):
                self._tell("odometry_jump", jump_text(self._topic, gaps[1][1], gaps[0][1]))
        return max(map(max, gaps)) > LEAST_JUMP

    def _note_lag(self) -> None:
        before, during, after = self._blocks
        for k in range(2):
            change = scale(0.5 / during.duration, sub(after.poses[k], before.poses[k]))
            self._lag_fit[0] += dot(sub(during.poses[k], during.twist[k]), change)
            self._lag_fit[1] += dot(change, change)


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
