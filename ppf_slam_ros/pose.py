"""Rigid poses in plain Python, for frames and mounts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.limits import MAX_COORDINATE
from ppf_slam_ros.observer.algebra import Vec, add, cross, dot, norm, scale, sub, times
from ppf_slam_ros.observer.quaternion import Quat, exp, matrix, product


class Pose(NamedTuple):
    """Takes a child frame's coordinates to its parent's."""

    position: Vec = (0.0, 0.0, 0.0)
    orientation: Quat = (0.0, 0.0, 0.0, 1.0)

    @classmethod
    def checked(cls, position: Sequence[float], orientation: Sequence[float]) -> "Pose":
        """From numbers that came from outside. A quaternion of any length but zero is normalised."""
        x, y, z = map(float, position)
        i, j, k, w = map(float, orientation)
        length = math.hypot(i, j, k, w)
        if not math.hypot(x, y, z) <= MAX_COORDINATE:
            raise BadMessage("invalid pose", f"the position {(x, y, z)} is not finite or out of range")
        if not 1e-6 < length < 1e6:
            raise BadMessage("invalid pose", f"the quaternion {(i, j, k, w)} is no rotation")
        return cls((x, y, z), (i / length, j / length, k / length, w / length))

    @classmethod
    def from_euler(cls, x: float, y: float, z: float, roll: float, pitch: float, yaw: float) -> "Pose":
        return cls((x, y, z), product(exp((0.0, 0.0, yaw)), product(exp((0.0, pitch, 0.0)), exp((roll, 0.0, 0.0)))))

    @property
    def rotation(self) -> np.ndarray:
        return np.array(matrix(self.orientation))

    @property
    def euler(self) -> Vec:
        """Roll, pitch and yaw about fixed axes, as in a URDF."""
        r = matrix(self.orientation)
        level = math.hypot(r[0][0], r[1][0])
        if level < 1e-9:
            return 0.0, math.atan2(-r[2][0], level), math.atan2(-r[0][1], r[1][1])
        return math.atan2(r[2][1], r[2][2]), math.atan2(-r[2][0], level), math.atan2(r[1][0], r[0][0])

    def rotate(self, vector: Vec) -> Vec:
        return times(matrix(self.orientation), vector)

    def transform(self, points: np.ndarray) -> np.ndarray:
        """Points (n, 3) in the parent's frame."""
        return points @ self.rotation.T + self.position

    def __matmul__(self, other: "Pose") -> "Pose":
        return Pose(add(self.position, self.rotate(other.position)), product(self.orientation, other.orientation))

    def inverse(self) -> "Pose":
        x, y, z, w = self.orientation
        return Pose(scale(-1.0, times(matrix((-x, -y, -z, w)), self.position)), (-x, -y, -z, w))

    def log(self) -> tuple[Vec, Vec]:
        """The constant twist (angular, linear) that makes this motion in unit time."""
        x, y, z, w = self.orientation
        sine = norm((x, y, z))
        half = math.atan2(sine, abs(w))
        turn = scale(math.copysign(2.0 * half / sine if sine > 1e-12 else 2.0, w), (x, y, z))
        curve = (1.0 - half / math.tan(half)) / dot(turn, turn) if half > 1e-4 else 1.0 / 12.0
        sideways = cross(turn, self.position)
        return turn, add(sub(self.position, scale(0.5, sideways)), scale(curve, cross(turn, sideways)))

    def toward(self, other: "Pose", share: float) -> "Pose":
        """Interpolate as tf does: the position on a line, the orientation on an arc."""
        turn = (self.inverse() @ other).log()[0]
        position = add(self.position, scale(share, sub(other.position, self.position)))
        return Pose(position, product(self.orientation, exp(scale(share, turn))))


IDENTITY = Pose()
