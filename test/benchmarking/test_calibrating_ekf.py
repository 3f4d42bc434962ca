"""The calibrating EKF, and the recordings that it is compared on."""

import dataclasses
import math

import numpy as np
import pytest
import yaml
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from support import RUNS, needs_shared
from support.drive import wedge

from benchmarks import datasets, scoring
from benchmarks.baselines import CalibratingEkf, InvariantEkf, run, se3
from benchmarks.baselines.calibrating_ekf import Priors, ScaledPreintegrator
from benchmarks.datasets import Frame, Noise, Recording
from ppf_slam_ros.offline.simulate import START, simulate
from ppf_slam_ros.simulation.buildings import small_building

NOISE = Noise((0.002,) * 3, (0.002,) * 3, 0.005, 0.0, 0.002, (0.0,) * 3, (0.0,) * 3)
ORIGIN = np.array([0.3, -0.1, 0.2])


def scene(speed_scale, turn_scale, turn_per_metre, mount, delay):
    """In six degrees of freedom and with no noise. The truth comes from SciPy's matrix exponential."""
    landmarks, step = np.random.default_rng(0).uniform(-6, 6, (12, 3)), 0.02
    times = step * np.arange(2000)
    true = np.array([0.1, 0, 0.2, 0.8, 0, 0]) + [0.2, 0.2, 0.5, 0.5, 0.1, 0.1] * np.sin(
        np.outer(times, [0.5, 0.3, 0.7, 0.4, 0.6, 0.2])
    )
    poses = [np.eye(4)]
    for twist in true[:-1]:
        poses.append(poses[-1] @ expm(step * wedge(twist)))
    linear = true[:, 3:] / (1 + speed_scale)
    angular = (true[:, :3] - np.outer(turn_per_metre * linear[:, 0], [0, 0, 1])) / (1 + turn_scale)
    frames = []
    for k in range(10, 1990, 5):
        ids = (k // 50 + np.arange(3)) % 12
        rays = se3.transform(np.linalg.inv(poses[k]), landmarks[ids]) - ORIGIN
        frames.append(Frame(times[k] + delay, ids, ORIGIN + Rotation.from_rotvec(mount).inv().apply(rays)))
    truth = np.column_stack([times, np.array(poses)[:, :3, 3]])
    twists = np.column_stack([times, angular, linear])
    return Recording("scene", twists, frames, ORIGIN, truth, dict(enumerate(landmarks)), NOISE)


def map_error(estimator, recording):
    return scoring.map_rmse(run(estimator, recording).landmarks, recording.landmarks)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_finds_the_calibration(sign):
    true = [sign * np.array(value) for value in (0.03, -0.08, 0.01, (0.02, -0.01, 0.015), 0.06)]
    recording, ekf = scene(*true), CalibratingEkf(NOISE, ORIGIN)
    assert map_error(ekf, recording) < 0.003 < 0.01 < map_error(InvariantEkf(NOISE, ORIGIN), recording)
    for found, value in zip(ekf.calibration.values(), true, strict=True):
        assert found == pytest.approx(value, rel=0.05)


def test_with_no_freedom_it_is_the_plain_ekf():
    recording = scene(0.03, 0.05, 0.01, (0.02, 0, 0), 0.03)
    fixed = run(CalibratingEkf(NOISE, ORIGIN, priors=Priors(0, 0, 0, 0, 0)), recording)
    assert fixed.trajectory == pytest.approx(run(InvariantEkf(NOISE, ORIGIN), recording).trajectory, abs=1e-8)


def test_the_motion_s_jacobian_predicts_it_under_another_calibration():
    rng = np.random.default_rng(0)
    values, change = rng.normal(0, 0.05, 9), rng.normal(0, 1e-5, 9)
    assumed, actual = ScaledPreintegrator(NOISE), ScaledPreintegrator(NOISE)
    assumed.restart(values)
    actual.restart(values + change)
    for k, twist in enumerate(rng.normal(0.5, 0.2, (100, 6))):
        assumed.add_twist(0.02 * k, twist)
        actual.add_twist(0.02 * k, twist)
    assert assumed.motion @ se3.exp(assumed.bias_jacobian @ change) == pytest.approx(actual.motion, abs=1e-8)


@pytest.mark.slow
def test_misread_ids_in_a_building_do_no_harm_once_sightings_are_confirmed():
    small = small_building(1)
    detectors = (dataclasses.replace(small.detector, misread_share=share) for share in (0.0, 0.01))
    clean, misread = (datasets.from_building(dataclasses.replace(small, detector=d)) for d in detectors)
    on_clean, unguarded, ekf = (CalibratingEkf(clean.noise, clean.sensor_origin) for _ in range(3))
    limit = 1.2 * map_error(on_clean, clean)
    assert map_error(ekf, datasets.confirmed(misread)) < limit < map_error(unguarded, misread)
    assert ekf.calibration["mount"] == pytest.approx(on_clean.calibration["mount"], abs=math.radians(0.1))


@pytest.mark.parametrize("gyro", [False, True])
def test_a_building_is_the_same_recording_by_way_of_a_bag(gyro, tmp_path):
    small = dataclasses.replace(small_building(gyro=gyro), duration=10.0)
    simulate(small, tmp_path, 2)
    direct = datasets.from_building(small, 2)
    bag = datasets.from_bag(tmp_path, direct.noise)
    assert bag.twists[:, [0, 3, 4]] - [START * 1e-9, 0, 0] == pytest.approx(direct.twists[:, [0, 3, 4]], abs=1e-9)
    assert bag.landmarks.keys() == direct.landmarks.keys()
    for read, made in zip(bag.frames, direct.frames, strict=True):
        assert read.stamp - START * 1e-9 == pytest.approx(made.stamp, abs=1e-9)
        assert read.ids.tolist() == made.ids.tolist()
        assert read.points == pytest.approx(made.points)


@needs_shared
@pytest.mark.slow
def test_it_finds_the_errors_of_a_site_from_another_simulator():
    recording = datasets.from_bag(RUNS / "ring_0", datasets.SITES["ring_0"])
    true = yaml.safe_load((RUNS / "ring_0" / "errors.yaml").read_text())
    ekf = CalibratingEkf(recording.noise, recording.sensor_origin)
    assert map_error(ekf, recording) < 0.2
    found = ekf.calibration
    assert 1 / (1 + found["speed_scale"]) - 1 == pytest.approx(true["speed_scale"], abs=0.007)
    assert 1 / (1 + found["turn_scale"]) - 1 == pytest.approx(true["wheel_turn_scale"], abs=0.003)
    assert -found["turn_per_metre"] == pytest.approx(true["wheel_turn_per_metre"], abs=0.0005)
    assert found["mount"] == pytest.approx(true["mount_rotation"], abs=math.radians(0.1))
    assert found["delay"] == pytest.approx(true["stamp_delay"], abs=0.017)  # half a period of its odometry
