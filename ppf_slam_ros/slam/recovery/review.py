"""Refusal must never lock the observer out.

Where a landmark is in dispute, either the pose is wrong or the landmark is. The landmarks that still fit, the
witnesses, decide which.
"""

import math

import numpy as np

from ppf_slam_ros.observer.motion import GYRO_TIMEOUT
from ppf_slam_ros.observer.records import OUTLIER
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.refine.loops.patience import YOUNG, patience
from ppf_slam_ros.slam.belief import TYPICAL_RANGE, Belief, Report
from ppf_slam_ros.slam.recovery.disputes import propose_by_ids, record_disputes
from ppf_slam_ros.slam.recovery.moving import leave_out_if_moving, take_back_if_resting
from ppf_slam_ros.slam.recovery.relocalisation import relocate, verify, widen_bias_covariance
from ppf_slam_ros.slam.recovery.slip import distrust_wheels, wheels_are_wrong

WITNESS_AGE = 0.5  # s
MAX_LOOSE_TURN = 0.3  # rad; the observer's step is linearised, so larger turns are left to a rigid fit
GYRO_SHARE = 0.2  # of that turn, where a gyro would have seen it
MOST_SUSPECTS, CLEAR_MAJORITY = 3, 6  # slip is looked for at so many landmarks, unless so many times more still fit
CLOSE_ENOUGH = 3.0  # of funnel.bound: a given pose that moves the view by less is one that the observer can correct
PERSISTENT = 3  # sightings
UNOPPOSED_SIGHTINGS, UNOPPOSED_TIME = 6, 1.0  # what one landmark needs to move the pose when nothing speaks against it


def is_contradicted(belief: Belief, stamp: float) -> bool:
    """True while landmarks in view persistently contradict the pose and none supports it."""
    moving = belief.store.records["moving"]
    return stamp - belief.state["used_at"] > WITNESS_AGE and any(
        d.sightings >= PERSISTENT and not (d.witnessed or moving[slot]) and stamp - d.stamp <= WITNESS_AGE
        for slot, d in belief.disputes.items()
    )


def overrules(belief: Belief, stamp: float, given: Pose) -> bool:
    """While mapping: whether landmarks with ids fit the present pose and not the given one."""
    turn, shift = (belief.pose.inverse() @ given).log()
    if math.hypot(*shift) + TYPICAL_RANGE * math.hypot(*turn) <= CLOSE_ENOUGH * belief.settings["bound"]:
        return False
    state, settings = belief.state, belief.settings
    maps_by_ids = not (settings["frozen"] or settings["unlabelled"] or settings["paper"])
    return bool(maps_by_ids and state["located"] and stamp - state["used_at"] <= WITNESS_AGE and not belief.disputes)


def review(belief: Belief, stamp: float, rows: np.ndarray, report: Report) -> None:
    """Look at a located robot's frame that had unused sightings. Of the landmarks, only its own are changed."""
    verdict_of, moving = record_disputes(belief, stamp, rows), belief.store.records["moving"]
    for slot, verdict in verdict_of.items():
        take_back_if_resting(belief, stamp, slot, verdict)
    current = [slot for slot in verdict_of if belief.disputes[slot].sightings >= PERSISTENT and not moving[slot]]
    if not current:
        return
    in_view = _slots_in_view(belief, max(stamp - WITNESS_AGE, min(belief.disputes[slot].since for slot in current)))
    witnesses = {slot: _count_witnesses(belief, slot, in_view) for slot in current}
    if _settle_together(belief, stamp, rows, witnesses, report):
        return
    for slot in current:
        if belief.disputes[slot].is_unbroken or witnesses[slot] > (belief.state["missing"] != 0):
            leave_out_if_moving(belief, stamp, slot, belief.disputes[slot], report)
        # One landmark alone does not overrule a pose that three others hold, however recently they were mapped.
        outnumbered = len(in_view) >= 3 and not belief.store.records["pinned"][slot]
        if not moving[slot] and _settle_alone(belief, stamp, rows, slot, witnesses[slot] > 0 or outnumbered, report):
            return


def _settle_together(belief: Belief, stamp: float, rows: np.ndarray, witnesses: dict[int, int], report: Report) -> bool:
    """`witnesses` has their number for each current dispute. True if the pose or the wheels were found at fault."""
    disputes, moving, against = belief.disputes, belief.store.records["moving"], max(witnesses.values())
    repeated = [slot for slot, dispute in disputes.items() if dispute.sightings > 1 and not moving[slot]]
    unbroken = [slot for slot in witnesses if disputes[slot].is_unbroken]
    suspects = unbroken[:MOST_SUSPECTS] if against <= CLEAR_MAJORITY * len(repeated) else []
    slipped = next((disputes[slot] for slot in suspects if wheels_are_wrong(belief, stamp, slot)), None)
    # Landmarks that all left their places in full view may be one vehicle, unless the wheels are wrong.
    may_be_lost = len(repeated) > against and (slipped or len(unbroken) < len(witnesses))
    proposal = propose_by_ids(belief, stamp, repeated) if may_be_lost else None
    if proposal and (fit := verify(belief, proposal)) and len(fit.inliers) > against:
        _carry_along(belief, rows, fit.motion)
        relocate(belief, proposal, fit, report)
    elif slipped:
        gap = max(slipped.first_gap, math.dist(slipped.seen_at, slipped.first_seen_at))
        _loosen(belief, gap, math.hypot(*slipped.first_ray))
    else:
        return False
    if slipped:
        distrust_wheels(belief, stamp, slipped.since, slipped.first_gap, report)
    return True


def _slots_in_view(belief: Belief, since: float) -> np.ndarray:
    slots = np.unique(np.concatenate([rows["slot"] for _, rows in belief.recent_frames]))
    slots = slots[slots >= 0]
    return slots[belief.store.records["used_at"][slots] >= since]


def _count_witnesses(belief: Belief, slot: int, in_view: np.ndarray) -> int:
    """A landmark mapped after the disputed one was last right shares the pose's drift, and proves nothing."""
    records = belief.store.records
    fits_now = records["used_at"][in_view] >= belief.disputes[slot].since
    if records["pinned"][slot] and not belief.settings["frozen"]:
        return int(np.count_nonzero(fits_now & (records["pinned"][in_view] != 0)))
    return int(np.count_nonzero(fits_now & (records["first_frame"][in_view] <= records["last_frame"][slot])))


def _carry_along(belief: Belief, rows: np.ndarray, motion: Pose) -> None:
    """Landmarks in view that fit the wrong pose were mapped from it. Left behind, they would pull it back."""
    records = belief.store.records
    slots = np.unique(rows["slot"][rows["verdict"] < OUTLIER])
    last_right = min(records["last_frame"][slot] for slot in belief.disputes)
    slots = slots[(records["first_frame"][slots] > last_right) & (records["pinned"][slots] == 0)]
    records["position"][slots] = records["position"][slots] @ motion.rotation.T + motion.position
    records["relearn"][slots] = 1


def _settle_alone(belief: Belief, stamp: float, rows: np.ndarray, slot: int, witnessed: bool, report: Report) -> bool:
    """Decide a dispute that no rigid motion explains. True if the pose was found at fault."""
    landmark, name = belief.store.records[slot], belief.store.ids[slot]
    dispute = belief.disputes[slot]
    dispute = belief.disputes[slot] = dispute._replace(witnessed=witnessed or dispute.witnessed)
    gap = _gap(belief, slot)
    lasted = stamp - dispute.since - patience(gap)
    outvoted = (
        landmark["first_frame"] > 0 and dispute.sightings > landmark["sightings"] and landmark["sightings"] <= YOUNG
    )
    rested = stamp - dispute.rests_since >= belief.config["gate.relearn_after"]
    moved = dispute.witnessed and rested and lasted >= belief.config["gate.relearn_after"]
    if moved and (landmark["pinned"] or belief.settings["frozen"]):
        report(
            "misplaced", name, f"landmark {name} is seen {gap:.2f} m from its fixed place in the map, and is ignored"
        )
    elif moved and not belief.is_refined or outvoted and not dispute.wanders:
        _relearn(belief, slot, report)
    elif belief.is_refined:
        pass  # one landmark may have been moved or misread, and the refiner waits for a second
    elif not dispute.witnessed and dispute.sightings >= UNOPPOSED_SIGHTINGS and lasted >= UNOPPOSED_TIME:
        _carry_along(belief, rows, IDENTITY)
        _loosen(belief, gap, math.dist(dispute.seen_at, belief.state["position"]))
        report(
            "recovered",
            None,
            f"only landmark {name} is known here, and it puts the robot {gap:.2f} m from the estimate",
        )
        return True
    return False


def _gap(belief: Belief, slot: int) -> float:
    return math.dist(belief.store.positions(np.array([slot]))[0], belief.disputes[slot].seen_at)


def _relearn(belief: Belief, slot: int, report: Report) -> None:
    """Its next sighting will place it anew."""
    name, gap = belief.store.ids[slot], _gap(belief, slot)
    belief.store.records["relearn"][slot] = 1
    del belief.disputes[slot]
    report("relearned", name, f"landmark {name} is seen {gap:.2f} m from its place in the map, and is mapped anew")


def _loosen(belief: Belief, gap: float, distance: float) -> None:
    """Make the pose unsure enough for a shift or a turn to explain the gap, and let the observer close it."""
    turn = min(MAX_LOOSE_TURN, gap / max(distance, 1.0))
    if belief.state["stamp"] - belief.state["gyro_stamp"] <= GYRO_TIMEOUT:
        turn *= GYRO_SHARE
    added = np.diag([0.03 * turn**2, 0.03 * turn**2, turn**2, gap**2, gap**2, gap**2])
    belief.place(belief.pose, belief.state["riccati"][:6, :6] + added, belief.state["sensitivity"][:6])
    widen_bias_covariance(belief)
