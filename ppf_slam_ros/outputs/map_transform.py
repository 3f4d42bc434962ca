"""The transform to publish, by REP-105: from the map to the root of the robot's tree, so no frame gets two parents."""

from typing import Any

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.header import SECOND, frame_name, stamp_of
from ppf_slam_ros.inputs.motion import odometry_pose
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.results import Estimate

# Odometry on tf may be heard a little after the first twist. Until then the base must not be given a parent.
LISTEN_FIRST = SECOND
RENEWAL_SHARE = 0.25  # of the tolerance, which leaves the rest for delays


class MapTransform:
    def __init__(self, pipeline: Pipeline, ahead: float = 0.0) -> None:
        """map → odom is dated `ahead` seconds after the newest pose, so that no lookup has to wait for the next."""
        self._pipeline, self._ahead = pipeline, round(ahead * SECOND)
        self._map, self._base = pipeline.config["map_frame"], pipeline.config["base_frame"]
        self._first: int | None = None
        self._sent: tuple[str, int] | None = None
        self._sent_at = 0
        self._basis: tuple[Any, str, int | None] | None = None  # the odometry message, frame and tf stamp last used
        self.problem = ""

    @property
    def has_sent(self) -> bool:
        return self._sent is not None

    def update(self, stamp: int, estimate: Estimate) -> tuple[str, int, Pose] | None:
        """After each pose: the child frame, the stamp and its pose in the map; None if there is nothing new."""
        if self._is_up_to_date(stamp):
            return None
        self._first, self._basis = stamp if self._first is None else self._first, None
        line, named = self._pipeline.tf.below_map(self._base), self._named_by_odometry()
        if self._is_taken([*line, *self._pipeline.tf.below_map(named)]):
            return None
        try:
            found = self._base_in_root(stamp, line, named)
            if found is None:
                return None
            child, at, base_in_child = found
            ahead = self._ahead if self._is_odometry_frame(child, line, named) else 0
            if ahead and (newest := self._pipeline.frames.newest(child, self._base)) in (None, at):
                self._basis = (self._pipeline.odometry, child, newest)
            if (child, at) == self._sent and not (ahead and self._needs_renewal(stamp)):
                return None
            then = estimate if at == stamp else self._pipeline.estimator.estimate(at / SECOND)
        except BadMessage as error:
            self._pipeline.notices.warn("stale odometry", "tf", f"cannot publish tf from the odometry's pose: {error}")
            return None
        if then is None:
            return None
        self._sent, self._sent_at = (child, at), stamp
        base_in_map = Pose(tuple(then.position.tolist()), tuple(then.orientation.tolist()))
        return child, stamp + ahead if ahead else at, base_in_map @ base_in_child.inverse()

    def _needs_renewal(self, stamp: int) -> bool:
        """Odometry may be slower than the tolerance. Its last correction is then renewed long before it runs out."""
        return not 0 <= stamp - self._sent_at <= RENEWAL_SHARE * self._ahead

    def _is_up_to_date(self, stamp: int) -> bool:
        """A quick test for the poses of a fast gyro, most of which come with no new odometry."""
        if self._basis is None or self._needs_renewal(stamp):
            return False
        odometry, child, newest = self._basis
        return self._pipeline.odometry is odometry and self._pipeline.frames.newest(child, self._base) == newest

    def _named_by_odometry(self) -> str:
        odometry = self._pipeline.odometry
        return "" if odometry is None else frame_name(odometry.header.frame_id)

    def _is_odometry_frame(self, root: str, line: list[str], named: str) -> bool:
        """Only these stand nearly still in the map. A frame on the robot, dated ahead, would lag behind it."""
        if root not in line:
            return True
        moves = self._pipeline.frames.newest(root, self._base) is not None
        return moves and (named in line[1:] or self._pipeline.config["odom_frame"] in line[1:])

    def _is_taken(self, frames: list[str]) -> bool:
        """Whether another localiser is at work. Two would make the robot jump between their answers."""
        notices = self._pipeline.notices
        if self._map == self._base or any(self._pipeline.tf.is_published(self._map, frame) for frame in frames):
            self.problem = (
                f"something else publishes '{self._map}' above '{self._base}' on tf, "
                "so this node does not until that stops"
            )
            notices.warn("tf taken", "tf", self.problem)
        elif self.problem:
            self.problem = ""
            notices.warn("tf free", "tf", f"nothing else publishes '{self._map}' on tf now, so this node does", "info")
        return bool(self.problem)

    def _base_in_root(self, stamp: int, line: list[str], named: str) -> tuple[str, int, Pose] | None:
        frames, odometry = self._pipeline.frames, self._pipeline.odometry
        root, newest = line[-1], frames.newest(line[-1], self._base)
        if newest is None and named not in ("", self._map, *line) and self._pipeline.tf.below_map(named) == [named]:
            # The odometry names its frame, though tf has not shown it yet.
            at = stamp_of(odometry.header) or stamp
            if base_in_child := frames.lookup(frame_name(odometry.child_frame_id) or self._base, self._base, at):
                return (named, at, odometry_pose(odometry) @ base_in_child) if at <= stamp else None
        if newest is None and abs(stamp - (self._first or 0)) < LISTEN_FIRST:
            return None
        at = stamp if newest is None else min(stamp, newest)
        base_in_root = frames.lookup(root, self._base, at)
        return (root, at, base_in_root) if base_in_root else None
