"""The real node over real DDS: its data path."""

import copy
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, RUNS, needs_shared
from support.feed import ROOM, SECOND, START, TYPES, Fed, Item, at, in_order, of, room_run, true_pose, without

from benchmarks.faults.run import from_scenario
from benchmarks.scoring import trajectory_rmse
from ppf_slam_ros.inputs.cloud import read_cloud
from ppf_slam_ros.inputs.header import stamp_of, xyz
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.definitions import known_types
from ppf_slam_ros.outputs.topics import TOPICS
from ppf_slam_ros.simulation.flight import drone

pytestmark = pytest.mark.node
GROUND_ROBOT = ROOT / "config/ground_robot.yaml"


def from_map(transforms):
    return [t for message in transforms for t in message.transforms if t.header.frame_id.endswith("map")]


def wait_for_pose(probe, poses, time):
    probe.until(lambda: poses and stamp_of(poses[-1].header) == at(time))
    return xyz(poses[-1].pose.position)


@pytest.mark.slow
def test_a_drone_with_no_odometry(probe):
    run = from_scenario(drone(4, duration=8.0, rate=100, starts_moving=True))
    poses, biases = probe.listen("ppf_slam/pose"), probe.listen("ppf_slam/accelerometer_bias")
    transforms, node = probe.listen("/tf", TF), probe.start(config=ROOT / "config/handheld.yaml")
    probe.play(run.items, speed=2)
    assert wait_for_pose(probe, poses, 8) == pytest.approx(run.truth[-1, 1:4], abs=0.25)
    assert len(biases) > 700
    assert {t.child_frame_id for t in from_map(transforms)} == {"base_link"}
    assert node.stop() == 0
    assert "WARN" not in node.log


@pytest.mark.parametrize("reliable", [pytest.param(True, marks=pytest.mark.slow), False])
def test_every_output_arrives_and_matches_the_bag_runner_s_pipeline(probe, reliable):
    heard = {topic: probe.listen(f"ppf_slam/{topic}") for topic in TOPICS if topic != "map"}
    transforms, node = probe.listen("/tf", TF), probe.start(config=GROUND_ROBOT, refinement__enabled="false")
    probe.play(room_run(6, without=()), speed=2, reliable=reliable)
    fed = Fed(room_run(6, without=()), refinement__enabled=False)  # when the node's refiner answers is up to the clock
    assert wait_for_pose(probe, heard["pose"], 6) == pytest.approx(fed.track[-1, 1:], abs=0.01)

    latched = probe.listen("ppf_slam/map")
    probe.until(lambda: latched and len(heard["bounds"]) == len(fed.frames))
    probe.spin(0.7)
    ids, positions = read_cloud(latched[-1])
    assert positions == pytest.approx(np.array([fed.map[number] for number in ids]), abs=1e-4)
    odometry = heard["odometry"]
    assert [stamp_of(message.header) for message in odometry] == [stamp for stamp, _ in fed.poses]
    assert (odometry[-1].header.frame_id, odometry[-1].child_frame_id) == ("map", "base_link")
    assert odometry[-1].twist.twist.linear.x == pytest.approx(0.5, abs=0.1)
    assert odometry[-1].pose.covariance[0] > 0
    assert heard["bias"][-1].twist.angular.z == pytest.approx(fed.poses[-1][1].bias[2], abs=1e-3)
    assert all(0 <= message.vector.x < message.vector.y for message in heard["worst_error"])
    assert xyz(heard["path"][-1].poses[-1].pose.position) == pytest.approx(fed.track[-1, 1:], abs=0.07)
    assert {m.text for m in heard["markers"][-1].markers if m.ns == "labels"} == set(map(str, fed.map))
    assert {t.child_frame_id for t in from_map(transforms)} == {"odom"}
    assert node.stop() == 0
    assert "dropped" not in node.log


@pytest.mark.parametrize(
    "prelude",
    [pytest.param("", marks=pytest.mark.slow), "import sys; sys.modules['rclpy.experimental'] = None"],
    ids=["events", "usual"],
)
def test_a_pose_rate_thins_the_poses_under_either_executor(probe, prelude):
    poses, options = probe.listen("ppf_slam/pose"), {"output__pose_rate": 5, "refinement__enabled": False}
    probe.start(config=GROUND_ROBOT, prelude=prelude, **options)
    probe.play(room_run(2))
    fed = Fed(room_run(2), **options)
    assert wait_for_pose(probe, poses, 2) == pytest.approx(fed.track[-1, 1:], abs=0.005)
    assert [stamp_of(pose.header) for pose in poses[1:]] == [at(k / 5) for k in range(1, 11)]
    assert probe.diagnostics()["dropped"] == "0"


@needs_shared
@pytest.mark.slow
def test_starry_night_at_six_times_speed(probe):
    heard = {topic: probe.listen(f"ppf_slam/{topic}") for topic in ("odometry", "markers", "bias", "bounds")}
    transforms, node = probe.listen("/tf", TF), probe.start(config=ROOT / "config/datasets/starry_night.yaml")
    with Bag(RUNS / "starry_night/bag", pytest.fail) as bag:
        probe.play([Item(topic[1:], (t - START) / SECOND, m) for topic, t, m in bag.messages(bag.topics)], speed=6)
    probe.spin(0.5)
    track = np.array([(stamp_of(m.header) / SECOND, *xyz(m.pose.pose.position)) for m in heard["odometry"]])
    assert trajectory_rmse(track, np.loadtxt(RUNS / "starry_night/truth.tum")) < 0.06
    assert min(map(len, heard.values())) > 50
    assert {t.child_frame_id for t in from_map(transforms)} == {"base_link"}
    assert node.stop() == 0


def test_types_are_found_from_the_topics(probe):
    pytest.importorskip("aruco_opencv_msgs")
    from aruco_opencv_msgs.msg import ArucoDetection, MarkerPose
    from rclpy.serialization import serialize_message

    kind, items = "aruco_opencv_msgs/msg/ArucoDetection", room_run(5)
    TYPES.register({name: fields for name, fields in known_types(kind).items() if name.startswith("aruco_opencv")})
    for item in of(items, "landmarks")[::2]:
        message = ArucoDetection()
        message.header.frame_id = "camera"
        for number, point in zip(*read_cloud(item.message), strict=True):
            message.markers.append(marker := MarkerPose(marker_id=int(number)))
            marker.pose.position.x, marker.pose.position.y, marker.pose.position.z = point.tolist()
        stamp, item.role, item.message = item.stamp, "aruco", TYPES.deserialize_cdr(serialize_message(message), kind)
        item.restamp(stamp)
    for item in of(items, "odom"):
        twist = TYPES.types["geometry_msgs/msg/TwistWithCovarianceStamped"](item.message.header, item.message.twist)
        item.role, item.message, twist.header.frame_id = "twist", twist, "base_link"
    poses, bounds = probe.listen("ppf_slam/pose"), probe.listen("ppf_slam/bounds")
    node = probe.start(config=GROUND_ROBOT, sighting__topics="[landmarks, aruco]")
    probe.play(items)
    assert wait_for_pose(probe, poses, 5) == pytest.approx(true_pose(5).position, abs=0.05)
    probe.until(lambda: len(bounds) == 51)
    assert f"carries {kind}" in node.log


@pytest.mark.slow
def test_two_robots_side_by_side(probe):
    poses = {robot: probe.listen(f"{robot}/ppf_slam/pose") for robot in "ab"}
    transforms = probe.listen("/tf", TF)
    items = room_run(4)
    for item in of(items, "odom") + of(items, "imu"):
        item.message.header.frame_id = item.message.child_frame_id = ""
    for item in of(items, "landmarks"):
        item.set_cloud(lambda ids, points: (ids, points @ ROOM.mount.rotation.T + ROOM.mount.position))
        item.message.header.frame_id = ""
    for robot, x in (("a", 0.0), ("b", 10.0)):
        probe.start(robot=robot, config=GROUND_ROBOT, base_frame=f"{robot}/base_link", initial_pose=[x, 0.0, 0.0])
    probe.play(without(items, ("tf_static",)), speed=2, prefixes=("a/", "b/"))
    a, b = (wait_for_pose(probe, poses[robot], 4) for robot in "ab")
    assert a == pytest.approx(true_pose(4).position, abs=0.05)
    assert np.subtract(b, a) == pytest.approx([10, 0, 0], abs=0.01)
    assert {t.child_frame_id for t in from_map(transforms)} == {"a/base_link", "b/base_link"}


@pytest.mark.slow
def test_the_log_and_the_diagnostics_say_why_nothing_comes_out(probe):
    node = probe.start()
    probe.until(lambda: f"waiting for odometry on {probe.namespace}/odom" in node.log)
    assert probe.diagnostics()["state"] == "waiting"
    assert "[WARN]" not in node.log
    probe.play(without(room_run(2), ("tf_static",)))
    probe.until(lambda: "no transform from 'base_link' (base_frame) to 'camera'" in node.log)
    report = probe.diagnostics(lambda values: values["state"] == "dead reckoning")
    assert int(report["dropped: no transform"]) >= 10
    assert float(report[f"rate of {probe.namespace}/imu (Hz)"]) > 0
    probe.publisher("twist", "geometry_msgs/msg/Twist")
    probe.until(lambda: "its type is geometry_msgs/msg/Twist," in node.log)


def test_under_overload_it_sheds_detections_and_stays_current(probe):
    poses, node = probe.listen("ppf_slam/pose"), probe.start(config=GROUND_ROBOT, association__confirm_after=1000)
    items, rng = room_run(6), np.random.default_rng(0)
    for item in of(items, "landmarks", 2, 5) * 10:
        items.append(copy.deepcopy(item).set_cloud(lambda ids, points: (None, rng.uniform(50, 150, (1000, 3)))))
    probe.play(in_order(items), speed=4)
    assert wait_for_pose(probe, poses, 6) == pytest.approx(true_pose(6).position, abs=0.1)
    assert len(poses) > 0.95 * len(of(items, "imu"))  # a stamp is skipped where odometry overtakes the IMU
    assert "dropped (overload" in node.log


@pytest.mark.slow
def test_the_demo_runs_two_processes_and_leaves_the_report(tmp_path):
    command = [sys.executable, "-m", "ppf_slam_ros.demo", "--out", tmp_path, "--duration", "3"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    inside, _, used = result.stdout.partition("inside their funnels: ")[2].split()[:3]
    assert int(inside) == int(used) > 2000
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("trajectory.png", "errors.png"))
