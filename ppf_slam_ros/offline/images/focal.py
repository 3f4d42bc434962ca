"""The focal length of a camera with no calibration, by bundle adjustment of the tags that it saw.

The principal point and one radial term are solved for too, since either would otherwise pass for a focal length.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ppf_slam_ros.inputs.detectors.pnp import SQUARE, square_poses
from ppf_slam_ros.inputs.detectors.tags import Intrinsics
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.offline.images.camera import Camera

View = tuple[Sequence[Id], np.ndarray]  # ids, and corners (n, 4, 2) in pixels

MOST_VIEWS = 120  # more take longer, and their errors are no longer independent
USUAL_FOCAL = 0.8  # of the picture's longer side: a phone's main camera
# σ of what cameras have: the log of the focal length, the principal point as a share of the longer side, and k1.
PRIOR_SIGMAS = np.array([0.5, 0.02, 0.02, 0.2])
CORNER_SIGMA = 0.5  # px; the scale of the Cauchy loss
MOST_STEPS = 60
JACKKNIFE_PARTS = 6  # stretches of the recording that the jackknife leaves out in turn

_CORNERS = np.column_stack([SQUARE, np.zeros(4)])  # lengths are in half sides; the tags' size does not matter here
_LENS = len(PRIOR_SIGMAS)


class FocalEstimate(NamedTuple):
    camera: Camera
    sigma: float  # px, of its focal length


def estimate_camera(views: Sequence[View], size: tuple[int, int]) -> FocalEstimate:
    """`views` are in the order of time, and at least one has a tag."""
    views = [view for view in map(_without_duplicates, views) if view[0]]
    stretches = np.array_split(np.arange(len(views)), min(len(views), MOST_VIEWS))
    views = [max((views[k] for k in stretch), key=lambda view: len(view[0])) for stretch in stretches]
    lens = np.zeros(_LENS)
    for _ in range(2):  # the poses start better once the lens is roughly known
        bundle = _Bundle(views, size, lens)
        bundle.solve()
        lens = bundle.lens
    camera = _camera(lens, size)
    return FocalEstimate(camera, camera.intrinsics.fx * bundle.focal_sigma())


def _without_duplicates(view: View) -> View:
    ids, corners = view
    return [name for name in ids if ids.count(name) == 1], corners[
        np.array([ids.count(name) == 1 for name in ids], bool)
    ]


def _camera(lens: np.ndarray, size: tuple[int, int]) -> Camera:
    focal = USUAL_FOCAL * max(size) * math.exp(lens[0])
    cx, cy = (0.5 * (np.array(size) - 1.0) + max(size) * lens[1:3]).tolist()
    return Camera(size, Intrinsics(focal, focal, cx, cy), (float(lens[3]),))


def _moved(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Poses (n, 4, 4) after a turn and a shift (n, 6) in the frame that they lead to."""
    motions = np.tile(np.eye(4), (len(steps), 1, 1))
    motions[:, :3, :3], motions[:, :3, 3] = Rotation.from_rotvec(steps[:, :3]).as_matrix(), steps[:, 3:]
    return motions @ poses


class _Bundle:
    """`poses` take the world to each view's frame, and then to each tag's."""

    def __init__(self, views: Sequence[View], size: tuple[int, int], lens: np.ndarray) -> None:
        numbers: dict[Id, int] = {}
        self._view = np.repeat(np.arange(len(views)), [len(ids) for ids, _ in views])
        self._tag = len(views) + np.array([numbers.setdefault(name, len(numbers)) for ids, _ in views for name in ids])
        self._pixels, self._size, self.lens = np.concatenate([corners for _, corners in views]), size, lens
        self._poses = self._first_poses(len(views) + len(numbers))

    def _first_poses(self, count: int) -> np.ndarray:
        """Each view is placed by the tags that are placed, and then places its other tags."""
        fx, fy, cx, cy = _camera(self.lens, self._size).intrinsics
        rays = _camera(self.lens, self._size).unproject(self._pixels)
        rays = np.where(np.isfinite(rays), rays, (self._pixels - (cx, cy)) / (fx, fy))
        places, turns = square_poses(rays, 2.0)
        turns = np.where(np.isfinite(turns), turns, (1.0, 0.0, 0.0, 0.0))
        seen = _moved(np.eye(4), np.hstack([Rotation.from_quat(turns).as_rotvec(), np.nan_to_num(places, nan=10.0)]))
        poses, placed = np.tile(np.eye(4), (count, 1, 1)), np.zeros(count, bool)
        for _ in range(self._view[-1] + 1):
            view = np.argmax(np.bincount(self._view, (placed[self._tag] + 0.01) * ~placed[self._view]))
            rows = np.flatnonzero(self._view == view)
            known, new = rows[placed[self._tag[rows]]], rows[~placed[self._tag[rows]]]
            if len(known):
                poses[view] = seen[known[0]] @ poses[self._tag[known[0]]]
            if len(known) > 1:
                points = _in_frame(np.linalg.inv(poses[self._tag[known]])).reshape(-1, 3)
                is_solved, turn, shift = cv2.solvePnP(
                    points, rays[known].reshape(-1, 2), np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP
                )
                if is_solved:
                    poses[view] = _moved(np.eye(4), np.r_[turn.ravel(), shift.ravel()][None])[0]
            poses[self._tag[new]] = np.linalg.inv(seen[new]) @ poses[view]
            placed[view] = placed[self._tag[new]] = True
        return poses

    def _residuals(self, lens: np.ndarray, relative: np.ndarray) -> np.ndarray:
        """(n, 8) in pixels, from each sighting's pose of the tag in the view."""
        points = _in_frame(relative)
        rays = np.clip(points[..., :2] / np.maximum(points[..., 2:], 1e-3), -10.0, 10.0)
        return (_camera(lens, self._size).project(rays) - self._pixels).reshape(-1, 8)

    def _relative(self, poses: np.ndarray) -> np.ndarray:
        return poses[self._view] @ np.linalg.inv(poses)[self._tag]

    def _cost(self, lens: np.ndarray, poses: np.ndarray) -> float:
        squares = np.mean(self._residuals(lens, self._relative(poses)) ** 2, 1) / CORNER_SIGMA**2
        return float(8.0 * np.log1p(squares).sum() + np.sum((lens / PRIOR_SIGMAS) ** 2))

    def _linearised(self) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The Jacobian by differences and the residuals, both weighted."""
        relative, step = self._relative(self._poses), 1e-6
        residuals, nudges = self._residuals(self.lens, relative), _moved(np.eye(4), step * np.eye(6))
        nudged = [
            *(self._residuals(self.lens + change, relative) for change in step * np.eye(_LENS)),
            *(self._residuals(self.lens, nudge @ relative) for nudge in nudges),
            *(self._residuals(self.lens, relative @ np.linalg.inv(nudge)) for nudge in nudges),
        ]
        weights = (CORNER_SIGMA**2 + np.mean(residuals**2, 1, keepdims=True)) ** -0.5
        values = (np.stack(nudged, -1) - residuals[..., None]) * weights[..., None] / step
        blocks = (_LENS + 6 * each[:, None] + np.arange(6) for each in (self._view, self._tag))
        columns = np.hstack([np.tile(np.arange(_LENS), (len(values), 1)), *blocks]).repeat(8, 0)
        layout = values.ravel(), columns.ravel(), np.arange(0, values.size + 1, values.shape[-1])
        return sparse.csr_matrix(layout, (residuals.size, _LENS + 6 * len(self._poses))), (residuals * weights).ravel()

    def _step(
        self, jacobian: sparse.csr_matrix, residuals: np.ndarray, damping: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """The Levenberg-Marquardt step, and the variance of the focal length's log."""
        normal, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
        diagonal = (damping + 1e-10) * normal.diagonal() + 1e-9  # nothing else fixes the world's frame
        diagonal[:_LENS] += PRIOR_SIGMAS**-2
        gradient[:_LENS] += self.lens / PRIOR_SIGMAS**2
        factors = splu((normal + sparse.diags(diagonal)).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return -factors.solve(gradient), float(factors.solve(np.eye(1, len(gradient))[0])[0])

    def solve(self) -> None:
        cost, damping, linear = self._cost(self.lens, self._poses), 1e-4, self._linearised()
        for _ in range(MOST_STEPS):
            step, _ = self._step(*linear, damping)
            lens = np.clip(self.lens + step[:_LENS], -6.0 * PRIOR_SIGMAS, 6.0 * PRIOR_SIGMAS)
            poses = _moved(self._poses, step[_LENS:].reshape(-1, 6))
            gain = cost - self._cost(lens, poses)
            if gain > 0.0:
                cost, self.lens, self._poses = cost - gain, lens, poses
                linear = self._linearised()
            if abs(gain) < 0.05 and damping < 1e-6:  # in χ², where 1 is a σ
                return
            damping *= 0.1 if gain > 0.0 else 10.0

    def focal_sigma(self) -> float:
        """As a share. Blur and a rolling shutter give lasting errors, which only the jackknife sees."""
        jacobian, residuals = self._linearised()
        parts = (self._view * JACKKNIFE_PARTS // (self._view[-1] + 1)).repeat(8)
        shifts = [self._step(jacobian[parts != part], residuals[parts != part])[0][0] for part in np.unique(parts)]
        return math.sqrt(abs(self._step(jacobian, residuals)[1]) + (len(shifts) - 1) * np.var(shifts))


def _in_frame(poses: np.ndarray) -> np.ndarray:
    """The corners (n, 4, 3) of tags at these poses."""
    return _CORNERS @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]
