"""The scenarios: a path, landmarks, and sensors with bias and noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.simulation.buildings import Building, building, small_building
from ppf_slam_ros.simulation.circuit import Circuit, cones
from ppf_slam_ros.simulation.flight import Flight, drone

Twist = tuple[float, float, float, float, float, float]  # angular, then linear


@dataclass(frozen=True)
class Scenario:
    config: str  # the shipped config that suits its sensors
    duration: float
    twist: Callable[[float], Twist]
    landmarks: np.ndarray  # (n, 3)
    start: Pose
    bias: Twist
    noise: Twist  # σ of one sample
    rate: int  # Hz, of the true motion and of the fastest sensor
    odometry_every: int  # samples; 0 for a TwistStamped at the full rate instead of an IMU and odometry
    detections_per_second: float
    sighting_noise: tuple[float, float, float] = (0.0, 0.0, 0.0)  # a, b, c, as in the parameters
    mount: Pose = IDENTITY
    reach: float = math.inf
    half_view: float = math.pi
    first_id: int = 0


def paper() -> Scenario:
    """The simulation section of the paper."""
    return Scenario(
        config="paper",
        duration=30.0,
        twist=lambda t: (0.0, 0.0, 0.2, 1.8, 0.0, 0.0),
        landmarks=np.array([[8.0, 8.0, 0.0], [-8.0, 8.0, 0.0], [8.0, -8.0, 0.0], [-8.0, -8.0, 0.0]]),
        start=Pose((0.0, 0.0, 3.0)),
        bias=(0.09, 0.1, -0.1, 0.2, 0.2, -0.2),
        noise=(0.2,) * 6,
        rate=200,
        odometry_every=0,
        detections_per_second=200.0,
        first_id=1,
    )


def room() -> Scenario:
    """A ground robot circling among 24 tags on the walls, with a gyro, wheel odometry and a camera."""
    angles = np.linspace(0.0, 2.0 * math.pi, 24, endpoint=False)
    walls = 4.0 / np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles)))
    return Scenario(
        config="ground_robot",
        duration=60.0,
        twist=lambda t: (0.0, 0.0, 0.25 + 0.2 * math.sin(t), 0.5, 0.0, 0.0),
        landmarks=np.column_stack(
            [walls * np.cos(angles), 2.0 + walls * np.sin(angles), 0.7 + 0.4 * np.cos(7 * angles)]
        ),
        start=IDENTITY,
        bias=(0.0, 0.0, 0.01, 0.01, 0.0, 0.0),
        noise=(0.01, 0.01, 0.01, 0.03, 0.0, 0.0),
        rate=200,
        odometry_every=4,
        detections_per_second=30.0,
        sighting_noise=(0.01, 0.002, 0.003),
        mount=Pose((0.2, 0.0, 0.3), (-0.5, 0.5, -0.5, 0.5)),  # an optical frame: z ahead, x right
        reach=6.0,
        half_view=0.7,
    )


AnyScenario = Scenario | Building | Circuit | Flight

# Each takes a seed, or none for 0. Some are the same for every seed.
SCENARIOS: dict[str, Callable[..., AnyScenario]] = {
    "paper": lambda seed=0: paper(),
    "room": lambda seed=0: room(),
    "cones": cones,
    "building": building,
    "small_building": small_building,
    "drone": drone,
}
