"""The node's inputs. Each starts with its usual type, and changes to the one that its publisher turns out to have."""

import time
from dataclasses import dataclass
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.messages import inputs
from ppf_slam_ros.messages.budget import Budget
from ppf_slam_ros.messages.pipeline import Pipeline
from ppf_slam_ros.ros.runtime import latched, message_class

# A best-effort subscription hears best-effort and reliable publishers alike.
MOTION_QOS = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
DETECTION_QOS = QoSProfile(depth=30, reliability=ReliabilityPolicy.BEST_EFFORT)
_QOS = {"landmarks": DETECTION_QOS, "tf_static": latched(100)}


@dataclass
class _Input:
    role: str
    name: str  # before remapping
    topic: str
    type_name: str = ""
    subscription: Any = None
    received: int = 0  # at the last look


class Subscriptions:
    def __init__(self, node: Node, pipeline: Pipeline) -> None:
        self._node, self._pipeline, self._budget = node, pipeline, Budget()
        config = pipeline.config
        names = [(role, role) for role in dict.fromkeys((*inputs.motion_sources(config), "odom")) if role != "tf"]
        names += [("landmarks", name) for name in dict.fromkeys(config["sighting.topics"])]
        names += [("tf_static", "/tf_static"), ("tf", "/tf"), ("initialpose", "initialpose")]
        self._inputs = [_Input(role, name, self._resolve(name)) for role, name in names]
        self.topics: dict[str, list[str]] = {}
        for item in self._inputs:
            self.topics.setdefault(item.role, []).append(item.topic)
            self._subscribe(item, inputs.TYPES[item.role][0])

    def _resolve(self, name: str) -> str:
        try:
            return self._node.resolve_topic_name(name)
        except RuntimeError:
            raise SlamError(f"'{name}' in sighting.topics is not a valid topic name") from None

    def _subscribe(self, item: _Input, type_name: str) -> None:
        pipeline, budget, clock = self._pipeline, self._budget, self._node.get_clock()
        role, topic, kind = item.role, item.topic, message_class(type_name)

        def receive(data: bytes) -> None:
            try:
                message = deserialize_message(data, kind)
            except (RuntimeError, ValueError) as error:
                pipeline.notices.drop("unreadable", topic, f"it is no valid {type_name}: {error}")
            else:
                pipeline.receive(role, topic, type_name, message, clock.now().nanoseconds)

        def receive_if_there_is_time(data: bytes) -> None:
            began = time.monotonic()
            if budget.allows(began):
                receive(data)
                budget.spend(time.monotonic() - began)
            else:
                pipeline.received[topic] += 1
                pipeline.notices.drop("overload", topic, "detections come faster than this computer can use them")

        if item.subscription:
            self._node.destroy_subscription(item.subscription)
        callback = receive_if_there_is_time if role == "landmarks" else receive
        item.type_name = type_name
        item.subscription = self._node.create_subscription(
            kind, item.name, callback, _QOS.get(role, MOTION_QOS), raw=True
        )

    def follow_types(self) -> None:
        """Look at the publishers of the inputs that have been silent since the last call."""
        for item in self._inputs:
            before, item.received = item.received, self._pipeline.received[item.topic]
            if item.received != before or not self._node.count_publishers(item.topic):
                continue
            offered = [info.topic_type for info in self._node.get_publishers_info_by_topic(item.name)]
            if offered and item.type_name not in offered:
                self._change_type(item, next((name for name in offered if name in inputs.TYPES[item.role]), offered[0]))

    def _change_type(self, item: _Input, type_name: str) -> None:
        notices = self._pipeline.notices
        if type_name not in inputs.TYPES[item.role]:
            notices.warn("wrong type", item.topic, f"{item.topic}: {inputs.wrong_type(item.role, type_name)}")
            return
        try:
            self._subscribe(item, type_name)
        except ImportError as error:
            text = f"{item.topic} carries {type_name}, which cannot be imported ({error}); source its workspace"
            notices.warn("wrong type", item.topic, text)
        else:
            notices.log("info", f"{item.topic} carries {type_name}")
