"""Proposing a pose from one known tag, by its orientation.

A tag's orientation is noisy, and flips about the line of sight in a few frames of each hundred. So several frames must
agree, from near enough that what error remains moves the robot little.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.observer.quaternion import exp, log
from ppf_slam_ros.observer.records import LOST
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.registration.verification import Turn
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.recovery.relocalisation import Proposal

FEWEST_TURNS, MOST_TURNS, TURN_LIFE = 5, 15, 3.0  # samples of one tag for a consensus; and the s that each is kept
TURN_GATE, INLIER_SHARE = 0.15, 0.7  # rad; and the share of the samples that must lie within it
MOST_PLANAR_TILT = 0.25  # rad; a ground robot that a sighting would tilt by more is not there
SHARED_TURN_SIGMA = 0.03  # rad for each metre of range: the error that frames share


class TurnSample(NamedTuple):
    stamp: float
    slot: int
    turn: tuple[float, float, float, float]  # from the frame in which the robot dead-reckons to the map
    seen_at: tuple[float, float, float]
    sigma: float


def propose_by_orientation(
    belief: Belief, stamp: float, rows: np.ndarray, orientations: np.ndarray, mount: np.ndarray
) -> Iterator[Proposal]:
    """Look at a frame that came while there is no pose."""
    sensor = belief.pose @ belief.calibration.corrected(mount, belief.state)
    samples = [each for each in belief.turn_samples if stamp - each.stamp <= TURN_LIFE]
    for row, measured in zip(rows, orientations.tolist(), strict=True):
        mapped: Any = belief.store.orientations[row["slot"]].tolist() if row["verdict"] == LOST else []
        if any(mapped) and math.isfinite(sum(measured)):
            turn = Pose(orientation=tuple(mapped)) @ (sensor @ Pose(orientation=tuple(measured))).inverse()
            place, sigma = tuple(row["seen_at"]), float(row["sigma"])
            samples.append(TurnSample(stamp, int(row["slot"]), turn.orientation, place, sigma))
    belief.turn_samples = tuple(samples[-4 * MOST_TURNS :])
    for slot in dict.fromkeys(each.slot for each in samples if each.stamp == stamp):
        own = [each for each in samples if each.slot == slot][-MOST_TURNS:]
        if len(own) >= FEWEST_TURNS and (proposal := _consensus(belief, own)):
            yield proposal


def _consensus(belief: Belief, samples: list[TurnSample]) -> Proposal | None:
    turns = np.array([each.turn for each in samples])
    agree = np.abs(turns @ turns.T) >= math.cos(0.5 * TURN_GATE)
    best = agree.sum(axis=1).argmax()
    if np.count_nonzero(agree[best]) < max(FEWEST_TURNS - 1, INLIER_SHARE * len(samples)):
        return None
    centre = Pose(orientation=samples[best].turn)
    offsets = np.array(
        [log((Pose(orientation=tuple(turn)) @ centre.inverse()).orientation) for turn in turns[agree[best]]]
    )
    turn = Pose(orientation=exp(tuple(offsets.mean(axis=0)))) @ centre
    if belief.config["motion.planar"] and math.hypot(*turn.euler[:2]) > MOST_PLANAR_TILT:
        return None
    last, seen_at = samples[-1], np.median([each.seen_at for each in samples[-FEWEST_TURNS:]], axis=0)
    shared = SHARED_TURN_SIGMA * math.dist(seen_at, belief.pose.position)
    sigma = math.hypot(shared, float(offsets.std(axis=0).max()) / math.sqrt(len(offsets)))
    return Proposal(np.array([last.slot]), seen_at[None], np.array([last.sigma]), 1, Turn(turn.rotation, sigma))
