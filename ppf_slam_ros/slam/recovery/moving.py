"""A landmark that keeps moving is left out until it rests."""

import math

import numpy as np

from ppf_slam_ros.observer.records import MOVING
from ppf_slam_ros.refine.exchange import Retraction
from ppf_slam_ros.slam.belief import Belief, Report
from ppf_slam_ros.slam.recovery.disputes import ONSET, WANDER_SIGMAS, WATCHED, Dispute

VISIT, FIRST_VISIT = 5.0, 12.0  # s of a moving landmark's sightings that are taken back; m within which all are


def is_newcomer(belief: Belief, slot: int) -> bool:
    landmark = belief.store.records[slot]
    return bool(landmark["first_frame"] > 0 and landmark["used_after"] - landmark["born_after"] < FIRST_VISIT)


def leave_out(belief: Belief, slot: int) -> None:
    """One that moves during its first visit never had a place, and leaves the map."""
    landmark = belief.store.records[slot]
    landmark["moving"] = 1
    if landmark["sightings"] and is_newcomer(belief, slot):
        landmark["sightings"], belief.state["mapped"] = 0, belief.state["mapped"] - 1


def leave_out_if_moving(belief: Belief, stamp: float, slot: int, dispute: Dispute, report: Report) -> None:
    landmark = belief.store.records[slot]
    if landmark["moving"] or not dispute.wanders or stamp - dispute.since < 2.0 * WATCHED:
        return
    start = landmark["born_at"] if is_newcomer(belief, slot) else dispute.since - VISIT
    belief.retract(Retraction(float(start) - ONSET, stamp, slot))
    leave_out(belief, slot)
    name, speed = belief.store.ids[slot], math.dist(dispute.seen_at, dispute.first_seen_at) / (stamp - dispute.since)
    report("moving landmark", name, f"landmark {name} moves at about {speed:.2f} m/s, and is left out until it rests")


def take_back_if_resting(belief: Belief, stamp: float, slot: int, verdict: int) -> None:
    """It is then an ordinary landmark again, which may well be found to have been moved."""
    if verdict != MOVING:
        return
    landmark, dispute = belief.store.records[slot], belief.disputes[slot]
    gap = math.dist(belief.store.positions(np.array([slot]))[0], dispute.seen_at) if landmark["sightings"] else math.inf
    is_back = gap <= WANDER_SIGMAS * dispute.sigma and stamp - dispute.rests_since >= WATCHED
    if is_back or stamp - dispute.rests_since >= belief.config["gate.relearn_after"]:
        landmark["moving"] = 0
        belief.disputes[slot] = dispute._replace(wanders=False, is_unbroken=False, witnessed=True, sightings=0)
