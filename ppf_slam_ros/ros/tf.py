"""tf through tf2_ros where that is installed, which is every standard ROS 2, and through FrameTree elsewhere."""

from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.time import Time

from ppf_slam_ros.inputs.frames import FrameTree
from ppf_slam_ros.inputs.header import SECOND, xyz, xyzw
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.ros.runtime import QUEUE_DEPTH, advertise

try:
    import tf2_ros
except ImportError:
    tf2_ros = None


class Tf2Frames(FrameTree):
    """Samples are kept and interpolated by a tf2_ros.Buffer. The node's own subscription feeds it."""

    def __init__(self) -> None:
        super().__init__()
        self._clear()

    def _clear(self) -> None:
        self._buffer = tf2_ros.Buffer()

    def _store(self, parent: str, child: str, stamp: int | None, pose: Pose) -> None:
        store = self._buffer.set_transform_static if stamp is None else self._buffer.set_transform
        store(_transform(stamp or 0, parent, child, pose), "ppf_slam")

    def _interpolate(self, target: str, source: str, stamp: int) -> Pose | None:
        try:
            found = self._buffer.lookup_transform_core(target, source, Time(nanoseconds=max(stamp, 0))).transform
        except tf2_ros.TransformException:
            return None
        return Pose(xyz(found.translation), xyzw(found.rotation))


def _transform(stamp: int, parent: str, child: str, pose: Pose, message: Any = None) -> Any:
    message = message or TransformStamped()
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, SECOND)
    message.header.frame_id, message.child_frame_id = parent, child
    translation, rotation = message.transform.translation, message.transform.rotation
    translation.x, translation.y, translation.z = pose.position
    rotation.x, rotation.y, rotation.z, rotation.w = pose.orientation
    return message


def frame_tree() -> FrameTree:
    return Tf2Frames() if tf2_ros else FrameTree()


def broadcaster(node: Node) -> Callable[[int, str, str, Pose], None]:
    """A function of (stamp, parent, child, pose)."""
    if tf2_ros:
        sender, reused = tf2_ros.TransformBroadcaster(node), TransformStamped()
        return lambda stamp, parent, child, pose: sender.sendTransform(_transform(stamp, parent, child, pose, reused))
    publisher = advertise(node, TF, "/tf", QUEUE_DEPTH)
    return lambda stamp, parent, child, pose: publisher.publish(encode.transforms(stamp, [(parent, child, pose)]))
