"""Refusal must never lock the observer out.

Where a landmark's outliers make a track, the pose, the wheels or the landmark is wrong. The inliers in view decide
which: first for all the tracks together, and then for each alone.
"""

import math
from enum import Enum, auto

import numpy as np

from ppf_slam_ros.observer.motion import GYRO_TIMEOUT
from ppf_slam_ros.observer.records import MOVING, OUTLIER
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.refine.loops.relearning import YOUNG, extra_wait
from ppf_slam_ros.slam.belief import TYPICAL_RANGE, Belief, Report
from ppf_slam_ros.slam.recovery.moving import leave_out_if_moving, readmit_if_resting
from ppf_slam_ros.slam.recovery.outliers import propose_by_ids, residual_of, track_outliers
from ppf_slam_ros.slam.recovery.relocalisation import relocate, verify, widen_bias_covariance
from ppf_slam_ros.slam.recovery.slip import retract_odometry, wheels_are_wrong

IN_VIEW_TIME = 0.5  # s for which a landmark counts as in view after a sighting
LEAST_TRACK_SIGHTINGS = 3  # before a track is reviewed
MOST_SLIP_TESTS, CLEAR_MAJORITY = 3, 6  # tracks that are tested for slip; none with this many inliers for each track
UNOPPOSED_SIGHTINGS, UNOPPOSED_TIME = 6, 1.0  # and s, that one track needs to move a pose which no inlier confirms
MOST_WIDENED_TURN = 0.3  # rad; the observer's step is linearised, so larger turns are left to a rigid fit
GYRO_SHARE, TILT_SHARE = 0.2, 0.03  # of that turn where a gyro would have seen it; and of its variance for the tilt
CORRECTABLE_BOUNDS = 3.0  # of funnel.bound: the observer can correct a given pose that moves the view by less


class Cause(Enum):
    """Of one track that no rigid motion explains."""

    UNDECIDED = auto()
    MISPLACED = auto()  # the landmark is elsewhere, and its place in the map is fixed
    MOVED = auto()  # it is elsewhere, and can be mapped anew
    POSE = auto()


def review(belief: Belief, stamp: float, rows: np.ndarray, report: Report) -> None:
    """Look at a located robot's frame that had unused sightings. Of the landmarks, only its own are changed."""
    verdicts, records = track_outliers(belief, stamp, rows), belief.store.records
    for slot in (slot for slot, verdict in verdicts.items() if verdict == MOVING):
        readmit_if_resting(belief, stamp, slot)
    tracks, moving = belief.outliers, records["moving"]
    due = [slot for slot in verdicts if tracks[slot].sightings >= LEAST_TRACK_SIGHTINGS and not moving[slot]]
    if not due:
        return
    inliers = _inliers_since(belief, max(stamp - IN_VIEW_TIME, min(tracks[slot].first.stamp for slot in due)))
    opposed = {slot: _count_opposing(belief, slot, inliers) for slot in due}
    if _correct_pose_or_wheels(belief, stamp, rows, opposed, report):
        return
    for slot in due:
        if tracks[slot].is_sudden or opposed[slot] >= (2 if belief.lacks_odometry else 1):
            leave_out_if_moving(belief, stamp, slot, report)
        if moving[slot]:
            continue
        # One landmark alone does not overrule a pose that three others hold, however recently they were mapped.
        if opposed[slot] or len(inliers) >= 3 and not records["pinned"][slot]:
            tracks[slot] = tracks[slot]._replace(is_pose_confirmed=True)
        if (cause := _cause_of(belief, stamp, slot)) is not Cause.UNDECIDED:
            _act_on(cause, belief, rows, slot, report)
        if cause is Cause.POSE:
            return


def _inliers_since(belief: Belief, since: float) -> np.ndarray:
    slots = np.unique(np.concatenate([rows["slot"] for _, rows in belief.recent_frames]))
    slots = slots[slots >= 0]
    return slots[belief.store.records["used_at"][slots] >= since]


def _count_opposing(belief: Belief, slot: int, inliers: np.ndarray) -> int:
    """An inlier that was mapped after this landmark last fitted shares the pose's drift, and proves nothing."""
    records = belief.store.records
    fits_now = records["used_at"][inliers] >= belief.outliers[slot].first.stamp
    if records["pinned"][slot] and not belief.settings["frozen"]:
        return int(np.count_nonzero(fits_now & (records["pinned"][inliers] != 0)))
    return int(np.count_nonzero(fits_now & (records["first_frame"][inliers] <= records["last_frame"][slot])))


def _correct_pose_or_wheels(
    belief: Belief, stamp: float, rows: np.ndarray, opposed: dict[int, int], report: Report
) -> bool:
    """`opposed` has the number of inliers against each track that is due. False if neither is found wrong."""
    tracks, moving, against = belief.outliers, belief.store.records["moving"], max(opposed.values())
    repeated = [slot for slot, track in tracks.items() if track.sightings > 1 and not moving[slot]]
    sudden = [slot for slot in opposed if tracks[slot].is_sudden]
    tested = sudden[:MOST_SLIP_TESTS] if against <= CLEAR_MAJORITY * len(repeated) else []
    slipped = next((tracks[slot] for slot in tested if wheels_are_wrong(belief, stamp, slot)), None)
    # Landmarks that were all refused suddenly may be on one moving body, unless the wheels are wrong.
    may_be_lost = len(repeated) > against and (slipped or len(sudden) < len(opposed))
    proposal = propose_by_ids(belief, stamp, repeated) if may_be_lost else None
    if proposal and (fit := verify(belief, proposal)) and len(fit.inliers) > against:
        _move_new_landmarks(belief, rows, fit.motion)
        relocate(belief, proposal, fit, report)
    elif slipped:
        _widen_pose_covariance(belief, max(slipped.first_residual, slipped.travel), math.hypot(*slipped.first_ray))
    else:
        return False
    if slipped:
        retract_odometry(belief, stamp, slipped, report)
    return True


def _cause_of(belief: Belief, stamp: float, slot: int) -> Cause:
    landmark, track, needed = belief.store.records[slot], belief.outliers[slot], belief.config["gate.relearn_after"]
    lasted = stamp - track.first.stamp - extra_wait(residual_of(belief, slot))
    is_elsewhere = track.is_pose_confirmed and min(lasted, stamp - track.rest.stamp) >= needed
    is_young = landmark["first_frame"] > 0 and landmark["sightings"] <= YOUNG
    if is_elsewhere and (landmark["pinned"] or belief.settings["frozen"]):
        return Cause.MISPLACED
    if is_young and track.sightings > landmark["sightings"] and not track.has_moved:
        return Cause.MOVED
    if belief.is_refined:  # the refiner waits for a second landmark, since one may have been moved or misread
        return Cause.UNDECIDED
    if is_elsewhere:
        return Cause.MOVED
    is_unopposed = not track.is_pose_confirmed and track.sightings >= UNOPPOSED_SIGHTINGS and lasted >= UNOPPOSED_TIME
    return Cause.POSE if is_unopposed else Cause.UNDECIDED


def _act_on(cause: Cause, belief: Belief, rows: np.ndarray, slot: int, report: Report) -> None:
    name, gap = belief.store.ids[slot], residual_of(belief, slot)
    seen = f"landmark {name} is seen {gap:.2f} m from its"
    if cause is Cause.MISPLACED:
        report("misplaced", name, f"{seen} fixed place in the map, and is ignored")
    elif cause is Cause.MOVED:
        belief.store.records["relearn"][slot] = 1  # its next sighting places it
        del belief.outliers[slot]
        report("relearned", name, f"{seen} place in the map, and is mapped anew")
    else:
        _move_new_landmarks(belief, rows, IDENTITY)
        _widen_pose_covariance(belief, gap, math.dist(belief.outliers[slot].latest.place, belief.state["position"]))
        text = f"only landmark {name} is known here, and it puts the robot {gap:.2f} m from the estimate"
        report("recovered", None, text)


def _move_new_landmarks(belief: Belief, rows: np.ndarray, motion: Pose) -> None:
    """Landmarks in view that fit the wrong pose were mapped from it. Left behind, they would pull it back."""
    records = belief.store.records
    slots = np.unique(rows["slot"][rows["verdict"] < OUTLIER])
    last_right = min(records["last_frame"][slot] for slot in belief.outliers)
    slots = slots[(records["first_frame"][slots] > last_right) & (records["pinned"][slots] == 0)]
    records["position"][slots], records["relearn"][slots] = motion.transform(records["position"][slots]), 1


def _widen_pose_covariance(belief: Belief, gap: float, distance: float) -> None:
    """Until a shift or a turn can explain a residual of `gap` metres at this range. The observer then closes it."""
    turn = min(MOST_WIDENED_TURN, gap / max(distance, 1.0))
    if belief.state["stamp"] - belief.state["gyro_stamp"] <= GYRO_TIMEOUT:
        turn *= GYRO_SHARE
    added = np.diag([TILT_SHARE * turn**2, TILT_SHARE * turn**2, turn**2, gap**2, gap**2, gap**2])
    belief.place(belief.pose, belief.state["riccati"][:6, :6] + added, belief.state["sensitivity"][:6])
    widen_bias_covariance(belief)


def is_contradicted(belief: Belief, stamp: float) -> bool:
    """True while landmarks in view persistently contradict the pose and none confirms it."""
    moving = belief.store.records["moving"]
    return stamp - belief.state["used_at"] > IN_VIEW_TIME and any(
        track.sightings >= LEAST_TRACK_SIGHTINGS and stamp - track.latest.stamp <= IN_VIEW_TIME
        for slot, track in belief.outliers.items()
        if not (track.is_pose_confirmed or moving[slot])
    )


def overrules(belief: Belief, stamp: float, given: Pose) -> bool:
    """While mapping: whether landmarks with ids fit the present pose and not the given one."""
    turn, shift = (belief.pose.inverse() @ given).log()
    if math.hypot(*shift) + TYPICAL_RANGE * math.hypot(*turn) <= CORRECTABLE_BOUNDS * belief.settings["bound"]:
        return False
    state, settings = belief.state, belief.settings
    maps_by_ids = not (settings["frozen"] or settings["unlabelled"] or settings["paper"])
    return bool(maps_by_ids and state["located"] and stamp - state["used_at"] <= IN_VIEW_TIME and not belief.outliers)
