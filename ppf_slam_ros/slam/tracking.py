"""The tracking state, which docs/node.md describes."""

import numpy as np

from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.slam import results
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.recovery.review import is_contradicted

TRACKING_TIME = 1.0  # s for which a sighting still counts toward the tracking state
LOST_SIGMA = 1.0  # m, from which a robot with no odometry is lost


def tracking_state(belief: Belief, now: float, estimate: results.Estimate | None) -> str:
    """`estimate` is None while the robot has no pose."""
    state = belief.state
    last_motion = max(state["twist_stamp"], state["gyro_stamp"])
    is_waiting = now - last_motion > belief.config["motion.timeout"] and state["has_odometry"]
    if now == NEVER or is_waiting and not state["missing"]:
        return results.WAITING
    if estimate is None or is_contradicted(belief, now):
        return results.LOST
    if state["missing"] and np.diag(estimate.covariance)[:3].max() > LOST_SIGMA**2:
        return results.LOST
    if now - state["plane_seen_at"] <= TRACKING_TIME:
        return results.TRACKING
    return results.FEW_LANDMARKS if now - state["used_at"] <= TRACKING_TIME else results.DEAD_RECKONING
