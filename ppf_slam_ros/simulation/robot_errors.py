"""The systematic errors of a robot as built. For each scale, measured = true × (1 + scale)."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class RobotErrors:
    speed_scale: float = 0.0
    wheel_turn_scale: float = 0.0
    wheel_turn_per_metre: float = 0.0  # rad/m that the wheels report on a straight line
    gyro_scale: float = 0.0
    gyro_bias: float = 0.0  # rad/s about z at the start; it wanders from there
    mount_rotation: tuple[float, ...] = (0.0, 0.0, 0.0)  # true mount = exp(this) × published, in the base's axes
    stamp_delay: float = 0.0  # s from the exposure to the stamp

    @classmethod
    def drawn(cls, rng: np.random.Generator, severity: float = 1.0) -> "RobotErrors":
        """At a severity of 1 they are ordinary: never negligible, and never so large that a user should be told."""

        def up_to(largest: float) -> float:
            return float(severity * largest * rng.uniform(0.35, 1.0) * rng.choice([-1.0, 1.0]))

        axis = rng.normal(size=3)
        return cls(
            speed_scale=up_to(0.03),
            wheel_turn_scale=up_to(0.07),
            wheel_turn_per_metre=up_to(0.012),
            gyro_scale=up_to(0.015),
            gyro_bias=up_to(0.004),
            mount_rotation=tuple((up_to(math.radians(1.6)) * axis / np.linalg.norm(axis)).tolist()),
            stamp_delay=abs(up_to(0.045)),
        )
