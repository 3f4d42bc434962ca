"""The ppf_slam node: a thin shell that joins topics, services and timers to the pipeline."""

import gc
import time
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from ppf_slam_ros.config import NODE_NAME
from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.outputs.topics import Outputs
from ppf_slam_ros.ros import diagnostics
from ppf_slam_ros.ros.parameters import declare_parameters, follow_changes
from ppf_slam_ros.ros.publishers import Publishers
from ppf_slam_ros.ros.runtime import clock_reader, ros_context, spin_until
from ppf_slam_ros.ros.saving import Saver
from ppf_slam_ros.ros.subscriptions import Subscriptions
from ppf_slam_ros.ros.tf import frame_tree
from ppf_slam_ros.slam.refinement.background import POLL_PERIOD, BackgroundRefiner
from ppf_slam_ros.slam.results import Estimate, Sightings

REFINING_TIME = 4.0  # s that a save waits for the refiner; launch allows five before it sends SIGTERM


class SlamNode(Node):
    def __init__(self) -> None:
        super().__init__(NODE_NAME)
        config = declare_parameters(self)
        self._pipeline = Pipeline(config, self._log, frame_tree())
        self._saver = Saver(self._pipeline)
        self._refiner: BackgroundRefiner | None = None
        self._waiting: list[tuple[Callable[[], bool], float, Future]] = []  # saves, each with its deadline
        publishers = Publishers(self, config["publish_tf"] or config["publish_odom_tf"])
        self._outputs = Outputs(self._pipeline, publishers, config["transform_tolerance"])
        self._pipeline.on_pose, self._pipeline.on_sightings = self._on_pose, self._on_sightings
        follow_changes(self, self._pipeline.retune)
        self.create_service(Trigger, "~/save_map", self._on_save_map, callback_group=MutuallyExclusiveCallbackGroup())
        self.create_service(Trigger, "~/reset", self._on_reset)
        self._now = clock_reader(self)
        self._inputs = Subscriptions(self, self._pipeline, self._now)
        if self._pipeline.estimator.recorder:
            self._refiner = BackgroundRefiner(self._pipeline.estimator, self._warn)
        self._diagnostics = diagnostics.Diagnostics(
            self, self._pipeline, self._inputs.topics, self._outputs.tf_problem, self._refiner
        )

        steady = Clock(clock_type=ClockType.STEADY_TIME)  # these must run while simulated time stands still
        self.create_timer(POLL_PERIOD, self._look_around, clock=steady)
        self.create_timer(diagnostics.PERIOD, self._diagnostics.update, clock=steady)
        self.create_timer(1.0 / config["output.marker_rate"], self._outputs.draw, clock=steady)
        if config["map.save_period"] and (config["map.save"] or config["calibration.file"]):
            self.create_timer(config["map.save_period"], self._saver.save_in_background, clock=steady)
        self._log("info", f"ready, with {self._pipeline.estimator.landmark_count} landmarks in the map")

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

    def _look_around(self) -> None:
        self._inputs.follow_types()
        if self._refiner:
            self._refiner.poll()
        for waiting in [item for item in self._waiting if item[0]() or time.monotonic() >= item[1]]:
            self._waiting.remove(waiting)
            waiting[2].set_result(waiting[0]())

    def _save(self, is_refined: bool) -> str:
        return self._saver.save_map() + ("" if is_refined else ", as last refined: the refiner did not answer in time")

    def save_if_changed(self) -> None:
        """For when no more data will be used, so that the wait holds nothing up."""
        has_news = self._saver.has_new_map
        is_refined = self._refiner.finish(REFINING_TIME) if has_news and self._refiner else True
        self._saver.save_calibration()
        if has_news:
            self._log("info", self._save(is_refined))

    def close(self) -> None:
        if self._refiner:
            self._refiner.close()
        self.destroy_node()

    async def _on_save_map(self, request: Any, response: Any) -> Any:
        """A coroutine, so that poses go on while the refiner works."""
        try:
            self._saver.check_can_save()
            is_refined = True
            if self._refiner and self._saver.has_new_map:
                answered = Future(executor=self.executor)
                self._waiting.append((self._refiner.ask(wait=False), time.monotonic() + REFINING_TIME, answered))
                is_refined = await answered
            self._saver.save_calibration()
            response.success, response.message = True, self._save(is_refined)
        except SlamError as error:
            response.success, response.message = False, str(error)
        return response

    def _on_reset(self, request: Any, response: Any) -> Any:
        try:
            self.save_if_changed()
        except SlamError as error:
            response.success, response.message = False, f"not reset, since the map would be lost: {error}"
            return response
        self._saver.start_afresh()
        self._pipeline.reset()
        self._outputs.reset()
        if self._refiner:
            self._refiner.follow(self._pipeline.estimator)
        response.success, response.message = True, f"reset to {self._pipeline.estimator.landmark_count} landmarks"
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
            try:
                node.save_if_changed()
            finally:
                node.close()
