"""The hand-written CDR, read back by ROS's own deserializer and by rosbags' Humble definitions."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.feed import TYPES

from ppf_slam_ros.inputs.cloud import POINT_CLOUD
from ppf_slam_ros.inputs.decode import lone_transform, read_quickly
from ppf_slam_ros.inputs.header import stamp_of, xyz, xyzw
from ppf_slam_ros.inputs.motion import IMU, ODOMETRY
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.markers import LINE_LIST, Markers
from ppf_slam_ros.outputs.topics import BOUNDS_POINT, cloud_id
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.sensors import landmark_cloud

STAMP = 1_700_000_000_123_456_789
POSE = (1.0, 2.0, 3.0, 0.1, 0.2, 0.3, 0.4)
# Every length modulo eight, since the padding depends on it.
pytestmark = pytest.mark.parametrize("frame", ["größe" + "x" * extra for extra in range(8)])


@pytest.fixture(params=["rosbags", pytest.param("rclpy", marks=pytest.mark.node)])
def read(request):
    if request.param == "rosbags":
        return TYPES.deserialize_cdr
    from rclpy.serialization import deserialize_message

    from ppf_slam_ros.ros.runtime import message_class

    return lambda data, type_name: deserialize_message(data, message_class(type_name))


def numbers(pose):
    return (*xyz(pose.position), *xyzw(pose.orientation))


def test_odometry(read, frame):
    message = read(encode.odometry(STAMP, "map", frame, POSE, range(6), np.arange(36.0)), "nav_msgs/msg/Odometry")
    assert (stamp_of(message.header), message.child_frame_id, numbers(message.pose.pose)) == (STAMP, frame, POSE)
    assert (*xyz(message.twist.twist.angular), *xyz(message.twist.twist.linear)) == tuple(range(6))
    assert list(message.pose.covariance) == list(range(36))


def test_path_and_transforms(read, frame):
    for count in (0, 1, 3):
        path = read(encode.path(1, frame, [encode.stamped(k, frame, POSE) for k in range(count)]), "nav_msgs/msg/Path")
        assert [(stamp_of(p.header), numbers(p.pose)) for p in path.poses] == [(k, POSE) for k in range(count)]
    links = read(encode.transforms(STAMP, [("a", frame, Pose(POSE[:3], POSE[3:]))] * 2), "tf2_msgs/msg/TFMessage")
    assert [(t.child_frame_id, *xyzw(t.transform.rotation)) for t in links.transforms] == [(frame, *POSE[3:])] * 2


def test_cloud(read, frame):
    points = np.arange(3 * len(BOUNDS_POINT), dtype="<f4").view(BOUNDS_POINT)
    cloud = read(encode.cloud(STAMP, frame, points), "sensor_msgs/msg/PointCloud2")
    assert (cloud.width, cloud.point_step, bytes(cloud.data)) == (3, points.itemsize, points.tobytes())
    assert [(f.name, f.offset, f.datatype) for f in cloud.fields[-3:]] == [
        ("error_before_z", 44, 7),
        ("id", 48, 5),
        ("status", 52, 5),
    ]
    assert [cloud_id(name) for name in (0, "12", None)] == [0, 12, -1]
    assert -(2**31) <= cloud_id(frame) < -1


def test_the_quick_readers_give_what_the_full_message_gives(read, frame):
    rng = np.random.default_rng(0)
    points = landmark_cloud(STAMP, frame, np.arange(3), rng.normal(size=(3, 3)))
    for type_name, data, random_bytes in (
        (IMU, encode.imu(STAMP, frame, (0, 0, 0)), 37 * 8),
        (ODOMETRY, encode.odometry(STAMP, frame, frame[::-1], POSE, range(6)), 85 * 8),
        (POINT_CLOUD, points, 0),
    ):
        data = data[: len(data) - random_bytes] + rng.normal(size=random_bytes // 8).tobytes()
        assert_same(read_quickly(type_name, data), read(data, type_name))
        assert all(read_quickly(type_name, data[:cut]) is None for cut in range(len(data) - 1))
    link = (frame, "odom", Pose.from_euler(1, 2, 3, 4, 5, 6))
    assert lone_transform(encode.transforms(STAMP, [link])) == (STAMP, *link)
    assert lone_transform(encode.transforms(STAMP, [(frame, "odom", Pose())] * 2)) is None


def assert_same(quick, full):
    if isinstance(quick, SimpleNamespace):
        for name, value in vars(quick).items():
            assert_same(value, getattr(full, name, 1.0 if name == "w" else None))
    elif isinstance(quick, list | np.ndarray):
        for pair in zip(quick, full, strict=True):
            assert_same(*pair)
    else:
        assert quick == full


def test_markers(read, frame):
    markers, points = Markers(STAMP, frame), np.arange(12.0).reshape(2, 2, 3)
    markers.points("lines", LINE_LIST, 0.5, np.arange(16.0).reshape(4, 4) / 16, points)
    markers.points("none", LINE_LIST, 0.5, (1, 1, 1, 1), points[:0])
    markers.text(frame, (1, 2, 3), 0.25, (0, 1, 0, 1), "σ is 3° → für", frame="base")
    markers.box("boxes", (4, 5, 6), (1, 2, 3), (1, 0, 0, 0.5))
    clear, lines, text, box = read(markers.done(), "visualization_msgs/msg/MarkerArray").markers
    assert (clear.action, lines.type, lines.header.frame_id, lines.frame_locked) == (3, 5, frame, False)
    assert [list(xyz(point)) for point in lines.points] == points.reshape(4, 3).tolist()
    assert [colour.g * 16 for colour in lines.colors] == [1, 5, 9, 13]
    assert (text.ns, text.header.frame_id, text.frame_locked, text.scale.z) == (frame, "base", True, 0.25)
    assert text.text == "sigma is 3 deg -> fur"
    assert (xyz(box.pose.position), xyz(box.scale), box.color.a) == ((4, 5, 6), (1, 2, 3), 0.5)
