"""Maps that are made over several drives, or tied to a few surveyed tags."""

import dataclasses

import numpy as np
import pytest
from support.drive import transform
from support.tour import CORRIDOR, LAP, Errors, corridor, round_the_corridor, shape_error

from benchmarks.accuracy import days
from benchmarks.feeds import from_bytes
from benchmarks.observer import play
from ppf_slam_ros import Config
from ppf_slam_ros.maps.writing import write_map
from ppf_slam_ros.simulation.buildings import small_building
from ppf_slam_ros.simulation.sensors import topics


def drive(tour, seconds, **options):
    for _ in range(round(seconds / 4)):
        tour.go(4, round_the_corridor, **options).slam.refine()
    return tour


def misread_once(true, read_as):
    left = iter([True])
    return lambda ids, points: (
        np.where(ids == true, read_as, ids) if true in ids and next(left, False) else ids,
        points,
    )


def test_a_misread_id_in_yesterday_s_map_gives_way_to_the_true_tag(tmp_path):
    first = drive(corridor(), 0.3 * LAP, edit=misread_once(3, 15))
    assert np.linalg.norm(first.slam.landmarks()[15] - CORRIDOR[3]) < 1
    first.slam.save_map(tmp_path / "map.yaml")
    second = drive(corridor(1, {"map.load": tmp_path / "map.yaml"}), 0.6 * LAP)
    assert shape_error(second.slam, CORRIDOR) < 0.3


def anchored(tmp_path, anchors):
    """The wheels veer, and the robot starts far from both the first anchor and the building's origin."""
    frame = transform((30, -20, 0), (0, 0, 2))
    places = CORRIDOR @ frame[:3, :3].T + frame[:3, 3]
    rows = "".join("{},{},{},{}\n".format(k, *places[k]) for k in anchors)
    (tmp_path / "survey.csv").write_text(f"id,x,y,z\n{rows}")
    return corridor(0, {"map.load": tmp_path / "survey.csv", "motion.angular_noise": 0.02}, Errors(veer=0.004)), places


def test_two_anchors_across_a_ring_put_all_of_it_in_their_frame(tmp_path):
    tour, places = anchored(tmp_path, (10, 22))
    assert drive(tour, 0.65 * LAP).slam.estimate() is None
    found = drive(tour, 0.6 * LAP).slam.landmarks()
    assert len(found) == len(places)
    assert max(np.linalg.norm(place - places[name]) for name, place in found.items()) < 0.3


def test_the_anchors_links_do_not_bear_out_a_misread_frame(tmp_path):
    tour, _ = anchored(tmp_path, (10, 22))
    before = drive(tour, 0.9 * LAP).slam.landmarks()
    after = drive(tour, 4, edit=misread_once(29, 1)).slam.landmarks()
    assert np.linalg.norm(after[27] - before[27]) < 0.5


@pytest.fixture
def in_process(monkeypatch):
    """The benchmark starts `ppf-slam run` for each drive, which takes longer than these drives do."""

    def mapped(drive, folder, earlier=None):
        config = Config({**Config.load(drive.robot.config), "map.load": earlier or ""})
        folder.mkdir()
        write_map(folder / "map.yaml", play(from_bytes(drive.messages(), topics(drive.robot)), config).map)
        return folder / "map.yaml"

    monkeypatch.setattr(days, "mapped", mapped)


@pytest.mark.slow
def test_two_drives_and_two_merged_halves_are_as_good_as_one_drive(in_process):
    """The first drive leaves the ring open, and its map is 0.3 m wrong."""
    one_drive, two_drives, merged = days.split(dataclasses.replace(small_building(1), duration=220.0))
    assert one_drive < 0.1
    assert max(two_drives, merged) <= 1.3 * one_drive


@pytest.mark.slow
def test_later_days_leave_the_map_no_worse_and_no_larger(in_process):
    first, *_, last = days.day_after_day(small_building(2), 4)
    assert last.rmse <= first.rmse < 0.1
    assert last.size <= 1.1 * first.size
