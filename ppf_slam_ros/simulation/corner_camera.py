"""A camera whose detector finds each tag's corners in the image, and solves for its pose with an ideal pinhole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.simulation.plan import Plan
from ppf_slam_ros.simulation.pnp import UNIT_SQUARE, solve_square
from ppf_slam_ros.simulation.tag_camera import MAX_SLANT, Found

WIDEST_RAY = 1.1  # tangent of the angle off the axis; beyond it a distortion's polynomial folds back into the image


class View(NamedTuple):
    """The true camera at each of n times. The last four are zero for the camera that the detector assumes."""

    positions: np.ndarray  # (n, 3)
    axes: np.ndarray  # (n, 3, 3) of the optical frame
    focal: np.ndarray  # (n,) the share by which the assumed focal length is too long
    aspect: np.ndarray  # (n,) the share by which the assumed vertical one is longer still
    k1: np.ndarray  # (n,) radial distortion that is left in the image
    readout: np.ndarray  # (n,) s from the top row to the bottom one; the middle one is exposed on time


@dataclass(frozen=True)
class CornerCamera:
    focal_length: float = 460.0  # px, true
    half_size: tuple[float, float] = (320.0, 240.0)  # px
    tag_size: float = 0.16  # m
    corner_noise: float = 0.25  # px, σ of each corner
    shift_noise: float = 0.7  # px, σ of what moves a tag's corners together, as vibration does
    smallest: float = 13.0  # px, the side of the smallest square that decodes
    miss_share: float = 0.02

    def look(
        self, plan: Plan, times: np.ndarray, view: Callable[[np.ndarray], View], rng: np.random.Generator
    ) -> Found:
        """What is found in the exposures at `times`."""
        at, tags = view(times), Rotation.from_quat(plan.orientations).as_matrix()
        rays = plan.positions - at.positions[:, None]
        centres = rays @ at.axes
        fronts = -np.sum(rays * tags[:, :, 2], axis=2) > np.cos(MAX_SLANT) * np.linalg.norm(rays, axis=2)
        frames, ids = np.nonzero(fronts & (np.linalg.norm(centres[..., :2], axis=2) < WIDEST_RAY * centres[..., 2]))
        corners = plan.positions[ids, None] + self.tag_size * UNIT_SQUARE @ tags[ids].transpose(0, 2, 1)
        at = View(*(part[frames] for part in at))
        pixels = self._project(corners, at)
        if at.readout.any():
            late = times[frames, None] + at.readout[:, None] * pixels[..., 1] / (2.0 * self.half_size[1])
            pixels = self._project(corners.reshape(-1, 1, 3), view(late.ravel())).reshape(-1, 4, 2)

        one, other = (pixels[:, 2:] - pixels[:, :2]).transpose(1, 2, 0)
        sides = np.sqrt(np.abs(one[0] * other[1] - one[1] * other[0]) / 2.0)
        chance = (1.0 - self.miss_share) * np.clip(8.0 * (sides / self.smallest - 1.0), 0.0, 1.0)
        found = np.all(np.abs(pixels) < self.half_size, axis=(1, 2)) & (rng.random(len(ids)) < chance)
        found[found] = ~plan.hides(at.positions[found], plan.positions[ids[found]])
        frames, ids, pixels = frames[found], ids[found], pixels[found]
        if not len(ids):
            return Found(frames, ids, ids, np.empty((0, 3)), np.empty((0, 4)))

        pixels += rng.normal(0.0, self.corner_noise, pixels.shape) + rng.normal(0.0, self.shift_noise, (len(ids), 1, 2))
        assumed = self.focal_length * (1.0 + at.focal[found, None]) * (1.0 + np.outer(at.aspect[found], [0.0, 1.0]))
        points, orientations = solve_square(pixels / assumed[:, None], self.tag_size)
        return Found(frames, ids, ids, points, orientations.as_quat())

    def _project(self, corners: np.ndarray, at: View) -> np.ndarray:
        points = (corners - at.positions[:, None]) @ at.axes
        ideal = points[..., :2] / points[..., 2:]
        return self.focal_length * ideal * (1.0 + at.k1[:, None, None] * np.sum(ideal**2, axis=2, keepdims=True))
