"""The transform to publish, by REP-105: from the map to the root of the robot's tree, so no frame gets two parents."""

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.header import SECOND, frame_name, stamp_of, xyz, xyzw
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.results import Estimate

# Odometry on tf may be heard a little after the first twist. Until then the base must not be given a parent.
LISTEN_FIRST = SECOND


class MapTransform:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._map, self._base = pipeline.config["map_frame"], pipeline.config["base_frame"]
        self._first: int | None = None
        self._sent: tuple[str, int] | None = None

    def update(self, stamp: int, estimate: Estimate) -> tuple[str, int, Pose] | None:
        """After each pose: the child frame, the stamp and its pose in the map; None if there is nothing new."""
        self._first = stamp if self._first is None else self._first
        try:
            found = self._base_in_root(stamp)
            if found is None or found[:2] == self._sent:
                return None
            child, at, base_in_child = found
            then = estimate if at == stamp else self._pipeline.engine.estimate(at / SECOND)
        except BadMessage as error:
            self._pipeline.notices.warn("stale odometry", "tf", f"cannot publish tf from the odometry's pose: {error}")
            return None
        if then is None:
            return None
        self._sent = (child, at)
        self._pipeline.tf.own_links.add((self._map, child))
        base_in_map = Pose(tuple(then.position.tolist()), tuple(then.orientation.tolist()))
        return child, at, base_in_map @ base_in_child.inverse()

    def _base_in_root(self, stamp: int) -> tuple[str, int, Pose] | None:
        frames, odometry = self._pipeline.frames, self._pipeline.odometry
        line = frames.ancestors(self._base)
        if self._map in line:
            text = f"something else publishes '{self._map}' above '{self._base}' on tf, so this node does not"
            self._pipeline.notices.warn("tf taken", "tf", text)
            return None
        root, newest = line[-1], frames.newest(line[-1], self._base)
        if newest is None and odometry is not None:
            # The odometry names its frame, though tf has not shown it yet.
            parent, child = frame_name(odometry.header.frame_id), frame_name(odometry.child_frame_id) or self._base
            at = stamp_of(odometry.header) or stamp
            base_in_child = frames.lookup(child, self._base, at)
            if parent not in ("", self._map, *line) and frames.ancestors(parent) == [parent] and base_in_child:
                pose = odometry.pose.pose
                orientation = xyzw(pose.orientation) if any(xyzw(pose.orientation)) else Pose().orientation
                return (
                    (parent, at, Pose.checked(xyz(pose.position), orientation) @ base_in_child) if at <= stamp else None
                )
        if newest is None and abs(stamp - (self._first or 0)) < LISTEN_FIRST:
            return None
        at = stamp if newest is None else min(stamp, newest)
        base_in_root = frames.lookup(root, self._base, at)
        return (root, at, base_in_root) if base_in_root else None
