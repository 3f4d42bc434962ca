"""This package's observer behind the peers' interface, and its configs as the peers' noise figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppf_slam_ros import Sightings, Slam

from .datasets import Noise

FLOOR = 1e-4  # the peers work in six dimensions and need some noise on each


class Observer:
    def __init__(self, config: Mapping[str, Any], sensor_origin: np.ndarray) -> None:
        self.slam = Slam(config)
        self.frames: list[Sightings] = []
        self._origin, self._mount = sensor_origin, (*sensor_origin, 0.0, 0.0, 0.0, 1.0)

    def add_twist(self, stamp: float, twist: np.ndarray) -> None:
        self.slam.add_twist(stamp, twist[:3], twist[3:])

    def add_frame(self, stamp: float, ids: np.ndarray, points: np.ndarray) -> None:
        self.frames.append(self.slam.add_sightings(stamp, ids, points - self._origin, mount=self._mount))

    def position(self) -> np.ndarray:
        estimate = self.slam.estimate()
        return estimate.position if estimate else np.full(3, np.nan)

    def landmarks(self) -> dict[int, np.ndarray]:
        return self.slam.landmarks()


def as_noise(config: Mapping[str, Any]) -> Noise:
    free = np.array([0, 0, 1, 1, 1, 0] if config["motion.planar"] else [1] * 6)
    noise, slip, bias = (
        free * (config[f"motion.angular_{name}"] + config[f"motion.linear_{name}"])
        for name in ("noise", "slip", "bias")
    )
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
