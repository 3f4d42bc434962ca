"""Rigid motions as 4×4 matrices. Tangent vectors are (rotation, translation), as in GTSAM."""

import numpy as np
from numba import njit


@njit(cache=True)
def skew(v: np.ndarray) -> np.ndarray:
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])


@njit(cache=True)
def rotation_and_jacobian(phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exponential of a rotation vector, and its left Jacobian."""
    angle = np.sqrt(phi @ phi)
    if angle < 1e-4:  # the closed forms cancel badly here
        a, b, c = 1 - angle**2 / 6, 1 / 2, 1 / 6
    else:
        a, b, c = np.sin(angle) / angle, (1 - np.cos(angle)) / angle**2, (angle - np.sin(angle)) / angle**3
    cross = skew(phi)
    square = cross @ cross
    return np.eye(3) + a * cross + b * square, np.eye(3) + b * cross + c * square


@njit(cache=True)
def exp(xi: np.ndarray) -> np.ndarray:
    rotation, jacobian = rotation_and_jacobian(xi[:3])
    pose = np.eye(4)
    pose[:3, :3] = rotation
    pose[:3, 3] = jacobian @ xi[3:]
    return pose


@njit(cache=True)
def adjoint(pose: np.ndarray) -> np.ndarray:
    rotation = pose[:3, :3].copy()
    matrix = np.zeros((6, 6))
    matrix[:3, :3] = rotation
    matrix[3:, 3:] = rotation
    matrix[3:, :3] = skew(pose[:3, 3]) @ rotation
    return matrix


def transform(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a pose to points (..., 3)."""
    return points @ pose[:3, :3].T + pose[:3, 3]
