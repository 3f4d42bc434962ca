"""A landmark that keeps moving is left out until it rests."""

from ppf_slam_ros.slam.belief import Belief, Report
from ppf_slam_ros.slam.recovery.outliers import DISPLACEMENT_SIGMAS, LEAST_TRACK_TIME, residual_of

UNNOTICED_TIME = 5.0  # s for which a slow landmark may have moved and still fitted
NEWCOMER_DISTANCE = 12.0  # m driven since its first sighting, within which it may have moved all along


def is_newcomer(belief: Belief, slot: int) -> bool:
    landmark = belief.store.records[slot]
    return bool(landmark["first_frame"] > 0 and landmark["used_after"] - landmark["born_after"] < NEWCOMER_DISTANCE)


def leave_out(belief: Belief, slot: int) -> None:
    """One that moves during its first visit never had a place, and leaves the map."""
    landmark = belief.store.records[slot]
    landmark["moving"] = 1
    if landmark["sightings"] and is_newcomer(belief, slot):
        landmark["sightings"], belief.state["mapped"] = 0, belief.state["mapped"] - 1


def leave_out_if_moving(belief: Belief, stamp: float, slot: int, report: Report) -> None:
    landmark, track = belief.store.records[slot], belief.outliers[slot]
    if landmark["moving"] or not track.has_moved or stamp - track.first.stamp < 2.0 * LEAST_TRACK_TIME:
        return
    since = landmark["born_at"] if is_newcomer(belief, slot) else track.first.stamp - UNNOTICED_TIME
    belief.retract(float(since), stamp, slot)
    leave_out(belief, slot)
    name, speed = belief.store.ids[slot], track.travel / (stamp - track.first.stamp)
    report("moving landmark", name, f"landmark {name} moves at about {speed:.2f} m/s, and is left out until it rests")


def readmit_if_resting(belief: Belief, stamp: float, slot: int) -> None:
    """It is then an ordinary landmark again, which may well be found to have been moved."""
    landmark, track = belief.store.records[slot], belief.outliers[slot]
    rested = stamp - track.rest.stamp
    is_back = landmark["sightings"] and residual_of(belief, slot) <= DISPLACEMENT_SIGMAS * track.latest.sigma
    if is_back and rested >= LEAST_TRACK_TIME or rested >= belief.config["gate.relearn_after"]:
        landmark["moving"] = 0
        belief.outliers[slot] = track._replace(has_moved=False, is_sudden=False, is_pose_confirmed=True, sightings=0)
