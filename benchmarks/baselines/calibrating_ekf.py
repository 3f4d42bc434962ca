"""The invariant EKF with a robot's calibration in its state.

The true twist is the measured one less its bias, with the linear part times (1 + speed scale), the angular part
times (1 + turn scale), and a yaw rate of (turn per metre) × (measured speed) added. So these three are corrections,
and opposite in sign to the robot's errors. The sensor is turned from its published mount by a small rotation in the
body's axes, and a frame shows the world as it was a delay before its stamp.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ..datasets import Noise
from . import se3
from .ekf import InvariantEkf
from .preintegration import Preintegrator

_MOUNT, _DELAY = slice(15, 18), 18  # in the state, after the pose, six biases and three corrections of the twist
_LONGEST_DELAY = 0.5  # s of twists that are kept
_RECENT = 0.2  # s over which the twist is averaged; one noisy sample as a regressor would pull the delay to zero


class Priors(NamedTuple):
    """σ of each, about zero."""

    speed_scale: float = 0.05
    turn_scale: float = 0.1
    turn_per_metre: float = 0.02  # rad/m
    mount: float = 0.03  # rad
    delay: float = 0.1  # s


class ScaledPreintegrator(Preintegrator):
    """Its `bias` has nine entries: the biases, then speed scale, turn scale and turn per metre."""

    PARAMETERS = 9

    def corrected(self, twist: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        speed_scale, turn_scale, turn_per_metre = self.bias[6:]
        unbiased = twist - self.bias[:6]
        gain = np.diag([1.0 + turn_scale] * 3 + [1.0 + speed_scale] * 3)
        gain[2, 3] = turn_per_metre
        sensitivity = np.zeros((6, 9))
        sensitivity[:, :6] = -gain
        sensitivity[3:, 6], sensitivity[:3, 7], sensitivity[2, 8] = unbiased[3:], unbiased[:3], unbiased[3]
        return gain @ unbiased, sensitivity


class CalibratingEkf(InvariantEkf):
    PREINTEGRATOR = ScaledPreintegrator

    def __init__(
        self, noise: Noise, sensor_origin: np.ndarray, max_landmarks: int | None = None, priors: Priors | None = None
    ) -> None:
        priors = priors or Priors()
        super().__init__(noise, sensor_origin, max_landmarks, (*priors[:3], *[priors.mount] * 3, priors.delay))
        self._recent: deque[tuple[float, np.ndarray]] = deque()

    @property
    def calibration(self) -> dict[str, np.ndarray]:
        """By the names of `Priors`."""
        return dict(
            zip(Priors._fields, (*self._constants[6:9], self._constants[9:12], self._constants[12]), strict=True)
        )

    def add_twist(self, stamp: float, twist: np.ndarray) -> None:
        super().add_twist(stamp, twist)
        self._recent.append((stamp, np.array(twist, float)))
        while self._recent[0][0] < stamp - _LONGEST_DELAY:
            self._recent.popleft()

    def _mean_twist(self, span: float) -> np.ndarray:
        """Corrected, over the last `span` seconds; the latest one if that is no time at all."""
        if not self._recent:
            return np.zeros(6)
        since = self._recent[-1][0] - max(span, 0.0)
        return self._odometry.corrected(np.mean([twist for stamp, twist in self._recent if stamp >= since], axis=0))[0]

    def _place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        calibration = self.calibration
        delay = float(calibration["delay"])
        rotation, left_jacobian = se3.rotation_and_jacobian(calibration["mount"])
        rays = (points - self._sensor_origin) @ rotation.T
        points = rays + self._sensor_origin
        pose = self._pose @ se3.exp(-delay * self._mean_twist(delay))
        axes = pose[:3, :3]
        twist = self._mean_twist(_RECENT)
        jacobian = self._position_jacobian(len(points))
        jacobian[:, :, _MOUNT] = axes @ np.cross(left_jacobian.T, rays[:, None]).transpose(0, 2, 1)
        jacobian[:, :, _DELAY] = -(np.cross(twist[:3], points) + twist[3:]) @ axes.T
        return se3.transform(pose, points), rays @ axes.T, jacobian
