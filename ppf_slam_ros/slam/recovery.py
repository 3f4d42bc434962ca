"""Refusal must never lock the observer out.

A landmark whose refused sightings agree with each other is in dispute. Either the pose is wrong or the landmark is,
and the landmarks that still fit, the witnesses, decide which. A robot with no pose at all is the same case with
every landmark in dispute.
"""

import math
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.records import LOST, OUTLIER
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.core import Core, Report
from ppf_slam_ros.slam.rigid import Fit, fit_motion

MEMORY, MEMORY_WHEN_LOST = 5.0, 30.0  # s for which a dispute outlives its last sighting
DRIFT_SPEED = 0.05  # m/s by which dead reckoning is taken to blur a remembered sighting
WITNESS_AGE = 0.5  # s
MOST_DISPUTES = 40
MAX_LOOSE_TURN = 0.3  # rad; the observer's step is linearised, so larger turns are left to a rigid fit
# A landmark seen far from its place is more likely a misread id than one seen near it, so it must persist longer.
NEAR, PATIENCE_PER_METRE, MOST_PATIENCE = 1.0, 2.0, 6.0  # m, s/m, s
PERSISTENT = 3  # sightings
UNOPPOSED_SIGHTINGS, UNOPPOSED_TIME = 6, 1.0  # what one landmark needs to move the pose when nothing speaks against it


class Dispute(NamedTuple):
    seen_at: tuple[float, float, float]
    sigma: float
    since: float
    stamp: float
    frame: int
    sightings: int
    witnessed: bool = False


def landmarks_needed(core: Core) -> int:
    """How many landmarks must agree on a pose. Two fix a ground robot, and will have to do in a map of two."""
    return 2 if core.config["motion.planar"] or core.state["mapped"] < 3 else 3


def doubts_pose(core: Core, stamp: float) -> bool:
    """True while landmarks in view persistently contradict the pose and none supports it."""
    return stamp - core.state["used_at"] > WITNESS_AGE and any(
        d.sightings >= PERSISTENT and not d.witnessed and stamp - d.stamp <= WITNESS_AGE for d in core.disputes.values()
    )


def review(core: Core, stamp: float, rows: np.ndarray, report: Report) -> None:
    """Look at a frame that had unused sightings. Of the landmarks, only that frame's own are changed."""
    verdicts = rows["verdict"].tolist()
    refused = [i for i, verdict in enumerate(verdicts) if verdict in (OUTLIER, LOST)][:MOST_DISPUTES]
    if not refused:
        return
    current = _record_disputes(core, stamp, rows, refused)
    if not core.state["located"]:
        if fit := _fit(core, stamp, list(core.disputes)):
            relocate(core, fit, list(core.disputes), report)
        return
    current = [slot for slot in current if core.disputes[slot].sightings >= PERSISTENT]
    if not current:
        return
    in_view = _slots_in_view(core, max(stamp - WITNESS_AGE, min(core.disputes[slot].since for slot in current)))
    witnesses = {slot: _count_witnesses(core, slot, in_view) for slot in current}
    repeated = [slot for slot, dispute in core.disputes.items() if dispute.sightings > 1]
    against = max(witnesses.values())
    fit = _fit(core, stamp, repeated) if len(repeated) > against else None
    if fit and len(fit.inliers) > against:
        _carry_along(core, rows, fit.motion)
        relocate(core, fit, repeated, report)
        return
    for slot in current:
        # One landmark alone does not overrule a pose that three others hold, however recently they were mapped.
        outnumbered = len(in_view) >= 3 and not core.store.records["pinned"][slot]
        if _settle_alone(core, stamp, rows, slot, witnesses[slot] > 0 or outnumbered, report):
            return


def _record_disputes(core: Core, stamp: float, rows: np.ndarray, refused: list[int]) -> list[int]:
    last_frames, frame = core.store.records["last_frame"], int(core.state["frame"])
    memory = MEMORY if core.state["located"] else MEMORY_WHEN_LOST
    disputes = {s: d for s, d in core.disputes.items() if stamp - d.stamp <= memory and last_frames[s] < d.frame}
    current = []
    for i in refused:
        row = rows[i]
        slot, seen_at, sigma = int(row["slot"]), tuple(row["seen_at"].tolist()), float(row["sigma"])
        if last_frames[slot] == frame or slot in current:  # the same id twice
            continue
        earlier = disputes.pop(slot, None)
        # A wrong bias makes honest sightings wander, so the allowance grows with the error.
        if earlier and math.dist(seen_at, earlier.seen_at) <= 3.0 * sigma + 0.3 * math.hypot(*row["error_before"]):
            disputes[slot] = Dispute(
                seen_at, sigma, earlier.since, stamp, frame, earlier.sightings + 1, earlier.witnessed
            )
        else:
            disputes[slot] = Dispute(seen_at, sigma, stamp, stamp, frame, 1)
        current.append(slot)
    core.disputes = dict(list(disputes.items())[-MOST_DISPUTES:])
    return current


def _slots_in_view(core: Core, since: float) -> np.ndarray:
    slots = np.unique(np.concatenate([rows["slot"] for rows in core.recent_rows]))
    slots = slots[slots >= 0]
    return slots[core.store.records["used_at"][slots] >= since]


def _count_witnesses(core: Core, slot: int, in_view: np.ndarray) -> int:
    """A landmark mapped after the disputed one was last right shares the pose's drift, and proves nothing."""
    records = core.store.records
    fits_now = records["used_at"][in_view] >= core.disputes[slot].since
    if records["pinned"][slot] and not core.settings["frozen"]:
        return int(np.count_nonzero(fits_now & (records["pinned"][in_view] != 0)))
    return int(np.count_nonzero(fits_now & (records["first_frame"][in_view] <= records["last_frame"][slot])))


def _fit(core: Core, stamp: float, slots: list[int]) -> Fit | None:
    if len(slots) < landmarks_needed(core):
        return None
    disputes = [core.disputes[slot] for slot in slots]
    own_variance = np.trace(core.store.records["covariance"][slots], axis1=1, axis2=2)
    sigma = np.sqrt(np.array([d.sigma + DRIFT_SPEED * (stamp - d.stamp) for d in disputes]) ** 2 + own_variance)
    seen, mapped = np.array([d.seen_at for d in disputes]), core.store.positions(np.array(slots))
    return fit_motion(seen, mapped, sigma, core.state["position"], core.config["motion.planar"], landmarks_needed(core))


def relocate(core: Core, fit: Fit, slots: list[int], report: Report) -> None:
    """Jump to the fitted pose. `slots` are the landmarks that were offered to the fit."""
    before, was_located = core.pose, core.state["located"]
    pose = fit.motion @ before
    if was_located and core.config["motion.planar"]:
        pose = Pose((*pose.position[:2], before.position[2]), pose.orientation)
    sensitivities = core.store.records["sensitivity"][np.array(slots)[fit.inliers]].reshape(-1, 6)
    # The same landmarks are about to be seen again, so their evidence is given little weight here.
    core.place(pose, 4.0 * fit.covariance, fit.estimator @ sensitivities)
    x, y, z = pose.position
    agreed = f"{len(fit.inliers)} landmarks agree that the robot is at ({x:.2f}, {y:.2f}, {z:.2f})"
    if was_located:
        _doubt_bias(core)
        report("recovered", None, f"{agreed}, {math.dist(pose.position, before.position):.2f} m from the estimate")
    else:
        report("localised", None, agreed)


def _doubt_bias(core: Core) -> None:
    """If nothing at all fitted, a wrong bias may be why the pose went astray."""
    if core.state["used_at"] == core.state["stamp"]:
        return
    riccati, prior = core.state["riccati"], core.settings["bias_sigma"] ** 2
    riccati[6:, 6:] += np.diag(np.maximum(0.0, prior - np.diag(riccati)[6:]))


def _carry_along(core: Core, rows: np.ndarray, motion: Pose) -> None:
    """Landmarks in view that fit the wrong pose were mapped from it. Left behind, they would pull it back."""
    records = core.store.records
    slots = np.unique(rows["slot"][rows["verdict"] < OUTLIER])
    last_right = min(records["last_frame"][slot] for slot in core.disputes)
    slots = slots[(records["first_frame"][slots] > last_right) & (records["pinned"][slots] == 0)]
    records["position"][slots] = records["position"][slots] @ motion.rotation.T + motion.position
    records["relearn"][slots] = 1


def _settle_alone(core: Core, stamp: float, rows: np.ndarray, slot: int, witnessed: bool, report: Report) -> bool:
    """Decide a dispute that no rigid motion explains. True if the pose was found at fault."""
    landmark, name = core.store.records[slot], core.store.ids[slot]
    dispute = core.disputes[slot]
    dispute = core.disputes[slot] = dispute._replace(witnessed=witnessed or dispute.witnessed)
    gap = _gap(core, slot)
    lasted = stamp - dispute.since - min(max(0.0, gap - NEAR) * PATIENCE_PER_METRE, MOST_PATIENCE)
    outvoted = landmark["first_frame"] > 0 and dispute.sightings > landmark["sightings"] and landmark["sightings"] <= 5
    moved = dispute.witnessed and lasted >= core.config["gate.relearn_after"]
    if moved and (landmark["pinned"] or core.settings["frozen"]):
        report(
            "misplaced", name, f"landmark {name} is seen {gap:.2f} m from its fixed place in the map, and is ignored"
        )
    elif moved or outvoted:
        _relearn(core, slot, report)
    elif not dispute.witnessed and dispute.sightings >= UNOPPOSED_SIGHTINGS and lasted >= UNOPPOSED_TIME:
        _carry_along(core, rows, IDENTITY)
        _loosen(core, gap, math.dist(dispute.seen_at, core.state["position"]))
        report(
            "recovered",
            None,
            f"only landmark {name} is known here, and it puts the robot {gap:.2f} m from the estimate",
        )
        return True
    return False


def _gap(core: Core, slot: int) -> float:
    return math.dist(core.store.positions(np.array([slot]))[0], core.disputes[slot].seen_at)


def _relearn(core: Core, slot: int, report: Report) -> None:
    """Its next sighting will place it anew."""
    name, gap = core.store.ids[slot], _gap(core, slot)
    core.store.records["relearn"][slot] = 1
    del core.disputes[slot]
    report("relearned", name, f"landmark {name} is seen {gap:.2f} m from its place in the map, and is mapped anew")


def _loosen(core: Core, gap: float, distance: float) -> None:
    """Make the pose unsure enough for a shift or a turn to explain the gap, and let the observer close it."""
    turn = min(MAX_LOOSE_TURN, gap / max(distance, 1.0))
    doubt = np.diag([0.03 * turn**2, 0.03 * turn**2, turn**2, gap**2, gap**2, gap**2])
    core.place(core.pose, core.state["riccati"][:6, :6] + doubt, core.state["sensitivity"][:6])
    _doubt_bias(core)
