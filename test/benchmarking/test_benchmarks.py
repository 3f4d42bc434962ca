"""The benchmarks measure the product itself, and their verdicts can fail."""

import dataclasses
import math
import subprocess

import numpy as np
import pytest

pytest.importorskip("rosbags")

from benchmarks import datasets, feeds, scoring, soak
from benchmarks.observer import as_noise, by_number, play
from ppf_slam_ros import Config
from ppf_slam_ros.entry import command
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.offline.simulate import START, simulate
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.buildings import small_building

PLAN = dataclasses.replace(small_building(gyro=True), duration=20.0)
CONFIG = Config.load(PLAN.config)


@pytest.mark.slow
def test_a_trace_is_what_the_command_writes(tmp_path):
    simulate(PLAN, tmp_path, 0)
    out = tmp_path / "out"
    subprocess.run(
        [*command("main", "cli"), "run", tmp_path / "bag", "--config", PLAN.config, "--out", out], check=True
    )
    simulated = feeds.from_bytes(sensors.messages(PLAN, START), sensors.topics(PLAN))
    for messages in (feeds.from_bag(tmp_path / "bag", CONFIG), simulated):
        trace = play(messages, CONFIG)
        np.testing.assert_allclose(trace.trajectory, np.loadtxt(out / "trajectory.tum")[:, :4], rtol=0, atol=1e-6)
        np.testing.assert_allclose(trace.refined, np.loadtxt(out / "refined.tum")[:, :4], rtol=0, atol=1e-6)
        assert scoring.map_rmse(by_number(trace.map), by_number(read_map(out / "map.yaml"))) < 1e-4


def test_a_recording_with_no_bag_goes_through_the_pipeline_whole():
    plan = dataclasses.replace(PLAN, gyro=False)
    recording = datasets.from_building(plan)
    later = [dataclasses.replace(frame, stamp=frame.stamp + 1.0) for frame in recording.frames]
    recording = dataclasses.replace(recording, twists=recording.twists + np.eye(7)[0], frames=later)
    trace = play(feeds.from_recording(recording), CONFIG)
    assert trace.sightings == sum(len(frame.ids) for frame in later)
    assert scoring.trajectory_rmse(trace.refined, recording.truth + np.eye(8)[0]) < 0.1


@pytest.mark.slow
def test_the_loop_s_graph_in_gtsam_has_the_refiner_s_solution(monkeypatch):
    pytest.importorskip("gtsam")
    from benchmarks.speed import loop

    monkeypatch.setattr(loop, "KEYFRAMES", 2_000)
    monkeypatch.setattr(loop, "SOLVES", 1)
    monkeypatch.setattr(loop, "AGREEMENT", 0.03)
    (row,) = loop.rows(None)  # which raises if the two maps differ
    assert row.ratio > 0


def test_peers_get_the_gyros_figures_only_with_a_gyro():
    config = Config({"motion.angular_noise": 0.5, "motion.angular_bias": 0.3, "motion.gyro_noise": 0.25})
    wheels, gyro = as_noise(config), as_noise(config, gyro=True)
    assert (wheels.angular[2], gyro.angular[2], gyro.angular_bias[2]) == (0.5, 0.25, 0.3)


def test_an_offset_from_the_map_counts_only_when_the_map_aligns_the_truth():
    times = np.arange(0.0, 20.0, 0.1)
    truth = np.column_stack([times, np.cos(times), np.sin(times), 0 * times])
    landmarks, shift = np.random.default_rng(0).normal(size=(5, 3)), np.array([5.0, -2.0, 0.0])
    track, covariances = truth + [0.0, *shift] + [0.0, 0.3, 0.0, 0.0], np.tile(0.1**2 * np.eye(2), (len(times), 1, 1))
    np.testing.assert_allclose(scoring.squared_sigmas(track, covariances, truth, (landmarks, landmarks + shift)), 9.0)
    np.testing.assert_allclose(scoring.squared_sigmas(track, covariances, truth), 0.0, atol=1e-9)


LEVEL = soak.Hour(memory=200.0, keyframes=3000, solves=50, solve=0.1, trajectory=0.1, map=0.05, refused=0.0, restarts=0)


def test_the_soak_forgives_the_first_hours_and_needs_enough_of_them():
    assert not soak.faults([LEVEL._replace(memory=100.0, solve=0.01)] * 8 + [LEVEL] * 16)
    assert soak.faults([LEVEL] * 2)


@pytest.mark.parametrize("name", ["memory", "keyframes", "solve", "trajectory", "map"])
def test_the_soak_fails_on_steady_growth(name):
    (fault,) = soak.faults([LEVEL._replace(**{name: getattr(LEVEL, name) * hour / 24}) for hour in range(1, 25)])
    assert fault.startswith(name)


@pytest.mark.parametrize("change", [{"solve": math.nan}, {"map": math.inf}, {"restarts": 1}])
def test_the_soak_fails_with_no_solves_half_a_map_or_a_failed_refiner(change):
    assert soak.faults([LEVEL._replace(**change)] * 24)
