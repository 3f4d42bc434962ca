"""Wheel slip. If a landmark leaves its place in full view, either it moves or the robot does not do as the wheels say.

The other landmarks in view decide. With none, it overrules the wheels only if it has been seen to stand still.
"""

import math
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.motion import SLIP_HOLD
from ppf_slam_ros.observer.records import NEW, OUTLIER
from ppf_slam_ros.observer.rest import STILL_RATE, STILL_SPEED
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.exchange import Retraction
from ppf_slam_ros.slam.belief import Belief, Report
from ppf_slam_ros.slam.recovery.disputes import ONSET, WATCHED, Dispute
from ppf_slam_ros.slam.recovery.moving import is_newcomer

PROVEN_GAPS, PROVEN_TIME = 4.0, 10.0  # it stood still while the robot drove this many times the gap, or for this long
LANE = 0.8  # m to either side
CART_SIZE = 1.5  # m; landmarks farther apart do not move together
PARALLAX_SIGMAS = 3.0
CHECK_TIME = 0.5  # s over which the wheels are compared with the landmarks while they are ignored
TURN_LEVER, AGREEMENT = 2.0, 0.04  # m, by which a turn counts as travel; and the least difference that counts


class Slip(NamedTuple):
    """The pose at the start of the present comparison."""

    stamp: float
    pose: Pose


def _latest_rows(belief: Belief, since: float) -> np.ndarray:
    """One for each landmark that was known before `since` and has been seen after."""
    rows = np.concatenate([rows for stamp, rows in belief.recent_frames if stamp >= since])
    rows = rows[(rows["verdict"] != NEW) & (rows["verdict"] <= OUTLIER)]
    rows = rows[belief.store.records["born_at"][rows["slot"]] < since]
    return rows[np.unique(rows["slot"], return_index=True)[1]]


def _is_proven(belief: Belief, slot: int, dispute: Dispute) -> bool:
    """Whether it has been seen to stand still, for longer than a moving one would have got away with."""
    landmark = belief.store.records[slot]
    drove, waited = landmark["used_after"] - landmark["born_after"], landmark["used_at"] - landmark["born_at"]
    return bool(landmark["first_frame"] == 0 or drove >= PROVEN_GAPS * dispute.first_gap or waited >= PROVEN_TIME)


def _has_stopped(belief: Belief, slot: int) -> bool:
    """Whether it keeps its place beside the robot because the robot is stuck.

    A vehicle that the robot follows does the same. But that one lies on the robot's way, and has done so all along.
    """
    landmark, dispute = belief.store.records[slot], belief.disputes[slot]
    ray = (belief.pose.inverse() @ Pose(dispute.seen_at)).position
    slid = math.dist(dispute.seen_at, dispute.first_seen_at)
    keeps_place = math.dist(ray, dispute.first_ray) < 0.5 * slid and slid > PARALLAX_SIGMAS * dispute.sigma
    drove = landmark["used_after"] - landmark["born_after"]
    came_closer = math.dist(dispute.first_ray, landmark["born_ray"]) > max(PARALLAX_SIGMAS * dispute.sigma, 0.5 * drove)
    heading = belief.state["smooth_wheels"][3:]
    is_aside = np.linalg.norm(np.cross(heading, (*ray[:2], 0.0))) >= LANE * np.linalg.norm(heading)
    return keeps_place and (is_aside or came_closer or not is_newcomer(belief, slot))


def wheels_stand(belief: Belief) -> bool:
    wheels = belief.state["smooth_wheels"]
    return math.hypot(*wheels[:3]) <= STILL_RATE and math.hypot(*wheels[3:]) <= STILL_SPEED


def wheels_are_wrong(belief: Belief, stamp: float, slot: int) -> bool:
    """For a landmark in an unbroken dispute."""
    dispute = belief.disputes[slot]
    others, error = _latest_rows(belief, dispute.since), belief.store.positions(np.array([slot]))[0] - dispute.seen_at
    others = others[others["slot"] != slot]
    # A far landmark may still pass the gate though its error says the same.
    nearer = np.linalg.norm(others["error_before"] - error, axis=1) < np.linalg.norm(others["error_before"], axis=1)
    allies = others["slot"][nearer | (others["verdict"] == OUTLIER)].tolist()
    witnesses = len(others) - len(allies)
    if witnesses and len(allies) <= witnesses:
        return False
    is_proven = any(_is_proven(belief, each, dispute) for each in (slot, *allies))
    if allies:
        apart = np.linalg.norm(
            belief.store.positions(np.array(allies)) - belief.store.positions(np.array([slot])), axis=1
        )
        return is_proven or apart.max() > CART_SIZE or _has_stopped(belief, slot)
    # Alone, it is believed if it says that the robot is stuck, or that a robot whose wheels stand is carried.
    return stamp - dispute.since >= WATCHED and (_has_stopped(belief, slot) or is_proven and wheels_stand(belief))


def distrust_wheels(belief: Belief, stamp: float, since: float, gap: float, report: Report) -> None:
    belief.retract(Retraction(since - ONSET, stamp))
    ignore_wheels(belief, stamp)
    if wheels_stand(belief):
        report("carried", None, f"the landmarks put the robot {gap:.2f} m away while its wheels stood still")
    else:
        report("wheel slip", None, f"the landmarks put the robot {gap:.2f} m from where its wheels do")


def review_slip(belief: Belief, stamp: float) -> None:
    """After each frame while the wheels are ignored: go on ignoring them until they agree with the landmarks again."""
    state, slip = belief.state, belief.slip
    elapsed = stamp - slip.stamp
    if stamp - state["slipped_at"] >= SLIP_HOLD:
        belief.slip = None
    elif state["used_at"] == stamp:
        if elapsed >= CHECK_TIME:
            lever = np.repeat([TURN_LEVER, 1.0], 3)
            wheels, moved = (
                lever * elapsed * state["smooth_wheels"],
                lever * np.ravel((slip.pose.inverse() @ belief.pose).log()),
            )
            agree = math.dist(moved, wheels) <= max(AGREEMENT, 0.4 * math.hypot(*wheels))
            if agree and not any(each.slot < 0 and each.start <= stamp <= each.end for each in belief.retractions):
                belief.slip, state["slipped_at"] = None, stamp - SLIP_HOLD
                return
            belief.slip = Slip(stamp, belief.pose)
        state["slipped_at"] = state["moved_at"] = stamp


def ignore_wheels(belief: Belief, stamp: float) -> None:
    belief.state["slipped_at"] = belief.state["moved_at"] = stamp
    belief.slip = Slip(stamp, belief.pose)
