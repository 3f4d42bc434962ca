"""The one rigid motion, if there is one, that takes sightings onto their landmarks."""

from dataclasses import dataclass

import numpy as np

from ppf_slam_ros.pose import Pose

INLIER_SIGMAS = 2.5  # σ here is the root of a covariance's trace, so this is generous
MAX_TURN_SIGMA = 0.28  # rad; a fit that is less sure of the heading is no fit. Each axis gets all of σ, so this is 0.2
# Landmarks on a line leave the roll about it open. A weak belief that "up" is still up closes it.
TILT_SIGMA = 0.3


@dataclass
class Fit:
    motion: Pose  # from the frame that the sightings were placed in to the map
    inliers: np.ndarray
    covariance: np.ndarray  # (6, 6), of (θ, δ) at the robot
    estimator: np.ndarray  # (6, 3 · inliers): how the pose follows the landmarks


def fit_motion(
    seen: np.ndarray, mapped: np.ndarray, sigma: np.ndarray, robot: np.ndarray, planar: bool, needed: int
) -> Fit | None:
    """`seen` and `mapped` are (n, 3) and `sigma` is (n,). At least `needed` pairs must agree."""
    inliers = _keeping_distances(seen, mapped, sigma)
    while len(inliers) >= needed:
        motion = align(seen[inliers], mapped[inliers], sigma[inliers] ** -2, planar)
        moved = seen[inliers] @ motion.rotation.T + motion.position
        misfit = np.linalg.norm(moved - mapped[inliers], axis=1) / sigma[inliers]
        if misfit.max() <= INLIER_SIGMAS:
            levers = mapped[inliers] - (motion.rotation @ robot + motion.position)
            covariance, estimator = _uncertainty(levers, sigma[inliers], planar)
            return Fit(motion, inliers, covariance, estimator) if covariance[2, 2] <= MAX_TURN_SIGMA**2 else None
        inliers = np.delete(inliers, misfit.argmax())
    return None


def distances(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - points, axis=2)


def _keeping_distances(seen: np.ndarray, mapped: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """A rigid motion keeps distances. Drop the pair with the most clashes until there are none."""
    clashes = np.abs(distances(seen) - distances(mapped)) > INLIER_SIGMAS * np.hypot(sigma[:, None], sigma)
    kept = np.arange(len(seen))
    while (counts := clashes[np.ix_(kept, kept)].sum(axis=1)).any():
        kept = np.delete(kept, counts.argmax())
    return kept


def align(source: np.ndarray, target: np.ndarray, weights: np.ndarray, planar: bool, upright: bool = True) -> Pose:
    """Weighted least squares, by Horn's quaternion method; a turn about z alone if `planar`."""
    source_centre, target_centre = weights @ source / weights.sum(), weights @ target / weights.sum()
    m = (weights[:, None] * (source - source_centre)).T @ (target - target_centre)
    if planar:
        turn = Pose.from_euler(0.0, 0.0, 0.0, 0.0, 0.0, float(np.arctan2(m[0, 1] - m[1, 0], m[0, 0] + m[1, 1])))
    else:
        m[2, 2] += TILT_SIGMA**-2 if upright else 0.0
        twist = np.array([m[1, 2] - m[2, 1], m[2, 0] - m[0, 2], m[0, 1] - m[1, 0]])
        horn = np.block([[m + m.T - np.trace(m) * np.eye(3), twist[:, None]], [twist, np.trace(m)]])
        turn = Pose(orientation=tuple(np.linalg.eigh(horn)[1][:, -1].tolist()))
    return Pose(tuple((target_centre - turn.rotation @ source_centre).tolist()), turn.orientation)


def _uncertainty(levers: np.ndarray, sigma: np.ndarray, planar: bool) -> tuple[np.ndarray, np.ndarray]:
    jacobian = np.vstack([np.hstack([np.cross(lever, np.eye(3)), np.eye(3)]) for lever in levers])
    weighted = jacobian.T * np.repeat(sigma**-2, 3)
    tilt = 1e12 if planar else TILT_SIGMA**-2
    covariance = np.linalg.inv(weighted @ jacobian + np.diag([tilt, tilt, 1.0, 0.0, 0.0, 0.0]))
    return covariance, covariance @ weighted
