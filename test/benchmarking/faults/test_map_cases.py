"""The runs for maps that last are what they claim."""

import dataclasses
import math
import re
from collections import Counter

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import needs_shared
from support.cases import table_rows
from support.feed import of
from support.tabled import misfits, tabled, total

from benchmarks.drives import DAY, days_of, one_drive, two_drives
from benchmarks.faults.map_cases import JUMPS, LASTING, MAP_CASES, beyond_one_pass
from benchmarks.faults.outcome import Outcome
from benchmarks.faults.run import START
from ppf_slam_ros.inputs.header import SECOND, stamp_of, xyz, xyzw
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.simulation.buildings import small_building

pytestmark = pytest.mark.slow


def made(name, **options):
    return tabled(MAP_CASES[name].make(1, **options))


def surveyed_ids(run):
    return [int(name.partition(":")[2]) for name in run.survey]


@pytest.mark.parametrize("name, count, columns", [("second_day", 11, 7), ("few_anchors", 3, 3)])
def test_a_survey_has_some_of_the_tags_in_a_frame_that_is_not_the_start(name, count, columns):
    data = made(name)
    assert np.linalg.norm(data.truth[0, 1:3]) > 1
    assert np.median(misfits(data)) < 0.04
    assert (len(data.run.survey), len(data.landmarks)) == (count, 27)
    assert "map.localize" not in data.run.options
    for key, row in data.run.survey.items():
        assert len(row) == columns
        assert row[:3] == pytest.approx(data.landmarks[key])
    if name == "second_day":
        assert data.tags[np.isin(data.ids, surveyed_ids(data.run)), 0].min() > 15


def test_a_lift_changes_the_height_and_every_id_with_nothing_else_to_show_for_it():
    data = made("lift", size=-3.0)
    heights = np.interp(data.tags[:, 0], data.truth[:, 0], data.truth[:, 3])
    ride = data.truth[(data.truth[:, 3] < 0) & (data.truth[:, 3] > -2.999), 0]
    assert heights == pytest.approx(-3.0 * (data.ids >= 27), abs=1e-3)
    assert total(np.abs(data.twists), 1, ride[0], ride[-1]) == 0
    assert np.median(misfits(data)) < 0.04
    assert surveyed_ids(data.run) == list(range(54))


def reference_errors(data):
    """Rows of the time, the distance and the yaw, from the messages."""
    if items := of(data.run.items, "reference"):
        poses = [(item.message.header, item.message.pose.pose) for item in items]
        poses = [(stamp_of(header), Pose(xyz(pose.position), xyzw(pose.orientation))) for header, pose in poses]
    else:
        links = {
            (link.header.frame_id, stamp_of(link.header)): Pose(
                xyz(link.transform.translation), xyzw(link.transform.rotation)
            )
            for link in data.links
        }
        stamps = [stamp - SECOND // 5 for parent, stamp in links if parent == "map"]
        poses = [(stamp, links["map", stamp + SECOND // 5] @ links["odom", stamp]) for stamp in stamps]
    rows = [(data.truth[round((stamp - START) / SECOND * 50)], pose) for stamp, pose in poses]
    errors = [(row[0], Pose(tuple(row[1:4]), tuple(row[4:])).inverse() @ pose) for row, pose in rows]
    return np.array([(time, math.hypot(*error.position), error.euler[2]) for time, error in errors])


@pytest.mark.parametrize(
    "form, mistakes, kind",
    [
        ("tf", JUMPS, None),
        ("pose", LASTING, "PoseWithCovarianceStamped"),
        ("odometry", (), "Odometry"),
        ("gps", (), "Odometry"),
    ],
)
def test_the_reference_is_near_the_truth_but_for_its_mistakes(form, mistakes, kind):
    data = made("lidar_frame", form=form, mistakes=mistakes)
    times, distances, yaws = reference_errors(data).T
    sizes = sum((size * ((times >= at) & (times < at + seconds)) for at, seconds, size in mistakes), 0 * times)
    assert 0.01 < np.median(distances[sizes == 0]) < 0.04
    assert distances == pytest.approx(sizes, abs=0.1)
    assert (np.abs(yaws[sizes == 0]).max() < 0.03) == (form != "gps")
    assert data.run.options == {"reference.source": "reference" if kind else "tf"}
    assert {item.message.__msgtype__.split("/")[-1] for item in of(data.run.items, "reference")} == {kind} - {None}


def test_a_wrong_click_is_beside_the_robot():
    data = made("wrong_click", size=-1.5, at=10.0)
    (click,) = of(data.run.items, "initialpose")
    pose = click.message.pose.pose
    assert xyz(pose.position) - data.truth[500, 1:4] == pytest.approx([0, -1.5, 0])
    assert Rotation.from_quat(xyzw(pose.orientation)).as_rotvec()[2] == pytest.approx(0.5)
    assert click.time == 10.0


def test_a_robot_is_set_down_among_new_tags_and_later_meets_the_old():
    data = made("carried_off")
    gap = np.argmax(np.diff(data.tags[:, 0]))
    covered, down = data.tags[gap : gap + 2, 0]
    is_old = np.isin(data.ids, data.ids[: gap + 1])
    assert np.ptp(np.interp([covered, down], data.truth[:, 0], data.truth[:, 1])) > 14
    assert total(np.abs(data.twists), 1, covered, down) == 0
    assert 15 < data.tags[is_old & (data.tags[:, 0] >= down), 0].min() - down < 60
    assert np.median(misfits(data)) < 0.04


def test_a_looped_bag_repeats_its_stamps_from_another_place():
    data, once = made("looped"), made("looped", passes=1)
    assert np.array_equal(data.tags[:, :4], np.tile(once.tags[:, :4], (4, 1)))
    assert np.all(np.diff(data.arrivals) >= 0)
    assert np.linalg.norm(data.truth[-1, 1:3]) > 8
    first = Outcome(np.empty((0, 4)), once.landmarks, [], [], Counter(localised=1))
    bent = {name: position + [0, 0.5, 0] for name, position in once.landmarks.items()}
    assert beyond_one_pass(first, first._replace(events=Counter(localised=4))) == (0, {})
    assert beyond_one_pass(first, first._replace(map=bent, events=Counter(loop=2))) == (pytest.approx(0.5), {"loop": 2})


def test_the_looped_circle_is_the_room_scenario():
    run = MAP_CASES["looped_circle"].make(1, passes=2, seconds=1.0)
    stamps = [stamp_of(item.message.header) - START for item in of(run.items, "odom")]
    assert stamps == [k * SECOND // 50 for k in range(51)] * 2
    assert np.linalg.norm(run.truth[-1, 1:3]) == pytest.approx(0.5, abs=0.01)


@needs_shared
def test_the_limits_and_causes_are_those_of_the_recorded_cases():
    rows = table_rows(2)
    assert len(rows) == 5
    for k, (name, _, _, limit, cell) in enumerate(rows):
        case = MAP_CASES[name.strip("`")]
        assert (case.limit, list(case.causes)) == (float(limit), re.findall("`(.*?)`", cell))
        assert (case.stray, case.coverage) == (0.5 if k < 3 else math.inf, 0.9)


def test_one_stray_pose_misses_the_row():
    run = MAP_CASES["second_day"].make(1)
    track = run.truth[:, :4] + [START / SECOND, 0, 0, 0]
    assert not MAP_CASES["second_day"].shortfalls(run, Outcome(track[2000:], run.landmarks, [], []))
    track[100, 2] += 0.6
    assert MAP_CASES["second_day"].shortfalls(run, Outcome(track, run.landmarks, [], [])) == ["a pose is 0.60 m off"]


def follows_the_truth(drive):
    """Its odometry starts at its own origin, and after 10 s is about where the truth is in that frame."""
    start, later = drive.samples[0], drive.samples[10 * drive.robot.rate]
    assert start.time == 0
    assert start.wheels.pose.position == pytest.approx(IDENTITY.position, abs=1e-9)
    assert math.dist(later.wheels.pose.position, (start.truth.inverse() @ later.truth).position) < 1.0


def test_two_drives_are_one_cut_before_its_loop_closes():
    whole = one_drive(small_building(1))
    first, second = two_drives(whole)
    follows_the_truth(second)
    assert [(s.truth, s.twist) for s in first.samples + second.samples] == [(s.truth, s.twist) for s in whole.samples]
    assert math.dist(second.samples[0].truth.position, (0, 0, 0)) > 10
    assert first.landmarks.keys() < whole.landmarks.keys() == (first.landmarks | second.landmarks).keys()
    assert next(second.messages())[1] - next(first.messages())[1] == DAY

    other, elsewhere = two_drives(whole, other_robot=True)[1], two_drives(whole, anywhere=True)[1]
    follows_the_truth(other)
    follows_the_truth(elsewhere)
    assert other.samples[0].truth == second.samples[0].truth != elsewhere.samples[0].truth
    assert other.robot.errors != whole.robot.errors == elsewhere.robot.errors


def test_later_days_are_short_and_start_anywhere():
    site = dataclasses.replace(small_building(1), rate=10)
    full, *short = days_of(site, 6)
    assert full.samples[-1].time == site.duration * SECOND
    assert [drive.day for drive in short] == [1, 2, 3, 4, 5]
    assert np.ptp([drive.samples[0].truth.position for drive in short], axis=0).max() > 10
    for drive in short:
        follows_the_truth(drive)
        assert 59 < drive.samples[-1].time / SECOND < 150
