"""With no odometry, the IMU's noise is scaled to match the innovations, and an IMU that is far off is set aside.

The log of that factor is a running sum of the normalised innovations less one. When it reaches its limit, what the IMU
has said since it last agreed is retracted, and both sensors are set aside. The gyro is tried again first, unless it
plainly differs from the turn that the landmarks show. A sensor waits longer after each failure, until it is named.
"""

import math

import numpy as np

from ppf_slam_ros.observer.records import NO_GYRO, OUTLIER, Workspace
from ppf_slam_ros.slam.belief import Belief, Report
from ppf_slam_ros.slam.recovery.review import IN_VIEW_TIME

GYRO, ACCELEROMETER = range(2)
INFLATION_GAIN, MOST_INNOVATION = 0.1, 10.0  # the log follows a frame's d² for each axis by this share, up to this d²
MOST_IMU_INFLATION = 30.0  # on its variance
FIRST_WAIT, BACKOFF = 2.0, 3.0  # s for which it is set aside, and the factor on that for each further failure
RESET_SIGMAS = (0.2, 0.3, 0.0, 0.7)  # by which it may have misled attitude, position, gyro bias and velocity
# A gyro plainly differs if its mean over so many s is off by this many rad/s, plus this share of the rate.
RATE_MEAN_TIME, LEAST_RATE_ERROR, RATE_ERROR_SHARE = 0.5, 0.15, 0.3
NAMED_FAILURES, FAILURE_DECAY = 2.5, 0.002  # from which a sensor is named; the share that a good frame takes off


def review_imu(belief: Belief, stamp: float, rows: np.ndarray, work: Workspace, report: Report) -> None:
    """After a frame."""
    state, innovation = belief.state, float(work["surprise"])
    if state["missing"] & NO_GYRO:
        if stamp < state["imu_aside_until"][GYRO] and state["used_at"] == stamp:
            _watch_gyro(belief, stamp, report)
        state["imu_agreed_at"] = stamp
        return
    if not innovation:
        # A landmark that is refused after an absence says that the map is wrong, and not the IMU.
        refused = rows["slot"][rows["verdict"] == OUTLIER]
        if not (stamp - belief.store.records["used_at"][refused] < IN_VIEW_TIME).any():
            return
        innovation = MOST_INNOVATION
    growth = math.exp(INFLATION_GAIN * (min(MOST_INNOVATION, innovation) - 1.0))
    state["imu_inflation"] = inflation = max(1.0, state["imu_inflation"] * growth)
    if inflation == 1.0:
        state["imu_agreed_at"] = stamp
        state["imu_strikes"][: 1 + (state["force_share"] > 0.0)] *= 1.0 - FAILURE_DECAY
    elif inflation >= MOST_IMU_INFLATION:
        _set_aside(belief, stamp, ACCELEROMETER if state["force_share"] > 0.0 else GYRO, report)


def _set_aside(belief: Belief, stamp: float, suspect: int, report: Report) -> None:
    state, failures, until = belief.state, belief.state["imu_strikes"], belief.state["imu_aside_until"]
    belief.retract(float(state["imu_agreed_at"]), stamp)
    until[GYRO] = stamp + FIRST_WAIT * BACKOFF ** failures[GYRO]
    until[ACCELEROMETER] = until[GYRO] + FIRST_WAIT * BACKOFF ** failures[ACCELEROMETER]
    failures[suspect] += 1.0
    state["imu_inflation"], state["smooth_rates"] = MOST_IMU_INFLATION**0.5, 0.0
    state["riccati"] += np.diag(np.square(np.repeat(RESET_SIGMAS, 3) * np.tile(belief.settings["free_axes"], 2)))
    _name(belief, suspect, report)


def _watch_gyro(belief: Belief, stamp: float, report: Report) -> None:
    """While the landmarks alone give the turn rate, a gyro that plainly differs need not be tried."""
    state, elapsed = belief.state, min(stamp - belief.state["imu_agreed_at"], RATE_MEAN_TIME)
    rates = np.array([state["gyro"][:3] * belief.settings["free_axes"][:3], -state["bias"][:3]])
    state["smooth_rates"] += elapsed / RATE_MEAN_TIME * (rates - state["smooth_rates"])
    gyro, seen = state["smooth_rates"].tolist()
    if math.dist(gyro, seen) > LEAST_RATE_ERROR + RATE_ERROR_SHARE * math.hypot(*seen):
        state["imu_aside_until"] = np.maximum(state["imu_aside_until"], stamp + np.array([1.0, 2.0]) * FIRST_WAIT)
        state["imu_strikes"][GYRO] = min(state["imu_strikes"][GYRO] + elapsed / FIRST_WAIT, NAMED_FAILURES)
        state["imu_strikes"][ACCELEROMETER] = 0.0
        _name(belief, GYRO, report)


def _name(belief: Belief, sensor: int, report: Report) -> None:
    if belief.state["imu_strikes"][sensor] >= NAMED_FAILURES:
        name = ("gyro", "accelerometer")[sensor]
        report(f"{name} at odds", None, f"the {name} contradicts the landmarks again and again, and is set aside")
