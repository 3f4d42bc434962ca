"""A square tag's pose from its corners, as detectors solve it: many tags at once, and flips included.

IPPE (Collins and Bartoli, 2014) gives two candidates. Both are refined on the reprojection error; the better is kept.
"""

import numpy as np
from scipy.spatial.transform import Rotation

UNIT_SQUARE = np.array([[-0.5, -0.5, 0.0], [0.5, -0.5, 0.0], [0.5, 0.5, 0.0], [-0.5, 0.5, 0.0]])
ITERATIONS = 4  # of Gauss-Newton
TILT_DAMPING = 1e-3  # of the normal equations' diagonal; a tag seen square on leaves its tilt nearly free


def solve_square(corners: np.ndarray, side: float) -> tuple[np.ndarray, Rotation]:
    """From (n, 4, 2) corners on the plane z = 1, in the order of UNIT_SQUARE: positions (n, 3) and orientations."""
    count, both = len(corners), np.tile(corners, (2, 1, 1))
    positions, axes, costs = _refined(both, *_candidates(corners))
    best = np.arange(count) + count * (costs[count:] < costs[:count])
    return side * positions[best], Rotation.from_matrix(axes[best])


def _homographies(corners: np.ndarray) -> np.ndarray:
    square, rows = UNIT_SQUARE + [0.0, 0.0, 1.0], np.zeros((len(corners), 4, 2, 8))
    rows[:, :, 0, :3] = rows[:, :, 1, 3:6] = square
    rows[..., 6:] = -corners[..., None] * square[:, None, :2]
    entries = np.linalg.solve(rows.reshape(-1, 8, 8), corners.reshape(-1, 8, 1))[..., 0]
    return np.column_stack([entries, np.ones(len(corners))]).reshape(-1, 3, 3)


def _candidates(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions (2n, 3) and axes (2n, 3, 3) of a unit square: all the first solutions, then their mirror images."""
    homographies = _homographies(corners)
    rays = homographies[:, :, 2]
    slopes = homographies[:, :2, :2] - rays[:, :2, None] * homographies[:, 2:, :2]
    halfway = rays / np.linalg.norm(rays, axis=1, keepdims=True) + [0.0, 0.0, 1.0]
    to_ray = Rotation.from_quat(np.column_stack([-halfway[:, 1], halfway[:, 0], 0.0 * rays[:, 2], halfway[:, 2]]))
    onto = to_ray.as_matrix()
    upper = np.linalg.solve(onto[:, :2, :2] - rays[:, :2, None] * onto[:, 2:, :2], slopes)
    _, stretches, directions = np.linalg.svd(upper)
    upper /= stretches[:, :1, None]
    lower = np.sqrt(1.0 - (stretches[:, 1:] / stretches[:, :1]) ** 2) * directions[:, 1]
    columns = np.concatenate([onto @ np.hstack([upper, sign * lower[:, None]]) for sign in (1.0, -1.0)])
    normals = np.cross(columns[..., 0], columns[..., 1])
    return np.tile(rays / stretches[:, :1], (2, 1)), np.dstack([columns, normals])


def _refined(corners: np.ndarray, positions: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levenberg-Marquardt. Also gives the squared errors that are left."""

    def misfits(positions: np.ndarray, axes: np.ndarray) -> np.ndarray:
        points = positions[:, None] + UNIT_SQUARE @ axes.transpose(0, 2, 1)
        return (corners - points[..., :2] / points[..., 2:]).reshape(-1, 8)

    left, damping = misfits(positions, axes), np.full(len(corners), TILT_DAMPING)
    for _ in range(ITERATIONS):
        arms = UNIT_SQUARE @ axes.transpose(0, 2, 1)
        points = positions[:, None] + arms
        by_point = (np.eye(2, 3) - points[..., :2, None] / points[..., 2:, None] * [0, 0, 1]) / points[..., 2:, None]
        jacobians = np.concatenate([np.cross(arms[:, :, None], by_point), by_point], axis=3).reshape(-1, 8, 6)
        normal = jacobians.transpose(0, 2, 1) @ jacobians
        normal += damping[:, None, None] * np.eye(6) * normal.diagonal(0, 1, 2).min(axis=1).clip(1e-9)[:, None, None]
        steps = np.linalg.solve(normal, jacobians.transpose(0, 2, 1) @ left[..., None])[..., 0]
        moved, turned = positions + steps[:, 3:], Rotation.from_rotvec(steps[:, :3]).as_matrix() @ axes
        after = misfits(moved, turned)
        better = np.sum(after**2, axis=1) < np.sum(left**2, axis=1)
        positions[better], axes[better], left[better] = moved[better], turned[better], after[better]
        damping *= np.where(better, 0.3, 100.0)
    return positions, axes, np.sum(left**2, axis=1)
