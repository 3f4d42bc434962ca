"""The node's outputs. Only what has a subscriber is built."""

from rclpy.node import Node

from ppf_slam_ros.outputs.topics import LATCHED, TOPICS
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.ros.runtime import QUEUE_DEPTH, advertise, latched
from ppf_slam_ros.ros.tf import broadcaster

_QOS = {**dict.fromkeys(LATCHED, latched()), "markers": 2, "path": 2}  # of a drawing, only the newest matters


class Publishers:
    def __init__(self, node: Node, publish_tf: bool) -> None:
        self._publishers = {
            topic: advertise(node, type_name, f"~/{topic}", _QOS.get(topic, QUEUE_DEPTH))
            for topic, type_name in TOPICS.items()
        }
        self._broadcast = broadcaster(node) if publish_tf else None

    def wants(self, topic: str) -> bool:
        return self._publishers[topic].get_subscription_count() > 0

    def send(self, topic: str, stamp: int, message: bytes) -> None:
        self._publishers[topic].publish(message)

    def send_transform(self, stamp: int, parent: str, child: str, pose: Pose) -> None:
        if self._broadcast:
            self._broadcast(stamp, parent, child, pose)
