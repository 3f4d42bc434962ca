"""A drone, or a camera in the hand, in a room with tags on its walls. There is no odometry."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.corner_camera import CornerCamera
from ppf_slam_ros.simulation.plan import Plan, facing

GRAVITY = np.array([0.0, 0.0, 9.80665])  # m/s², what an accelerometer reads at rest
HALF_ROOM, TAGS_ON_WALL, TAG_HEIGHTS = 4.0, 6, (-0.6, 0.9)  # m, a count, and m from the start
REST, RAMP_TIME = 3.0, 0.3  # s before the motion begins, and the s over which it does
DRAG = 0.3  # 1/s; a rotor's drag, against which a drone leans even at a steady speed
DIFFERENCE_STEP = 0.01  # s, for finite differences
# Each of x, y, z, roll, pitch and yaw is a sum of sines: their amplitudes in m or rad, and about their rad/s.
DRONE_WAVES = ([[1.4, 1.4, 0.4, 0.0, 0.0, 0.6], [0.4, 0.4, 0.15, 0.0, 0.0, 0.25]], [0.45, 1.3])
HAND_WAVES = (
    [[1.6, 1.6, 0.15, 0.08, 0.15, 0.5], [0.1, 0.1, 0.05, 0.05, 0.08, 0.2], [0.005, 0.01, 0.015, 0.01, 0.01, 0.01]],
    [0.2, 1.2, 11.0],  # the last is the walker's steps
)
ERROR_SIGMAS, MOST_DELAY = (0.02, 0.08, math.radians(0.3)), 0.003  # in the order of `InertialErrors`
MEAN_YAW_RATE = 0.25  # rad/s on average, so that each wall comes into view again and again


@dataclass(frozen=True)
class InertialErrors:
    gyro_bias: tuple[float, ...]  # rad/s at the start; it wanders from there
    accelerometer_bias: tuple[float, ...]  # m/s², likewise
    imu_rotation: tuple[float, ...]  # true mount = exp(this) × published, in the base's axes
    stamp_delay: float  # s from the exposure to the stamp


@dataclass(frozen=True, eq=False)
class Flight:
    seed: int
    plan: Plan
    waves: np.ndarray  # (3, k, 6) the amplitude, rate and phase of each
    errors: InertialErrors
    in_hand: bool = False
    imu: Literal["full", "gyro", "none"] = "full"
    accelerometer: Literal["right", "in_g", "no_gravity"] = "right"
    bursts: bool = False  # the IMU's samples are stamped as they arrive, several at once
    starts_moving: bool = False
    detections_per_second: float = 20.0
    duration: float = 60.0
    rate: int = 200  # Hz, of the IMU
    camera: CornerCamera = CornerCamera(half_size=(376.0, 240.0), tag_size=0.2, corner_noise=0.4, shift_noise=0.0)
    mount: Pose = Pose((0.08, 0.03, -0.02), (-0.5, 0.5, -0.5, 0.5))  # an optical frame
    imu_mount: Pose = Pose.from_euler(-0.02, 0.01, 0.03, math.pi, 0.0, math.pi / 2)  # as published
    config: str = "handheld"
    first_id: int = 0

    @property
    def landmarks(self) -> np.ndarray:
        """(n, 3); a tag's id is its row."""
        return self.plan.positions

    def poses(self, times: np.ndarray) -> tuple[np.ndarray, Rotation]:
        """Of the base. It starts at the origin, facing along x, and z is up."""
        before, now, after = (self._path(times + k * DIFFERENCE_STEP) for k in (-1, 0, 1))
        if self.in_hand:
            return now[:, :3], Rotation.from_euler("xyz", now[:, 3:])
        thrust = (
            (before - 2.0 * now + after) / DIFFERENCE_STEP**2 + DRAG * (after - before) / (2.0 * DIFFERENCE_STEP)
        )[:, :3] + GRAVITY
        up = thrust / np.linalg.norm(thrust, axis=1, keepdims=True)
        ahead = np.cross(np.column_stack([-np.sin(now[:, 5]), np.cos(now[:, 5]), 0.0 * times]), up)
        ahead /= np.linalg.norm(ahead, axis=1, keepdims=True)
        return now[:, :3], Rotation.from_matrix(np.dstack([ahead, np.cross(up, ahead), up]))

    def _path(self, times: np.ndarray) -> np.ndarray:
        """Rows of x y z, roll pitch yaw."""
        progress = (
            times if self.starts_moving else RAMP_TIME * np.logaddexp(0.0, (times - REST - 2.0 * RAMP_TIME) / RAMP_TIME)
        )
        amplitudes, rates, phases = self.waves
        path = np.sum(amplitudes * (np.sin(rates * progress[:, None, None] + phases) - np.sin(phases)), axis=1)
        path[:, 5] += MEAN_YAW_RATE * progress
        return path


def drone(seed: int = 0, in_hand: bool = False, **options: object) -> Flight:
    """The options are `Flight`'s other fields, and change neither the room nor the errors."""
    rng = np.random.default_rng(seed)
    normals = np.repeat(np.arange(4), TAGS_ON_WALL) * math.pi / 2
    along = (np.tile(np.arange(TAGS_ON_WALL), 4) + rng.uniform(0.2, 0.8, len(normals))) / TAGS_ON_WALL
    spots = HALF_ROOM * (-1.0 + 1j * (2.0 * along - 1.0)) * np.exp(1j * normals)
    gyro, accelerometer, turn = (tuple(rng.normal(0.0, sigma, 3).tolist()) for sigma in ERROR_SIGMAS)
    errors = InertialErrors(gyro, accelerometer, turn, rng.uniform(0.0, MOST_DELAY))
    heights, crooked = (
        rng.uniform(*TAG_HEIGHTS, len(spots)),
        Rotation.from_rotvec(rng.normal(0, 0.015, (len(spots), 3))),
    )
    amplitudes, rates = map(np.array, HAND_WAVES if in_hand else DRONE_WAVES)
    rates, phases = rates[:, None] * rng.uniform(0.8, 1.2, amplitudes.shape), rng.uniform(0, math.tau, amplitudes.shape)
    phases[:, 2:5] = math.pi * rng.integers(2, size=(len(phases), 3))  # about the height and tilt of the start
    centre = -np.sum(amplitudes * np.sin(phases), axis=0)[:3]
    positions = centre + np.column_stack([spots.real, spots.imag, heights])
    plan = Plan(np.zeros((1, 2)), np.empty((0, 2, 2)), positions, (facing(normals) * crooked).as_quat())
    return Flight(seed, plan, np.array([amplitudes, rates, phases]), errors, in_hand, **options)  # type: ignore[arg-type]
