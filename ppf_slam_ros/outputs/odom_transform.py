"""The link from the odometry's frame to the robot, which some drivers put on their topic and not on tf."""

from typing import Any

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.header import frame_name, stamp_of
from ppf_slam_ros.inputs.motion import odometry_pose
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.pose import Pose

NO_TRANSFORM = "tf has no transform"  # in a problem's line when a link is missing


class OdomTransform:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._map, self._base = pipeline.config["map_frame"], pipeline.config["base_frame"]
        self._sent: int | None = None
        self.problem = ""

    def update(self, odometry: Any) -> tuple[int, str, str, Pose] | None:
        """After each odometry message: the stamp, parent, child and pose to publish, if that is this node's job."""
        pipeline, self.problem = self._pipeline, ""
        parent, line = frame_name(odometry.header.frame_id), pipeline.tf.below_map(self._base)
        if parent in ("", self._map, self._base):
            return None
        # The link goes to the top of the robot's own tree, so that no frame gets two parents.
        top = line[line.index(parent) - 1] if parent in line else line[-1]
        if pipeline.tf.is_published(parent, top):
            return None
        if pipeline.config["publish_odom_tf"]:
            return self._link(odometry, parent, top)
        if pipeline.tf.has_listened and pipeline.frames.newest(top, self._base) is None:  # else tf has other odometry
            self.problem = (
                f"{NO_TRANSFORM} from '{parent}' to '{top}', so the robot is not joined to the map: "
                "have the odometry's driver publish it, or set publish_odom_tf"
            )
            pipeline.notices.warn("tf broken", "tf", self.problem)
        return None

    def _link(self, odometry: Any, parent: str, top: str) -> tuple[int, str, str, Pose] | None:
        pipeline, frames = self._pipeline, self._pipeline.frames
        stamp = stamp_of(odometry.header) or pipeline.clock.now or 0
        child = frame_name(odometry.child_frame_id) or self._base
        if stamp == self._sent or not pipeline.clock.is_current(stamp):
            return None
        top_in_child = frames.lookup(child, top, min(stamp, frames.newest(child, top) or stamp))
        try:
            if top_in_child is None:
                raise BadMessage("no transform", f"{NO_TRANSFORM} from '{top}' to '{child}'")
            pose = odometry_pose(odometry) @ top_in_child
        except BadMessage as error:
            self.problem = f"cannot publish '{parent}' to '{top}' on tf: {error}"
            pipeline.notices.warn("tf broken", "tf", self.problem)
            return None
        self._sent = stamp
        frames.add(parent, top, stamp, pose)
        return stamp, parent, top, pose
