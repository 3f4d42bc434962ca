"""The inertial EKF, on the simulated drone and on recordings."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import RUNS, needs_shared

from benchmarks import scoring
from benchmarks.accuracy import no_wheels
from benchmarks.baselines.inertial_ekf import ImuNoise, run_inertial
from benchmarks.inertial import Corners, InertialRecording
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.flight import drone
from ppf_slam_ros.simulation.pnp import UNIT_SQUARE


def recorded(flight):
    """The corners are those that each tag's measured pose stands for."""
    samples, size, frames = list(sensors.samples(flight)), flight.camera.tag_size, []
    for s in (s for s in samples if s.tags and len(s.ids)):
        points = s.points[:, None] + size * UNIT_SQUARE @ Rotation.from_quat(s.tags.orientations).inv().as_matrix()
        frames.append(Corners(s.time / SECOND, s.ids, points[..., :2] / points[..., 2:]))
    imu = np.array([(s.time / SECOND, *s.twist[:3], *s.force) for s in samples])
    truth = np.array([(s.time / SECOND, *s.truth.position) for s in samples])
    return InertialRecording(imu, frames, flight.mount, flight.imu_mount, flight.camera.focal_length, size), truth


@pytest.mark.parametrize("in_hand", [False, True])
def test_the_accelerometer_bridges_a_gap_and_finds_the_vertical(in_hand):
    flight = drone(1, in_hand, duration=15.0)
    recording, truth = recorded(flight)
    recording = recording._replace(frames=[frame for frame in recording.frames if not 9.0 < frame.stamp < 10.5])
    results = [run_inertial(recording, each, ImuNoise()) for each in ("imu", "gyro")]
    errors = [scoring.trajectory_rmse(result.trajectory, truth) for result in results]
    assert errors[0] < min(0.05, errors[1] / 2)
    found = results[0].landmarks
    assert scoring.map_rmse(found, {key: flight.landmarks[key] for key in found}) < 0.05
    assert max(abs(position[2] - flight.landmarks[key, 2]) for key, position in found.items()) < 0.1


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    "name, sensors, limits",
    [
        ("euroc_flight", "imu", (0.034, 0.022)),
        ("tagslam1", "camera", (0.08, 0.02)),
        ("umd_line_images", "imu", (0.01, 0.005)),
    ],
)
def test_it_is_a_fair_peer_on_the_recordings(name, sensors, limits):
    assert np.all(np.array(no_wheels.ekf(RUNS / name, sensors)[:2]) < limits)
