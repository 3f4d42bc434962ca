"""The ppf_slam node: a thin shell that joins topics, services and timers to the pipeline."""

import gc
from pathlib import Path
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from std_srvs.srv import Trigger

from ppf_slam_ros.config import NODE_NAME
from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.maps.keeper import MapKeeper
from ppf_slam_ros.outputs.topics import Outputs
from ppf_slam_ros.ros import diagnostics
from ppf_slam_ros.ros.parameters import declare_parameters, follow_changes
from ppf_slam_ros.ros.publishers import Publishers
from ppf_slam_ros.ros.runtime import clock_reader, ros_context, spin_until
from ppf_slam_ros.ros.subscriptions import Subscriptions
from ppf_slam_ros.ros.tf import frame_tree
from ppf_slam_ros.slam.results import Estimate, Sightings

TYPE_CHECK_PERIOD = 0.25  # s


class SlamNode(Node):
    def __init__(self) -> None:
        super().__init__(NODE_NAME)
        config = declare_parameters(self)
        self._pipeline = Pipeline(config, self._log, frame_tree())
        self._keeper = MapKeeper(Path(config["map.save"]).expanduser(), self._warn) if config["map.save"] else None
        self._saved_at = 0  # the count of sightings at the last automatic save
        publishers = Publishers(self, config["publish_tf"] or config["publish_odom_tf"])
        self._outputs = Outputs(self._pipeline, publishers, config["transform_tolerance"])
        self._pipeline.on_pose, self._pipeline.on_sightings = self._on_pose, self._on_sightings
        follow_changes(self, self._pipeline.retune)
        self.create_service(Trigger, "~/save_map", self._on_save_map)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self._now = clock_reader(self)
        inputs = Subscriptions(self, self._pipeline, self._now)
        self._diagnostics = diagnostics.Diagnostics(self, self._pipeline, inputs.topics, self._outputs.tf_problem)

        steady = Clock(clock_type=ClockType.STEADY_TIME)  # these must run while simulated time stands still
        self.create_timer(TYPE_CHECK_PERIOD, inputs.follow_types, clock=steady)
        self.create_timer(diagnostics.PERIOD, self._diagnostics.update, clock=steady)
        self.create_timer(1.0 / config["output.marker_rate"], self._outputs.draw, clock=steady)
        if self._keeper and config["map.save_period"]:
            self.create_timer(config["map.save_period"], self._save_in_background, clock=steady)
        self._log("info", f"ready, with {self._pipeline.engine.landmark_count} landmarks in the map")

    def _log(self, level: str, line: str) -> None:
        if level == "info":
            self.get_logger().info(line)
        else:
            self._warn(line)

    def _warn(self, line: str) -> None:
        self.get_logger().warning(line)

    def _on_pose(self, stamp: int, estimate: Estimate) -> None:
        self._outputs.pose(stamp, estimate)
        self._diagnostics.note_latency("pose", self._now() - stamp)

    def _on_sightings(self, stamp: int, sightings: Sightings) -> None:
        self._outputs.sightings(stamp, sightings)
        self._diagnostics.note_latency("detection", (self._pipeline.clock.now or 0) - stamp)

    def _has_news(self) -> bool:
        """Automatic saves skip a map that cannot have changed."""
        used = self._pipeline.sightings - self._pipeline.notices.refused.total()
        return used > 0 and not self._pipeline.config["map.localize"] and self._pipeline.engine.landmark_count > 0

    def _save_in_background(self) -> None:
        if self._keeper and self._has_news() and self._pipeline.sightings != self._saved_at:
            self._saved_at = self._pipeline.sightings
            self._keeper.save_in_background(self._pipeline.engine.to_map())

    def _save(self) -> str:
        if self._keeper is None:
            raise SlamError("there is no file to save to: set the parameter map.save")
        content = self._pipeline.engine.to_map()
        self._keeper.save(content)
        return f"saved {len(content.ids)} landmarks to {self._keeper.path.absolute()}"

    def save_if_changed(self) -> None:
        if self._keeper and self._has_news():
            self._log("info", self._save())

    def _on_save_map(self, request: Any, response: Any) -> Any:
        try:
            response.success, response.message = True, self._save()
        except SlamError as error:
            response.success, response.message = False, str(error)
        return response

    def _on_reset(self, request: Any, response: Any) -> Any:
        try:
            self.save_if_changed()
        except SlamError as error:
            response.success, response.message = False, f"not reset, since the map would be lost: {error}"
            return response
        if self._keeper:
            self._keeper.start_afresh()
        self._pipeline.reset()
        self._outputs.reset()
        response.success, response.message = True, f"reset to {self._pipeline.engine.landmark_count} landmarks"
        self._log("info", response.message)
        return response


def main(stop: Stop) -> None:
    with ros_context():
        node = SlamNode()
        gc.freeze()  # a full collection over all that Numba has imported would stall the pose
        stop.started = True
        try:
            spin_until(node, lambda: stop.requested)
        finally:
            node.save_if_changed()
            node.destroy_node()
