"""Sightings that match no landmark are followed from frame to frame, until they have been seen often enough."""

from typing import NamedTuple

import numpy as np

from ppf_slam_ros.limits import MAX_UNLABELLED_SIGHTINGS
from ppf_slam_ros.observer.records import ADDED_VARIANCE, MOVED, fields, record
from ppf_slam_ros.parameters import PARAMETERS
from ppf_slam_ros.refine.arrays import chosen, joined
from ppf_slam_ros.slam.association import kernels
from ppf_slam_ros.slam.association.joint import OPTION, OPTIONS
from ppf_slam_ros.slam.association.matching import Matcher, moved
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.store import NO_SLOT

CANDIDATE = record(
    fields(position=3, noise=(3, 3), stamp=()),  # m and m² [map]; s, of its last sighting
    fields("i8", hits=(), frame=(), kind=(), track=()),  # kind: its class
)

# A candidate is forgotten when it has been missed for both this many frames and this long ...
FORGET_FRAMES, FORGET_TIME = 4, 0.3
# ... unless it would be a landmark if the robot were mapping. These make the pattern by which a lost robot is found.
MOST_REMEMBERED, REMEMBER_TIME = 30, 30.0
# Unless the user has set a number, one sighting less is needed for each of these that the detector has reached: so many
# landmarks for each candidate that came to nothing.
CLEAN_RATIOS, RATIO_DECAY = (3.0, 10.0), 0.9995  # the second is a frame's weight, from one frame to the next
MOTION_SIGMA = 0.1  # of the motion since the last frame
MISSED_COVARIANCE = 0.03**2 * np.eye(3)  # m², for the pose's error over the frames in which a candidate was missed


class Candidates(NamedTuple):
    rows: np.ndarray  # CANDIDATE
    odometer: np.ndarray  # at the last frame
    confirmed: float  # how many have lately become landmarks ...
    forgotten: float  # ... and how many have not


def follow_candidates(
    belief: Belief, matcher: Matcher, new: np.ndarray, covariance: np.ndarray | None, spacing: float
) -> np.ndarray:
    """Match `new` ones to the earlier ones. True where one becomes a landmark.

    `covariance` is the pose's, if landmarks have just fixed it.
    """
    odometer, before = belief.state["odometer"].copy(), belief.candidates
    before = before or Candidates(np.empty(0, CANDIDATE), odometer, 0.0, 0.0)
    old = _alive(belief, before.rows)
    forgotten = RATIO_DECAY * before.forgotten + len(before.rows) - len(old)
    if len(old) and len(new):
        prior = _drift(belief, odometer - before.odometer) if covariance is None else 2.0 * covariance
        robot, options = belief.state["position"], _options(belief, new, old)
        gate, places = belief.config["association.sigmas"] ** 2, np.ascontiguousarray(new["position"])
        match = matcher.match(options, places, robot, prior, gate, spacing)
        found = match.targets >= 0
        earlier = chosen(old, match.targets[found])
        new["hits"][found] += earlier["hits"]
        new["track"][found] = earlier["track"]
        new["kind"][found] = np.maximum(new["kind"][found], earlier["kind"])
        is_left = np.ones(len(old), bool)
        is_left[match.targets[found]] = False
        old = chosen(old, is_left)
        if covariance is None and match.support > 1:  # they stay true to each other, though the pose drifts
            old["position"] = moved(old["position"], robot, -match.step)
    needed = belief.config["association.confirm_after"]
    if needed == PARAMETERS["association.confirm_after"].default:
        needed -= sum(before.confirmed > ratio * (forgotten + 5.0) for ratio in CLEAN_RATIOS)
    confirmed = (new["hits"] >= needed) & bool(belief.state["located"] and not belief.settings["frozen"])
    rows = joined(old, chosen(new, ~confirmed))[-MAX_UNLABELLED_SIGHTINGS:]
    count = RATIO_DECAY * before.confirmed + np.count_nonzero(confirmed)
    belief.candidates = Candidates(rows, odometer, count, forgotten)
    return confirmed


def pass_quietly(belief: Belief) -> bool:
    """For a frame that leaves nothing over. False if there are candidates to look after."""
    before = belief.candidates
    if before is None or len(before.rows):
        return False
    confirmed, forgotten = RATIO_DECAY * before.confirmed, RATIO_DECAY * before.forgotten
    belief.candidates = before._replace(confirmed=confirmed, forgotten=forgotten)
    return True


def _alive(belief: Belief, rows: np.ndarray) -> np.ndarray:
    needed = belief.config["association.confirm_after"]
    ages = belief.state["stamp"] - rows["stamp"]
    is_alive = (belief.state["frame"] - rows["frame"] <= FORGET_FRAMES) | (ages <= FORGET_TIME)
    is_alive[np.flatnonzero((rows["hits"] >= needed) & (ages <= REMEMBER_TIME))[-MOST_REMEMBERED:]] = True
    return chosen(rows, is_alive)


def _drift(belief: Belief, change: np.ndarray) -> np.ndarray:
    """The covariance of the odometry over this change of the odometer."""
    variances = change[ADDED_VARIANCE : ADDED_VARIANCE + 6] + (MOTION_SIGMA * change[MOVED : MOVED + 6]) ** 2
    variances *= change[MOVED : MOVED + 6].any()
    return np.diag(np.repeat(variances.reshape(2, 3).max(axis=1), 3) * belief.settings["free_axes"])


def _options(belief: Belief, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    robot = belief.state["position"]
    here, there = new["position"] - robot, old["position"] - robot
    squares = np.sum(here**2, axis=1)[:, None] + np.sum(there**2, axis=1) - 2.0 * here @ there.T
    squares[(new["kind"][:, None] - old["kind"]) * new["kind"][:, None] * old["kind"] != 0] = np.inf
    near = np.argpartition(squares, range(min(OPTIONS, len(old))), axis=1)[:, :OPTIONS]
    options, filled = np.empty((len(new), OPTIONS), OPTION), np.s_[:, : near.shape[1]]
    options["target"] = NO_SLOT
    is_near = np.take_along_axis(squares, near, axis=1) <= belief.config["association.radius"] ** 2
    options["target"][filled] = np.where(is_near, near, NO_SLOT)
    options["error"][filled] = there[near] - here[:, None]
    options["noise"][filled] = new["noise"][:, None] + old["noise"][near] + MISSED_COVARIANCE
    kernels.set_pose_jacobians(options, here)
    return options
