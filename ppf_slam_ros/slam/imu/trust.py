"""With no odometry, the IMU is trusted as far as the landmarks bear it out: its noise is matched to the innovations.

The log of that factor is a running sum of surprise. Where it reaches its limit, the IMU is not what the config says,
and what it has said since it last agreed is taken back. Both sensors are set aside. The gyro is tried again first,
unless it plainly differs from the turn that the landmarks show. The one that fails waits longer each time, and is named
in the end.
"""

import math

import numpy as np

from ppf_slam_ros.observer.records import NO_GYRO, OUTLIER, Workspace
from ppf_slam_ros.refine.exchange import Retraction
from ppf_slam_ros.slam.belief import Belief, Report

GYRO, ACCELEROMETER = range(2)
RATE, MOST_SURPRISE = 0.1, 10.0  # the log follows each frame's surprise by this share, up to this surprise
MOST_INFLATION = 30.0
IN_VIEW = 0.5  # s; a landmark that is refused after a longer absence speaks of the map, and not of the IMU
ONSET = 2.0  # s by which the trouble may have begun before it showed
FIRST_WAIT, BACKOFF = 2.0, 3.0  # s, and the factor on that for each further strike
DAMAGE = (0.2, 0.3, 0.0, 0.7)  # σ by which it may have misled attitude, position, gyro bias and velocity
SMOOTHING, LEAST_GAP, GAP_SHARE = 0.5, 0.15, 0.3  # s; and the rad/s and the share by which two such means may differ
STRIKES, FORGIVEN = 2.5, 0.002  # from which a sensor is named; and the share of them that a good frame forgives


def review_imu(belief: Belief, stamp: float, rows: np.ndarray, work: Workspace, report: Report) -> None:
    """After a frame."""
    state, surprise = belief.state, float(work["surprise"])
    if state["missing"] & NO_GYRO:
        if stamp < state["imu_aside_until"][GYRO] and state["used_at"] == stamp:
            _watch_gyro(belief, stamp, report)
        state["imu_agreed_at"] = stamp
        return
    if not surprise:
        refused = rows["slot"][rows["verdict"] == OUTLIER]
        if not (stamp - belief.store.records["used_at"][refused] < IN_VIEW).any():
            return
        surprise = MOST_SURPRISE
    state["imu_inflation"] = inflation = max(
        1.0, state["imu_inflation"] * math.exp(RATE * (min(MOST_SURPRISE, surprise) - 1.0))
    )
    if inflation == 1.0:
        state["imu_agreed_at"] = stamp
        state["imu_strikes"][: 1 + (state["force_share"] > 0.0)] *= 1.0 - FORGIVEN
    elif inflation >= MOST_INFLATION:
        _set_aside(belief, stamp, ACCELEROMETER if state["force_share"] > 0.0 else GYRO, report)


def _set_aside(belief: Belief, stamp: float, suspect: int, report: Report) -> None:
    state, strikes, until = belief.state, belief.state["imu_strikes"], belief.state["imu_aside_until"]
    belief.retract(Retraction(float(state["imu_agreed_at"]) - ONSET, stamp))
    until[GYRO] = stamp + FIRST_WAIT * BACKOFF ** strikes[GYRO]
    until[ACCELEROMETER] = until[GYRO] + FIRST_WAIT * BACKOFF ** strikes[ACCELEROMETER]
    strikes[suspect] += 1.0
    state["imu_inflation"], state["smooth_rates"] = MOST_INFLATION**0.5, 0.0
    state["riccati"] += np.diag(np.square(np.repeat(DAMAGE, 3) * np.tile(belief.settings["free_axes"], 2)))
    _name(belief, suspect, report)


def _watch_gyro(belief: Belief, stamp: float, report: Report) -> None:
    """While the landmarks alone give the turn rate, a gyro that plainly differs need not be tried."""
    state, elapsed = belief.state, min(stamp - belief.state["imu_agreed_at"], SMOOTHING)
    rates = np.array([state["gyro"][:3] * belief.settings["free_axes"][:3], -state["bias"][:3]])
    state["smooth_rates"] += elapsed / SMOOTHING * (rates - state["smooth_rates"])
    gyro, seen = state["smooth_rates"].tolist()
    if math.dist(gyro, seen) > LEAST_GAP + GAP_SHARE * math.hypot(*seen):
        state["imu_aside_until"] = np.maximum(state["imu_aside_until"], stamp + np.array([1.0, 2.0]) * FIRST_WAIT)
        state["imu_strikes"][GYRO] = min(state["imu_strikes"][GYRO] + elapsed / FIRST_WAIT, STRIKES)
        state["imu_strikes"][ACCELEROMETER] = 0.0
        _name(belief, GYRO, report)


def _name(belief: Belief, sensor: int, report: Report) -> None:
    if belief.state["imu_strikes"][sensor] >= STRIKES:
        name = ("gyro", "accelerometer")[sensor]
        report(f"{name} at odds", None, f"the {name} contradicts the landmarks again and again, and is set aside")
