"""The floor that any SLAM must beat: integrate the twist and correct nothing."""

import numpy as np

from ..datasets import Noise
from . import se3
from .preintegration import Preintegrator


class DeadReckoning:
    """Each landmark stays where it was first seen."""

    def __init__(self, noise: Noise, sensor_origin: np.ndarray) -> None:
        self._odometry = Preintegrator(noise)
        self._landmarks: dict[int, np.ndarray] = {}

    def add_twist(self, stamp: float, twist: np.ndarray) -> None:
        self._odometry.add_twist(stamp, twist)

    def add_frame(self, stamp: float, ids: np.ndarray, points: np.ndarray) -> None:
        self._odometry.advance(stamp)
        for key, position in zip(ids.tolist(), se3.transform(self._odometry.motion, points), strict=True):
            self._landmarks.setdefault(key, position)

    def position(self) -> np.ndarray:
        return self._odometry.motion[:3, 3].copy()

    def landmarks(self) -> dict[int, np.ndarray]:
        return dict(self._landmarks)
