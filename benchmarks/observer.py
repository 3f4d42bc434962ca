"""This package as `ppf-slam run` drives it, and its configs as the peers' noise figures."""

from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.maps.mapfile import Map
from ppf_slam_ros.offline.running.smoother import Smoother
from ppf_slam_ros.slam.results import Estimate, Sightings
from ppf_slam_ros.slam.settings import gyro_figure

from .datasets import Noise, number
from .feeds import Message

FLOOR = 1e-4  # the peers work in six dimensions and need some noise on each


@dataclass(frozen=True, eq=False)
class Trace:
    """What a run gave."""

    trajectory: np.ndarray  # (N, 4) t x y z, as in trajectory.tum
    covariances: np.ndarray  # (N, 3, 3) of those positions
    refined: np.ndarray | None  # (N, 4), as in refined.tum
    map: Map
    sightings: int
    errors: np.ndarray  # (M, 3) of the sightings that were used
    bounds: np.ndarray  # (M, 3)


def play(messages: Iterable[Message], config: Config, watch: Callable[[int, Sightings], None] | None = None) -> Trace:
    pipeline = Pipeline(config, lambda level, line: None)
    smoother = Smoother(pipeline.estimator) if pipeline.estimator.recorder else None
    poses, used = array("d"), [np.empty((0, 6))]

    def on_pose(stamp: int, estimate: Estimate) -> None:
        poses.fromlist([stamp / SECOND, *estimate.position.tolist(), *estimate.covariance[:3, :3].ravel().tolist()])
        if smoother:
            smoother.note_pose(stamp)

    def on_sightings(stamp: int, frame: Sightings) -> None:
        used.append(np.hstack([frame.error, frame.bound])[frame.used])
        if watch:
            watch(stamp, frame)

    pipeline.on_pose, pipeline.on_sightings = on_pose, on_sightings
    for message in messages:
        pipeline.receive(*message)
        if smoother:
            smoother.poll(pipeline.clock.now or 0)
    pipeline.finish()
    rows, refined = np.array(poses).reshape(-1, 13), smoother.finish() if smoother else None
    return Trace(
        rows[:, :4],
        rows[:, 4:].reshape(-1, 3, 3),
        None if refined is None else np.column_stack([rows[:, 0], refined[:, :3]]),
        pipeline.estimator.to_map(),
        pipeline.sightings,
        *np.hsplit(np.vstack(used), 2),
    )


def by_number(content: Map) -> dict[int, np.ndarray]:
    return {number(str(name)): position for name, position in zip(content.ids, content.positions, strict=True)}


def as_noise(config: Config, gyro: bool = False) -> Noise:
    """With `gyro`, the angular rate is a gyro's, which has figures of its own."""
    free = np.array([0, 0, 1, 1, 1, 0] if config["motion.planar"] else [1] * 6)

    def figure(name: str) -> np.ndarray:
        angular = gyro_figure(config, name) if gyro else config[f"motion.angular_{name}"]
        return free * [*angular, *config[f"motion.linear_{name}"]]

    noise, slip, bias = map(figure, ("noise", "slip", "bias"))
    noise = np.maximum(noise, FLOOR)
    sighting = (config[f"sighting.{name}"] for name in ("range_noise", "range_noise_growth", "bearing_noise"))
    return Noise(
        tuple(noise[:3]),
        tuple(noise[3:]),
        *sighting,
        tuple(bias[:3]),
        tuple(bias[3:]),
        config["motion.planar"],
        tuple(slip),
    )
