"""What an active node has: its inputs, its outputs and its diagnostics."""

from rclpy.node import Node

from ppf_slam_ros.outputs.topics import Outputs
from ppf_slam_ros.ros.diagnostics import DIAGNOSTICS_PERIOD, Diagnostics
from ppf_slam_ros.ros.estimation import Estimation
from ppf_slam_ros.ros.publishers import Publishers
from ppf_slam_ros.ros.runtime import Entities, clock_reader, steady_timer
from ppf_slam_ros.ros.subscriptions import Subscriptions
from ppf_slam_ros.slam.results import Estimate, Sightings

GRAPH_PERIOD = 0.25  # s between looks at the ROS graph, for which a new publisher of an unusual type goes unheard


class Interfaces:
    def __init__(self, node: Node, estimation: Estimation) -> None:
        self._entities, self._now = Entities(node), clock_reader(node)
        self._pipeline = pipeline = estimation.pipeline
        config = pipeline.config
        try:
            publishers = Publishers(node, config["publish_tf"] or config["publish_odom_tf"])
            self.outputs = Outputs(pipeline, publishers, config["transform_tolerance"])
            self.inputs = Subscriptions(node, pipeline, self._now)
        except BaseException:
            self.close()
            raise
        self._diagnostics = Diagnostics(node, pipeline, self.inputs.topics, self.outputs.tf_problem, estimation.refiner)
        pipeline.on_pose, pipeline.on_sightings = self._on_pose, self._on_sightings
        steady_timer(node, GRAPH_PERIOD, self.inputs.follow_types)
        steady_timer(node, DIAGNOSTICS_PERIOD, self._check_health)
        steady_timer(node, 1.0 / config["output.marker_rate"], self.outputs.draw)

    def _on_pose(self, stamp: int, estimate: Estimate) -> None:
        self.outputs.pose(stamp, estimate)
        self._diagnostics.note_latency("pose", self._now() - stamp)

    def _on_sightings(self, stamp: int, sightings: Sightings) -> None:
        self.outputs.sightings(stamp, sightings)
        self._diagnostics.note_latency("detection", (self._pipeline.clock.now or 0) - stamp)

    def _check_health(self) -> None:
        self.outputs.scene.status = self._diagnostics.update()

    def close(self) -> None:
        self._entities.destroy()
