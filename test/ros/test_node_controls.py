"""The real node over real DDS: parameters, services, maps and signals."""

import os
import signal
import time

import numpy as np
import pytest
from support import ROOT, write_survey
from support.feed import ROOM, room_run, true_pose, without

from ppf_slam_ros.entry import command as entry_command
from ppf_slam_ros.inputs.header import xyz
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.outputs.topics import BOUNDS_POINT
from ppf_slam_ros.parameters import PARAMETERS

pytestmark = pytest.mark.node
GROUND_ROBOT = ROOT / "config/ground_robot.yaml"
each_signal = pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])


@pytest.mark.slow
def test_parameters_are_described_and_only_the_live_ones_change(probe, tmp_path):
    from rcl_interfaces.srv import DescribeParameters, SetParameters
    from rclpy.parameter import Parameter

    text = (
        "/**:\r\n  ros__parameters:\r\n    funnel.bound: 3\r\n    funnel.rate: 1e1\r\n    sighting.tag_frames: []\r\n"
    )
    (tmp_path / "config.yaml").write_bytes(text.encode("utf-8-sig"))
    bounds = probe.listen("ppf_slam/bounds")
    probe.start(config=tmp_path / "config.yaml")
    described = probe.call("ppf_slam/describe_parameters", DescribeParameters, names=list(PARAMETERS)).descriptors
    assert [(bool(d.description), d.read_only) for d in described] == [(True, not p.live) for p in PARAMETERS.values()]

    def change(name, value):
        request = [Parameter(name, value=value).to_parameter_msg()]
        return probe.call("ppf_slam/set_parameters", SetParameters, parameters=request).results[0]

    def bound_after(items, frames):
        probe.play(items)
        probe.until(lambda: len(bounds) == frames)
        return np.frombuffer(bounds[-1].data, BOUNDS_POINT)["bound_x"].min()

    items = room_run(4)
    assert bound_after([item for item in items if item.time <= 2], 21) == pytest.approx(3, abs=0.01)
    assert "from 0.001 to 1000" in change("funnel.bound", -1).reason
    assert not change("motion.planar", True).successful
    assert change("funnel.bound", 2).successful
    assert change("motion.linear_noise", 0.1).successful
    assert bound_after([item for item in items if item.time > 2], 41) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"funnel__buond": 1}, "the nearest is 'funnel.bound'"),
        ({"sighting__topics": "'no spaces'"}, "not a valid topic name"),
        ({"map__save": "FILE"}, "will not be overwritten"),
        ({"map__save": "/dev/null/map.yaml"}, "cannot write"),
        ({"config": "FILE"}, "ROS refused"),
    ],
)
def test_a_bad_start_names_the_cause(probe, tmp_path, parameters, words):
    (path := tmp_path / "file.yaml").write_text("version: 2")
    node = probe.start(wait=False, **{name: path if value == "FILE" else value for name, value in parameters.items()})
    assert node.popen.wait(300) == 1
    assert words in node.log.splitlines()[-1]
    assert "Traceback" not in node.log
    assert path.read_text() == "version: 2"


def test_the_map_is_saved_periodically_and_by_service_and_survives_a_reset(probe, tmp_path):
    path, items = tmp_path / "map.yaml", room_run(6)
    probe.start(config=GROUND_ROBOT, map__save=path, map__save_period=0.3)
    probe.play(items[:300])
    probe.until(path.exists)
    early = len(read_map(path).ids)
    probe.play(items[300:])
    assert probe.call("ppf_slam/save_map").success
    saved = read_map(path)
    assert len(saved.ids) > early
    assert saved.positions == pytest.approx(ROOM.landmarks[saved.ids], abs=0.1)

    assert probe.call("ppf_slam/reset").message == "reset to 0 landmarks"
    assert probe.call("ppf_slam/save_map").success
    assert (read_map(path).ids, read_map(tmp_path / "map.yaml.1").ids) == ([], saved.ids)


@each_signal
def test_a_signal_saves_the_map_and_a_second_does_no_harm(probe, tmp_path, number):
    node = probe.start(config=GROUND_ROBOT, map__save=tmp_path / "map.yaml")
    probe.play(room_run(2))
    for _ in range(20):
        node.popen.send_signal(number)
        time.sleep(0.01)
    assert node.stop(number) == 0
    saved = read_map(tmp_path / "map.yaml")
    assert len(saved.ids) > 3
    assert saved.positions == pytest.approx(ROOM.landmarks[saved.ids], abs=0.1)


@each_signal
def test_a_signal_during_compilation_exits_cleanly(probe, tmp_path, number):
    node = probe.run(entry_command("slam_node"), env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)})
    probe.until(lambda: "compiling" in node.log)
    probe.spin(1.0)
    assert node.stop(number) == 0
    assert "ready" not in node.log


@pytest.mark.slow
def test_in_a_loaded_map_there_is_no_pose_until_it_is_given_or_found(probe, tmp_path):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    survey = write_survey(tmp_path / "map.yaml", ROOM.landmarks + [50, 0, 0])
    before, poses = survey.read_text(), probe.listen("ppf_slam/pose")
    node = probe.start(config=GROUND_ROBOT, map__load=survey, map__save=survey, map__localize=True)
    hint = probe.publisher("initialpose", "geometry_msgs/msg/PoseWithCovarianceStamped")
    items = without(room_run(6), ("landmarks",), 0, 3)
    probe.play([item for item in items if item.time < 2])
    assert probe.diagnostics(lambda values: values["state"] != "waiting")["state"] == "lost"
    assert not poses

    message = PoseWithCovarianceStamped()
    message.header.frame_id, message.pose.pose.position.x = "map", 40.0
    hint.publish(message)
    probe.until(lambda: "pose set" in node.log)
    probe.play([item for item in items if item.time >= 2])
    probe.spin(0.5)
    assert poses[0].pose.position.x == pytest.approx(40, abs=0.1)
    assert xyz(poses[-1].pose.position) == pytest.approx(np.add(true_pose(6).position, [50, 0, 0]), abs=0.05)
    assert (node.stop(), survey.read_text()) == (0, before)
