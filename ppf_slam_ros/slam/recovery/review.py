"""Refusal must never lock the observer out.

Where a landmark is in dispute, either the pose is wrong or the landmark is,
and the landmarks that still fit, the witnesses, decide which. A robot with no pose at all is the same case with
every landmark in dispute.
"""

import math

import numpy as np

from ppf_slam_ros.observer.motion import GYRO_TIMEOUT
from ppf_slam_ros.observer.records import LOST, MOVING, NEVER, OUTLIER
from ppf_slam_ros.observer.terms import WIDTH
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.refine.loops.patience import YOUNG, patience
from ppf_slam_ros.refine.loops.rigid import Fit, fit_motion
from ppf_slam_ros.slam.belief import TYPICAL_RANGE, Belief, Report
from ppf_slam_ros.slam.recovery import departure
from ppf_slam_ros.slam.recovery.disputes import MOST_DISPUTES, record_disputes

DRIFT_SPEED = 0.05  # m/s by which dead reckoning is taken to blur a remembered sighting
WITNESS_AGE = 0.5  # s
MAX_LOOSE_TURN = 0.3  # rad; the observer's step is linearised, so larger turns are left to a rigid fit
GYRO_SHARE = 0.2  # of that turn, where a gyro would have seen it
MOST_SUSPECTS, CLEAR_MAJORITY = 3, 6  # slip is looked for at so many landmarks, unless so many times more still fit
FIRST_SIGMA = 0.3  # m, of a first pose that is worth publishing
LEAST_STOREY = 1.0  # m; a ground robot that is found less than this higher or lower is on the same floor
PERSISTENT = 3  # sightings
UNOPPOSED_SIGHTINGS, UNOPPOSED_TIME = 6, 1.0  # what one landmark needs to move the pose when nothing speaks against it


def landmarks_needed(belief: Belief) -> int:
    """How many landmarks must agree on a pose. Two fix a ground robot, and will have to do in a map of two."""
    return 2 if belief.config["motion.planar"] or belief.state["mapped"] < 3 else 3


def doubts_pose(belief: Belief, stamp: float) -> bool:
    """True while landmarks in view persistently contradict the pose and none supports it."""
    moving = belief.store.records["moving"]
    return stamp - belief.state["used_at"] > WITNESS_AGE and any(
        d.sightings >= PERSISTENT and not (d.witnessed or moving[slot]) and stamp - d.stamp <= WITNESS_AGE
        for slot, d in belief.disputes.items()
    )


def overrules(belief: Belief, stamp: float, given: Pose) -> bool:
    """While mapping: whether landmarks with ids fit the present pose and not the given one."""
    turn, shift = (belief.pose.inverse() @ given).log()
    if math.hypot(*shift) + TYPICAL_RANGE * math.hypot(*turn) <= 3.0 * belief.settings["bound"]:
        return False
    state, settings = belief.state, belief.settings
    maps_by_ids = not (settings["frozen"] or settings["unlabelled"] or settings["paper"])
    return bool(maps_by_ids and state["located"] and stamp - state["used_at"] <= WITNESS_AGE and not belief.disputes)


def review(belief: Belief, stamp: float, rows: np.ndarray, report: Report) -> None:
    """Look at a frame that had unused sightings. Of the landmarks, only that frame's own are changed."""
    verdicts = rows["verdict"].tolist()
    refused = [i for i, verdict in enumerate(verdicts) if verdict in (OUTLIER, LOST, MOVING)]
    if not belief.state["located"]:  # an id that the map lacks says nothing of the pose
        refused = [i for i in refused if belief.store.records["sightings"][rows["slot"][i]]]
    refused = refused[:MOST_DISPUTES]
    if not refused:
        return
    verdict_of = record_disputes(belief, stamp, rows[refused])
    if not belief.state["located"]:
        fit = _fit(belief, stamp, list(belief.disputes))
        # Where a refiner maps meanwhile, nothing is lost by waiting for a good fit.
        can_wait = belief.is_refined and not belief.settings["unlabelled"]
        if fit and not (can_wait and np.trace(fit.covariance[3:, 3:]) > FIRST_SIGMA**2):
            relocate(belief, fit, list(belief.disputes), report)
        return
    for slot, verdict in verdict_of.items():
        departure.take_back_if_resting(belief, stamp, slot, verdict)
    moving = belief.store.records["moving"]
    current = [slot for slot in verdict_of if belief.disputes[slot].sightings >= PERSISTENT and not moving[slot]]
    if not current:
        return
    in_view = _slots_in_view(belief, max(stamp - WITNESS_AGE, min(belief.disputes[slot].since for slot in current)))
    witnesses = {slot: _count_witnesses(belief, slot, in_view) for slot in current}
    repeated = [slot for slot, dispute in belief.disputes.items() if dispute.sightings > 1 and not moving[slot]]
    against = max(witnesses.values())
    fit = _fit(belief, stamp, repeated) if len(repeated) > against else None
    unbroken = [slot for slot in current if belief.disputes[slot].is_unbroken]
    suspects = unbroken[:MOST_SUSPECTS] if against <= CLEAR_MAJORITY * len(repeated) else []
    slipped = next(
        (belief.disputes[slot] for slot in suspects if departure.wheels_are_wrong(belief, stamp, slot)), None
    )
    if fit and len(fit.inliers) > against and (slipped or len(unbroken) < len(current)):
        _carry_along(belief, rows, fit.motion)
        relocate(belief, fit, repeated, report)
    elif slipped:
        _loosen(
            belief,
            max(slipped.first_gap, math.dist(slipped.seen_at, slipped.first_seen_at)),
            math.hypot(*slipped.first_ray),
        )
    if slipped:
        departure.distrust_wheels(belief, stamp, slipped.since, slipped.first_gap, report)
    for slot in current if belief.disputes else ():
        if slot in unbroken or witnesses[slot]:
            departure.leave_out_if_moving(belief, stamp, slot, belief.disputes[slot], report)
        if moving[slot]:
            continue
        # One landmark alone does not overrule a pose that three others hold, however recently they were mapped.
        outnumbered = len(in_view) >= 3 and not belief.store.records["pinned"][slot]
        if _settle_alone(belief, stamp, rows, slot, witnesses[slot] > 0 or outnumbered, report):
            return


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


def _fit(belief: Belief, stamp: float, slots: list[int]) -> Fit | None:
    if len(slots) < landmarks_needed(belief):
        return None
    disputes = [belief.disputes[slot] for slot in slots]
    own_variance = np.trace(belief.store.records["covariance"][slots], axis1=1, axis2=2)
    sigma = np.sqrt(np.array([d.sigma + DRIFT_SPEED * (stamp - d.stamp) for d in disputes]) ** 2 + own_variance)
    seen, mapped = np.array([d.seen_at for d in disputes]), belief.store.positions(np.array(slots))
    return fit_motion(
        seen, mapped, sigma, belief.state["position"], belief.config["motion.planar"], landmarks_needed(belief)
    )


def relocate(belief: Belief, fit: Fit, slots: list[int], report: Report) -> None:
    """Jump to the fitted pose. `slots` are the landmarks that were offered to the fit."""
    before, was_located = belief.pose, belief.state["located"]
    pose = fit.motion @ before
    agreeing = belief.store.records[np.array(slots)[fit.inliers]]
    if belief.config["motion.planar"] and (was_located or agreeing["last_frame"].any()):
        if abs(pose.position[2] - before.position[2]) < LEAST_STOREY:
            pose = Pose((*pose.position[:2], before.position[2]), pose.orientation)
        else:
            belief.state["placements"] += 1  # no planar odometry leads to another floor
    sensitivities = agreeing["sensitivity"].reshape(-1, WIDTH)
    # The same landmarks are about to be seen again, so their evidence is given little weight here.
    belief.place(pose, 4.0 * fit.covariance, fit.estimator @ sensitivities)
    x, y, z = pose.position
    agreed = f"{len(fit.inliers)} landmarks agree that the robot is at ({x:.2f}, {y:.2f}, {z:.2f})"
    if was_located:
        _doubt_bias(belief)
        report("recovered", None, f"{agreed}, {math.dist(pose.position, before.position):.2f} m from the estimate")
    else:
        report("localised", None, agreed)


def _doubt_bias(belief: Belief) -> None:
    """If nothing at all fitted, a wrong bias may be why the pose went astray."""
    if belief.state["used_at"] == belief.state["stamp"]:
        return
    riccati, prior = belief.state["riccati"], belief.settings["bias_sigma"] ** 2
    if belief.state["gyro_stamp"] != NEVER:
        prior[:3] = belief.settings["gyro_bias_sigma"] ** 2
    riccati[6:, 6:] += np.diag(np.maximum(0.0, prior - np.diag(riccati)[6:]))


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
    doubt = np.diag([0.03 * turn**2, 0.03 * turn**2, turn**2, gap**2, gap**2, gap**2])
    belief.place(belief.pose, belief.state["riccati"][:6, :6] + doubt, belief.state["sensitivity"][:6])
    _doubt_bias(belief)
