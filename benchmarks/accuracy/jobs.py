"""The measurements. Each is one job for a pool of processes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.maps.keeper import save_map
from ppf_slam_ros.simulation import building_sensors, sensors
from ppf_slam_ros.simulation.buildings import building

from .. import baselines, datasets, feeds, scoring
from ..datasets import Recording
from ..observer import Trace, as_noise, by_number, play
from .runs import Run

PEERS = {
    "odometry": "dead reckoning",
    "ekf": "invariant EKF-SLAM",
    "calibrating": "calibrating EKF",
    "isam2": "iSAM2",
}
SETTLING = 90.0  # s that a robot has for finding itself in a saved map
START = 1000 * SECOND

Landmarks = dict[int, np.ndarray] | None


class Score(NamedTuple):
    """RMSE in metres. NaN where there is no such figure."""

    trajectory: float
    map: float
    refined: float = math.nan


class Sigmas(NamedTuple):
    """Squared errors in σ, for each way to align the truth. Empty where there is no such figure."""

    by_map: np.ndarray
    by_trajectory: np.ndarray


class Mapped(NamedTuple):
    score: Score
    no_config: Score
    sigmas: Sigmas
    sightings: int
    inside: np.ndarray  # for each used sighting, whether it is strictly inside its bound
    widest: np.ndarray  # and that bound's widest axis


class Localised(NamedTuple):
    rmse: float
    sigmas: Sigmas


class Built(NamedTuple):
    seed: int
    kind: str
    gyro: bool
    score: Score
    ekf: Score | None


def axes_of(config: Config) -> int:
    return 2 if config["motion.planar"] else 3


def mapping(run: Run, save_to: Path) -> Mapped:
    messages, (truth, landmarks) = list(run.messages()), run.truth()
    trace = play(messages, run.config)
    save_map(save_to, trace.map)
    return Mapped(
        _score(trace, truth, landmarks),
        _score(play(messages, Config()), truth, landmarks),
        _sigmas(trace, truth, landmarks, axes_of(run.config)),
        trace.sightings,
        np.all(np.abs(trace.errors) < trace.bounds, axis=1),
        trace.bounds.max(axis=1),
    )


def localising(run: Run, maps: Sequence[Path]) -> list[Localised]:
    """In each frozen map, from an unknown start and with no saved calibration. None without true landmarks."""
    truth, landmarks = run.truth()
    if not landmarks:
        return []
    messages, truth, results = list(run.messages()), truth[truth[:, 0] > truth[0, 0] + SETTLING], []
    for path in maps:
        trace = play(messages, Config({**run.config, "map.load": str(path), "map.localize": True}))
        rmse = scoring.trajectory_rmse(trace.trajectory, truth)
        results.append(Localised(rmse, _sigmas(trace, truth, landmarks, axes_of(run.config))))
    return results


def peers(run: Run, names: Sequence[str]) -> dict[str, Score]:
    recording = run.recording()
    if recording.noise.planar:  # as the observer does, they ignore what a gyro says of roll and pitch
        recording = replace(recording, twists=recording.twists * [1, 0, 0, 1, 1, 1, 0])
    if run.misreads:
        recording = datasets.confirmed(recording)
    return {name: _peer(name, recording, run.ekf_landmarks) for name in names}


def in_building(seed: int, with_ekf: bool) -> Built:
    plan = building(seed)
    config, samples = Config.load(plan.config), list(sensors.samples(plan))
    trace = play(feeds.from_bytes(building_sensors.publish(plan, samples, START), sensors.topics(plan)), config)
    truth = np.array([((START + sample.time) / SECOND, *sample.truth.position) for sample in samples])
    seen = {key: plan.landmarks[key] for sample in samples if sample.tags for key in sample.tags.true_ids.tolist()}
    ekf = None
    if with_ekf:
        recording = replace(datasets.from_building(plan), noise=as_noise(config, plan.gyro))
        ekf = _peer("calibrating", datasets.confirmed(recording), None)
    return Built(seed, plan.kind, plan.gyro, _score(trace, truth, seen), ekf)


def _peer(name: str, recording: Recording, most_landmarks: int | None) -> Score:
    given = recording.noise, recording.sensor_origin
    if name == "isam2":
        from ..baselines.isam2 import Isam2

        estimator = Isam2(*given)
    elif name == "odometry":
        estimator, recording = baselines.DeadReckoning(*given), replace(recording, landmarks=None)
    else:
        estimator = (baselines.InvariantEkf if name == "ekf" else baselines.CalibratingEkf)(*given, most_landmarks)
    try:
        result = baselines.run(estimator, recording)
    except (np.linalg.LinAlgError, RuntimeError):  # it diverged; GTSAM raises RuntimeError
        return Score(math.inf, math.inf if recording.landmarks else math.nan)
    trajectory = scoring.trajectory_rmse(result.trajectory, recording.truth)
    return Score(trajectory, scoring.map_rmse(result.landmarks, recording.landmarks))


def _score(trace: Trace, truth: np.ndarray, landmarks: Landmarks) -> Score:
    return Score(
        scoring.trajectory_rmse(trace.trajectory, truth),
        scoring.map_rmse(by_number(trace.map), landmarks),
        math.nan if trace.refined is None else scoring.trajectory_rmse(trace.refined, truth),
    )


def _sigmas(trace: Trace, truth: np.ndarray, landmarks: Landmarks, axes: int) -> Sigmas:
    if not len(trace.trajectory):
        return Sigmas(np.empty(0), np.empty(0))
    given, found = (trace.trajectory, trace.covariances[:, :axes, :axes], truth), by_number(trace.map)
    shared = [key for key in landmarks or () if key in found]
    pairs = tuple(np.array([points[key] for key in shared]) for points in (landmarks, found))
    return Sigmas(scoring.squared_sigmas(*given, pairs) if shared else np.empty(0), scoring.squared_sigmas(*given))
