"""What every node here needs from rclpy."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.notices import Log

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

try:
    from rclpy.experimental import EventsExecutor
except ImportError:  # Humble, and early Jazzy
    EventsExecutor = None

WAKE_PERIOD = 0.1  # s between looks at whether to stop spinning
QUEUE_DEPTH = 100  # messages, as in tf2_ros: half a second of poses from a 200 Hz gyro


def message_class(type_name: str) -> Any:
    """Import a message's package only when a topic turns out to need it."""
    package, _, name = type_name.split("/")
    return getattr(import_module(f"{package}.msg"), name)


def latched(depth: int = 1) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def advertise(node: Node, type_name: str, topic: str, qos: QoSProfile | int) -> Any:
    """Without rclpy's default QoS event handlers. The executor polls each of them on every message, which is much
    of the node's cost, and the other end of a mismatch still gets its warning."""
    quiet = PublisherEventCallbacks(use_default_callbacks=False)
    return node.create_publisher(message_class(type_name), topic, qos, event_callbacks=quiet)


def subscribe_raw(node: Node, kind: Any, topic: str, callback: Callable[[bytes], None], qos: QoSProfile) -> Any:
    quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
    return node.create_subscription(kind, topic, callback, qos, event_callbacks=quiet, raw=True)


def steady_timer(node: Node, period: float, callback: Callable[[], None]) -> None:
    """One that also runs while simulated time stands still."""
    node.create_timer(period, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def logger(node: Node) -> Log:
    def log(level: str, line: str) -> None:
        if level == "info":  # rclpy allows one severity for each line of source
            node.get_logger().info(line)
        else:
            node.get_logger().warning(line)

    return log


def forward_library_log(node: Node) -> None:
    """The readers of maps and configs know nothing of ROS, and warn through Python's logging."""
    log, library = logger(node), logging.getLogger("ppf_slam_ros")

    class Forwarder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            log("warning" if record.levelno >= logging.WARNING else "info", record.getMessage())

    library.handlers, library.propagate = [Forwarder()], False


class Entities:
    """The timers, subscriptions and publishers that a node makes from now on, so that they can go together."""

    def __init__(self, node: Node) -> None:
        self._node, self._earlier = node, {*node.timers, *node.subscriptions, *node.publishers}

    def destroy(self) -> None:
        node = self._node
        for entities, destroy in (
            (node.timers, node.destroy_timer),
            ((item for item in node.subscriptions if item.topic != "/clock"), node.destroy_subscription),
            (node.publishers, node.destroy_publisher),
        ):
            for entity in set(entities) - self._earlier:
                destroy(entity)


def clock_reader(node: Node) -> Callable[[], int]:
    """The node's time in nanoseconds. rclpy's own way builds several objects for each reading."""
    clock = node.get_clock()
    return lambda: clock.now().nanoseconds if clock.ros_time_is_active else time.time_ns()


@contextmanager
def ros_context() -> Iterator[None]:
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rclpy's errors for bad arguments share no public base class
        raise SlamError(f"ROS refused the arguments or a parameter file: {' '.join(str(error).split())}") from None
    try:
        yield
    finally:
        rclpy.try_shutdown()


SpinUntil = Callable[[Callable[[], bool]], None]


@contextmanager
def spinning(node: Node) -> Iterator[SpinUntil]:
    """Gives a function that runs the node's callbacks until a condition holds.

    The usual executor builds a wait set in Python for each message, which costs as much as all that the node does.
    """
    executor = EventsExecutor() if EventsExecutor else SingleThreadedExecutor()

    def spin_until(done: Callable[[], bool]) -> None:
        while not done():
            if EventsExecutor:  # this runs all the callbacks of a period without coming back to Python
                executor.spin_until_future_complete(Future(), timeout_sec=WAKE_PERIOD)
            else:
                executor.spin_once(timeout_sec=WAKE_PERIOD)

    executor.add_node(node)
    try:
        yield spin_until
    finally:
        executor.remove_node(node)
