"""The floor: an rclpy node with the same topics and QoS that does no work. It imports nothing of the package.

It takes the real node's short cuts: bytes in and out, and no default handlers of QoS events. Its executor is
rclpy's usual one, or with --events the EventsExecutor.
"""

import sys
from collections.abc import Callable

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped, TwistStamped, Vector3Stamped
from nav_msgs.msg import Odometry, Path
from rclpy.executors import SingleThreadedExecutor
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from rclpy.task import Future
from sensor_msgs.msg import Imu, PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

STAMP = slice(4, 12)  # of a message that starts with a header
UNUSED = {
    "~/pose": PoseStamped,
    "~/path": Path,
    "~/refined_path": Path,
    "~/markers": MarkerArray,
    "~/map": PointCloud2,
    "~/bias": TwistStamped,
    "~/calibration": DiagnosticArray,
    "~/bounds": PointCloud2,
    "~/worst_error": Vector3Stamped,
    "/diagnostics": DiagnosticArray,
}
IGNORED = {"twist": TwistStamped, "landmarks": PointCloud2, "/tf": TFMessage, "initialpose": PoseWithCovarianceStamped}
BEST_EFFORT = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)


def main() -> None:
    rclpy.init()
    node = rclpy.create_node("ppf_slam")

    def advertise(kind: type, topic: str) -> Publisher:
        quiet = PublisherEventCallbacks(use_default_callbacks=False)
        return node.create_publisher(kind, topic, 100, event_callbacks=quiet)

    def subscribe(kind: type, topic: str, callback: Callable[[bytes], None], qos: QoSProfile = BEST_EFFORT) -> None:
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        node.create_subscription(kind, topic, callback, qos, event_callbacks=quiet, raw=True)

    poses, transforms = advertise(Odometry, "~/odometry"), advertise(TFMessage, "/tf")
    for topic, kind in UNUSED.items():
        advertise(kind, topic)
    pose, link = serialize_message(Odometry()), serialize_message(TFMessage(transforms=[TransformStamped()]))
    head, tail = pose[: STAMP.start], pose[STAMP.stop :]

    subscribe(Imu, "imu", lambda data: poses.publish(head + data[STAMP] + tail))
    subscribe(Odometry, "odom", lambda data: transforms.publish(link))
    for topic, kind in IGNORED.items():
        subscribe(kind, topic, lambda data: None)
    latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    subscribe(TFMessage, "/tf_static", lambda data: None, latched)
    if "--events" in sys.argv:
        from rclpy.experimental import EventsExecutor

        executor = EventsExecutor()
        executor.add_node(node)
        while True:
            executor.spin_until_future_complete(Future(), timeout_sec=0.1)
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    executor.spin()


if __name__ == "__main__":
    main()
