"""Least-squares rigid fits, by Horn's quaternion method (J. Opt. Soc. Am. A 4(4), 1987)."""

import numpy as np

from ppf_slam_ros.pose import Pose

SAMPLED_FITS, REWEIGHTINGS = 200, 10  # of a robust fit: enough to draw a clean sample with half of the pairs wrong


def cross_matrices(vectors: np.ndarray) -> np.ndarray:
    """[v]× for each."""
    return np.cross(np.eye(3), vectors[..., None, :])


def point_jacobians(levers: np.ndarray) -> np.ndarray:
    """How points at `levers` (n, 3) follow a small turn and shift (θ, δ): [−[lever]×, I], as (n, 3, 6)."""
    jacobians = np.zeros((len(levers), 3, 6))
    jacobians[:, :, :3], jacobians[:, :, 3:] = -cross_matrices(levers), np.eye(3)
    return jacobians


def best_quaternions(moments: np.ndarray, planar: bool) -> np.ndarray:
    """The rotations (..., 4) that fit `moments` (..., 3, 3), each Σ w · target · sourceᵀ; about z if `planar`."""
    torques = moments[..., (2, 0, 1), (1, 2, 0)] - moments[..., (1, 2, 0), (2, 0, 1)]
    if planar:
        halves = 0.5 * np.arctan2(torques[..., 2], moments[..., 0, 0] + moments[..., 1, 1])
        return np.stack([0.0 * halves, 0.0 * halves, np.sin(halves), np.cos(halves)], axis=-1)
    traces, horn = np.trace(moments, axis1=-2, axis2=-1), np.zeros((*moments.shape[:-2], 4, 4))
    horn[..., :3, :3] = moments + moments.swapaxes(-1, -2) - traces[..., None, None] * np.eye(3)
    horn[..., 3, :3], horn[..., :3, 3], horn[..., 3, 3] = torques, torques, traces
    quaternions = np.linalg.eigh(horn)[1][..., -1]
    return quaternions * np.copysign(1.0, quaternions[..., 3:])


def align(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray, planar: bool, prior: np.ndarray | float = 0.0
) -> Pose:
    """From `source` onto `target`, both (n, 3). `prior` (3, 3) is added to their moments."""
    source_centre, target_centre = weights @ source / weights.sum(), weights @ target / weights.sum()
    moments = (target - target_centre).T @ (weights[:, None] * (source - source_centre)) + prior
    turn = Pose(orientation=tuple(best_quaternions(moments, planar).tolist()))
    return Pose(tuple((target_centre - turn.rotation @ source_centre).tolist()), turn.orientation)


def residuals_of(motion: Pose, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The distances (n,) that the motion leaves."""
    return np.linalg.norm(motion.transform(source) - target, axis=1)


def align_robustly(source: np.ndarray, target: np.ndarray, planar: bool, scale: float) -> Pose:
    """Where the residuals' σ is not known: the best of fits to minimal samples, refitted with Cauchy weights.

    `scale` is the least σ that they can have, in metres.
    """
    rng, size = np.random.default_rng(0), 2 if planar else 3
    samples = (rng.choice(len(source), size, replace=False) for _ in range(SAMPLED_FITS))
    fits = (align(source[rows], target[rows], np.ones(size), planar) for rows in samples)
    motion = min(fits, key=lambda fit: np.log(scale + residuals_of(fit, source, target)).sum())
    for _ in range(REWEIGHTINGS):
        motion = align(source, target, 1.0 / (scale**2 + residuals_of(motion, source, target) ** 2), planar)
    return motion
