"""A landmark whose refused sightings agree with each other is in dispute."""

import math
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.algebra import Vec
from ppf_slam_ros.observer.records import LOST, MOVING, OUTLIER
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.registration.verification import landmarks_needed
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.recovery.relocalisation import Proposal

MEMORY, MEMORY_WHEN_LOST = 5.0, 30.0  # s for which a dispute outlives its last sighting
MOST_DISPUTES = 40
UNBROKEN_TIME, UNBROKEN_DISTANCE = 0.6, 0.02  # s out of view, or m driven meanwhile, after which it may be a misread id
WANDER_SIGMAS = 3.0
ONSET = 2.0  # s by which the trouble may have begun before the first refusal
WATCHED = 0.5  # s for which a landmark must be refused before it is called moving, or alone overrules the wheels
DRIFT_SPEED = 0.05  # m/s by which dead reckoning is taken to blur a remembered sighting


class Dispute(NamedTuple):
    seen_at: Vec
    sigma: float
    stamp: float
    frame: int
    sightings: int
    since: float
    first_seen_at: Vec
    first_ray: Vec  # in the base frame
    first_gap: float
    is_unbroken: bool  # it was refused straight after it had fitted
    rests_at: Vec
    rests_since: float
    rest_sigma: float
    wanders: bool = False
    witnessed: bool = False


def record_disputes(belief: Belief, stamp: float, rows: np.ndarray) -> dict[int, int]:
    """Take in those of a frame's rows that were refused. Returns their slots, each with its verdict."""
    refused = [i for i, verdict in enumerate(rows["verdict"].tolist()) if verdict in (OUTLIER, LOST, MOVING)]
    if not belief.state["located"]:  # an id that the map lacks says nothing of the pose
        refused = [i for i in refused if belief.store.records["sightings"][rows["slot"][i]]]
    if not refused:
        return {}
    last_frames, frame = belief.store.records["last_frame"], int(belief.state["frame"])
    memory = MEMORY if belief.state["located"] else MEMORY_WHEN_LOST
    disputes = {s: d for s, d in belief.disputes.items() if stamp - d.stamp <= memory and last_frames[s] < d.frame}
    current: dict[int, int] = {}
    for row in rows[refused[:MOST_DISPUTES]]:
        slot, seen_at, sigma = int(row["slot"]), tuple(row["seen_at"].tolist()), float(row["sigma"])
        if last_frames[slot] == frame or slot in current:  # the same id twice
            continue
        earlier, gap = disputes.pop(slot, None), math.hypot(*row["error_before"])
        # A wrong bias makes honest sightings wander, so the allowance grows with the error.
        if earlier and math.dist(seen_at, earlier.seen_at) <= 3.0 * sigma + 0.3 * gap:
            dispute = earlier._replace(
                seen_at=seen_at, sigma=sigma, stamp=stamp, frame=frame, sightings=earlier.sightings + 1
            )
            if math.dist(seen_at, earlier.rests_at) > WANDER_SIGMAS * math.hypot(sigma, earlier.rest_sigma):
                dispute = dispute._replace(rests_at=seen_at, rests_since=stamp, rest_sigma=sigma, wanders=True)
        else:
            landmark, ray = belief.store.records[slot], (belief.pose.inverse() @ Pose(seen_at)).position
            is_unbroken = bool(0.0 <= stamp - landmark["used_at"] <= UNBROKEN_TIME) or bool(
                landmark["last_frame"] and belief.state["distance"] - landmark["used_after"] <= UNBROKEN_DISTANCE
            )
            is_unbroken &= not belief.state["missing"]  # with no wheels, none can slip
            dispute = Dispute(
                seen_at, sigma, stamp, frame, 1, stamp, seen_at, ray, gap, is_unbroken, seen_at, stamp, sigma
            )
        disputes[slot], current[slot] = dispute, int(row["verdict"])
    belief.disputes = dict(list(disputes.items())[-MOST_DISPUTES:])
    return current


def propose_by_ids(belief: Belief, stamp: float, slots: list[int]) -> Proposal | None:
    """That these landmarks, which are in dispute, are right and the pose is not."""
    needed = landmarks_needed(belief.config["motion.planar"], belief.state["mapped"])
    if len(slots) < needed:
        return None
    disputes = [belief.disputes[slot] for slot in slots]
    sigmas = np.array([each.sigma + DRIFT_SPEED * (stamp - each.stamp) for each in disputes])
    return Proposal(np.array(slots), np.array([each.seen_at for each in disputes]), sigmas, needed)
