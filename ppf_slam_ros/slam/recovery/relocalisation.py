"""The one way in which the observer finds its pose: something proposes matches, and a rigid fit verifies them.

Ids propose in outliers.py, a tag's orientation in by_orientation.py, and a pattern with no ids in by_pattern.py.
"""

import math
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.observer.terms import WIDTH
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.registration.verification import Fit, Turn, fit_motion
from ppf_slam_ros.slam.belief import Belief, Report

LEAST_STOREY = 1.0  # m; a ground robot that is found less than this higher or lower is on the same floor
REUSE_INFLATION = 4.0  # on a fit's covariance: the same landmarks are about to be seen again


class Proposal(NamedTuple):
    """That these sightings, placed from the present pose, are of these landmarks."""

    slots: np.ndarray  # (n,)
    seen_at: np.ndarray  # (n, 3), m
    sigmas: np.ndarray  # (n,), m
    needed: int  # how many of them must agree
    turn: Turn | None = None  # from the present pose to the true one, where an orientation gives it


def relocalise(belief: Belief, proposal: Proposal | None, report: Report) -> bool:
    """Take the pose that the proposal gives, if it gives one that is good enough."""
    if not (proposal and (fit := verify(belief, proposal))):
        return False
    # Where a refiner maps meanwhile, nothing is lost by waiting for a better fit. Nor is one tag worth a rough one.
    can_wait = len(fit.inliers) == 1 or belief.is_refined and not belief.settings["unlabelled"]
    if can_wait and not fit.is_precise:
        return False
    relocate(belief, proposal, fit, report)
    return True


def verify(belief: Belief, proposal: Proposal) -> Fit | None:
    slots, seen_at, sigmas, needed, turn = proposal
    sigmas = np.sqrt(sigmas**2 + np.trace(belief.store.records["covariance"][slots], axis1=1, axis2=2))
    robot, planar = belief.state["position"], belief.config["motion.planar"]
    return fit_motion(seen_at, belief.store.positions(slots), sigmas, robot, planar, needed, turn)


def relocate(belief: Belief, proposal: Proposal, fit: Fit, report: Report) -> None:
    """Jump to the fitted pose."""
    before, was_located, slots = belief.pose, belief.state["located"], proposal.slots[fit.inliers]
    pose, agreeing = fit.motion @ before, belief.store.records[slots]
    if belief.config["motion.planar"] and (was_located or agreeing["last_frame"].any()):
        if abs(pose.position[2] - before.position[2]) < LEAST_STOREY:
            pose = Pose((*pose.position[:2], before.position[2]), pose.orientation)
        else:
            belief.state["placements"] += 1  # no planar odometry leads to another floor
    belief.place(pose, REUSE_INFLATION * fit.covariance, fit.estimator @ agreeing["sensitivity"].reshape(-1, WIDTH))
    place = "({:.2f}, {:.2f}, {:.2f})".format(*pose.position)
    if len(slots) == 1:
        found = f"landmark {belief.store.ids[slots[0]]} alone puts the robot at {place}"
    else:
        found = f"{len(slots)} landmarks agree that the robot is at {place}"
    if was_located:
        widen_bias_covariance(belief)
        report("recovered", None, f"{found}, {math.dist(pose.position, before.position):.2f} m from the estimate")
    else:
        report("localised", None, found)


def widen_bias_covariance(belief: Belief) -> None:
    """If nothing at all fitted, a wrong bias may be why the pose went astray."""
    if belief.state["used_at"] == belief.state["stamp"]:
        return
    riccati, prior = belief.state["riccati"], belief.settings["bias_sigma"] ** 2
    if belief.state["gyro_stamp"] != NEVER:
        prior[:3] = belief.settings["gyro_bias_sigma"] ** 2
    riccati[6:, 6:] += np.diag(np.maximum(0.0, prior - np.diag(riccati)[6:]))
