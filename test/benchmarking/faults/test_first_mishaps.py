"""Each mishap of the first table is what it claims."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.tabled import misfits, placed, read, total

from benchmarks.faults.mishaps import MISHAPS
from benchmarks.faults.motion_faults import LAP
from benchmarks.faults.run import START
from ppf_slam_ros.inputs.header import SECOND, xyzw


def test_the_clean_run_is_two_laps_that_every_sensor_agrees_on():
    data = read("clean")
    assert len(data.landmarks) == 27
    assert np.median(misfits(data)) < 0.04
    assert misfits(data).max() < 0.4
    assert total(data.twists, 1) == pytest.approx(48, rel=0.01)
    assert [total(data.twists, 3), total(data.gyro, 1)] == pytest.approx([4 * math.pi] * 2, rel=0.04)
    assert data.arrivals == sorted(data.arrivals)


def test_the_scores_are_zero_for_the_truth_and_see_an_error_or_a_gap():
    run = MISHAPS["parked_blind"].make(seconds=5.0)
    track = run.truth[:, :4] + [START / SECOND, 0, 0, 0]
    assert run.end_error(track + [0, 0.3, 0, 0]) == pytest.approx(0.3, abs=1e-5)
    assert run.map_error({name: p + [0, 0.2, 0] for name, p in run.landmarks.items()}) == pytest.approx(0.2)
    assert run.end_error(track[:-50]) == run.map_error(dict(list(run.landmarks.items())[2:])) == math.inf


@pytest.mark.parametrize("name, in_view, gyro", [("parked", 1, True), ("docked", 1, False), ("parked_blind", 0, True)])
def test_a_parked_robot_stands_with_its_wheels_at_zero(name, in_view, gyro):
    data = read(name, seconds=90.0)
    since = data.truth[-1, 0] - 89.0
    assert np.ptp(data.truth[data.truth[:, 0] > since, 1:], axis=0).max() < 1e-12
    assert not data.twists[data.twists[:, 0] > since, 1:].any()
    assert len(set(data.ids[data.tags[:, 0] > since])) == in_view
    assert bool(len(data.gyro)) == gyro


def test_the_parked_gyro_warms():
    gyro = read("parked", seconds=90.0, size=-0.01).gyro
    assert np.polyfit(gyro[:, 0] / 90, gyro[:, 1], 1)[0] == pytest.approx(-0.01, abs=0.001)


@pytest.mark.parametrize("name, velocity", [("cart_ahead", [0.4, 0, 0]), ("cart_crossing", [0, 0.3, 0])])
def test_the_cart_moves(name, velocity):
    data = read(name)
    cart = data.ids == 99
    assert cart.sum() > 30
    assert np.polyfit(data.tags[cart, 0], placed(data)[cart], 1)[0] == pytest.approx(velocity, abs=0.01)
    assert "tag36h11:99" not in data.landmarks


def test_spinning_wheels_count_a_way_that_was_not_driven():
    data = read("wheels_spin")
    assert np.ptp(data.truth[(data.truth[:, 0] >= 11) & (data.truth[:, 0] <= 16), 1]) == 0
    assert total(data.twists, 1, 11, 16) == pytest.approx(2.5)
    assert np.ptp(data.odometry[110:161, 1]) == pytest.approx(2.5, abs=0.01)
    assert np.sum((data.tags[:, 0] >= 11) & (data.tags[:, 0] < 16)) > 40


def test_the_odometry_jumps_once():
    data = read("odometry_jumps")
    steps = np.linalg.norm(np.diff(data.odometry[:, 1:], axis=0), axis=1)
    assert steps[steps > 0.1] == pytest.approx([5], abs=0.1)
    assert not len(data.twists)


@pytest.mark.parametrize(
    "name, sums", [("twist_unfilled", [0, 0, 0]), ("twist_in_world", [0, 0, 12.6]), ("twist_without_turn", [48, 0, 0])]
)
def test_a_wrong_twist_has_right_poses(name, sums):
    data = read(name)
    assert [total(data.twists, column) for column in (1, 2, 3)] == pytest.approx(sums, abs=1.5)
    assert np.array_equal(data.odometry, read("clean").odometry)
    assert (np.abs(data.twists[:, 2]).max() > 0.4) == (name == "twist_in_world")


@pytest.mark.parametrize("name, factor", [("gyro_in_degrees", 57.296), ("gyro_reversed", -1)])
def test_a_wrong_gyro_has_right_wheels(name, factor):
    assert read(name).gyro[:, 1] == pytest.approx(factor * read("clean").gyro[:, 1], rel=1e-4)
    assert np.array_equal(read(name).twists, read("clean").twists)


def test_the_wheels_scales():
    assert total(read("wheel_radius").twists, 1) == pytest.approx(1.2 * 48, rel=0.01)
    assert total(read("skid_steer").twists, 3) == pytest.approx(1.5 * 4 * math.pi, rel=0.03)
    assert not len(read("skid_steer").gyro)


@pytest.mark.parametrize(
    "name, cure",
    [
        ("stamps_late", {"delay": 0.15}),
        ("stamps_early", {"delay": -0.5}),
        ("tag_size", {"scale": 1.25}),
        ("camera_pitched", {"tilt": 3.0}),
    ],
)
def test_a_camera_s_fault_is_undone_by_its_cure(name, cure):
    data = read(name)
    assert np.median(misfits(data, **cure)) < 0.04 < 0.07 < np.median(misfits(data))  # 150 ms is 7.5 cm
    assert np.all(data.tags[:, 4] > data.tags[:, 0] - cure.get("delay", 0))


def test_every_fifth_tag_is_too_far():
    data = read("mixed_tag_sizes")
    assert misfits(data, scale=np.where(data.ids % 5, 1.0, 1.6)[:, None]).max() < 0.4


def test_the_camera_s_frame_is_not_the_optical_one():
    assert xyzw(read("camera_not_optical").mount.rotation) == (0, 0, 0, 1)
    assert np.array_equal(read("camera_not_optical").tags, read("clean").tags)


def test_the_robot_climbs_the_ramp_nose_first():
    data = read("ramp")
    steps = np.diff(data.truth[:, 1:4], axis=0)
    assert data.truth[:, 3].max() == pytest.approx(0.35, abs=0.005)
    assert np.abs(Rotation.from_quat(data.truth[:-1, 4:]).inv().apply(steps)[:, 1:]).max() < 2e-4
    assert np.median(misfits(data)) < 0.04


@pytest.mark.parametrize("size", [0.8, -0.8])
@pytest.mark.parametrize("name, in_view", [("carried", range(2, 6)), ("carried_at_one_tag", [1])])
def test_a_carried_robot_moves_with_its_wheels_at_zero(name, in_view, size):
    data = read(name, size=size)
    since = data.truth[-1, 0] - 27.0
    assert data.truth[-1, 1:3] - data.truth[data.truth[:, 0] > since][0, 1:3] == pytest.approx([0, size])
    assert not data.twists[data.twists[:, 0] > since, 1:].any()
    assert total(data.gyro, 1, since + 4, since + 7) == pytest.approx(-size / 4, abs=0.02)
    assert len(set(data.ids[data.tags[:, 0] > since + 10])) in in_view


@pytest.mark.parametrize("name, tag, lap, off", [("tag_moved", 10, 0, (0.5, 1.1)), ("misread_pass", 23, 1, (10, 14))])
def test_one_id_is_in_the_wrong_place_on_one_lap(name, tag, lap, off):
    data = read(name)
    wrong = misfits(data) > 0.4
    assert wrong.sum() > 20
    assert {*data.ids[wrong]} == {tag}
    assert {*data.tags[wrong, 0] // LAP} == {lap}
    assert off[0] < np.median(misfits(data)[wrong]) < off[1]
    assert len(data.landmarks) == 27


def test_two_tags_share_an_id():
    data = read("two_tags_one_id")
    assert np.ptp(placed(data)[data.ids == 9, 0]) > 11
    assert 23 not in data.ids
    assert len(data.landmarks) == 25
