"""The cone track has the faults of a real car's log, and no others."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from support.feed import START, TYPES

from ppf_slam_ros.inputs.cloud import read_cloud
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.circuit import cones
from ppf_slam_ros.simulation.sample import FALSE


def test_tracks_differ_and_have_two_or_three_laps_with_stretches_of_even_cones():
    circuits = [cones(seed) for seed in range(8)]
    assert len({circuit.errors for circuit in circuits}) == len({circuit.times[-1] for circuit in circuits}) == 8
    assert {round(circuit.duration / circuit.times[-1], 6) for circuit in circuits} == {2, 3}
    for circuit in circuits:
        assert pdist(circuit.landmarks).min() > 0.5
        assert np.abs(circuit.landmarks @ [1, 1j, 0] - circuit.middle[:, None]).min() > 1.2
        left_twice = np.tile(np.split(circuit.landmarks, 2)[0], (2, 1))  # the start is within a straight
        gaps = np.linalg.norm(np.diff(left_twice, axis=0), axis=1)
        spreads = np.ptp(np.lib.stride_tricks.sliding_window_view(gaps, 4), axis=1)
        assert spreads.min() < 0.15 < 0.8 < spreads.max()


@pytest.mark.parametrize("seed", range(2))
def test_the_log_is_slow_and_has_gaps_and_missed_and_false_cones(seed):
    circuit = cones(seed)
    run = list(sensors.samples(circuit))
    periods = np.diff([sample.time for sample in run]) / SECOND
    assert 5 < 1 / periods.mean() < 7
    assert 0.02 < np.mean(periods > 0.4) < 0.1
    assert np.ravel(run[0].truth.log()) == pytest.approx(np.zeros(6), abs=1e-3)
    assert 0.02 < np.mean(np.concatenate([sample.ids for sample in run]) == FALSE) < 0.15
    found, lead, closing = [], [], []
    for sample in run:
        lidar = sample.truth @ circuit.mount @ Pose.from_euler(0, 0, 0, *circuit.errors.mount_rotation)
        true = (circuit.landmarks - lidar.position) @ lidar.rotation
        near = np.flatnonzero((true[:, 0] > 3) & (true[:, 0] < 10) & (np.abs(true[:, 1]) < true[:, 0]))
        found += np.isin(near, sample.ids).tolist()
        real = sample.ids != FALSE
        cones_at = true[sample.ids[real]]
        lead.append((sample.points[real] - cones_at)[:, 0])
        closing.append(sample.twist[3] - sample.twist[2] * cones_at[:, 1])
    assert 0.7 < np.mean(found) < 0.9
    assert np.concatenate(lead).sum() / np.concatenate(closing).sum() == pytest.approx(
        circuit.errors.stamp_delay, abs=0.005
    )


def test_the_twist_has_the_stated_errors():
    circuit = dataclasses.replace(cones(3), duration=300.0)
    run, errors = list(sensors.samples(circuit)), circuit.errors
    periods = np.diff([sample.time for sample in run]) / SECOND
    short = periods < 0.15  # over which a twist changes little
    moves = np.array([np.ravel((a.truth.inverse() @ b.truth).log()) for a, b in zip(run, run[1:], strict=False)])
    turn, speed = (moves / periods[:, None])[short, 2:4].T
    twists = np.array([sample.twist for sample in run])
    measured = ((twists[1:] + twists[:-1]) / 2)[short]

    def fit(values, *columns):
        return np.linalg.lstsq(np.column_stack(columns), values, rcond=None)[0]

    assert fit(measured[:, 3], speed) == pytest.approx([1 + errors.speed_scale], abs=0.002)
    assert fit(measured[:, 4], speed, turn * 10) == pytest.approx([errors.crab, errors.swing / 10], abs=0.002)
    assert fit(measured[:, 2], turn, turn * 0 + 3) == pytest.approx(
        [1 + errors.gyro_scale, errors.gyro_bias / 3], abs=0.004
    )


def test_the_messages_have_no_ids():
    circuit = dataclasses.replace(cones(), duration=3.0)
    types = sensors.topics(circuit)
    sent = list(sensors.messages(circuit, START))
    assert {topic for topic, _, _ in sent} == set(types)
    clouds = [read_cloud(TYPES.deserialize_cdr(data, types[topic])) for topic, _, data in sent if topic == "landmarks"]
    for (ids, points), sample in zip(clouds, sensors.samples(circuit), strict=True):
        assert ids is None
        assert points == pytest.approx(sample.points, abs=1e-5)
