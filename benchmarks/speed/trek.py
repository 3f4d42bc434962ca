"""A robot that keeps to new ground, so that nothing is pruned and the refiner's graph grows without end.

It spirals outward over a grid of tags. Each lap sees some tags of the lap before, so the graph is full of loops.
"""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.simulation import sensors

SPEED, FIRST_RADIUS, LANE = 1.0, 10.0, 8.0  # m/s, m, m
TAG_SPACING, REACH = 4.0, 5.0  # m
STEP = SECOND // 5  # between odometry messages
IMU_PER_STEP, FRAME_STEPS = 4, (0, 2, 4)  # of each five steps, those with a frame
SPEED_NOISE, TURN_NOISE, GYRO_NOISE, SIGHTING_NOISE = 0.02, 0.005, 0.002, 0.02  # σ of one sample
TOPICS = {"imu": "sensor_msgs/msg/Imu", "odom": "nav_msgs/msg/Odometry", "landmarks": "sensor_msgs/msg/PointCloud2"}

_AROUND = np.add.outer(np.arange(-2, 3), 1j * np.arange(-2, 3)).ravel()


class Trek:
    def __init__(self) -> None:
        self._rng, self._ids = np.random.default_rng(0), dict[complex, int]()
        self._place, self._yaw, self.steps = 0j, 0.0, 0

    def messages(self, steps: int, imu: bool = False) -> Iterator[tuple[str, int, bytes]]:
        """(topic, stamp, CDR bytes), going on from the last call."""
        seconds = STEP / SECOND
        for _ in range(steps):
            stamp, noise = SECOND + self.steps * STEP, self._rng.normal
            turn = SPEED / math.sqrt(FIRST_RADIUS**2 + LANE * SPEED * self.steps * seconds / math.pi)
            twist = (0.0, 0.0, noise(turn, TURN_NOISE), noise(SPEED, SPEED_NOISE), 0.0, 0.0)
            pose = (self._place.real, self._place.imag, 0.0, 0.0, 0.0, math.sin(self._yaw / 2), math.cos(self._yaw / 2))
            yield "odom", stamp, encode.odometry(stamp, "odom", sensors.BASE, pose, twist)
            if self.steps % 5 in FRAME_STEPS:
                yield "landmarks", stamp, self._frame(stamp)
            for k in range(IMU_PER_STEP * imu):  # between the odometry's stamps, so that each makes a pose
                at = stamp + (2 * k + 1) * STEP // (2 * IMU_PER_STEP)
                yield "imu", at, encode.imu(at, sensors.BASE, (0.0, 0.0, noise(turn, GYRO_NOISE)))
            self._place += cmath.rect(SPEED * seconds, self._yaw + 0.5 * turn * seconds)
            self._yaw += turn * seconds
            self.steps += 1

    @property
    def tags(self) -> np.ndarray:
        """The true places of those seen so far, by id."""
        return np.array([(TAG_SPACING * cell.real, TAG_SPACING * cell.imag, 1.0) for cell in self._ids])

    def _frame(self, stamp: int) -> bytes:
        cells = np.round(self._place / TAG_SPACING) + _AROUND
        rays = (cells * TAG_SPACING - self._place) * cmath.rect(1.0, -self._yaw)
        near = np.abs(rays) < REACH
        ids = [self._ids.setdefault(cell, len(self._ids)) for cell in cells[near].tolist()]
        points = np.column_stack([rays.real[near], rays.imag[near], np.ones(len(ids))])
        return sensors.landmark_cloud(stamp, sensors.BASE, np.array(ids), self._rng.normal(points, SIGHTING_NOISE))
