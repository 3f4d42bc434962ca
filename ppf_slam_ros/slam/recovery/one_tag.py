"""Finding the pose in a loaded map from one tag, by its orientation.

A tag's orientation is noisy, and flips about the line of sight in a few frames of each hundred. So several frames must
agree, from near enough that what error remains moves the robot little.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.observer.quaternion import exp, log
from ppf_slam_ros.observer.records import LOST
from ppf_slam_ros.observer.terms import WIDTH
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.belief import Belief, Report

NEEDED, MOST_KEPT, MEMORY = 5, 15, 3.0  # sightings, sightings, s
AGREEMENT, MAJORITY = 0.15, 0.7  # rad; and the share of the sightings that must lie within it
MOST_TILT = 0.25  # rad; a ground robot that a sighting would tilt by more is not there
LEAST_TURN_SIGMA = 0.03  # rad for each metre of range: the error that frames share
MOST_SIGMA = 0.25  # m


class Guess(NamedTuple):
    stamp: float
    slot: int
    turn: tuple[float, float, float, float]  # from the frame in which the robot dead-reckons to the map
    seen_at: tuple[float, float, float]
    sigma: float


def locate(
    belief: Belief, stamp: float, rows: np.ndarray, orientations: np.ndarray, mount: np.ndarray, report: Report
) -> None:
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
        if len(own) >= NEEDED and _place(belief, own, report):
            return


def _place(belief: Belief, guesses: list[Guess], report: Report) -> bool:
    turns, planar = np.array([guess.turn for guess in guesses]), belief.config["motion.planar"]
    agree = np.abs(turns @ turns.T) >= math.cos(0.5 * AGREEMENT)
    best = agree.sum(axis=1).argmax()
    if np.count_nonzero(agree[best]) < max(NEEDED - 1, MAJORITY * len(guesses)):
        return False
    centre = Pose(orientation=guesses[best].turn)
    offsets = np.array(
        [log((Pose(orientation=tuple(turn)) @ centre.inverse()).orientation) for turn in turns[agree[best]]]
    )
    turn = Pose(orientation=exp(tuple(offsets.mean(axis=0)))) @ centre
    if planar:
        roll, pitch, yaw = turn.euler
        if math.hypot(roll, pitch) > MOST_TILT:
            return False
        turn = Pose.from_euler(0.0, 0.0, 0.0, 0.0, 0.0, yaw)
    slot, seen_at = guesses[0].slot, np.median([guess.seen_at for guess in guesses[-NEEDED:]], axis=0)
    lever = turn.rotation @ (seen_at - belief.pose.position)
    distance = float(np.linalg.norm(lever))
    turn_sigma = math.hypot(LEAST_TURN_SIGMA * distance, float(offsets.std(axis=0).max()) / math.sqrt(len(offsets)))
    if turn_sigma * distance > MOST_SIGMA:
        return False
    position = belief.store.positions(np.array([slot]))[0] - lever
    # The robot is somewhere on an arc around the tag.
    around = np.vstack([np.eye(3), np.cross(np.eye(3), -lever).T])
    covariance = (2.0 * turn_sigma) ** 2 * around @ around.T
    covariance[3:, 3:] += guesses[-1].sigma ** 2 * np.eye(3)
    belief.place(Pose(tuple(position.tolist()), (turn @ belief.pose).orientation), covariance, np.zeros((6, WIDTH)))
    x, y, z = position
    report("localised", None, f"landmark {belief.store.ids[slot]} alone puts the robot at ({x:.2f}, {y:.2f}, {z:.2f})")
    return True
