"""A landmark that leaves its place while it is watched. Either it moves, or the robot does not do what the wheels say.

The other landmarks in view decide. With none, only a landmark that has been seen to stand still can overrule the wheels.
"""

import math
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.motion import SLIP_TIME
from ppf_slam_ros.observer.records import MOVING, NEW, OUTLIER
from ppf_slam_ros.observer.rest import STILL_RATE, STILL_SPEED
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.exchange import Retraction
from ppf_slam_ros.slam.core import Core, Report
from ppf_slam_ros.slam.disputes import WANDER_SIGMAS, Dispute

ONSET = 2.0  # s by which the trouble may have begun before the first refusal
WATCHED = 0.5  # s for which a landmark must be refused before it is called moving, or alone overrules the wheels
PROVEN_GAPS, PROVEN_TIME = 4.0, 10.0  # it stood still while the robot drove this many times the gap, or for this long
CHECK_TIME = 0.5  # s over which the wheels are compared with the landmarks while they are ignored
TURN_LEVER, AGREEMENT = 2.0, 0.04  # m, by which a turn counts as travel; and the least difference that counts


class Slip(NamedTuple):
    """The pose at the start of the present comparison."""

    stamp: float
    pose: Pose


def _errors_in_view(core: Core, since: float) -> dict[int, tuple[np.ndarray, int]]:
    """The latest error and verdict of each landmark that was known before `since` and has been seen after."""
    records, found = core.store.records, {}
    for stamp, rows in reversed(core.recent_frames):
        for row in rows[(rows["verdict"] != NEW) & (rows["verdict"] <= OUTLIER)] if stamp >= since else ():
            if records["born_at"][row["slot"]] < since:
                found[int(row["slot"])] = row["error_before"], int(row["verdict"])
    return found


def _is_proven(core: Core, slot: int, gap: float) -> bool:
    landmark = core.store.records[slot]
    drove, waited = landmark["used_after"] - landmark["born_after"], landmark["used_at"] - landmark["born_at"]
    return bool(landmark["first_frame"] == 0 or drove >= PROVEN_GAPS * gap or waited >= PROVEN_TIME)


def wheels_stand(core: Core) -> bool:
    wheels = core.state["smooth_wheels"]
    return math.hypot(*wheels[:3]) <= STILL_RATE and math.hypot(*wheels[3:]) <= STILL_SPEED


def wheels_are_wrong(core: Core, stamp: float, slot: int) -> bool:
    """For a landmark in an unbroken dispute."""
    dispute = core.disputes[slot]
    others = _errors_in_view(core, dispute.since)
    error = others.pop(slot, (np.zeros(3), OUTLIER))[0]
    allies = [s for s, (e, verdict) in others.items() if verdict == OUTLIER or math.dist(e, error) < math.hypot(*e)]
    witnesses = len(others) - len(allies)
    if (
        witnesses
        and len(allies) <= witnesses
        or not any(_is_proven(core, s, dispute.first_gap) for s in (slot, *allies))
    ):
        return False
    if allies:
        return True
    # Alone, it is believed if it says that the robot is stuck, or that a robot whose wheels stand is carried.
    from_robot = math.dist((core.pose.inverse() @ Pose(dispute.seen_at)).position, dispute.first_ray)
    is_stuck = from_robot < 0.5 * math.dist(dispute.seen_at, dispute.first_seen_at) and dispute.wanders
    return stamp - dispute.since >= WATCHED and (is_stuck or wheels_stand(core))


def distrust_wheels(core: Core, stamp: float, since: float, gap: float, report: Report) -> None:
    core.retract(Retraction(since - ONSET, stamp))
    core.state["slipped_at"] = core.state["moved_at"] = stamp
    core.slip = Slip(stamp, core.pose)
    if wheels_stand(core):
        report("carried", None, f"the landmarks put the robot {gap:.2f} m away while its wheels stood still")
    else:
        report("wheel slip", None, f"the landmarks put the robot {gap:.2f} m from where its wheels do")


def review_slip(core: Core, stamp: float) -> None:
    """After each frame while the wheels are ignored: go on ignoring them until they agree with the landmarks again."""
    state, slip = core.state, core.slip
    elapsed = stamp - slip.stamp
    if stamp - state["slipped_at"] >= SLIP_TIME:
        core.slip = None
    elif state["used_at"] == stamp:
        if elapsed >= CHECK_TIME:
            lever = np.repeat([TURN_LEVER, 1.0], 3)
            wheels, moved = (
                lever * elapsed * state["smooth_wheels"],
                lever * np.ravel((slip.pose.inverse() @ core.pose).log()),
            )
            if math.dist(moved, wheels) <= max(AGREEMENT, 0.4 * math.hypot(*wheels)):
                core.slip, state["slipped_at"] = None, stamp - SLIP_TIME
                return
            core.slip = Slip(stamp, core.pose)
        state["slipped_at"] = state["moved_at"] = stamp


def leave_out_if_moving(core: Core, stamp: float, slot: int, dispute: Dispute, report: Report) -> None:
    landmark = core.store.records[slot]
    if landmark["moving"] or not dispute.wanders or stamp - dispute.since < 2.0 * WATCHED:
        return
    landmark["moving"] = 1
    proven = _is_proven(core, slot, dispute.first_gap)
    core.retract(Retraction(dispute.since - ONSET if proven else float(landmark["born_at"]) - ONSET, stamp, slot))
    if not proven:  # it never had a place
        landmark["sightings"], core.state["mapped"] = 0, core.state["mapped"] - 1
    name, speed = core.store.ids[slot], math.dist(dispute.seen_at, dispute.first_seen_at) / (stamp - dispute.since)
    report("moving landmark", name, f"landmark {name} moves at about {speed:.2f} m/s, and is left out until it rests")


def take_back_if_resting(core: Core, stamp: float, slot: int, verdict: int) -> None:
    """It is then an ordinary landmark again, which may well be found to have been moved."""
    if verdict != MOVING:
        return
    landmark, dispute = core.store.records[slot], core.disputes[slot]
    gap = math.dist(core.store.positions(np.array([slot]))[0], dispute.seen_at) if landmark["sightings"] else math.inf
    is_back = gap <= WANDER_SIGMAS * dispute.sigma and stamp - dispute.rests_since >= WATCHED
    if is_back or stamp - dispute.rests_since >= core.config["gate.relearn_after"]:
        landmark["moving"] = 0
        core.disputes[slot] = dispute._replace(wanders=False, is_unbroken=False, witnessed=True, sightings=0)
