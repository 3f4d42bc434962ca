"""The real node as replay.launch.py starts it, with a stand-in for the player. test_launch.py has the real one."""

import os
import pickle
import sys
from dataclasses import replace

import pytest
from support import ROOT
from support.feed import ROOM, TYPES, at, of
from support.localiser import assert_in_the_grid_s_frame, beside_a_localiser
from support.replay import recorded_with_an_earlier_run

from ppf_slam_ros.entry import command
from ppf_slam_ros.inputs.header import stamp_of
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.maps.mapfile import read_map

pytestmark = pytest.mark.node


def replay(probe, folder, items, *arguments, parameters=()):
    rows = [
        (i.time, i.role, i.message.__msgtype__, bytes(TYPES.serialize_cdr(i.message, i.message.__msgtype__)))
        for i in items
    ]
    (folder / "bag").write_bytes(pickle.dumps(rows))
    wait = f'until [ -e "{folder}/listening" ]; do sleep 0.05; done'
    (folder / "ros2").write_text(f'#!/bin/sh\n{wait}\nexec "{sys.executable}" "{ROOT}/test/support/player.py" "$@"')
    (folder / "ros2").chmod(0o755)
    settings = ["-p", "map.save:=map.yaml", "-p", "calibration.file:=robot.yaml", "-r", f"__ns:={probe.namespace}"]
    settings += ["--params-file", ROOT / "config/ground_robot.yaml"]
    settings += [word for parameter in parameters for word in ("-p", parameter)]
    environment = {**os.environ, "PATH": f"{folder}:{os.environ['PATH']}"}
    node = probe.run([*command("slam_node"), *arguments, "--ros-args", *settings], cwd=folder, env=environment)
    try:  # DDS may take longer to show the node to the probe than the whole bag lasts
        probe.until(lambda: probe.node.count_publishers("ppf_slam/pose") or node.popen.poll() is not None, timeout=300)
    finally:
        (folder / "listening").touch()
    return node


def ending(probe, node):
    probe.until(lambda: node.popen.poll() is not None, timeout=300)
    probe.spin(0.2)
    assert "Traceback" not in node.log
    return node.popen.returncode


@pytest.mark.parametrize("offset", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_all_of_the_bag_and_only_this_run_come_out_and_the_map_is_saved(probe, tmp_path, offset):
    items = recorded_with_an_earlier_run(probe.namespace, 4)
    (tmp_path / "robot.yaml").write_text(calibration := "calibration.speed_factor: 0.98\n")
    poses, transforms = probe.listen("ppf_slam/pose"), probe.listen("/tf", TF)
    node = replay(probe, tmp_path, items, "--bag=bag", f"--play-options=--rate 4 --start-offset {offset}")
    assert ending(probe, node) == 0
    assert "[WARN]" not in node.log

    saved = read_map(tmp_path / "map.yaml")
    assert node.log.count(f"saved {len(saved.ids)} landmarks to {tmp_path / 'map.yaml'}") == 1
    frames = of(items, f"{probe.namespace}/landmarks", offset)
    assert saved.sightings.sum() == sum(frame.message.width for frame in frames)
    assert offset or saved.positions == pytest.approx(ROOM.landmarks[saved.ids], abs=0.1)
    assert (tmp_path / "robot.yaml").read_text() == calibration

    assert stamp_of(poses[-1].header) > at(3.5)
    assert max(pose.pose.position.x for pose in poses) < 5
    links = [link for message in transforms for link in message.transforms]
    assert {link.header.frame_id for link in links} == {"map", "odom"}
    assert max(link.transform.translation.x for link in links) < 5


@pytest.mark.slow
def test_a_recorded_localiser_gives_the_frame_and_keeps_its_link_on_tf(probe, tmp_path):
    items = beside_a_localiser(8, "tf")
    items = [replace(i, role=f"{'' if i.message.__msgtype__ == TF else probe.namespace}/{i.role}") for i in items]
    transforms = probe.listen("/tf", TF)
    node = replay(probe, tmp_path, items, "--bag=bag", "--play-options=--rate 4", parameters=["reference.source:=tf"])
    assert ending(probe, node) == 0
    assert_in_the_grid_s_frame(read_map(tmp_path / "map.yaml"))
    heard = {stamp_of(link.header) for each in transforms for link in each.transforms if link.header.frame_id == "map"}
    assert heard
    assert heard <= {stamp_of(link.header) for item in of(items, "/tf") for link in item.message.transforms}


@pytest.mark.slow
def test_it_stays_up_on_request_with_the_map_saved(probe, tmp_path):
    items = recorded_with_an_earlier_run("/old", 2)
    rules = " ".join(f"/old/{topic}:={probe.namespace}/{topic}" for topic in ("odom", "landmarks"))
    node = replay(probe, tmp_path, items, "--bag=bag", "--keep-alive", f"--play-options=--rate 4 --remap {rules}")
    probe.until(lambda: "saved" in node.log, timeout=300)
    assert probe.diagnostics()["landmarks"] == str(len(read_map(tmp_path / "map.yaml").ids))
    assert node.stop() == 0
    assert node.log.count("saved") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--bag=typo"], "there is no bag at"),
        pytest.param(["--bag=ros2"], "'ros2 bag play' ended with status 1", marks=pytest.mark.slow),
        pytest.param(["--bag=bag"], "no sighting in the bag was used: no odometry", marks=pytest.mark.slow),
    ],
)
def test_a_replay_that_cannot_work_ends_and_says_why(probe, tmp_path, arguments, words):
    node = replay(probe, tmp_path, recorded_with_an_earlier_run("/other", 0.2)[:1], *arguments, "--keep-alive")
    probe.until(lambda: node.popen.poll() is not None, timeout=300)
    assert node.popen.returncode == 1
    assert words in node.log.splitlines()[-1]
