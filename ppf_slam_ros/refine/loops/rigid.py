"""The test of every proposed pose: is there one rigid motion that takes these sightings onto their landmarks?"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.pose import Pose

INLIER_SIGMAS = 2.5  # σ here is the root of a covariance's trace, so this is generous
MAX_TURN_SIGMA = 0.28  # rad; a fit that is less sure of the heading is no fit. Each axis gets all of σ, so this is 0.2
# Landmarks on a line leave the roll about it open. A weak belief that "up" is still up closes it.
TILT_SIGMA = 0.3
PRECISE = 0.25  # m by which a fit may leave the robot less sure than its best landmark, and still give a first pose
RIGIDITY = 0.02  # by this share of their distance, odometry may misplace two things that were seen in a row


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


def with_drift(variances: np.ndarray, seen: np.ndarray, robot: np.ndarray, share: float = RIGIDITY) -> np.ndarray:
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
    while len(inliers) >= needed:
        motion = align(seen[inliers], mapped[inliers], sigma[inliers] ** -2, planar, turn=turn)
        moved = seen[inliers] @ motion.rotation.T + motion.position
        misfit = np.linalg.norm(moved - mapped[inliers], axis=1) / sigma[inliers]
        if misfit.max() <= INLIER_SIGMAS:
            levers = mapped[inliers] - (motion.rotation @ robot + motion.position)
            covariance, estimator = _uncertainty(levers, sigma[inliers], planar, turn)
            is_precise = np.linalg.eigvalsh(covariance[3:, 3:])[-1] <= PRECISE**2 + sigma[inliers].min() ** 2
            has_heading = covariance[2, 2] <= MAX_TURN_SIGMA**2
            return Fit(motion, inliers, covariance, estimator, bool(is_precise)) if has_heading else None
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


def align(
    source: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    planar: bool,
    upright: bool = True,
    turn: Turn | None = None,
) -> Pose:
    """Weighted least squares, by Horn's quaternion method; a turn about z alone if `planar`."""
    source_centre, target_centre = weights @ source / weights.sum(), weights @ target / weights.sum()
    m = (weights[:, None] * (source - source_centre)).T @ (target - target_centre)
    if turn:
        m += 0.5 * turn.rotation.T / turn.sigma**2
    if planar:
        best = Pose.from_euler(0.0, 0.0, 0.0, 0.0, 0.0, float(np.arctan2(m[0, 1] - m[1, 0], m[0, 0] + m[1, 1])))
    else:
        m[2, 2] += TILT_SIGMA**-2 if upright else 0.0
        twist = np.array([m[1, 2] - m[2, 1], m[2, 0] - m[0, 2], m[0, 1] - m[1, 0]])
        horn = np.block([[m + m.T - np.trace(m) * np.eye(3), twist[:, None]], [twist, np.trace(m)]])
        best = Pose(orientation=tuple(np.linalg.eigh(horn)[1][:, -1].tolist()))
    return Pose(tuple((target_centre - best.rotation @ source_centre).tolist()), best.orientation)


def _uncertainty(
    levers: np.ndarray, sigma: np.ndarray, planar: bool, turn: Turn | None
) -> tuple[np.ndarray, np.ndarray]:
    jacobian = np.vstack([np.hstack([np.cross(lever, np.eye(3)), np.eye(3)]) for lever in levers])
    weighted = jacobian.T * np.repeat(sigma**-2, 3)
    tilt = 1e12 if planar else TILT_SIGMA**-2
    prior = np.array([tilt, tilt, 1.0]) + (turn.sigma**-2 if turn else 0.0)
    covariance = np.linalg.inv(weighted @ jacobian + np.diag([*prior, 0.0, 0.0, 0.0]))
    return covariance, covariance @ weighted
