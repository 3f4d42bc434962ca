"""The launch files under the real `ros2 launch`. They need a ROS installation in which this package is built."""

import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from support import write_survey
from support.feed import ROOM, SECOND, TYPES, Fed, at, of, room_run, true_pose
from support.replay import recorded_with_an_earlier_run

from ppf_slam_ros.inputs.header import stamp_of, xyz
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.offline.bags.writer import BagWriter

pytestmark = pytest.mark.skipif(
    not shutil.which("ros2") or "ppf_slam_ros" not in os.environ.get("AMENT_PREFIX_PATH", ""),
    reason="needs ros2 launch, and this package built by colcon",
)


def launch(probe, folder, name, **arguments):
    given = [f"{key}:={value}" for key, value in {"namespace": probe.namespace, **arguments}.items()]
    return probe.run(["ros2", "launch", "--noninteractive", "ppf_slam_ros", f"{name}.launch.py", *given], cwd=folder)


def until_ready(probe, process):
    probe.until(lambda: "ready" in process.log or process.popen.poll() is not None, timeout=300)
    assert process.popen.poll() is None, process.log


def test_a_robot_in_a_namespace_with_its_own_topics_and_a_config_that_ros_would_refuse(probe, tmp_path):
    config = "ppf_slam: {ros__parameters: {initial_pose: [5.0, 0, 0], sighting.tag_frames: [], map_frame: '007', "
    config += "refinement.enabled: false, motion: {planar: true, angular_slip: 0, linear_slip: 0}, use_sim_time: true}}"
    (tmp_path / "robot.yaml").write_text(config, encoding="utf-16")
    process = launch(probe, tmp_path, "slam", config="robot.yaml", odom="wheels", landmarks="front,rear")
    until_ready(probe, process)
    items = room_run(3)
    for item in items:
        item.role = {"odom": "wheels", "landmarks": "rear"}.get(item.role, item.role)
    probe.play(items)
    probe.spin(0.5)
    assert probe.node.count_subscribers("/clock") == 1
    assert process.stop() == 0
    assert "process has finished cleanly" in process.log
    saved = read_map(tmp_path / f"{probe.namespace[1:]}_map.yaml")
    assert saved.frame == "007"
    expected = Fed(room_run(3), tmp_path / "robot.yaml").map
    assert saved.positions == pytest.approx(np.array([expected[name] for name in saved.ids]), abs=0.01)
    assert expected[0][0] == pytest.approx(ROOM.landmarks[0, 0] + 5, abs=0.1)


@pytest.mark.parametrize("scenario", ["paper", "room", "cones", "drone"])
def test_the_demo(probe, tmp_path, scenario):
    bounds, process = probe.listen("ppf_slam/bounds"), launch(probe, tmp_path, "demo", scenario=scenario)
    probe.until(lambda: len(bounds) > 20, timeout=300)
    assert process.stop() == 0
    assert len(read_map(tmp_path / "demo_map.yaml").ids) >= 4


def test_a_misspelt_parameter_stops_the_launch(probe, tmp_path):
    (tmp_path / "robot.yaml").write_text("motion.planer: true")
    process = launch(probe, tmp_path, "slam", config="robot.yaml")
    assert process.popen.wait(60) == 1
    assert "the nearest is 'motion.planar'" in process.log


@pytest.mark.parametrize("in_namespace", [False, True])
def test_the_demo_keeps_tf_in_the_namespace_only_on_request(probe, tmp_path, in_namespace):
    heard = {topic: probe.listen(topic, TF) for topic in ("/tf", "tf")}
    launch(probe, tmp_path, "demo", scenario="room", **({"namespace_tf": "true"} if in_namespace else {}))
    used, other = (heard["tf"], heard["/tf"]) if in_namespace else (heard["/tf"], heard["tf"])
    probe.until(lambda: {t.header.frame_id for m in used for t in m.transforms} == {"map", "odom"}, timeout=300)
    assert not other


@pytest.mark.parametrize("in_namespace", [False, True])
def test_a_client_of_the_localiser_never_waits(probe, tmp_path, in_namespace):
    """In step with the node, so that a busy machine cannot matter: each lookup is made before it has any news."""
    from rclpy.time import Time
    from tf2_ros import Buffer

    survey, prefix = write_survey(tmp_path / "survey.yaml", ROOM.landmarks), "" if in_namespace else "/"
    topics = {} if in_namespace else {"odom": f"{probe.namespace}/odom", "landmarks": f"{probe.namespace}/landmarks"}
    process = launch(
        probe, tmp_path, "localization", map=survey, **topics, **({} if in_namespace else {"namespace": "/"})
    )
    buffer, heard = Buffer(), probe.listen(prefix + "tf", TF)
    until_ready(probe, process)

    def hear_answer_to(stamp):
        def from_map():
            return [t for m in heard for t in m.transforms if t.header.frame_id == "map"]

        probe.until(lambda: any(stamp_of(t.header) >= stamp + 2 * period for t in from_map()))
        while heard:
            for transform in heard.pop(0).transforms:
                buffer.set_transform(transform, "test")

    # Odometry at 10 Hz, each message before its transform, as from diff_drive_controller.
    period = SECOND // 10
    items = [item for item in room_run(5, without=("imu",)) if round(item.time * 50) % 5 == 0]
    items.sort(key=lambda item: (item.time, item.role == "tf"))
    probe.play([item for item in items if item.time < 2.1], speed=1, tf=prefix)
    hear_answer_to(at(2))
    for odometry in of(items, "odom", 2.1):
        for stamp in (odometry.stamp, odometry.stamp + period):  # now() lies between the two
            assert buffer.can_transform("map", "odom", Time(nanoseconds=stamp))
        probe.play([item for item in items if item.time == odometry.time], tf=prefix)
        hear_answer_to(odometry.stamp + period)
    place = buffer.lookup_transform("map", "base_link", Time(nanoseconds=at(4.8))).transform.translation
    assert xyz(place) == pytest.approx(true_pose(4.8).position, abs=0.05)
    assert process.stop() == 0
    assert "[WARN]" not in process.log
    assert [path for path in tmp_path.iterdir() if not path.name.endswith("ppf_calibration.yaml")] == [survey]


def needs_package(name):
    found = pytest.importorskip("ament_index_python").get_packages_with_prefixes()
    if name not in found:
        pytest.skip(f"needs {name}")
    return found[name]


def write_bag(path, items):
    with BagWriter(path) as writer:
        for item in items:
            kind = item.message.__msgtype__
            writer.write(item.role, kind, at(item.time), bytes(TYPES.serialize_cdr(item.message, kind)))
    return path


@pytest.mark.parametrize("offset", [0, 1])
def test_a_replay_uses_the_whole_bag_and_nothing_of_the_run_in_it_then_saves_and_ends(probe, tmp_path, offset):
    needs_package("ros2bag")
    items = recorded_with_an_earlier_run(probe.namespace, 4)
    poses, transforms = probe.listen("ppf_slam/pose"), probe.listen("/tf", TF)
    options = {"play_options": f"--start-offset {offset}"} if offset else {}
    process = launch(probe, tmp_path, "replay", bag=write_bag(tmp_path / "a bag", items), rate=2, **options)
    probe.until(lambda: process.popen.poll() is not None, timeout=300)
    assert process.popen.returncode == 0
    assert "[WARN]" not in process.log
    path = tmp_path / f"{probe.namespace[1:]}_map.yaml"
    assert f"landmarks to {path}" in process.log
    frames = of(items, f"{probe.namespace}/landmarks", offset)
    assert read_map(path).sightings.sum() == sum(frame.message.width for frame in frames)
    assert {file.name for file in tmp_path.iterdir()} == {"a bag", path.name}
    assert max(pose.pose.position.x for pose in poses) < 5
    assert max(link.transform.translation.x for message in transforms for link in message.transforms) < 5


@pytest.mark.parametrize("bag", ["typo", "."])
def test_a_replay_of_what_is_no_bag_fails(probe, tmp_path, bag):
    needs_package("ros2bag")
    process = launch(probe, tmp_path, "replay", bag=bag, keep_alive="true")
    assert process.popen.wait(300) == 1
    assert "ppf_slam_node: error:" in process.log


def test_nav2_s_lifecycle_manager_starts_it_and_notices_its_death(probe, tmp_path):
    prefix = needs_package("nav2_lifecycle_manager")
    survey, poses = write_survey(tmp_path / "survey.yaml", ROOM.landmarks), probe.listen("ppf_slam/pose")
    process = launch(probe, tmp_path, "localization", map=survey, use_lifecycle_manager="true")
    probe.until(lambda: "waiting to be configured" in process.log, timeout=300)
    program = Path(prefix, "lib/nav2_lifecycle_manager/lifecycle_manager")
    settings = ["-r", f"__ns:={probe.namespace}", "-p", "autostart:=true", "-p", "node_names:=[ppf_slam]"]
    manager = probe.run([program, "--ros-args", *settings])
    probe.until(lambda: "Managed nodes are active" in manager.log, timeout=60)
    assert "ppf_slam connected with bond" in manager.log
    probe.play(room_run(5), speed=1, tf="")
    assert xyz(poses[-1].pose.position) == pytest.approx(true_pose(5).position, abs=0.1)
    assert "IS DOWN" not in manager.log
    os.kill(int(re.search(r"started with pid \[(\d+)", process.log)[1]), signal.SIGKILL)
    probe.until(lambda: "IS DOWN" in manager.log)
