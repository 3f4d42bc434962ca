"""The floor: an rclpy node with the same topics and QoS that does no work. It imports nothing of the package."""

import rclpy
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped, TwistStamped, Vector3Stamped
from nav_msgs.msg import Odometry, Path
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu, PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray


def main() -> None:
    rclpy.init()
    node = rclpy.create_node("ppf_slam")
    poses, transforms = node.create_publisher(Odometry, "~/odometry", 100), node.create_publisher(TFMessage, "/tf", 100)
    unused = {"pose": PoseStamped, "path": Path, "markers": MarkerArray, "map": PointCloud2, "bias": TwistStamped}
    for topic, kind in {**unused, "bounds": PointCloud2, "worst_error": Vector3Stamped}.items():
        node.create_publisher(kind, f"~/{topic}", 10)
    pose, link = Odometry(), TFMessage(transforms=[TransformStamped()])

    def on_imu(message: Imu) -> None:
        pose.header.stamp = message.header.stamp
        poses.publish(pose)

    def on_odometry(message: Odometry) -> None:
        link.transforms[0].header.stamp = message.header.stamp
        transforms.publish(link)

    qos = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
    node.create_subscription(Imu, "imu", on_imu, qos)
    node.create_subscription(Odometry, "odom", on_odometry, qos)
    ignored = {
        "twist": TwistStamped,
        "landmarks": PointCloud2,
        "/tf": TFMessage,
        "initialpose": PoseWithCovarianceStamped,
    }
    for topic, kind in ignored.items():
        node.create_subscription(kind, topic, lambda message: None, qos)
    latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_subscription(TFMessage, "/tf_static", lambda message: None, latched)
    rclpy.spin(node)


if __name__ == "__main__":
    main()
