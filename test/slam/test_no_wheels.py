"""Drones, hand-held rigs and a camera alone, and robots whose odometry dies."""

import copy
import dataclasses
import re
from functools import cache

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import RUNS, needs_shared, ppf_slam
from support.feed import SECOND, START, of, room_run, true_pose, without
from support.refined import Refined

from benchmarks.accuracy.no_wheels import product
from benchmarks.faults.run import from_scenario
from benchmarks.scoring import aligned_rmse, trajectory_rmse
from ppf_slam_ros import Config, Slam, SlamError
from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.inputs.header import xyz
from ppf_slam_ros.maps.writing import write_map
from ppf_slam_ros.offline.simulate import simulate
from ppf_slam_ros.refine.solver.wheelless import levelling
from ppf_slam_ros.simulation import flight_sensors
from ppf_slam_ros.simulation.flight import drone

CAMERA_ALONE = {"motion__angular_source": "none"}


@cache
def flight(seed=4, duration=20.0, **options):
    return from_scenario(drone(seed, duration=duration, rate=100, **options))


def fly(run, items=None, **changes):
    fed = Refined(run.items if items is None else items, config="handheld", **changes)
    fed.assert_sound()
    return fed


def errors(run, fed):
    """Of the trajectory and the map, each aligned."""
    found = fed.map
    track = fed.track - [START / SECOND, 0, 0, 0]
    return trajectory_rmse(track, run.truth), aligned_rmse(
        *(np.array([m[k] for k in found]) for m in (found, run.landmarks))
    )


def tilt(run, fed):
    """Of the map's z, in degrees."""
    ours, true = (np.array([each[name] for name in fed.map]) for each in (fed.map, run.landmarks))
    turn = Rotation.align_vectors(true - true.mean(axis=0), ours - ours.mean(axis=0))[0]
    return np.degrees(np.arccos(turn.as_matrix()[2, 2]))


def with_imu(run, edit):
    items = [item._replace(message=copy.deepcopy(item.message)) if item.role == "imu" else item for item in run.items]
    for item in of(items, "imu"):
        edit(item.message, item.time)
    return items


@cache
def with_no_imu():
    return errors(flight(), fly(flight(), **CAMERA_ALONE))


@pytest.mark.parametrize("options", [{}, {"starts_moving": True}, {"in_hand": True}])
def test_an_imu_gives_a_level_map_and_its_biases(options):
    fed, true = fly(run := flight(**options)), drone(4)
    assert np.all(np.array(errors(run, fed)) < (0.045, 0.025))
    assert tilt(run, fed) < 0.7
    assert not fed.findings
    last, to_base = fed.pipeline.estimator.estimate(), true.imu_mount.rotation
    assert last.bias[:3] == pytest.approx(to_base @ true.errors.gyro_bias, abs=0.003)
    assert last.accelerometer_bias == pytest.approx(to_base @ true.errors.accelerometer_bias, abs=0.1)
    assert fed.notices.refused.total() < 0.005 * fed.pipeline.sightings


@pytest.mark.parametrize("gravity", [(0, 0, -9.8), (0, 0, 9.8), *np.random.default_rng(0).normal(size=(5, 3))])
def test_levelling_points_gravity_down_and_leaves_the_heading(gravity):
    turn = levelling(np.array(gravity))
    assert turn.apply(gravity) == pytest.approx([0, 0, -np.linalg.norm(gravity)], abs=1e-9)
    assert turn.as_rotvec()[2] == pytest.approx(0)


def test_each_sensor_helps():
    by_gyro = fly(run := flight(imu="gyro"))
    assert by_gyro.pipeline.estimator.estimate().accelerometer_bias is None
    assert errors(flight(), fly(flight()))[0] < errors(run, by_gyro)[0] < with_no_imu()[0] < 0.12
    assert with_no_imu()[1] < 0.06
    assert not by_gyro.findings


@pytest.mark.parametrize(("rate", "limit"), [(2.0, 0.2), (0.8, 0.4)])
def test_a_slow_camera_alone(rate, limit):
    fed = fly(run := flight(duration=40.0, imu="none", in_hand=True, detections_per_second=rate))
    assert len(fed.poses) == len(fed.frames) == len(of(run.items, "tf"))
    assert np.all(np.array(errors(run, fed)) < (limit, 0.06))
    assert not fed.findings


def in_degrees(message, time):
    rate = message.angular_velocity
    rate.x, rate.y, rate.z = np.degrees(xyz(rate))


def reversed_gyro(message, time):
    rate = message.angular_velocity
    rate.x, rate.y, rate.z = np.negative(xyz(rate))


def stuck(message, time):
    if time > 8.0:
        message.angular_velocity.x = message.angular_velocity.y = message.angular_velocity.z = 0.0


def late(message, time):
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(START + round((time + 0.12) * SECOND), SECOND)


@pytest.mark.parametrize(
    ("edit", "cause"), [(in_degrees, "gyro"), (reversed_gyro, "gyro"), (stuck, "gyro"), (late, "delay")]
)
def test_an_imu_at_odds_is_named_and_leaves_the_map_no_worse_than_none(edit, cause):
    fed = fly(run := flight(), with_imu(run, edit))
    assert list(fed.findings) == [cause]
    # The live poses include those from before it was found out.
    assert np.all(np.array(errors(run, fed)) < np.multiply(with_no_imu(), (2.0, 1.05)))


def test_an_imu_in_bursts_only_says_which_way_is_up():
    fed = fly(run := flight(bursts=True))
    assert fed.logged("bursts")
    assert not fed.findings
    assert np.all(np.array(errors(run, fed)) < np.multiply(with_no_imu(), (1.2, 1.05)))
    assert tilt(run, fed) < 1.5


@pytest.mark.parametrize(("fault", "words"), [("in_g", "not g"), ("no_gravity", "leave gravity in")])
def test_an_accelerometer_against_rep_145_is_named_and_not_used(fault, words):
    fed = fly(run := flight(duration=10.0, accelerometer=fault))
    assert list(fed.findings) == ["accelerometer"]
    assert words in fed.findings["accelerometer"]
    assert fed.pipeline.estimator.estimate().accelerometer_bias is None
    assert errors(run, fed)[0] < 0.08


@pytest.mark.parametrize(
    ("factors", "cause", "words"), [((0.8, 0.8, 0.8), "scale", r" 0\.(7[7-9]|8[0-3]) "), ((1, 1, 1.06), "lens", "6%")]
)
def test_a_wrong_tag_size_or_focal_length_is_named(factors, cause, words):
    items = [copy.deepcopy(item) if item.role == "tf" else item for item in flight(duration=30.0).items]
    for place in (link.transform.translation for item in of(items, "tf") for link in item.message.transforms):
        place.x, place.y, place.z = np.multiply(xyz(place), factors)
    findings = fly(None, items).findings
    assert list(findings) == [cause]
    assert re.search(words, findings[cause])


def only_one_tag(items, name, start):
    for item in items:
        if item.role == "tf" and item.time >= start:
            message = copy.copy(item.message)
            message.transforms = [each for each in message.transforms if each.child_frame_id == name]
            item = item._replace(message=message)
        yield item


def test_with_nothing_in_view_it_is_lost_and_one_known_tag_finds_it():
    run = flight(duration=40.0, imu="gyro")
    known = {link.child_frame_id for item in of(run.items, "tf", 0, 26) for link in item.message.transforms}
    again = [link for link in of(run.items, "tf", 32)[0].message.transforms if link.child_frame_id in known]
    nearest = min(again, key=lambda link: np.linalg.norm(xyz(link.transform.translation))).child_frame_id
    items = list(only_one_tag(without(run.items, ["tf"], 26, 32), nearest, 32))
    fed = fly(run, [item for item in items if item.time < 32])
    estimator = fed.pipeline.estimator
    assert estimator.tracking_state() == "lost"
    assert run.errors(fed.track[-1:])[0] < 3 * np.sqrt(np.trace(estimator.estimate().covariance[:3, :3])) > 6
    fed.feed(item for item in items if 32 <= item.time < 32.2)
    assert estimator.tracking_state() == "few landmarks"
    assert run.errors(fed.track[-1:])[0] < 0.4


def test_it_is_lost_as_soon_as_the_published_covariance_says_so():
    slam, points = Slam(Config.load("handheld")), np.random.default_rng(0).uniform(-1, 1, (8, 3)) + [3, 0, 0]
    for k in range(1_500):
        time = 10 + 0.01 * k
        slam.add_imu(time, (0, 0, 0), (0, -0.3 * np.sin(time), 9.80665))
        if k < 500 and k % 5 == 0:
            slam.add_sightings(time, range(8), points - [0, 0.3 * np.sin(time), 0])
        if k >= 500:
            assert (slam.tracking_state() == "lost") == (np.diag(slam.estimate().covariance)[:3].max() > 1.0)
    assert slam.tracking_state() == "lost"


def test_tags_beyond_a_blank_wall_are_said_to_be_guessed():
    run = flight(imu="none")
    fed = fly(run, without(run.items, ["tf"], 6, 14))
    assert list(fed.findings) == ["unconnected"]
    assert fed.pipeline.estimator.tracking_state() == "lost"


@pytest.mark.parametrize("imu", ["full", "none"])
def test_it_localises_in_its_own_map_from_a_start_in_motion(tmp_path, imu):
    write_map(tmp_path / "map.yaml", fly(flight()).pipeline.estimator.to_map())
    run = flight(duration=12.0, starts_moving=True, imu=imu)
    fed = fly(run, without(run.items, ["tf", "imu"], 0, 3), map__load=str(tmp_path / "map.yaml"), map__localize=True)
    assert fed.track[0, 0] - START / SECOND < 4.0
    assert np.median(run.errors(fed.track)) < 0.12


def test_surveyed_tags_that_are_far_apart_give_a_camera_alone_its_frame(tmp_path):
    run, shift = flight(duration=35.0, imu="none", in_hand=True), np.array([5.0, 3.0, 1.2])
    rows = [f"{name},{x},{y},{z}\n" for name, (x, y, z) in ((k, p + shift) for k, p in run.landmarks.items())]
    (tmp_path / "survey.csv").write_text("".join(["id,x,y,z\n", *rows[4::6][:3]]))
    fed = fly(run, map__load=str(tmp_path / "survey.csv"))
    assert len(fed.map) == len(run.landmarks)
    assert run.map_error({name: place - shift for name, place in fed.map.items()}) < 0.05
    assert not fed.findings


@pytest.mark.parametrize("silent", [["odom"], ["odom", "imu"]])
def test_a_robot_whose_odometry_dies_goes_on_by_its_tags_and_says_so(silent):
    fed = Refined(without(room_run(45), silent, 12, 30))
    fed.assert_right()
    blind = [(stamp, e) for stamp, e in fed.poses if 14 < (stamp - START) / SECOND < 30]
    assert len(blind) >= 155
    assert max(np.linalg.norm(e.position - true_pose((t - START) / SECOND).position) for t, e in blind) < 0.2
    assert fed.logged("odometry has stopped")
    assert list(fed.findings) == ["odometry_gap"]


def test_odometry_that_comes_late_takes_over():
    fed = Refined(without(room_run(30), ["odom"], 0, 4))
    assert not fed.pipeline.estimator.is_wheelless
    fed.assert_right(0.08)
    assert not fed.findings


def test_a_robot_with_odometry_is_not_taken_for_one_without_after_a_reset():
    items = room_run(3)
    first = of(items, "landmarks", 2.0)[0]
    fed = Refined([item for item in items if item.time < first.time])
    fed.pipeline.reset()
    fed.feed([first])
    assert fed.pipeline.estimator.landmark_count > 0
    assert not fed.pipeline.estimator.is_wheelless


def test_the_python_api_takes_an_accelerometer():
    true = dataclasses.replace(drone(5, duration=12.0, rate=100), imu_mount=type(drone().mount)())
    slam, mount, track = Slam(read_parameters("handheld")), np.concatenate(true.mount), []
    for k, sample in enumerate(flight_sensors.samples(true, 0)):
        slam.add_imu(sample.time / SECOND, sample.twist[:3], sample.force)
        if sample.tags:
            slam.add_sightings(
                sample.time / SECOND, sample.ids, sample.points, mount=mount, orientations=sample.tags.orientations
            )
        if k % 200 == 100:
            slam.refine()
        track.append(np.linalg.norm(slam.estimate().position - sample.truth.position))
    assert max(track[-300:]) < 0.1
    assert slam.estimate().accelerometer_bias == pytest.approx(true.errors.accelerometer_bias, abs=0.15)
    with pytest.raises(SlamError, match="acceleration"):
        slam.add_imu(13.0, (0, 0, 0), (0, 0, np.nan))


@pytest.mark.slow
def test_tune_finds_a_drone_s_noise(tmp_path):
    simulate(drone(6, duration=30.0, rate=100), tmp_path, 0)
    assert ppf_slam("tune", tmp_path / "bag", "--config", "handheld", "--out", tmp_path / "tuned.yaml").returncode == 0
    tuned = read_parameters(tmp_path / "tuned.yaml")
    assert not tuned["motion.planar"]
    assert 0.5 < tuned["sighting.bearing_noise"] / (0.2 / drone().camera.focal_length) < 3
    assert 0.1 < tuned["motion.linear_acceleration"] < 2
    arguments = ("--config", tmp_path / "tuned.yaml", "--truth", tmp_path / "truth.tum", "--out", tmp_path / "out")
    assert ppf_slam("run", tmp_path / "bag", *arguments).returncode == 0
    summary = yaml.safe_load((tmp_path / "out/summary.yaml").read_text())
    assert summary["trajectory_rmse"] < 0.04
    assert not summary["findings"]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("euroc_flight", (0.05, 0.025)),
        ("euroc_april", (0.015, 0.004)),
        ("umd_square", (0.02, 0.006)),
        ("tagslam1", (0.08, 0.02)),
        ("umd_line_images", (0.012, 0.005)),
    ],
)
def test_real_recordings(name, limits):
    score, findings = product(RUNS / name)
    assert np.all(np.array(score[:2]) < limits)
    assert not findings
