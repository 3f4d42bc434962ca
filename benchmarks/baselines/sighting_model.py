"""The sighting noise and robust weight that all the peers share."""

import numpy as np

from ..datasets import Noise

CAUCHY_SCALE_SQUARED = 5.0  # a sighting at Mahalanobis distance d has weight 1 / (1 + d²/5)


def range_sigma(noise: Noise, distance: np.ndarray | float) -> np.ndarray | float:
    return noise.a + noise.b * distance**2


def covariances(noise: Noise, rays: np.ndarray) -> np.ndarray:
    """(M, 3, 3) covariances of points at `rays` (M, 3) from the sensor, in the rays' own axes."""
    distance = np.linalg.norm(rays, axis=1)[:, None, None]
    along = rays[:, :, None] * rays[:, None, :] / distance**2
    return range_sigma(noise, distance) ** 2 * along + (noise.c * distance) ** 2 * (np.eye(3) - along)
