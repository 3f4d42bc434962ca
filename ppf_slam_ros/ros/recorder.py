"""A node that listens to ppf_slam and to the simulator, and gathers what the demo's report draws."""

from typing import Any

import numpy as np
from rclpy.node import Node

from ppf_slam_ros.inputs.header import SECOND, stamp_of, xyz
from ppf_slam_ros.observer.records import NEW
from ppf_slam_ros.offline.history import History
from ppf_slam_ros.outputs.topics import BOUNDS_POINT, TOPICS
from ppf_slam_ros.ros.runtime import message_class

DEPTH = 5_000


class Recorder(Node):
    def __init__(self) -> None:
        super().__init__("ppf_slam_recorder")
        self.history = History()
        self.truth: list[tuple[float, ...]] = []
        self.used = self.inside = 0
        self._bias = (0.0,) * 6
        for topic, callback in {"pose": self._on_pose, "bias": self._on_bias, "bounds": self._on_bounds}.items():
            self.create_subscription(message_class(TOPICS[topic]), f"ppf_slam/{topic}", callback, DEPTH)
        self.create_subscription(message_class(TOPICS["pose"]), "ground_truth", self._on_truth, DEPTH)

    def _on_pose(self, message: Any) -> None:
        self.history.add_pose(stamp_of(message.header) / SECOND, xyz(message.pose.position), self._bias)

    def _on_bias(self, message: Any) -> None:
        self._bias = (*xyz(message.twist.angular), *xyz(message.twist.linear))

    def _on_truth(self, message: Any) -> None:
        self.truth.append((stamp_of(message.header) / SECOND, *xyz(message.pose.position)))

    def _on_bounds(self, message: Any) -> None:
        for *numbers, name, status in np.frombuffer(message.data, BOUNDS_POINT).tolist():
            if status <= NEW:
                position, error, bound = numbers[:3], numbers[3:6], numbers[6:9]
                self.history.add_sighting(stamp_of(message.header) / SECOND, name, error, bound, position)
                self.used += 1
                self.inside += all(abs(e) < b for e, b in zip(error, bound, strict=True))
