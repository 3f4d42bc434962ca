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

NEEDED, MOST_KEPT, MEMORY = 5, 15, 3.0  # sightings, sightings, s
AGREEMENT, MAJORITY = 0.15, 0.7  # rad; and the share of the sightings that must lie within it
MOST_TILT = 0.25  # rad; a ground robot that a sighting would tilt by more is not there
LEAST_TURN_SIGMA = 0.03  # rad for each metre of range: the error that frames share


class Guess(NamedTuple):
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
    guesses = [guess for guess in belief.guesses if stamp - guess.stamp <= MEMORY]
    for row, measured in zip(rows, orientations.tolist(), strict=True):
        mapped: Any = belief.store.orientations[row["slot"]].tolist() if row["verdict"] == LOST else []
        if any(mapped) and math.isfinite(sum(measured)):
            turn = Pose(orientation=tuple(mapped)) @ (sensor @ Pose(orientation=tuple(measured))).inverse()
            guesses.append(Guess(stamp, int(row["slot"]), turn.orientation, tuple(row["seen_at"]), float(row["sigma"])))
    belief.guesses = tuple(guesses[-4 * MOST_KEPT :])
    for slot in dict.fromkeys(guess.slot for guess in guesses if guess.stamp == stamp):
        own = [guess for guess in guesses if guess.slot == slot][-MOST_KEPT:]
        if len(own) >= NEEDED and (proposal := _consensus(belief, own)):
            yield proposal


def _consensus(belief: Belief, guesses: list[Guess]) -> Proposal | None:
    turns = np.array([guess.turn for guess in guesses])
    agree = np.abs(turns @ turns.T) >= math.cos(0.5 * AGREEMENT)
    best = agree.sum(axis=1).argmax()
    if np.count_nonzero(agree[best]) < max(NEEDED - 1, MAJORITY * len(guesses)):
        return None
    centre = Pose(orientation=guesses[best].turn)
    offsets = np.array(
        [log((Pose(orientation=tuple(turn)) @ centre.inverse()).orientation) for turn in turns[agree[best]]]
    )
    turn = Pose(orientation=exp(tuple(offsets.mean(axis=0)))) @ centre
    if belief.config["motion.planar"] and math.hypot(*turn.euler[:2]) > MOST_TILT:
        return None
    last, seen_at = guesses[-1], np.median([guess.seen_at for guess in guesses[-NEEDED:]], axis=0)
    shared = LEAST_TURN_SIGMA * math.dist(seen_at, belief.pose.position)
    sigma = math.hypot(shared, float(offsets.std(axis=0).max()) / math.sqrt(len(offsets)))
    return Proposal(np.array([last.slot]), seen_at[None], np.array([last.sigma]), 1, Turn(turn.rotation, sigma))
