"""Wheel slip. If a landmark is suddenly refused, either it moves or the robot does not do as the wheels say.

The other landmarks in view decide. With none, it overrules the wheels only if it has been seen to stand still.
"""

import math
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.motion import SLIP_HOLD
from ppf_slam_ros.observer.records import NEW, OUTLIER
from ppf_slam_ros.observer.rest import STILL_RATE, STILL_SPEED
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.exchange import ODOMETRY_SLOT
from ppf_slam_ros.slam.belief import Belief, Report
from ppf_slam_ros.slam.recovery.moving import is_newcomer
from ppf_slam_ros.slam.recovery.outliers import DISPLACEMENT_SIGMAS, LEAST_TRACK_TIME, OutlierTrack

# A landmark is static if it fitted while the robot drove this many times the residual, or for this many seconds.
STATIC_RESIDUALS, STATIC_TIME = 4.0, 10.0
MOVING_BODY_SIZE = 1.6  # m; the largest thing, such as another robot, that is expected to move with landmarks on it
# While the wheels are ignored, they are compared with the landmarks over this many seconds at a time. They agree
# within this many metres, or this share of their own travel.
COMPARISON_TIME, LEAST_SLIP, LEAST_SLIP_SHARE = 0.5, 0.04, 0.4
ODOMETRY_GAP = 0.25  # s; longer than any usual odometry's period
TURN_LEVER = 2.0  # m of travel that a radian counts for


class Slip(NamedTuple):
    """The pose at the start of the present comparison."""

    stamp: float
    pose: Pose


def wheels_are_wrong(belief: Belief, stamp: float, slot: int) -> bool:
    """For a landmark that was suddenly refused."""
    track, position = belief.outliers[slot], belief.store.position(slot)
    others, residual = _latest_rows(belief, track.first.stamp), position - track.latest.place
    others = others[others["slot"] != slot]
    # A far landmark may still pass the gate though its residual says the same.
    nearer = np.linalg.norm(others["error_before"] - residual, axis=1) < np.linalg.norm(others["error_before"], axis=1)
    agreeing = others["slot"][nearer | (others["verdict"] == OUTLIER)]
    if len(others) and 2 * len(agreeing) <= len(others):
        return False
    is_static = any(_is_static(belief, each, track) for each in (slot, *agreeing.tolist()))
    if len(agreeing):
        extent = np.linalg.norm(belief.store.positions(agreeing) - position, axis=1).max()
        return is_static or extent > MOVING_BODY_SIZE or _is_stuck(belief, slot)
    # Alone, it is believed if it says that the robot is stuck, or that a robot whose wheels stand is carried.
    has_lasted = stamp - track.first.stamp >= LEAST_TRACK_TIME
    return has_lasted and (_is_stuck(belief, slot) or is_static and _wheels_stand(belief))


def _latest_rows(belief: Belief, since: float) -> np.ndarray:
    """One for each landmark that was known before `since` and has been seen after."""
    rows = np.concatenate([rows for stamp, rows in belief.recent_frames if stamp >= since])
    rows = rows[(rows["verdict"] != NEW) & (rows["verdict"] <= OUTLIER)]
    rows = rows[belief.store.records["born_at"][rows["slot"]] < since]
    return rows[np.unique(rows["slot"], return_index=True)[1]]


def _is_static(belief: Belief, slot: int, track: OutlierTrack) -> bool:
    """Whether it was loaded, or has fitted for longer than a moving one could have."""
    landmark = belief.store.records[slot]
    drove, waited = landmark["used_after"] - landmark["born_after"], landmark["used_at"] - landmark["born_at"]
    is_loaded = landmark["first_frame"] == 0
    return bool(is_loaded or drove >= STATIC_RESIDUALS * track.first_residual or waited >= STATIC_TIME)


def _is_stuck(belief: Belief, slot: int) -> bool:
    """Whether the landmark keeps its place beside the robot because the robot does not move.

    One on a body that the robot follows does the same. But that lies on the robot's way, and has never come closer.
    """
    landmark, track = belief.store.records[slot], belief.outliers[slot]
    ray, noise = (belief.pose.inverse() @ Pose(track.latest.place)).position, DISPLACEMENT_SIGMAS * track.latest.sigma
    keeps_place = math.dist(ray, track.first_ray) < 0.5 * track.travel and track.travel > noise
    drove = landmark["used_after"] - landmark["born_after"]
    came_closer = math.dist(track.first_ray, landmark["born_ray"]) > max(noise, 0.5 * drove)
    ahead = belief.state["smooth_wheels"][3:]
    is_aside = np.linalg.norm(np.cross(ahead, (*ray[:2], 0.0))) >= 0.5 * MOVING_BODY_SIZE * np.linalg.norm(ahead)
    return keeps_place and (is_aside or came_closer or not is_newcomer(belief, slot))


def _wheels_stand(belief: Belief) -> bool:
    wheels = belief.state["smooth_wheels"]
    return math.hypot(*wheels[:3]) <= STILL_RATE and math.hypot(*wheels[3:]) <= STILL_SPEED


def retract_odometry(belief: Belief, stamp: float, track: OutlierTrack, report: Report) -> None:
    """`track` is the one that showed the wheels to be wrong."""
    belief.retract(track.first.stamp, stamp)
    ignore_wheels(belief, stamp)
    if belief.state["twist_stamp"] < min(track.first.stamp, stamp - ODOMETRY_GAP):
        return  # the wheels have said nothing: it is their last twist, held over a gap, that was wrong
    found = f"the landmarks put the robot {track.first_residual:.2f} m"
    if _wheels_stand(belief):
        report("carried", None, f"{found} away while its wheels stood still")
    else:
        report("wheel slip", None, f"{found} from where its wheels do")


def ignore_wheels(belief: Belief, stamp: float) -> None:
    belief.state["slipped_at"] = belief.state["moved_at"] = stamp
    belief.slip = Slip(stamp, belief.pose)


def review_slip(belief: Belief, stamp: float, slip: Slip) -> None:
    """After each frame while the wheels are ignored: go on ignoring them until they agree with the landmarks again."""
    state = belief.state
    if stamp - state["slipped_at"] >= SLIP_HOLD:
        belief.slip = None
    elif state["used_at"] != stamp:
        return
    elif stamp - slip.stamp < COMPARISON_TIME:
        state["slipped_at"] = state["moved_at"] = stamp
    elif _wheels_agree(belief, stamp, slip) and ODOMETRY_SLOT not in belief.retracted_at(stamp):
        belief.slip, state["slipped_at"] = None, stamp - SLIP_HOLD
    else:
        ignore_wheels(belief, stamp)


def _wheels_agree(belief: Belief, stamp: float, slip: Slip) -> bool:
    lever = np.repeat([TURN_LEVER, 1.0], 3)
    by_wheels = lever * (stamp - slip.stamp) * belief.state["smooth_wheels"]
    by_landmarks = lever * np.ravel((slip.pose.inverse() @ belief.pose).log())
    return math.dist(by_landmarks, by_wheels) <= max(LEAST_SLIP, LEAST_SLIP_SHARE * math.hypot(*by_wheels))
