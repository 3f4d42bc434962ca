"""Twists summed into one relative motion, so that no estimator pays for its map between frames."""

import numpy as np
from numba import njit

from ..datasets import Noise
from . import se3

_MINUS_IDENTITY = -np.eye(6)


class Preintegrator:
    """The motion since the last `restart`.

    With bias b the true motion is `motion · exp(bias_jacobian · (b − bias) + n)`, and n has `covariance`.
    """

    PARAMETERS = 6

    def __init__(self, noise: Noise) -> None:
        self._spectral_density = np.square([*noise.angular, *noise.linear], dtype=float)
        self._slip = np.array(noise.slip)
        self._stamp: float | None = None
        self._twist: np.ndarray | None = None
        self.restart(np.zeros(self.PARAMETERS))

    def restart(self, bias: np.ndarray) -> None:
        """Begin a new motion here. The arrays are replaced, so a caller may keep the old ones."""
        self.bias = bias.copy()
        self.duration = 0.0
        self.motion = np.eye(4)
        self.bias_jacobian = np.zeros((6, self.PARAMETERS))
        self.covariance = np.zeros((6, 6))

    def corrected(self, twist: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true twist under `bias`, and its derivative by that."""
        return twist - self.bias, _MINUS_IDENTITY

    def add_twist(self, stamp: float, twist: np.ndarray) -> None:
        self.advance(stamp)
        self._stamp, self._twist = stamp, np.array(twist, float)

    def advance(self, stamp: float) -> None:
        """Follow the held twist up to `stamp`. Before the first twist the body stands still."""
        if self._stamp is None or stamp <= self._stamp:
            return
        dt = stamp - self._stamp
        density = self._spectral_density + (self._slip * self._twist) ** 2
        _step(self.motion, self.bias_jacobian, self.covariance, *self.corrected(self._twist), density, dt)
        self._stamp = stamp
        self.duration += dt


@njit(cache=True)
def _step(
    motion: np.ndarray,
    bias_jacobian: np.ndarray,
    covariance: np.ndarray,
    twist: np.ndarray,
    sensitivity: np.ndarray,
    spectral_density: np.ndarray,
    dt: float,
) -> None:
    half_back = se3.adjoint(se3.exp(-0.5 * dt * twist))  # noise and bias act, on average, at mid-step
    back = half_back @ half_back
    motion[:] = motion @ se3.exp(dt * twist)
    bias_jacobian[:] = back @ bias_jacobian + dt * half_back @ sensitivity
    covariance[:] = back @ covariance @ back.T + (half_back * (dt * spectral_density)) @ half_back.T
