"""The simulator node: publishes a scenario's sensors at a set pace, once something listens, and then exits."""

import dataclasses
import math
import time

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.ros.runtime import QUEUE_DEPTH, latched, message_class, ros_context
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.scenarios import SCENARIOS, AnyScenario

SETTLE_TIME = 1.0  # s for the listener to match this node as well, and to take the static transform
MAX_CATCH_UP = 0.02  # s; after a stall the schedule slips, since a burst would overflow the listener's queues


def _seed(node: Node) -> int:
    about = ParameterDescriptor(description="For the noise, and for what else the scenario draws.", dynamic_typing=True)
    seed = node.declare_parameter("seed", 0, about).value
    if type(seed) is not int or seed < 0:
        raise SlamError(f"seed must be a whole number, zero or more, not {seed!r}")
    return seed


def _speed(node: Node) -> float:
    about = ParameterDescriptor(
        description="Times real time. The stamps keep the scenario's time.", dynamic_typing=True
    )
    speed = node.declare_parameter("speed", 1.0, about).value
    if type(speed) not in (int, float) or not 0 < speed < math.inf:
        raise SlamError(f"speed must be a number above zero, not {speed!r}")
    return speed


def _scenario(node: Node, seed: int) -> AnyScenario:
    name = node.declare_parameter("scenario", "paper", ParameterDescriptor(description=" or ".join(SCENARIOS))).value
    seconds = ParameterDescriptor(description="Seconds to run; 0 for the scenario's own length.", dynamic_typing=True)
    duration = node.declare_parameter("duration", 0.0, seconds).value
    if name not in SCENARIOS:
        raise SlamError(f"there is no scenario '{name}'; choose from {', '.join(SCENARIOS)}")
    if not isinstance(duration, int | float) or not 0 <= duration < math.inf:
        raise SlamError(f"duration must be a number of seconds, not {duration!r}")
    scenario = SCENARIOS[name](seed)
    return dataclasses.replace(scenario, duration=duration or scenario.duration)


def _play(node: Node, scenario: AnyScenario, seed: int, speed: float, stop: Stop) -> None:
    publishers = {
        topic: node.create_publisher(message_class(kind), topic, latched() if topic == "/tf_static" else QUEUE_DEPTH)
        for topic, kind in sensors.topics(scenario).items()
    }
    sightings = "landmarks" if "landmarks" in publishers else "/tf"
    inputs = [publishers[topic] for topic in ("twist", "odom", sightings) if topic in publishers]
    node.get_logger().info("waiting for a subscriber")
    while not stop.requested and not all(publisher.get_subscription_count() for publisher in inputs):
        time.sleep(0.05)
    start = node.get_clock().now().nanoseconds + round(SETTLE_TIME * SECOND)
    began = time.monotonic() + SETTLE_TIME
    for topic, arrival, message in sensors.messages(scenario, start, seed):
        if stop.requested:
            return
        if topic != "/tf_static":
            wait = began + (arrival - start) / SECOND / speed - time.monotonic()
            began += max(0.0, -wait - MAX_CATCH_UP)
            time.sleep(max(0.0, wait))
        publishers[topic].publish(message)
    node.get_logger().info("the scenario has ended")


def main(stop: Stop) -> None:
    with ros_context():
        node = Node("ppf_slam_simulator")
        stop.started = True
        try:
            seed = _seed(node)
            _play(node, _scenario(node, seed), seed, _speed(node), stop)
        finally:
            node.destroy_node()
