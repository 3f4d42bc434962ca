"""The real node over real DDS: mapping in another localiser's frame, and starting where the map has nothing."""

import math

import pytest
from support import ROOT
from support.feed import ROOM, SECOND, START, at, room_run, true_pose
from support.localiser import GRID, assert_in_the_grid_s_frame, beside_a_localiser

from benchmarks.scoring import aligned_rmse
from ppf_slam_ros.inputs.header import stamp_of, xyz
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.maps.mapfile import read_map

pytestmark = [pytest.mark.node, pytest.mark.slow]
GROUND_ROBOT = ROOT / "config/ground_robot.yaml"
OWN_TF = ("-r", "/tf:=tf", "-r", "/tf_static:=tf_static")


@pytest.mark.parametrize("source", ["tf", "amcl_pose"])
def test_poses_and_map_are_in_the_reference_s_frame(probe, tmp_path, source):
    poses, transforms = probe.listen("ppf_slam/pose"), probe.listen("tf", TF)
    node = probe.start(*OWN_TF, config=GROUND_ROBOT, map__save=tmp_path / "map.yaml", reference__source=source)
    probe.diagnostics(lambda values: values["refiner"] == "running")
    probe.play(items := beside_a_localiser(12, source), tf="")
    probe.until(lambda: poses and stamp_of(poses[-1].header) == at(12))
    assert node.stop() == 0
    for pose in poses:
        true = GRID @ true_pose((stamp_of(pose.header) - START) / SECOND)
        assert math.dist(xyz(pose.pose.position), true.position) < 0.2
    assert_in_the_grid_s_frame(read_map(tmp_path / "map.yaml"))
    # map → odom has one publisher: the localiser if that is on tf, and else the node.
    sent = {stamp_of(t.header) for item in items if item.role == "tf" for t in item.message.transforms}
    heard = {stamp_of(t.header) for message in transforms for t in message.transforms if t.header.frame_id == "map"}
    assert heard
    assert (heard <= sent) == (source == "tf")


def test_a_drive_that_never_meets_the_map_is_saved_beside_it_and_the_map_s_warnings_are_logged(probe, tmp_path):
    path, poses = tmp_path / "map.yaml", probe.listen("ppf_slam/pose")
    landmarks = "[{id: 100, position: [50, 0, 1]}, {id: 101, position: [50, 4, 1]}]"
    path.write_text(text := f"constraints_checksum: '0123456789abcdef'\nlandmarks: {landmarks}\n")
    node = probe.start(*OWN_TF, config=GROUND_ROBOT, map__load=path, map__save=path)
    probe.diagnostics(lambda values: values["refiner"] == "running")
    probe.play(room_run(8), tf="")
    assert node.stop() == 0
    warnings = "".join(line for line in node.log.splitlines() if "[WARN]" in line)
    assert "map.yaml.constraints is missing" in warnings
    assert f"saved to {tmp_path / 'map.unjoined-1.yaml'}" in warnings
    assert not poses
    assert path.read_text() == text
    drive = read_map(tmp_path / "map.unjoined-1.yaml")
    assert len(drive.ids) >= 8
    assert drive.constraints
    assert aligned_rmse(drive.positions, ROOM.landmarks[drive.ids]) < 0.1
