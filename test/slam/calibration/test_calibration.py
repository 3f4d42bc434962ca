"""The robot's calibration: learned, left alone where the motion cannot show it, reported and kept."""

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import write_survey
from support.drive import CIRCLE, RING, SENSORS, Drive
from support.tour import Errors, Tour

from ppf_slam_ros import Config, Slam, SlamError
from ppf_slam_ros.slam.calibration.file import calibration_text

ERRORS = Errors(speed=1.04, turn=0.92, veer=0.015, mounts=[(0.01, -0.02, 0.025)], delays=[0.06])


def assert_found(figures, errors, sensors=("front",)):
    assert figures["speed_factor"] == pytest.approx(errors.speed, abs=0.004)
    assert figures["turn_factor"] == pytest.approx(errors.turn, abs=0.006)
    assert figures["turn_per_metre"] == pytest.approx(errors.veer, abs=0.003)
    for name, mount, delay in zip(sensors, errors.mounts, errors.delays, strict=True):
        assert figures["sensors"][name]["mount_correction"] == pytest.approx(mount, abs=0.003)
        assert figures["sensors"][name]["delay"] == pytest.approx(delay, abs=0.01)


def saved(tour, path):
    path.write_text("".join(calibration_text(tour.slam._estimator.known_calibration(), Config(tour.config))))
    return path


@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize("gyro", [None, 1.02])
def test_it_is_learned_while_driving(gyro, refined):
    tour = Tour(errors := ERRORS._replace(gyro=gyro)).go(60)
    if refined:
        tour.slam.refine()
    assert_found(figures := tour.slam.calibration(), errors)
    assert figures["gyro_factor"] == pytest.approx(gyro or 1.0, abs=0.004)
    assert figures["wheel_separation_multiplier"] == pytest.approx(1.04 / 0.92, abs=0.01)
    assert tour.error < 0.04
    assert tour.map_error < 0.06


def test_noise_figures_that_are_too_wide_do_not_pass_a_robot_for_a_calibrated_one():
    wide = {name: 10 * value for name, value in SENSORS.items()}
    tour = Tour(Errors(speed=1.03, turn=0.96), wide).go(20)
    for _ in range(2):
        tour.slam.refine()
    figures = tour.slam.calibration()
    assert (figures["speed_factor"], figures["turn_factor"]) == pytest.approx((1.03, 0.96), abs=0.012)


def test_each_sensor_has_its_own():
    errors = ERRORS._replace(mounts=[(0.0, 0.03, -0.02), (0.02, 0.0, 0.02)], delays=[0.12, -0.04])
    tour = Tour(errors).go(60)
    tour.slam.refine()
    assert_found(tour.slam.calibration(), errors, ("front", "rear"))
    true = Rotation.from_euler("xyz", errors.mounts[1]) * Rotation.from_euler("z", np.pi)
    for_urdf = Rotation.from_euler("xyz", tour.slam.calibration()["sensors"]["rear"]["mount_rpy"])
    assert (for_urdf * true.inv()).magnitude() < 0.004


def test_a_seventeenth_sensor_is_used_as_it_is_and_that_is_said(caplog):
    caplog.set_level("INFO")
    slam = Slam()
    frames = [slam.add_sightings(0.01 * k, [1], [[2, 0, 0]], sensor=f"camera {k}") for k in range(18)]
    assert all(frame.used.all() for frame in frames)
    assert len(slam.calibration()["sensors"]) == 16
    assert "not calibrated: sensor 'camera 16'" in caplog.text


@pytest.mark.parametrize("scale_from", ["sightings", "odometry"])
def test_the_user_says_whose_metres_are_right(scale_from):
    tour = Tour(Errors(range=1.05), {"calibration.scale_from": scale_from}).go(40)
    tour.slam.refine()
    figures, found = tour.slam.calibration(), tour.slam.landmarks()
    size = np.linalg.norm(found[0] - found[8]) / np.linalg.norm(RING[0] - RING[8])
    expected = (1.0, 1.0, 1.05) if scale_from == "odometry" else (1 / 1.05, 1 / 1.05, 1.0)
    assert (size, figures["speed_factor"], figures["range_factor"]) == pytest.approx(expected, abs=0.004)


@pytest.mark.parametrize("refined", [False, True])
def test_it_is_learned_in_a_frozen_map_whose_zero_is_below_the_base(refined, tmp_path):
    survey = write_survey(tmp_path / "map.yaml", RING + [0, 0, 0.1])
    tour = Tour(ERRORS, {"map.load": survey, "map.localize": True, "initial_pose": [0, 0, 0]}).go(60)
    if refined:
        tour.slam.refine()
    assert_found(tour.slam.calibration(), ERRORS)
    assert tour.slam.estimate().position - tour.truth[:3, 3] == pytest.approx([0, 0, 0.1], abs=0.02)
    assert np.array_equal(list(tour.slam.landmarks().values()), RING + [0, 0, 0.1])


@pytest.mark.parametrize(
    "twist", [np.zeros(6), CIRCLE, np.array([0, 0, 0, 0.03, 0, 0])], ids=["still", "circle", "line"]
)
@pytest.mark.parametrize("seed", range(2))
def test_noise_is_not_taken_for_a_calibration(twist, seed):
    drive = Drive({"motion.planar": True}, seed=seed).go(90, twist)
    for _ in range(2):
        figures = drive.slam.calibration()
        assert figures["speed_factor"] == pytest.approx(1.0, abs=0.03)
        assert figures["turn_factor"] == pytest.approx(1.0, abs=0.03)
        assert abs(figures["sensors"]["sensor_0"]["delay"]) < 0.07
        assert drive.error < 0.05
        drive.slam.refine()


def test_the_bias_is_told_from_the_scales_once_the_twist_varies():
    bias = np.array([0, 0, 0.012, -0.008, 0, 0])
    tour = Tour(ERRORS._replace(bias=bias), {"motion.angular_bias": 0.01, "motion.linear_bias": 0.01}).go(90)
    tour.slam.refine()
    assert tour.slam.estimate().bias == pytest.approx(bias * [1, 1, 0.92, 1.04, 1, 1], abs=0.002)


def test_the_published_error_is_of_the_calibrated_sighting():
    tour = Tour(ERRORS).go(20).rest(3)
    points = tour.seen(0)[:4] + 0.01
    frame = tour.slam.add_sightings(tour.time, range(4), points, mount=tour.mounts[0], sensor="front")
    estimate, found = tour.slam.estimate(), tour.slam.landmarks()
    sensor = Rotation.from_euler("xyz", tour.slam.calibration()["sensors"]["front"]["mount_rpy"])
    placed = (
        Rotation.from_quat(estimate.orientation).apply(sensor.apply(points) + tour.mounts[0][:3]) + estimate.position
    )
    assert frame.used.all()
    assert frame.error == pytest.approx([found[i] for i in range(4)] - placed, abs=1e-9)


def test_switched_off_nothing_is_learned_and_known_values_apply():
    known = {"speed_factor": 1.04, "turn_factor": 0.92, "turn_per_metre": 0.015, "sensors": ["front"]}
    tour = Tour(ERRORS, {"calibration": {**known, "mounts": ERRORS.mounts[0], "delays": [0.06], "learn": False}}).go(30)
    tour.slam.refine()
    figures = tour.slam.calibration()
    assert (figures["speed_factor"], figures["speed_factor_sigma"]) == (1.04, 0.0)
    assert figures["sensors"]["front"]["mount_correction"] == pytest.approx(ERRORS.mounts[0], abs=1e-12)
    assert tour.map_error < 0.06 < 0.5 * Tour(ERRORS, {"calibration.learn": False}).go(30).map_error


def test_the_next_day_starts_from_the_saved_file(tmp_path):
    path = saved(Tour(ERRORS).go(60), tmp_path / "calibration.yaml")
    assert isinstance(yaml.safe_load(path.read_text())["/**"]["ros__parameters"]["calibration"]["delays"][0], float)
    assert Tour(ERRORS, {"calibration.file": path}, seed=1).go(15, blind=True).error < 0.08
    assert Tour(ERRORS, seed=1).go(15, blind=True).error > 0.3
    assert Slam({"calibration.file": path, "calibration.turn_factor": 1.5}).calibration()["turn_factor"] == 1.5
    assert Slam({"calibration.file": path, "calibration.scale_from": "odometry"}).calibration()["speed_factor"] == 1.0


def test_a_stale_file_is_unlearned_and_a_mount_that_went_into_the_urdf_is_not_applied_twice(tmp_path, caplog):
    caplog.set_level("INFO")
    path = saved(Tour(ERRORS).go(60), tmp_path / "calibration.yaml")
    mended = Errors(delays=[0.06])
    tour = Tour(mended, {"calibration.file": path}, nominal=ERRORS.mounts[0]).go(200)
    tour.slam.refine()
    assert_found(tour.slam.calibration(), mended)
    assert "remounted: tf has changed for 'front'" in caplog.text


def test_what_was_not_learned_is_not_saved():
    assert Tour(ERRORS).rest(5).slam._estimator.known_calibration() == {}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("motion: {planar: true}", "no calibration file"),
        ("calibration: {sensors: [a, b], delays: [0.1]}", "needs 2 numbers for the 2 names"),
        ("calibration: {speed_factor: 0}", "from 0.2 to 5"),
    ],
)
def test_a_wrong_file_is_refused_by_name(text, words, tmp_path):
    (tmp_path / "file.yaml").write_text(text)
    with pytest.raises(SlamError, match=words):
        Slam({"calibration.file": tmp_path / "file.yaml"})


def test_angular_figures_with_none_for_the_gyro_describe_the_gyro():
    def heading_sigma(config):
        slam = Slam({**SENSORS, "motion.angular_bias": 0, "calibration.learn": False, **config})
        for k in range(101):
            slam.add_gyro(0.01 * k, (0, 0, 0))
        return slam.estimate().covariance[5, 5] ** 0.5

    assert heading_sigma({"motion.angular_noise": 0.03}) == pytest.approx(0.03, rel=0.01)
    assert heading_sigma({"motion.angular_noise": 0.03, "motion.gyro_noise": 0.004}) == pytest.approx(0.004, rel=0.01)
