"""The random runs are what they claim, and are judged as `Verdict` says."""

from collections import Counter

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.tabled import misfits, tabled, true_points

from benchmarks.faults import camera_faults, motion_faults, report
from benchmarks.faults.camera import Camera
from benchmarks.faults.kinds import KINDS
from benchmarks.faults.outcome import Outcome
from benchmarks.faults.rooms import Route
from benchmarks.faults.run import START, Run
from benchmarks.faults.scene import Scene
from benchmarks.faults.trials import ROOMS, ROUTES, draw, judge, kinds_of
from ppf_slam_ros.inputs.header import SECOND


def spoilt(fault, **options):
    scene = Scene(1, Route().laps(1), cameras=[Camera()])
    fault(scene, **options)
    return tabled(scene.run())


def test_every_kind_comes_alone_and_in_pairs_that_share_no_part():
    drawn = [kinds_of(seed) for seed in range(report.RUNS)]
    assert Counter(map(len, drawn)) == {0: 48, 1: 96, 2: 96}
    assert (
        {kinds[0] for kinds in drawn if len(kinds) == 1} == {kinds[0] for kinds in drawn if len(kinds) == 2} == {*KINDS}
    )
    for kinds in drawn:
        parts = [part for name in kinds for part in KINDS[name].parts.split()]
        assert len(parts) == len(set(parts))


@pytest.mark.parametrize("way", ROUTES)
def test_a_differential_robot_can_drive_each_route(way):
    route = ROUTES[way](Route().wait(1.0), *ROOMS["small"].corners)
    twists = route.twists
    assert np.abs(twists[:, 4]).max() < 0.01
    assert np.abs(twists[:, 2:4]).max(axis=0) == pytest.approx([0.6, 0.5], abs=0.1)
    assert np.abs(route.poses[-1, :2]).max() < 0.01
    assert (np.abs(twists[:, 2] * twists[:, 3]).max() > 0.1) == way.startswith("rounded")


def test_a_seed_gives_the_same_run_again():
    (one, story), (other, again) = draw(3, kinds_of(3)), draw(3, kinds_of(3))
    assert story == again
    assert np.array_equal(tabled(one).tags, tabled(other).tags)


def test_a_shifted_camera_sees_tags_further_right():
    data = spoilt(camera_faults.camera_shifted, size=0.2)
    assert np.median(data.tags[:, 1:4] - true_points(data), axis=0) == pytest.approx([0.2, 0, 0], abs=0.01)


def test_a_range_offset_is_the_same_at_any_range():
    data = spoilt(camera_faults.range_offset, size=-0.3)
    true, found = (np.linalg.norm(points, axis=1) for points in (true_points(data), data.tags[:, 1:4]))
    assert np.polyfit(true, found, 1) == pytest.approx([1, -0.3], abs=0.02)


def test_a_drifting_clock_is_undone_by_a_growing_delay():
    data = spoilt(camera_faults.clock_drift, size=0.01, at=20.0)
    delays = 0.01 * np.maximum(data.tags[:, 0] - 20.0, 0.0)
    assert np.median(misfits(data, delay=delays)) < 0.04 < 0.07 < np.median(misfits(data, delay=delays.mean()))


@pytest.mark.parametrize(
    "fault, options, degrees",
    [
        (camera_faults.camera_pitched, {"size": 3.0, "at": 30.0}, lambda times: 3.0 * (times >= 30)),
        (camera_faults.camera_wobbles, {"size": 2.0, "rate": 0.5}, lambda times: 2.0 * np.sin(0.5 * times)),
    ],
)
def test_a_loose_camera_s_pitch_changes_with_time(fault, options, degrees):
    data = spoilt(fault, **options)
    true, found = true_points(data), data.tags[:, 1:4]
    pitches = np.degrees(np.arctan2(true[:, 1], true[:, 2]) - np.arctan2(found[:, 1], found[:, 2]))
    assert np.median(np.abs(pitches - degrees(data.tags[:, 0]))) < 0.15


def test_a_rolling_shutter_delays_each_tag_by_its_row():
    data = spoilt(camera_faults.rolling_shutter, size=0.5)
    rows = 460 * data.tags[:, 2] / data.tags[:, 3] / 480

    def bearings_off(delay):
        true = true_points(data, delay=delay)
        return np.std(true[:, 0] / true[:, 2] - data.tags[:, 1] / data.tags[:, 3])

    assert bearings_off(-0.5 * rows) < 0.003 < 0.006 < bearings_off(0.0)


def test_pixels_that_are_not_square_flatten_the_elevations_alone():
    data = spoilt(camera_faults.pixels_not_square, size=0.2)
    true, found = true_points(data), data.tags[:, 1:4]
    assert np.median(found[:, :2] / found[:, 2:] / (true[:, :2] / true[:, 2:]), axis=0) == pytest.approx(
        [1, 1 / 1.2], 0.01
    )


def test_a_saturated_gyro_misses_part_of_each_turn():
    data = spoilt(motion_faults.gyro_saturates, size=0.5)
    assert data.gyro[:, 1].max() == pytest.approx(0.3, abs=0.01)
    assert np.median(data.twists[data.twists[:, 3] > 0.3, 3]) == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(
    "fault, options, factor",
    [
        (motion_faults.carpet, {}, lambda truth, speeds: 1 + 0.2 * (truth[:, 1] > 4)),
        (motion_faults.slip_with_speed, {}, lambda truth, speeds: 1 + 0.2 * (speeds / 0.65) ** 2),
        (motion_faults.wheel_radius, {"at": 30.0}, lambda truth, speeds: 1 + 0.2 * (truth[:, 0] >= 30)),
    ],
)
def test_the_wheels_scale_changes(fault, options, factor):
    data = spoilt(fault, size=0.2, **options)
    truth = data.truth[::2]
    speeds = 10 * Rotation.from_quat(truth[:-1, 4:]).inv().apply(np.diff(truth[:, 1:4], axis=0))[:, 0]
    moving = speeds > 0.15
    factors, found = factor(truth[:-1], speeds)[moving], data.twists[:-1, 1][moving] / speeds[moving]
    assert np.ptp(factors) > 0.15
    assert np.polyfit(factors, found, 1) == pytest.approx([1, 0], abs=0.1)


@pytest.mark.parametrize(
    "kinds, error, said, flags",
    [
        ("", 0.1, "", "right passed"),
        ("", 0.2, "", "wrong_in_silence"),
        ("", 0.2, "unexplained", "falsely_blamed wrong_in_silence"),
        ("focal_length", 0.1, "lens", "right named passed"),
        ("focal_length", 0.1, "", "right"),
        ("focal_length", 0.2, "lens", "named"),
        ("focal_length", 0.2, "unexplained", ""),
        ("focal_length", 0.2, "gyro", "falsely_blamed wrong_in_silence"),
        ("focal_length", 0.1, "lens noise", "right named falsely_blamed"),
        ("focal_slightly", 0.1, "", "right passed"),
        ("unrectified", 0.3, "lens", "right named passed"),
        ("tag_size", 1.0, "scale", "named passed"),
        ("tag_size", 1.0, "", "wrong_in_silence"),
        ("range_offset", 0.1, "", "right passed"),
        ("range_offset", 0.2, "unexplained", "named passed"),
        ("range_offset", 0.2, "lens", "falsely_blamed wrong_in_silence"),
        ("camera_knocked", 0.2, "mount", "named"),
        ("wheels_spin focal_slightly", 0.2, "wheel_slip", "wrong_in_silence"),
        ("focal_length range_offset", 0.2, "unexplained", "passed"),
    ],
)
def test_verdicts(kinds, error, said, flags):
    run = Run([], np.array([[0.0, 0, 0, 0], [20.0, 0, 0, 0]]), {"a": np.zeros(3)})
    track = run.truth + [START / SECOND, error, 0, 0]
    verdict = judge(0, kinds.split(), "", run, Outcome(track, run.landmarks, [(c, "") for c in said.split()], []))
    assert [name for name in report.SHARES if getattr(verdict, name)] == flags.split()
    assert f"| all | 1 | {float(verdict.right):.1%} |" in report.shares([verdict])
