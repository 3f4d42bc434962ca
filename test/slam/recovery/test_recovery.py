"""Outliers are refused, and refusal never locks the observer out."""

import logging

import numpy as np
import pytest
from support import write_survey
from support.drive import CIRCLE, RING, Drive, everything, nothing, transform


@pytest.fixture(autouse=True)
def _log_everything(caplog):
    caplog.set_level(logging.INFO)


def test_outliers_are_refused_and_do_not_drag_the_map():
    rng = np.random.default_rng(1)

    def spoil(ids, points):
        return ids, points + (rng.random((len(ids), 1)) < 0.15) * rng.normal(size=points.shape)

    drive = Drive().go(60, edit=spoil)
    assert 0.8 < drive.used_share(600) < 0.87
    assert drive.error < 0.05
    assert drive.map_error < 0.08


def test_a_wrong_first_sighting_does_not_stay(caplog):
    drive = Drive({"calibration.learn": False}).go(
        0.1, edit=lambda ids, points: (ids, points + 2.0 * (ids[:, None] == 0))
    )
    assert drive.landmark_error(0) > 3
    assert drive.go(1).landmark_error(0) < 0.05
    assert "relearned: landmark 0" in caplog.text


@pytest.mark.parametrize("loaded", [False, True])
def test_a_moved_landmark_is_relearned_and_the_rest_stay(loaded, caplog, tmp_path):
    drive = Drive({"map.load": write_survey(tmp_path / "map.yaml", RING)} if loaded else {}).go(26)
    drive.landmarks[4] += (0.6, -0.5, 0)
    drive.go(26)
    assert drive.map_error < 0.08
    assert drive.error < 0.05
    assert caplog.text.count("relearned: landmark 4") == 1
    assert "recovered" not in caplog.text


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("carried", [((0.8, 0, 0), 0), ((0, 0, 0), 0.5), ((1, 1, 0), 3.1), ((-1, 2, 0), -1.6)])
def test_it_recovers_from_slip_or_being_carried_and_says_so(carried, planar, caplog):
    drive = Drive({"motion.planar": planar}).go(27)
    drive.truth = drive.truth @ transform(carried[0], (0, 0, carried[1]))
    drive.go(3)
    assert drive.error < 0.06
    assert drive.used_share(10) > 0.95
    assert drive.map_error < 0.08
    assert caplog.text.count("recovered") == 1


def test_it_recovers_with_one_landmark_in_view_and_is_lost_meanwhile(caplog):
    drive = Drive({"motion.planar": True}).go(27)
    drive.truth = drive.truth @ transform((0.7, 0, 0))
    assert drive.go(0.9, visible=lambda points: [2]).slam.tracking_state() == "lost"
    assert drive.go(3, visible=lambda points: [2]).used_share(20) == 1
    assert "recovered: only landmark 2" in caplog.text
    assert drive.go(10).error < 0.06
    assert drive.map_error < 0.08


def test_it_recovers_after_a_long_blind_stretch_with_a_changed_bias():
    drive = Drive().go(27)
    drive.bias = np.array([0, 0, 0.02, 0.01, 0, 0])
    assert drive.go(120, visible=nothing).error > 1
    assert drive.go(30).error < 0.08
    assert drive.used_share(150) > 0.95
    assert drive.map_error < 0.1


def test_landmarks_mapped_while_the_pose_was_wrong_are_corrected_too():
    drive = Drive().go(27, visible=lambda points: range(8))
    drive.truth = drive.truth @ transform((1, 0, 0), (0, 0, 0.4))
    drive.go(3, visible=lambda points: range(8, 16)).go(6, visible=everything)
    assert drive.error < 0.05
    assert drive.map_error < 0.08


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("localize", [False, True])
def test_it_finds_itself_in_a_loaded_map_from_one_landmark_at_a_time(localize, planar, tmp_path):
    config = {"map.load": write_survey(tmp_path / "map.yaml", RING), "map.localize": localize, "motion.planar": planar}
    drive = Drive(config, start=transform((1, 3, 0), (0, 0, 2.5)))
    assert drive.go(1, visible=lambda points: [0]).slam.estimate() is None
    assert drive.slam.tracking_state() == "lost"
    drive.go(1, visible=lambda points: [5]).go(1, visible=lambda points: [9])
    assert drive.error < 0.15
    assert drive.go(10).error < 0.04


def test_a_frozen_map_neither_moves_nor_grows(tmp_path, caplog):
    drive = Drive({"map.load": write_survey(tmp_path / "map.yaml", RING[:12]), "map.localize": True})
    drive.landmarks[4] += (1, 0, 0)
    drive.go(30)
    assert np.array_equal(list(drive.slam.landmarks().values()), RING[:12])
    assert "misplaced: landmark 4" in caplog.text
    assert drive.error < 0.05


def test_pinned_landmarks_stay_put_and_pull_a_rough_survey_into_place(tmp_path):
    pinned = range(0, 16, 2)
    rough = RING + np.random.default_rng(0).normal(size=RING.shape) * 0.03 * (np.arange(16)[:, None] % 2)
    rough[5] += 1.0
    drive = Drive({"map.load": write_survey(tmp_path / "map.yaml", rough, pinned)}).go(52)
    assert all(drive.landmark_error(number) == 0 for number in pinned)
    assert drive.map_error < 0.02


def test_a_pose_given_by_hand_is_refined(tmp_path):
    drive = Drive({"map.load": write_survey(tmp_path / "map.yaml", RING)}, start=transform((1, 1, 0)))
    drive.slam.set_pose((1.3, 0.8, 0), (0, 0, 0.1, 1))
    assert drive.slam.estimate().position.tolist() == [1.3, 0.8, 0]
    assert drive.go(2, CIRCLE).error < 0.04


@pytest.mark.parametrize("alone", [False, True])
def test_an_id_that_is_misread_for_seconds_moves_neither_pose_nor_map(alone):
    drive = Drive().go(27)
    in_view = [2] if alone else [1, 2, 3, 4]
    drive.go(5, visible=lambda points: in_view, edit=lambda ids, points: (np.where(ids == 2, 10, ids), points))
    assert drive.error < 0.1
    assert drive.map_error < 0.08
