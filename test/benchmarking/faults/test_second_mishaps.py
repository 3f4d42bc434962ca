"""Each mishap of the second table is what it claims; and the rows are the recorded cases', and can be missed."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from support import needs_shared
from support.cases import table_rows
from support.feed import of
from support.tabled import misfits, read, tabled, total, true_points

from benchmarks.faults.mishaps import MISHAPS
from benchmarks.faults.outcome import Outcome
from benchmarks.faults.run import START
from ppf_slam_ros.inputs.header import SECOND, stamp_of, xyz

pytestmark = pytest.mark.slow


def test_tags_solved_from_corners_are_unbiased_and_no_noisier_than_the_config_says():
    data = read("clean_corners")
    true, found = true_points(data), data.tags[:, 1:4]
    ranges = np.linalg.norm(true, axis=1)
    errors = (np.linalg.norm(found, axis=1) - ranges) / (0.01 + 0.003 * ranges**2)
    assert len(data.landmarks) == 27
    assert abs(errors.mean()) < 0.15
    assert 0.5 < errors.std() < 1.0
    assert 0.001 < np.std(found[:, 0] / found[:, 2] - true[:, 0] / true[:, 2]) < 0.004


def test_a_wrong_focal_length_stretches_the_depth_alone_from_its_start():
    data = read("focal_length", at=40.0, size=-0.2)
    ratios = data.tags[:, 1:4] / true_points(data)
    assert np.median(ratios[data.tags[:, 0] < 39.9], axis=0) == pytest.approx([1, 1, 1], abs=0.01)
    assert np.median(ratios[data.tags[:, 0] > 40.1], axis=0) == pytest.approx([1, 1, 0.8], abs=0.015)


def test_a_raw_image_bends_the_bearings_and_puts_tags_at_its_edge_too_far():
    data = read("unrectified")
    true, found = true_points(data), data.tags[:, 1:4]
    squared = np.sum((true[:, :2] / true[:, 2:]) ** 2, axis=1)
    bent = true[:, 0] / true[:, 2] * (1 - 0.25 * squared)
    assert np.std(found[:, 0] / found[:, 2] - bent) < 0.003
    assert np.median((found[:, 2] / true[:, 2])[squared < 0.02]) == pytest.approx(1, abs=0.015)
    assert np.median((found[:, 2] / true[:, 2])[squared > 0.4]) > 1.15


def body_velocities(truth):
    return Rotation.from_quat(truth[:-1, 4:]).inv().apply(np.diff(truth[:, 1:4], axis=0)) / truth[1, 0]


def test_a_base_off_the_axle_swings_sideways_and_the_wheels_do_not_say_so():
    data = read("off_axle", size=-0.3)
    assert body_velocities(data.truth)[:, 1].sum() * data.truth[1, 0] == pytest.approx(-0.3 * 4 * math.pi, rel=0.01)
    assert not data.twists[:, 2].any()
    assert np.median(misfits(data)) < 0.04


def test_mecanum_wheels_overstate_the_sideways_way_alone():
    data = read("mecanum")
    true = np.abs(body_velocities(data.truth)[:, :2]).sum(axis=0) * data.truth[1, 0]
    assert true == pytest.approx([24, 24], rel=0.01)
    assert [total(np.abs(data.twists), k) for k in (1, 2)] == pytest.approx([24, 28.8], rel=0.015)


@pytest.mark.parametrize("name, gyro", [("smoothed_twist", False), ("smoothed_twist_with_gyro", True)])
def test_a_smoothed_twist_is_the_way_of_the_last_fifth_of_a_second(name, gyro):
    data = read(name)
    way = np.linalg.norm(data.odometry[5:, 1:] - data.odometry[:-5, 1:], axis=1)
    assert np.abs(data.twists[5:, 1]) == pytest.approx(way / 0.2, abs=0.002)
    assert np.array_equal(data.odometry, read("clean_corners").odometry)
    assert bool(len(data.gyro)) == gyro


@pytest.mark.parametrize("name, turned", [("dropouts", (-0.01, 0.01)), ("dropouts_in_turns", (1.2, 1.6))])
def test_a_dropout_loses_wheels_and_gyro_and_the_poses_go_on(name, turned):
    data, clean = read(name), read("clean_corners")
    yaws = np.unwrap(Rotation.from_quat(data.truth[:, 4:]).as_rotvec()[:, 2])
    for table in (data.twists, data.gyro, data.odometry):
        gaps = table[:-1][np.diff(table[:, 0]) > 2.9, 0]
        turns = np.interp(gaps + 3, data.truth[:, 0], yaws) - np.interp(gaps, data.truth[:, 0], yaws)
        assert len(gaps) == 3
        assert np.all((turned[0] < turns) & (turns < turned[1]))
    assert np.array_equal(data.odometry[-1], clean.odometry[-1])
    assert np.array_equal(data.tags, clean.tags)


@pytest.mark.parametrize("name, with_odom", [("two_odom_tf", True), ("two_odom_tf_alone", False)])
def test_two_publishers_take_turns_and_drift_apart(name, with_odom):
    data = read(name)
    first, second = data.odometry[::2], data.odometry[1::2]
    apart = np.linalg.norm(first[:, 1:] - second[:, 1:], axis=1)
    assert np.array_equal(first, read("clean_corners").odometry)
    assert np.linalg.norm(np.diff(second[:, 1:], axis=0), axis=1).max() < 0.03
    assert apart[0] < 0.001 < 0.5 < apart.max()
    assert bool(len(data.twists)) == with_odom


def test_a_panning_camera_s_tags_fit_its_tf_of_40_ms_before():
    data = read("pan_stamps")
    assert data.mount is None
    assert np.median(misfits(data, delay=0.04)) < 0.04 < 0.07 < np.median(misfits(data))


@pytest.mark.parametrize("name, count", [("six_cameras", 6), ("seven_cameras", 7)])
def test_the_last_camera_alone_is_pitched(name, count):
    run = MISHAPS[name].make(1)
    for k in range(count):
        data = tabled(run, f"cam{k}")
        true, found = true_points(data), data.tags[:, 1:4]
        angles = np.degrees(Rotation.align_vectors(found, true)[0].as_rotvec())
        assert angles == pytest.approx([4 * (k == count - 1), 0, 0], abs=0.1)


@pytest.mark.parametrize("name, wrong", [("survey_typo", {8: 0.63}), ("tags_swapped", {9: 1.4, 10: 1.4})])
def test_a_survey_is_wrong_where_it_says(name, wrong, tmp_path):
    run, true = read(name).run, read("clean_corners").landmarks
    values = run.parameters(tmp_path)
    assert values["map.localize"] is True
    rows = [line.split(",") for line in Path(values["map.load"]).read_text().splitlines()[1:]]
    off = {k: np.linalg.norm(np.array(row[1:4], float) - true[row[0]]) for k, row in enumerate(rows)}
    assert {k: value for k, value in off.items() if value > 1e-5} == pytest.approx(wrong, rel=0.3)
    assert len(run.landmarks) == 27 - len(wrong)


def test_boards_have_names_of_their_own():
    names = {link.child_frame_id for link in read("bundle").links if link.header.frame_id == "camera"}
    assert names == {f"bundle_{k}" for k in range(14)}


@pytest.mark.parametrize("size, stamp_at", [(0.1, 0.0), (-0.1, 1.0)])
def test_each_cone_is_where_it_was_when_the_beam_met_it(size, stamp_at):
    run = MISHAPS["race"].make(1, size=size, stamp_at=stamp_at, laps=1)
    scans = [item.message for item in of(run.items, "landmarks")]
    rows = np.array([((stamp_of(s.header) - START) / SECOND, *xyz(p.position)) for s in scans for p in s.poses])
    rays, truth = rows[:, 1] + 1j * rows[:, 2], run.truth
    yaws = np.unwrap(2 * np.arctan2(truth[:, 6], truth[:, 7]))

    def misfit(sweep):
        times = rows[:, 0] + (0.5 - stamp_at) * 0.1 - sweep * np.angle(rays) / math.tau
        spots = np.interp(times, truth[:, 0], truth[:, 1:3] @ [1, 1j])
        spots += (1.5 + rays) * np.exp(1j * np.interp(times, truth[:, 0], yaws))
        return cKDTree(list(run.landmarks.values())).query(np.column_stack([spots.real, spots.imag, rows[:, 3]]))[0]

    assert misfit(size).mean() < 0.055 < 0.08 < misfit(0.0).mean() < misfit(-size).mean()
    assert np.median(np.linalg.norm(body_velocities(truth), axis=1)) == pytest.approx(10, abs=0.5)
    cones = dict(enumerate(run.landmarks.values()))
    assert run.map_error(cones) == 0
    assert run.map_error(cones | {-k: cones[k] for k in range(1, len(cones) // 8)}) == math.inf


def test_a_row_is_missed_in_each_way():
    run = read("clean_corners").run
    right = Outcome(run.truth[:, :4] + [START / SECOND, 0, 0, 0], run.landmarks, [], [])
    lens, wrong = [("lens", "")], right._replace(track=right.track + [0, 0.2, 0, 0], map={})
    assert not MISHAPS["focal_slightly"].shortfalls(run, right)
    assert not MISHAPS["focal_length"].shortfalls(run, right._replace(findings=lens))
    assert MISHAPS["focal_length"].shortfalls(run, right) == ["no finding of lens"]
    assert MISHAPS["mecanum"].shortfalls(run, right._replace(findings=lens)) == ["false finding, lens: "]
    assert MISHAPS["clean"].shortfalls(run, wrong) == ["the end is 0.20 m off", "the map is inf m off"]
    assert MISHAPS["bundle"].shortfalls(run, wrong) == ["nothing says 'sighting.tag_frames'"]


@needs_shared
@pytest.mark.parametrize("table, count", [(0, 21), (1, 14)])
def test_the_limits_and_causes_are_those_of_the_recorded_cases(table, count):
    rows, before = table_rows(table), []
    assert len(rows) == count
    for name, _, _, limit, cell in rows:
        mishap, named = MISHAPS[name.strip("`")], re.findall("`(.*?)`", cell)
        named = before = before + named if cell.startswith("The same") else named
        assert mishap.limit == (float(limit) if limit else None)
        assert ([mishap.words] if cell.startswith("The message") else list(mishap.causes)) == named
        assert mishap.may_be_unsaid == cell.startswith("(")
