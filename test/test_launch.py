"""The launch files under the real `ros2 launch`. They need a ROS installation in which this package is built."""

import os
import shutil

import numpy as np
import pytest
from support.feed import ROOM, Fed, room_run

from ppf_slam_ros.maps.mapfile import read_map

pytestmark = pytest.mark.skipif(
    not shutil.which("ros2") or "ppf_slam_ros" not in os.environ.get("AMENT_PREFIX_PATH", ""),
    reason="needs ros2 launch, and this package built by colcon",
)


def launch(probe, folder, name, **arguments):
    given = [f"{key}:={value}" for key, value in {"namespace": probe.namespace, **arguments}.items()]
    return probe.run(["ros2", "launch", "--noninteractive", "ppf_slam_ros", f"{name}.launch.py", *given], cwd=folder)


def test_a_robot_in_a_namespace_with_its_own_topics_and_a_config_that_ros_would_refuse(probe, tmp_path):
    config = "ppf_slam: {ros__parameters: {initial_pose: [5.0, 0, 0], sighting.tag_frames: [], map_frame: '007', "
    config += "motion: {planar: true, angular_slip: 0, linear_slip: 0}, use_sim_time: true}}"
    (tmp_path / "robot.yaml").write_text(config, encoding="utf-16")
    process = launch(probe, tmp_path, "slam", config="robot.yaml", odom="wheels", landmarks="front,rear")
    probe.until(lambda: "ready" in process.log, timeout=300)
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


@pytest.mark.parametrize("scenario", ["paper", "room", "cones"])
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
