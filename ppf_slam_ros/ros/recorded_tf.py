"""A replayed bag's tf, less what an earlier run put in the map frame. The player can filter only whole topics."""

from collections import OrderedDict
from contextlib import suppress

from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message, serialize_message

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs.header import frame_name
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.ros.runtime import QUEUE_DEPTH, advertise, latched, message_class
from ppf_slam_ros.ros.subscriptions import MOTION_QOS, Subscriptions


class RecordedTf:
    """The node reads the bag's tf directly, to keep the order of its inputs, and passes it on for RViz and others."""

    def __init__(self, node: Node, config: Config, inputs: Subscriptions, namespace: str) -> None:
        is_ours = config["publish_tf"] and config["map_frame"] != config["odom_frame"]
        is_ours &= config["reference.source"] != "tf"
        self._map = config["map_frame"] if is_ours else ""
        self._moving, self._static = (
            advertise(node, TF, "/tf", QUEUE_DEPTH),
            advertise(node, TF, "/tf_static", latched(QUEUE_DEPTH)),
        )
        self._passed_on: OrderedDict[bytes, None] = OrderedDict()
        inputs.filter("/tf", self._unless_passed_on)
        inputs.add("tf", f"{namespace}/tf", MOTION_QOS, self._on_moving)
        # Not latched, since a bag does not always say that it was.
        inputs.add("tf_static", f"{namespace}/tf_static", QoSProfile(depth=QUEUE_DEPTH), self._on_static)

    def _on_moving(self, data: bytes) -> bytes | None:
        kept = self._without_map(data)
        if kept and self._moving.get_subscription_count() > 1:
            self._passed_on[kept] = None
            if len(self._passed_on) > 2 * MOTION_QOS.depth:
                self._passed_on.popitem(last=False)
            self._moving.publish(kept)
        return kept

    def _on_static(self, data: bytes) -> bytes | None:
        if kept := self._without_map(data):
            self._static.publish(kept)
        return kept

    def _unless_passed_on(self, data: bytes) -> bytes | None:
        return None if data in self._passed_on else data

    def _without_map(self, data: bytes) -> bytes | None:
        if self._map and f"{self._map}\0".encode() in data:
            with suppress(RuntimeError, ValueError):  # the node names a damaged message when it reads it
                message = deserialize_message(data, message_class(TF))
                message.transforms = [t for t in message.transforms if frame_name(t.header.frame_id) != self._map]
                return serialize_message(message) if message.transforms else None
        return data
