"""The simulator node: publishes a scenario's sensors in real time, once something listens, and then exits."""

import dataclasses
import math
import time

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.ros.runtime import latched, message_class, ros_context
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.scenarios import SCENARIOS, Scenario

SETTLE_TIME = 1.0  # s for the listener to match this node as well, and to take the static transform
MAX_CATCH_UP = 0.02  # s; after a stall the schedule slips, since a burst would overflow the listener's queues


def _scenario(node: Node) -> Scenario:
    name = node.declare_parameter("scenario", "paper", ParameterDescriptor(description=" or ".join(SCENARIOS))).value
    seconds = ParameterDescriptor(description="Seconds to run; 0 for the scenario's own length.", dynamic_typing=True)
    duration = node.declare_parameter("duration", 0.0, seconds).value
    if name not in SCENARIOS:
        raise SlamError(f"there is no scenario '{name}'; choose from {', '.join(SCENARIOS)}")
    if not isinstance(duration, int | float) or not 0 <= duration < math.inf:
        raise SlamError(f"duration must be a number of seconds, not {duration!r}")
    scenario = SCENARIOS[name]()
    return dataclasses.replace(scenario, duration=duration or scenario.duration)


def _play(node: Node, scenario: Scenario, stop: Stop) -> None:
    publishers = {
        topic: node.create_publisher(message_class(type_name), topic, latched() if topic == "/tf_static" else 100)
        for topic, type_name in sensors.topics(scenario).items()
    }
    inputs = [publishers[topic] for topic in ("twist", "odom", "landmarks") if topic in publishers]
    node.get_logger().info("waiting for a subscriber")
    while not stop.requested and not all(publisher.get_subscription_count() for publisher in inputs):
        time.sleep(0.05)
    start = node.get_clock().now().nanoseconds + round(SETTLE_TIME * SECOND)
    began = time.monotonic() + SETTLE_TIME
    for topic, stamp, message in sensors.messages(scenario, start):
        if stop.requested:
            return
        if topic != "/tf_static":
            wait = began + (stamp - start) / SECOND - time.monotonic()
            began += max(0.0, -wait - MAX_CATCH_UP)
            time.sleep(max(0.0, wait))
        publishers[topic].publish(message)
    node.get_logger().info("the scenario has ended")


def main(stop: Stop) -> None:
    with ros_context():
        node = Node("ppf_slam_simulator")
        stop.started = True
        try:
            _play(node, _scenario(node), stop)
        finally:
            node.destroy_node()
