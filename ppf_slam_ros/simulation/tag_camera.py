"""A camera and a tag detector: which tags are found, and how wrong their poses are."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.plan import Plan

HALF_VIEW = (0.72, 0.45)  # tangents, sideways and up
MAX_SLANT = math.radians(73.0)
RANGE_NOISE, RANGE_NOISE_GROWTH, BEARING_NOISE = 0.002, 0.0018, 0.0018  # σ = a + b·r² along the ray, c·r across
SHORTFALL = 0.00012  # 1/m²; a tag of few pixels reads near, by this times r³
LASTING = 0.5  # the share of σ that follows the viewpoint, so that neither waiting nor another lap averages it away
RIPPLE = 2.0  # rad/m; how fast that part changes with the viewpoint


@dataclass(frozen=True)
class Detector:
    reach: float = 9.0  # m, to a tag seen square on
    miss_share: float = 0.08  # of near tags; more are missed towards the reach
    misread_share: float = 0.001  # these get the id of another tag in the building
    flip_share: float = 0.05
    jitter: float = 0.003  # s, σ of the stamps
    latency: float = 0.08  # s from stamp to arrival, on average


class Found(NamedTuple):
    """A row for each detection, in the order of the frames."""

    frames: np.ndarray
    ids: np.ndarray
    true_ids: np.ndarray
    points: np.ndarray
    orientations: np.ndarray


class TagCamera:
    def __init__(self, plan: Plan, mount: Pose, detector: Detector, rng: np.random.Generator) -> None:
        """`mount` is the true one, of an optical frame."""
        self._plan, self._mount, self._detector, self._rng = plan, mount, detector, rng
        self._normals = Rotation.from_quat(plan.orientations).apply([0.0, 0.0, 1.0])
        self._waves = rng.normal(0.0, RIPPLE, (len(plan.positions), 3, 3))
        self._phases = rng.uniform(0.0, math.tau, (len(plan.positions), 3))

    def look(self, poses: np.ndarray) -> Found:
        """`poses` has the base's x y z, roll pitch yaw at each exposure."""
        base = Rotation.from_euler("xyz", poses[:, 3:])
        eyes = poses[:, :3] + base.apply(self._mount.position)
        axes = (base * Rotation.from_quat(self._mount.orientation)).as_matrix()
        points = (self._plan.positions - eyes[:, None]) @ axes
        frames, ids = np.nonzero(np.all(np.abs(points[..., :2]) < points[..., 2:] * HALF_VIEW, axis=2))
        found = self._is_found(eyes[frames], ids)
        frames, ids = frames[found], ids[found]
        if not len(ids):
            return Found(frames, ids, ids, np.empty((0, 3)), np.empty((0, 4)))
        points = points[frames, ids]
        attitudes = Rotation.from_matrix(axes[frames]).inv() * Rotation.from_quat(self._plan.orientations[ids])
        return Found(
            frames, self._read(ids), ids, self._placed(points, eyes[frames], ids), self._turned(attitudes, points)
        )

    def _is_found(self, eyes: np.ndarray, ids: np.ndarray) -> np.ndarray:
        rays = self._plan.positions[ids] - eyes
        ranges = np.linalg.norm(rays, axis=1)
        square_on = -np.sum(rays * self._normals[ids], axis=1) / ranges
        size = self._detector.reach * np.sqrt(np.maximum(square_on, 0.0)) / ranges  # 1 for the smallest that decodes
        chance = (1.0 - self._detector.miss_share) * np.clip(4.0 * (size - 1.0), 0.0, 1.0)
        found = (square_on > math.cos(MAX_SLANT)) & (self._rng.random(len(ids)) < chance)
        found[found] = ~self._plan.hides(eyes[found], self._plan.positions[ids[found]])
        return found

    def _read(self, ids: np.ndarray) -> np.ndarray:
        count = len(self._plan.positions)
        misread = self._rng.random(len(ids)) < self._detector.misread_share
        return (ids + misread * self._rng.integers(1, max(2, count), len(ids))) % count

    def _placed(self, points: np.ndarray, eyes: np.ndarray, ids: np.ndarray) -> np.ndarray:
        ranges = np.linalg.norm(points, axis=1, keepdims=True)
        rays = points / ranges
        lasting = math.sqrt(2.0) * np.sin(np.einsum("mij,mj->mi", self._waves[ids], eyes) + self._phases[ids])
        noise = LASTING * lasting + math.sqrt(1.0 - LASTING**2) * self._rng.normal(size=points.shape)
        along = np.sum(noise * rays, axis=1, keepdims=True)
        stretch = (RANGE_NOISE + RANGE_NOISE_GROWTH * ranges**2) * along - SHORTFALL * ranges**3
        return points + stretch * rays + BEARING_NOISE * ranges * (noise - along * rays)

    def _turned(self, attitudes: Rotation, points: np.ndarray) -> np.ndarray:
        """A square's tilt is hardest to tell from afar and square on, and its mirror image fits nearly as well."""
        ranges = np.linalg.norm(points, axis=1, keepdims=True)
        back, normals = -points / ranges, attitudes.apply([0.0, 0.0, 1.0])
        cosine = np.clip(np.sum(back * normals, axis=1, keepdims=True), -1.0, 1.0)
        to_mirror = 2.0 * np.cross(normals, back) / np.sinc(np.arccos(cosine) / math.pi)
        flipped = self._rng.random(ranges.shape) < self._detector.flip_share
        sigma = ranges * (0.004 + 0.02 * cosine**8 * np.array([1.0, 1.0, 0.0]))
        noise = Rotation.from_rotvec(sigma * self._rng.normal(size=points.shape))
        return (Rotation.from_rotvec(flipped * to_mirror) * attitudes * noise).as_quat()
