"""Sightings with no ids."""

import dataclasses

import numpy as np
import pytest
from support import write_survey
from support.drive import SENSORS, Drive, transform

from benchmarks.association import associate
from benchmarks.scoring import aligned_rmse
from ppf_slam_ros import Slam
from ppf_slam_ros.simulation.scenarios import ideal_cones as cones


def no_ids(ids, points):
    return None, points


def test_a_landmark_is_confirmed_only_after_several_sightings():
    slam = Slam()
    frames = [slam.add_sightings(0.1 * k, None, [[3, 0, 0], [5 + 3 * k, 9, 0]]) for k in range(5)]
    assert [frame.verdicts[0] for frame in frames] == ["unknown"] * 3 + ["new", "used"]
    assert frames[-1].ids == [0, None]
    assert list(slam.landmarks()) == [0]


def test_matching_is_one_to_one_and_the_closer_sighting_wins():
    slam = Slam({"association.confirm_after": 1})
    slam.add_sightings(0.0, None, [[3, 0, 0]])
    assert slam.add_sightings(0.01, None, [[3, 0.1, 0], [3, 0.01, 0]]).ids == [1, 0]


def test_new_numbers_avoid_the_ids_in_use():
    slam = Slam({"association.confirm_after": 1})
    slam.add_sightings(0.0, [0, "1"], [[3, 0, 0], [0, 3, 0]])
    assert slam.add_sightings(0.01, None, [[0, 3, 0], [-9, 0, 0]]).ids == ["1", 2]


def test_three_laps_of_cones_with_false_detections():
    scenario = cones()
    result = associate(scenario, seed=0)
    assert result.correct > 0.96  # confirming each cone takes 3.3% of the sightings
    assert result.wrong < 0.002
    assert result.landmarks == result.true_landmarks == 80
    found = np.array(list(result.slam.landmarks().values()))
    nearest = np.linalg.norm(found[:, None] - scenario.landmarks, axis=2).argmin(axis=1)
    assert aligned_rmse(found, scenario.landmarks[nearest]) < 0.1


def test_it_localises_in_a_saved_cone_map_from_an_unknown_start(tmp_path):
    scenario = cones()
    survey = write_survey(tmp_path / "cones.yaml", scenario.landmarks[:, [1, 0, 2]] * [-1, 1, 1] + [40, 7, 0])
    result = associate(dataclasses.replace(scenario, duration=20.0), 1, {"map.load": survey, "map.localize": True})
    assert result.correct > 0.8
    assert result.wrong < 0.002
    assert result.landmarks == 80


@pytest.mark.parametrize("seed", range(3))
def test_a_robot_carried_within_a_frozen_map_finds_itself_again(seed, tmp_path):
    trees = np.random.default_rng(seed).uniform(-12, 12, (40, 3)) * [1, 1, 0.05]
    config = {**SENSORS, "map.load": write_survey(tmp_path / "map.yaml", trees), "map.localize": True}

    def nearby(points):
        return np.flatnonzero(np.linalg.norm(points, axis=1) < 8)

    drive = Drive(config, trees).go(4, visible=nearby, edit=no_ids)
    assert drive.error < 0.05
    drive.truth = drive.truth @ transform((2, -3, 0), (0, 0, 2))
    assert drive.go(4, visible=nearby, edit=no_ids).error < 0.05


def test_a_symmetric_pattern_gives_no_pose_rather_than_a_wrong_one(tmp_path):
    grid = [[3.0 * x, 3.0 * y, 0.0] for x in range(-4, 5) for y in range(-4, 5)]
    drive = Drive({"map.load": write_survey(tmp_path / "map.yaml", grid)}, grid, transform((1, 1, 0)))
    drive.go(4, visible=lambda points: np.flatnonzero(np.linalg.norm(points, axis=1) < 5), edit=no_ids)
    assert drive.slam.estimate() is None
