"""The simulated buildings are what they claim: their errors are found again from their data and their truth."""

import dataclasses
import itertools
import math
import tracemalloc
from functools import cache

import numpy as np
import pytest
import yaml
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from support.feed import START, TYPES

from ppf_slam_ros.inputs.header import SECOND, stamp_of, xyz, xyzw
from ppf_slam_ros.offline.simulate import simulate
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.buildings import building, drifting_building, small_building
from ppf_slam_ros.simulation.scenarios import SCENARIOS

OFFICE = dataclasses.replace(building(0), duration=400.0)


@cache
def office():
    run = list(sensors.samples(OFFICE))
    positions = np.array([sample.truth.position for sample in run])
    yaws = np.unwrap(Rotation.from_quat([sample.truth.orientation for sample in run]).as_euler("xyz")[:, 2])
    return run, positions, yaws


def sightings():
    """Stamps, ids as read, true ids, points and orientations."""
    frames = [sample for sample in office()[0] if sample.tags]
    rows = [(np.full(len(s.ids), s.time / SECOND), s.ids, s.tags.true_ids, s.points, s.tags[0]) for s in frames]
    return [np.concatenate(column) for column in zip(*rows, strict=True)]


def camera_at(times, mount_error):
    _, positions, yaws = office()
    x, y, yaw = (np.interp(times * OFFICE.rate, np.arange(len(yaws)), v) for v in (*positions.T[:2], yaws))
    base = Rotation.from_rotvec(np.outer(yaw, [0, 0, 1]))
    eyes = np.column_stack([x, y, 0 * x]) + base.apply(OFFICE.mount.position)
    return eyes, base * Rotation.from_rotvec(mount_error) * Rotation.from_quat(OFFICE.mount.orientation)


@pytest.mark.parametrize("first", [0, 1234])
def test_twenty_seeds_have_every_kind_and_ordinary_errors(first):
    buildings = [SCENARIOS["building"](seed) for seed in range(first, first + 20)]
    assert {(b.kind, b.gyro) for b in buildings} == {*itertools.product(("office", "ring", "warehouse"), (True, False))}
    assert len({b.errors for b in buildings}) == len({b.plan.length for b in buildings}) == 20
    for b in buildings:
        assert 0.01 < abs(b.errors.speed_scale) < 0.035
        assert 0.02 < abs(b.errors.wheel_turn_scale) < 0.1
        assert 0.5 < math.degrees(np.linalg.norm(b.errors.mount_rotation)) < 1.7
        assert 0.01 < b.errors.stamp_delay < 0.05
        assert b.kind != "ring" or 150 <= b.plan.length <= 250


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_run_repeats_and_its_noise_follows_the_seed(name):
    def run(scenario, seed):
        return list(sensors.messages(dataclasses.replace(scenario, duration=3.0), START, seed))

    assert run(SCENARIOS[name](), 0) == run(SCENARIOS[name](0), 0) != run(SCENARIOS[name](0), 1)


def test_the_wheels_and_the_gyro_have_the_stated_errors():
    run, positions, yaws = office()
    errors, seconds = OFFICE.errors, slice(None, None, OFFICE.rate)
    turns = np.diff(yaws[seconds])
    steps = np.linalg.norm(np.diff(positions, axis=0), axis=1).reshape(len(turns), -1).sum(axis=1)
    wheels = np.array([sample.wheels.twist for sample in run[:-1] if sample.wheels]).reshape(len(turns), -1, 6)
    gyro = np.array([sample.twist[2] for sample in run[:-1]]).reshape(len(turns), -1).mean(axis=1)

    def fit(measured, *columns):
        return np.linalg.lstsq(np.column_stack(columns), measured, rcond=None)[0]

    assert fit(wheels[..., 3].mean(axis=1), steps)[0] - 1 == pytest.approx(errors.speed_scale, abs=0.002)
    scale, per_metre = fit(wheels[..., 2].mean(axis=1), turns, steps)
    assert scale - 1 == pytest.approx(errors.wheel_turn_scale, abs=0.012)
    assert per_metre == pytest.approx(errors.wheel_turn_per_metre, abs=0.0012)
    assert fit(gyro, turns, np.ones(len(turns))) == pytest.approx([1 + errors.gyro_scale, errors.gyro_bias], abs=0.001)
    stopped = (steps == 0) & (turns == 0)
    assert stopped.sum() > 3
    assert not wheels[stopped].any()


def test_the_odometry_s_poses_are_the_sum_of_its_twists():
    wheels = [sample.wheels for sample in office()[0][:4000] if sample.wheels]
    for before, after in itertools.pairwise(wheels):
        moved = np.ravel((before.pose.inverse() @ after.pose).log()) * OFFICE.rate / OFFICE.odometry_every
        assert np.abs(moved - before.twist).max() < 1e-4


def test_the_tags_have_the_stated_mount_and_delay_and_noise_that_grows_and_lasts():
    stamps, _, ids, points, _ = sightings()
    ranges = np.linalg.norm(points, axis=1)

    def misfit(values):
        eyes, axes = camera_at(stamps - values[3], values[:3])
        return points - axes.inv().apply(OFFICE.landmarks[ids] - eyes)

    # By the bearings alone: ranges read a little short, which would pass for less delay.
    found = least_squares(lambda v: (np.cross(misfit(v), points) / ranges[:, None] ** 2).ravel(), np.zeros(4)).x
    assert found == pytest.approx([*OFFICE.errors.mount_rotation, OFFICE.errors.stamp_delay], abs=0.002)
    along = np.sum(misfit(found) * points, axis=1) / ranges
    assert along[ranges > 5].std() > 3 * along[ranges < 3].std()
    in_passes = (along / ranges**2)[np.argsort(ids, kind="stable")]
    assert 0.15 < np.corrcoef(in_passes[1:], in_passes[:-1])[0, 1] < 0.6


def test_tags_are_sparse_and_now_and_then_flipped_or_misread():
    counts = np.array([len(sample.ids) for sample in office()[0] if sample.tags])
    assert np.mean(counts == 0) > 0.3
    assert np.mean(counts > 1) < 0.25
    stamps, read, ids, _, orientations = sightings()
    assert 0 < np.mean(read != ids) < 0.005
    eyes, axes = camera_at(stamps - OFFICE.errors.stamp_delay, OFFICE.errors.mount_rotation)
    true = Rotation.from_quat(OFFICE.plan.orientations[ids])
    assert np.all(true.apply([0, 1, 0])[:, 2] > 0.99)
    assert np.all(np.sum(true.apply([0, 0, 1]) * (eyes - OFFICE.landmarks[ids]), axis=1) > 0)
    wrong = np.degrees((true.inv() * axes * Rotation.from_quat(orientations)).magnitude())
    assert np.median(wrong) < 3
    assert 0.03 < np.mean(wrong > 30) < 0.07


def test_neither_the_robot_nor_a_line_of_sight_goes_through_a_block():
    stamps, _, ids, _, _ = sightings()
    eyes = camera_at(stamps - OFFICE.errors.stamp_delay, np.zeros(3))[0]
    lines = eyes + np.linspace(0, 0.97, 30)[:, None, None] * (OFFICE.landmarks[ids] - eyes)
    points = np.vstack([office()[1], *lines])[:, :2]
    for low, high in OFFICE.plan.blocks:
        assert not np.all((points > low + 0.01) & (points < high - 0.01), axis=1).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_small_building_is_a_lap_and_a_bit_that_sees_every_tag(seed):
    small = small_building(seed)
    run = list(sensors.samples(small))
    driven = np.linalg.norm(np.diff([sample.truth.position for sample in run], axis=0), axis=1).sum()
    assert 60 <= small.plan.length <= 80
    assert 1.1 < driven / small.plan.length < 1.6
    assert {number for s in run if s.tags for number in s.tags.true_ids} == set(range(len(small.landmarks)))


def test_dead_reckoning_is_tens_of_metres_off_when_a_drifting_building_s_loop_closes():
    run = (sample for sample in sensors.samples(drifting_building()) if sample.wheels and sample.time > 60 * SECOND)
    home = next(sample for sample in run if math.hypot(*sample.truth.position) < 1)
    assert math.hypot(*home.wheels.pose.position) > 20


@pytest.mark.slow
def test_driving_on_takes_no_more_memory():
    slow = dataclasses.replace(small_building(), duration=86400.0, rate=10, detections_per_second=2.0)
    run, peaks = sensors.samples(slow), []
    tracemalloc.start()
    for count in (1500, 6000):
        assert max(math.hypot(*sample.truth.position) for sample in itertools.islice(run, count)) < 35
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize("gyro", [False, True])
def test_the_messages_are_the_samples_and_tags_come_late(gyro):
    small = dataclasses.replace(small_building(gyro=gyro), duration=10.0)
    types, run = sensors.topics(small), {START + sample.time: sample for sample in sensors.samples(small)}
    sent = [(topic, t, TYPES.deserialize_cdr(data, types[topic])) for topic, t, data in sensors.messages(small, START)]
    assert {topic for topic, _, _ in sent} == set(types)
    assert ("imu" in types) == gyro
    assert np.all(np.diff([arrival for _, arrival, _ in sent]) >= 0)
    frames = [(t, m.transforms) for topic, t, m in sent if topic == "/tf" and "tag" in m.transforms[0].child_frame_id]
    assert len(frames) == sum(len(sample.ids) > 0 for sample in run.values() if sample.tags) > 20
    for arrival, links in frames:
        sample = run[stamp_of(links[0].header)]
        assert 0.04 < (arrival - START - sample.time) / SECOND < 0.4
        assert [link.child_frame_id for link in links] == [f"tag36h11:{number}" for number in sample.ids]
        assert np.array_equal([xyz(link.transform.translation) for link in links], sample.points)
        assert np.array_equal([xyzw(link.transform.rotation) for link in links], sample.tags.orientations)


def test_simulate_writes_the_true_errors_and_the_tags_that_were_seen(tmp_path):
    small = dataclasses.replace(small_building(), duration=15.0)
    simulate(small, tmp_path, 0)
    errors = yaml.safe_load((tmp_path / "errors.yaml").read_text())
    assert errors == {**dataclasses.asdict(small.errors), "mount_rotation": list(small.errors.mount_rotation)}
    rows = np.loadtxt(tmp_path / "landmarks.csv", str, delimiter=",", skiprows=1)
    ids = [int(name.removeprefix("tag36h11:")) for name in rows[:, 0]]
    assert 1 < len(ids) < len(small.landmarks)
    assert rows[:, 1:].astype(float) == pytest.approx(
        np.hstack([small.landmarks, small.plan.orientations])[ids], abs=1e-6
    )


@pytest.mark.node
@pytest.mark.slow
def test_the_node_plays_the_building_of_its_seed_at_its_speed(probe):
    odometry, tf = probe.listen("odom", "nav_msgs/msg/Odometry"), probe.listen("/tf", "tf2_msgs/msg/TFMessage")
    # At real time this would outlast the probe's patience.
    options = {"scenario": "small_building", "seed": 3, "speed": 30, "duration": 60}
    simulator = probe.start(entry="simulator_node", wait=False, **options)
    probe.until(lambda: simulator.popen.poll() is not None, timeout=45)
    assert simulator.popen.returncode == 0
    run = sensors.samples(dataclasses.replace(small_building(3), duration=60.0), 3)
    expected = {sample.wheels.pose.position for sample in run if sample.wheels}
    assert len(odometry) > 100
    assert {xyz(message.pose.pose.position) for message in odometry} <= expected
    assert any(link.child_frame_id.startswith("tag36h11:") for message in tf for link in message.transforms)


@pytest.mark.node
@pytest.mark.parametrize("name, value", [("seed", -1), ("speed", 0)])
def test_the_node_refuses_a_bad_seed_or_speed(probe, name, value):
    simulator = probe.start(entry="simulator_node", wait=False, **{name: value})
    assert simulator.popen.wait(30) == 1
    assert f"{name} must be" in simulator.log
    assert "Traceback" not in simulator.log
