"""The test of every proposed pose: is there one rigid motion that takes these sightings onto their landmarks?"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.pose import Pose
from ppf_slam_ros.registration.rigid import align, point_jacobians, residuals_of

INLIER_SIGMAS = 2.5  # σ here is the root of a covariance's trace, so this is generous
MOST_HEADING_SIGMA = 0.28  # rad; a looser fit gives no heading. Each axis is given all of σ, so this is really 0.2
TILT_SIGMA = 0.3  # rad. Landmarks on a line leave the roll about it open, and a weak prior that z is up closes it
UPRIGHT_PRIOR = np.diag([0.0, 0.0, TILT_SIGMA**-2])  # the same, as `align` takes it
PRECISE_MARGIN = 0.25  # m by which the σ of a first pose may exceed that of its best landmark, in quadrature
DRIFT_RATE = 0.02  # m for each metre by which dead reckoning misplaces two things that were seen in a row


class Turn(NamedTuple):
    """A motion's rotation, measured by other means than the landmarks' places."""

    rotation: np.ndarray  # (3, 3)
    sigma: float  # rad


@dataclass
class Fit:
    motion: Pose  # from the frame that the sightings were placed in to the map
    inliers: np.ndarray
    covariance: np.ndarray  # (6, 6), of (θ, δ) at the robot
    estimator: np.ndarray  # (6, 3 · inliers): how the pose follows the landmarks
    is_precise: bool


def landmarks_needed(planar: bool, mapped: int = 3) -> int:
    """How many must agree on a pose. Two fix a ground robot, and will have to do in a map of two."""
    return 2 if planar or mapped < 3 else 3


def with_drift(variances: np.ndarray, seen: np.ndarray, robot: np.ndarray, share: float = DRIFT_RATE) -> np.ndarray:
    """The σ of sightings that were placed by dead reckoning, as seen from `robot`."""
    return np.sqrt(variances + share**2 * np.sum((seen - robot) ** 2, axis=1))


def fit_motion(
    seen: np.ndarray,
    mapped: np.ndarray,
    sigma: np.ndarray,
    robot: np.ndarray,
    planar: bool,
    needed: int,
    turn: Turn | None = None,
) -> Fit | None:
    """`seen` and `mapped` are (n, 3) and `sigma` is (n,). At least `needed` pairs must agree."""
    inliers = _keeping_distances(seen, mapped, sigma)
    prior = UPRIGHT_PRIOR + (0.5 * turn.rotation / turn.sigma**2 if turn else 0.0)
    while len(inliers) >= needed:
        motion = align(seen[inliers], mapped[inliers], sigma[inliers] ** -2, planar, prior)
        residuals = residuals_of(motion, seen[inliers], mapped[inliers]) / sigma[inliers]
        if residuals.max() <= INLIER_SIGMAS:
            levers = mapped[inliers] - (motion.rotation @ robot + motion.position)
            covariance, estimator = _uncertainty(levers, sigma[inliers], planar, turn)
            is_precise = np.linalg.eigvalsh(covariance[3:, 3:])[-1] <= PRECISE_MARGIN**2 + sigma[inliers].min() ** 2
            has_heading = covariance[2, 2] <= MOST_HEADING_SIGMA**2
            return Fit(motion, inliers, covariance, estimator, bool(is_precise)) if has_heading else None
        inliers = np.delete(inliers, residuals.argmax())
    return None


def _distances(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - points, axis=2)


def _keeping_distances(seen: np.ndarray, mapped: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """A rigid motion keeps distances. Drop the pair with the most clashes until there are none."""
    clashes = np.abs(_distances(seen) - _distances(mapped)) > INLIER_SIGMAS * np.hypot(sigma[:, None], sigma)
    kept = np.arange(len(seen))
    while (counts := clashes[np.ix_(kept, kept)].sum(axis=1)).any():
        kept = np.delete(kept, counts.argmax())
    return kept


def _uncertainty(
    levers: np.ndarray, sigma: np.ndarray, planar: bool, turn: Turn | None
) -> tuple[np.ndarray, np.ndarray]:
    jacobian = point_jacobians(levers).reshape(-1, 6)
    weighted = jacobian.T * np.repeat(sigma**-2, 3)
    tilt = 1e12 if planar else TILT_SIGMA**-2
    prior = np.array([tilt, tilt, 1.0]) + (turn.sigma**-2 if turn else 0.0)
    covariance = np.linalg.inv(weighted @ jacobian + np.diag([*prior, 0.0, 0.0, 0.0]))
    return covariance, covariance @ weighted
