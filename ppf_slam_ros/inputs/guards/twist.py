"""Compares an odometry's twist with its own poses, block by block: is it wrong, late, or did the poses jump?

Every pair here is indexed by TURN and TRAVEL.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise
from operator import mul
from typing import NamedTuple

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.guards.jumps import jump_text
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.motion import Motion, between, checked_pose
from ppf_slam_ros.limits import LONGEST_BRIDGE
from ppf_slam_ros.observer.algebra import ZERO, Vec, add, cross, dot, scale, sub
from ppf_slam_ros.pose import IDENTITY, Pose

TURN, TRAVEL = PARTS = range(2)

BLOCK_TIME = SECOND * 19 // 100  # just under two periods of 10 Hz odometry
BLOCKS_IN_A_ROW = 3  # must show a fault, since a jump spoils only one
# A twist is wrong if it is off by more than both of these, which are beyond encoder steps and any calibration.
TWIST_TOLERANCES, TWIST_TOLERANCE_SHARE = (0.06, 0.04), 0.35  # rad/s and m/s; and a share of the rate
REPORTED_JUMP = 0.1  # rad or m; the twist is in use, so a smaller jump of the poses harms nothing
LAG_EVIDENCE = 0.8  # Σ acceleration², in (rad/s²)² or (m/s²)²: about one start or stop


class Block(NamedTuple):
    """Mean rates."""

    duration: float
    poses: tuple[Vec, Vec]
    twist: tuple[Vec, Vec]
    unturned: Vec  # the twist's velocity, if that was meant on the odometry frame's axes
    differs: list[bool]

    def residual(self, part: int) -> float:
        return math.dist(self.twist[part], self.poses[part])


def pose_step(earlier: Motion, later: Motion) -> Motion | None:
    """The twist between two messages' poses, if both are valid and not too far apart in time."""
    if later.stamp - earlier.stamp > LONGEST_BRIDGE * SECOND:
        return None
    try:
        first, second = checked_pose(earlier.pose), checked_pose(later.pose)
    except BadMessage:
        return None
    return between((earlier.stamp, first), (later.stamp, second), later.frame)


class TwistCheck:
    def __init__(self, topic: str, tell: Callable[[str, str], None]) -> None:
        self._topic, self._tell = topic, tell
        self.blocks: deque[Block] = deque(maxlen=BLOCKS_IN_A_ROW)
        self._pose_has_changed = [False, False]
        self._twist_alone = [0.0, 0.0]  # rad and m that the twist has gone while that part of the pose stood still
        self._lag_moment = self._lag_evidence = 0.0  # Σ (poses − twist) · acceleration, and Σ acceleration²

    @property
    def are_poses_filled_in(self) -> bool:
        return self._pose_has_changed[TRAVEL] and not self._twist_alone[TURN] > TWIST_TOLERANCES[TURN]

    def lag(self) -> float:
        """In seconds. Zero until it is known, and in a turn: what the twist has yet to report is lost in a change."""
        turns = (math.hypot(*block.poses[TURN]) > TWIST_TOLERANCES[TURN] for block in self.blocks)
        is_known = self._lag_evidence >= LAG_EVIDENCE and self.blocks and not any(turns)
        return self._lag_moment / self._lag_evidence if is_known else 0.0

    def compare(self, messages: list[Motion], mount: Pose) -> str:
        """Take in one block's messages. Returns how the twist is wrong, once all the blocks show it."""
        block = self._block(messages, mount)
        if block is None:
            self.blocks.clear()
            return ""
        self.blocks.append(block)
        if len(self.blocks) < BLOCKS_IN_A_ROW:
            return ""
        if not self._note_jump():
            self._note_lag()
        return self._fault()

    def _block(self, messages: list[Motion], mount: Pose) -> Block | None:
        """None if the poses say nothing about the twist: they stand still, or a part of them is never filled in."""
        first, last = messages[0], messages[-1]
        duration = last.stamp - first.stamp
        if first.pose == last.pose:
            for part, rate in enumerate((last.angular, last.linear or ZERO)):
                self._twist_alone[part] += math.hypot(*rate) * duration / SECOND
            return None
        # Each counts for as long as it holds, since a log may have a gap with one sample before it.
        shares = [(later.stamp - earlier.stamp) / duration for earlier, later in pairwise(messages)]
        twist = _mean([m.angular for m in messages], shares), _mean([m.linear or ZERO for m in messages], shares)
        for part, numbers in enumerate((slice(3, 7), slice(0, 3))):
            self._pose_has_changed[part] |= first.pose[numbers] != last.pose[numbers]
            if not self._pose_has_changed[part] and math.isfinite(speed := math.hypot(*twist[part])):
                self._twist_alone[part] += speed * duration / SECOND
        step = pose_step(first, last)
        if not step or any(not self._pose_has_changed[k] and self._twist_alone[k] > TWIST_TOLERANCES[k] for k in PARTS):
            return None
        poses = (step.angular, step.linear or ZERO)
        if mount != IDENTITY:  # some drivers give the base's poses beside the twist of the frame that they name
            turn = mount.rotate(twist[TURN])
            on_base = turn, add(mount.rotate(twist[TRAVEL]), cross(mount.position, turn))
            twist = min(twist, on_base, key=lambda rates: sum(map(math.dist, rates, poses)))
        before = self.blocks[-1].poses if self.blocks else poses
        differs = list(map(_differs, twist, poses, before, TWIST_TOLERANCES))
        unturned = ZERO
        if math.dist(twist[TRAVEL], poses[TRAVEL]) > 0.5 * TWIST_TOLERANCES[TRAVEL]:
            midway = checked_pose(first.pose).toward(checked_pose(last.pose), 0.5)
            unturned = midway.inverse().rotate(twist[TRAVEL])
        return Block(duration / SECOND, poses, twist, unturned, differs)

    def _fault(self) -> str:
        blocks = self.blocks
        if all(
            b.unturned != ZERO and math.dist(b.unturned, b.poses[TRAVEL]) < 0.3 * b.residual(TRAVEL) for b in blocks
        ):
            off = blocks[-1].residual(TRAVEL)
            return f"is on the odometry frame's axes, not the robot's, and {off:.2f} m/s off its own poses"
        for part, name, unit in ((TRAVEL, "speed", "m/s"), (TURN, "turn rate", "rad/s")):
            if all(block.differs[part] and math.hypot(*block.poses[part]) > 0.0 for block in blocks):
                twist, poses = _mean([b.twist[part] for b in blocks]), _mean([b.poses[part] for b in blocks])
                if _differs(twist, poses, poses, TWIST_TOLERANCES[part]):
                    axis = max(range(3), key=lambda i: abs(twist[i] - poses[i]))
                    return f"has a {name} of {twist[axis]:.2f} {unit} where its own poses have {poses[axis]:.2f}"
        return ""

    def _note_jump(self) -> bool:
        """Report a jump in the middle block. True if any of the blocks may hold one."""
        gaps = [[block.residual(part) * block.duration for block in self.blocks] for part in PARTS]
        middle = self.blocks[1]
        for (before, during, after), rate in zip(gaps, middle.twist, strict=True):
            if during > max(REPORTED_JUMP, 5.0 * max(before, after), math.hypot(*rate) * middle.duration):
                self._tell("odometry_jump", jump_text(self._topic, gaps[TRAVEL][1], gaps[TURN][1]))
        return max(map(max, gaps)) > REPORTED_JUMP

    def _note_lag(self) -> None:
        """A late twist falls short by its lag times the acceleration. This sums the least-squares fit of that."""
        before, during, after = self.blocks
        for part in PARTS:
            acceleration = scale(0.5 / during.duration, sub(after.poses[part], before.poses[part]))
            self._lag_moment += dot(sub(during.poses[part], during.twist[part]), acceleration)
            self._lag_evidence += dot(acceleration, acceleration)


def _mean(rates: list[Vec], shares: Sequence[float] = (1.0 / BLOCKS_IN_A_ROW,) * BLOCKS_IN_A_ROW) -> Vec:
    x, y, z = (sum(map(mul, axis, shares)) for axis in zip(*rates, strict=True))
    return x, y, z


def _differs(twist: Vec, poses: Vec, before: Vec, tolerance: float) -> bool:
    """Drivers smooth their twists, so one that lies between the poses' rate and their last is right."""
    if not math.dist(twist, poses) > tolerance:
        return False
    nearest = [min(max(t, min(a, b)), max(a, b)) for t, a, b in zip(twist, poses, before, strict=True)]
    size = max(math.hypot(*twist), math.hypot(*nearest))
    return math.dist(twist, nearest) > max(tolerance, TWIST_TOLERANCE_SHARE * size)
