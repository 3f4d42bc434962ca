"""The simulated drone is what it claims, judged from its messages and its truth alone."""

from functools import lru_cache

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support.feed import of
from support.tabled import misfits, tabled

from benchmarks.faults.run import from_scenario
from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import xyz, xyzw
from ppf_slam_ros.offline.simulate import simulate
from ppf_slam_ros.simulation.flight import drone

G = 9.80665


@lru_cache(maxsize=2)
def flown(**options):
    flight = drone(1, **{"duration": 12.0, **options})
    return flight, from_scenario(flight)


def readings(run):
    rows = [(item.time, item.message) for item in of(run.items, "imu")]
    return np.array([(time, *xyz(m.angular_velocity), *xyz(m.linear_acceleration)) for time, m in rows])


@pytest.mark.parametrize("in_hand", [False, True])
def test_the_imu_integrates_to_the_truth_once_its_errors_are_taken_off(in_hand):
    flight, run = flown(in_hand=in_hand)
    link = next(t.transform for t in run.items[0].message.transforms if t.child_frame_id == "imu_link")
    mount = Rotation.from_rotvec(flight.errors.imu_rotation) * Rotation.from_quat(xyzw(link.rotation))
    base = Rotation.from_quat(run.truth[:, 4:])
    places, step, (first, last) = run.truth[:, 1:4] + base.apply(xyz(link.translation)), 0.005, (1400, 1800)

    def drift(biases):
        imu = readings(run)[:, 1:] - biases
        axes, place, velocity = base[first] * mount, places[first], (places[first + 1] - places[first - 1]) / (2 * step)
        for row in (imu[first:last] + imu[first + 1 : last + 1]) / 2:
            half = Rotation.from_rotvec(row[:3] * step / 2)
            gain = ((axes * half).apply(row[3:]) - [0, 0, G]) * step
            axes, place, velocity = axes * half * half, place + (velocity + gain / 2) * step, velocity + gain
        return np.linalg.norm(place - places[last]), (axes.inv() * base[last] * mount).magnitude()

    distance, angle = drift((*flight.errors.gyro_bias, *flight.errors.accelerometer_bias))
    assert np.linalg.norm(places[last] - places[first]) > 0.3
    assert distance < 0.04 < 0.1 < drift(0.0)[0]
    assert angle < 0.003


def test_a_drone_vibrates_and_leans_and_a_hand_does_not_vibrate():
    shaken, held = (
        np.diff(readings(flown(in_hand=each)[1])[:, 4:], 2, axis=0).std() / 6**0.5 for each in (False, True)
    )
    truth = flown(in_hand=False)[1].truth
    axes, velocities = Rotation.from_quat(truth[:, 4:]), np.gradient(truth[:, 1:4], truth[:, 0], axis=0)
    forces = axes.inv().apply(np.gradient(velocities, truth[:, 0], axis=0) + [0, 0, G])
    assert held < 0.05 < 0.7 < shaken
    assert forces[2:-2, :2] == pytest.approx(-0.3 * axes.inv().apply(velocities)[2:-2, :2], abs=0.01)


def test_tags_are_where_they_hang_and_some_flip():
    flight, run = flown(duration=40.0, imu="none")
    data, orientations = tabled(run), Rotation.from_quat(flight.plan.orientations)
    seen = Rotation.from_quat([xyzw(link.transform.rotation) for link in data.links])
    base = Rotation.from_quat(run.truth[np.round(data.tags[:, 0] * 200).astype(int), 4:])
    wrong = (orientations[data.ids].inv() * base * Rotation.from_quat(xyzw(data.mount.rotation)) * seen).magnitude()
    assert len(data.landmarks) == 24
    assert 0.01 < np.median(misfits(data)) < 0.05
    assert np.median(wrong) < 0.1
    assert 0.02 < np.mean(wrong > 0.35) < 0.3
    assert {item.role for item in run.items} == {"tf", "tf_static"}
    assert data.arrivals == sorted(data.arrivals)


def test_it_starts_at_rest_or_in_motion_and_frames_may_be_few():
    resting, moving = flown(duration=3.0)[1], flown(duration=3.0, starts_moving=True, detections_per_second=2.0)[1]
    assert np.abs(resting.truth[:200, 1:4]).max() < 0.001 < 0.2 < np.abs(moving.truth[:200, 1:4]).max()
    assert np.diff(np.unique(tabled(moving).tags[:, 0])).min() == pytest.approx(0.5)


def test_the_accelerometer_may_be_missing_in_g_or_without_gravity():
    right = readings(flown(duration=1.0)[1])
    assert np.linalg.norm(right[:, 4:].mean(axis=0)) == pytest.approx(G, abs=0.3)
    assert readings(flown(duration=1.0, accelerometer="in_g")[1])[:, 4:] == pytest.approx(right[:, 4:] / G)
    taken = right - readings(flown(duration=1.0, accelerometer="no_gravity")[1])
    assert np.linalg.norm(taken[:, 4:], axis=1) == pytest.approx(G)
    gyro_alone = flown(duration=1.0, imu="gyro")[1]
    assert np.array_equal(readings(gyro_alone), right * [1, 1, 1, 1, 0, 0, 0])
    assert of(gyro_alone.items, "imu")[0].message.linear_acceleration_covariance[0] == -1


def test_bursts_keep_the_readings_and_spoil_their_stamps():
    even, bursts = readings(flown(duration=5.0)[1]), readings(flown(duration=5.0, bursts=True)[1])
    assert np.array_equal(even[:, 1:], bursts[:, 1:])
    assert np.median(np.diff(bursts[:, 0])) == pytest.approx(1e-4)
    assert np.diff(bursts[:, 0]).max() > 0.15
    assert np.all(bursts[:, 0] >= even[:, 0])


def test_simulate_writes_it(tmp_path):
    flight = drone(2, duration=1.0)
    simulate(flight, tmp_path, 0)
    assert yaml.safe_load((tmp_path / "errors.yaml").read_text())["gyro_bias"] == list(flight.errors.gyro_bias)
    assert (tmp_path / "landmarks.csv").read_text().splitlines()[1].startswith("tag36h11:")
    assert not Config.load(flight.config)["motion.planar"]
