"""A drive that has not met the map is saved beside it."""

import numpy as np
import pytest
from support import ppf_slam, write_survey
from support.drive import RING, Drive, transform

from benchmarks.scoring import aligned_rmse
from ppf_slam_ros import Slam
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.maps.merging.merge import merge


def only(ids):
    return lambda points: ids


@pytest.fixture
def drive(tmp_path):
    """The map has a third of the ring, and the robot has seen only the far side."""
    config = {"map.load": write_survey(tmp_path / "survey.yaml", RING[:5]), "motion.planar": True}
    lost = Drive(config, start=transform((1, 3, 0), (0, 0, 2.5))).go(5, visible=only(range(8, 14)))
    lost.slam.refine()
    return lost


def test_it_merges_with_the_map_by_way_of_a_third(drive, tmp_path, caplog):
    drive.slam.save_map(tmp_path / "map.yaml")
    assert f"6 landmarks are saved to {tmp_path / 'map.unjoined-1.yaml'}" in caplog.text
    between = Drive({"motion.planar": True}, seed=1).go(5, visible=only(range(2, 11))).slam
    between.refine()
    between.save_map(tmp_path / "between.yaml")
    names = ["map.yaml", "map.unjoined-1.yaml", "between.yaml"]
    merged = merge([read_map(tmp_path / name) for name in names], names)[0]
    assert sorted(merged.ids) == list(range(14))
    assert merged.positions == pytest.approx(RING[merged.ids], abs=0.06)


@pytest.mark.parametrize("is_edited", [False, True])
def test_its_file_replaces_none_and_goes_when_it_joins_unless_it_was_edited(drive, tmp_path, is_edited):
    earlier, own = tmp_path / "map.unjoined-1.yaml", tmp_path / "map.unjoined-2.yaml"
    earlier.write_text("another day's")
    for _ in range(2):
        drive.slam.save_map(tmp_path / "map.yaml")
    assert sorted(tmp_path.glob("*unjoined*")) == [earlier, own, own.with_suffix(".yaml.constraints")]
    if is_edited:
        own.write_text(f"{own.read_text()}note: mine\n")
    drive.go(3, visible=only(range(5))).slam.refine()
    drive.slam.save_map(tmp_path / "map.yaml")
    assert drive.map_error < 0.06
    assert len(read_map(tmp_path / "map.yaml").ids) == 11
    assert (own.exists(), earlier.read_text()) == (is_edited, "another day's")


def test_a_map_that_the_reference_never_placed_does_not_claim_its_frame(tmp_path):
    slam = Slam({"reference.source": "tf"})
    slam.add_twist(0.0, (0, 0, 0), (0, 0, 0))
    slam.add_sightings(0.0, range(4), RING[:4])
    slam.save_map(tmp_path / "map.yaml")
    saved = read_map(tmp_path / "map.yaml")
    assert (saved.frame, len(saved.ids)) == ("unjoined", 4)


@pytest.mark.slow
def test_a_bag_s_run_saves_it_too(tmp_path):
    ppf_slam("simulate", "room", "--duration", 8, "--out", tmp_path / "room", check=True)
    (tmp_path / "survey.csv").write_text("id,x,y,z\n100,50,0,1\n101,50,4,1\n")
    options = ("--config", "ground_robot", "--map", tmp_path / "survey.csv", "--out", tmp_path / "out")
    done = ppf_slam("run", tmp_path / "room/bag", *options)
    assert done.returncode
    assert f"saved to {tmp_path / 'out/map.unjoined-1.yaml'}" in done.stderr
    saved, true = (
        read_map(tmp_path / "out/map.unjoined-1.yaml"),
        np.loadtxt(tmp_path / "room/landmarks.csv", delimiter=",", skiprows=1),
    )
    assert len(saved.ids) >= 8
    assert aligned_rmse(saved.positions, true[saved.ids, 1:4]) < 0.1
