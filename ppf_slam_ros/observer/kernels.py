"""The entry points that Python calls, one call a message. Importing this module compiles them or loads them.

A single record is passed as an array of one, which Numba unpacks twenty times faster.
"""

from typing import Any

import numpy as np

from ppf_slam_ros.observer.algebra import ONES, ZERO, diagonal, norm, put, put_symmetric, vec
from ppf_slam_ros.observer.correct import correct
from ppf_slam_ros.observer.covariance import pose_covariance
from ppf_slam_ros.observer.jit import FLOAT, INT, array, kernel
from ppf_slam_ros.observer.motion import hold, raw_readings, unless_slipping
from ppf_slam_ros.observer.propagate import propagate
from ppf_slam_ros.observer.records import (
    LANDMARK,
    LOST,
    MEASUREMENT,
    MOVING,
    NEW,
    NO_GYRO,
    NO_ODOMETRY,
    ODOMETRY,
    OUTLIER,
    REOPENED,
    SENSOR,
    SETTINGS,
    SIGHTING,
    STATE,
    TERM,
    UNTIMELY_IMU,
    WORKSPACE,
)
from ppf_slam_ros.observer.sighting import current_position, noise_of
from ppf_slam_ros.observer.terms import HEIGHT
from ppf_slam_ros.observer.wheelless import choose_sources, note_force, wheelless_readings

# What read_estimate writes: position, attitude, angular and linear rate, bias, and the pose's 6×6 covariance.
POSITION, ATTITUDE, RATES, BIAS, COVARIANCE = slice(0, 3), slice(3, 7), slice(7, 13), slice(13, 19), slice(19, 55)
FORCE_BIAS = slice(55, 58)

_STATE, _SETTINGS, _LANDMARKS, _TERMS = array(STATE), array(SETTINGS), array(LANDMARK), array(TERM)
_VECTOR, _SLOTS = array(float), array(np.int64)
_FRAME = (array(float, 2), array(float, 3), _VECTOR, array(float, 2))  # points, covariances, mount, orientations


@kernel(_STATE, _SETTINGS, FLOAT, _VECTOR, INT)
def apply_motion(states: Any, all_settings: Any, stamp: float, sample: Any, source: int) -> None:
    """Advance to `stamp`, and hold `sample` from there on unless it is empty."""
    state, settings = states[0], all_settings[0]
    propagate(state, settings, stamp)
    if len(sample):
        period = stamp - state.gyro_stamp
        hold(state, settings, sample, source != ODOMETRY)
        if source != ODOMETRY:
            state.imu_is_untimely = source == UNTIMELY_IMU
            note_force(state, period)
        choose_sources(state, settings, False)


@kernel(_STATE, _SETTINGS, _LANDMARKS, _TERMS, array(WORKSPACE), FLOAT, _SLOTS, *_FRAME, array(SIGHTING), _LANDMARKS)
def apply_frame(
    states: Any,
    all_settings: Any,
    landmarks: Any,
    terms: Any,
    workspaces: Any,
    stamp: float,
    slots: Any,
    points: Any,
    covariances: Any,
    mount: Any,
    orientations: Any,
    rows: Any,
    backup: Any,
) -> int:
    """Advance to `stamp` and correct. `backup` gets the landmarks as they were. Returns the number of unused rows."""
    state, settings = states[0], all_settings[0]
    propagate(state, settings, stamp)
    for i in range(len(slots)):
        rows[i].slot = slots[i]
        if slots[i] >= 0:
            backup[i] = landmarks[slots[i]]
    return correct(state, settings, landmarks, points, covariances, mount, orientations, rows, terms, workspaces[0])


@kernel(_LANDMARKS, array(SIGHTING), _LANDMARKS)
def restore_landmarks(landmarks: Any, rows: Any, backup: Any) -> None:
    for i in range(len(rows)):
        if rows[i].slot >= 0:
            landmarks[rows[i].slot] = backup[i]


@kernel(_STATE, _SETTINGS, array(WORKSPACE), _VECTOR)
def read_estimate(states: Any, all_settings: Any, workspaces: Any, out: Any) -> int:
    """False if there is no pose. The paper's gains give no covariance."""
    state, settings = states[0], all_settings[0]
    angular, linear = raw_readings(state, settings)
    angular, linear = unless_slipping(state, settings, angular, linear)
    if state.missing:
        angular, linear = wheelless_readings(state, settings, 0.0)
    for k in range(3):
        out[k], out[7 + k], out[10 + k] = state.position[k], angular.corrected[k], linear.corrected[k]
    out[2] += state.constants[HEIGHT]
    for k in range(4):
        out[3 + k] = state.attitude[k]
    work = workspaces[0]
    pose_covariance(state, settings, work)
    for i in range(6):
        out[13 + i] = state.constants[i] if state.missing & (NO_ODOMETRY if i >= 3 else NO_GYRO) else state.bias[i]
        for j in range(6):
            out[19 + 6 * ((i + 3) % 6) + (j + 3) % 6] = 0.0 if settings.paper else work.information[i, j]
    for k in range(3):
        out[55 + k] = np.nan
        if vec(state.gravity) != ZERO:
            out[55 + k], out[16 + k] = state.constants[3 + k], 0.0
    return state.located


@kernel(_STATE, _LANDMARKS, _SLOTS, array(float, 2))
def read_positions(states: Any, landmarks: Any, slots: Any, out: Any) -> None:
    for i in range(len(slots)):
        out[i, 0], out[i, 1], out[i, 2] = current_position(states[0], landmarks[slots[i]])


@kernel(_SETTINGS, FLOAT, *_FRAME, array(SIGHTING), _VECTOR, FLOAT, array(MEASUREMENT))
def note_measurements(
    all_settings: Any,
    time: float,
    points: Any,
    covariances: Any,
    mount: Any,
    orientations: Any,
    rows: Any,
    noted_at: Any,
    spacing: float,
    out: Any,
) -> int:
    """Write a frame to `out` for the refiner, each landmark at most once in `spacing` seconds. Returns how many."""
    settings, count = all_settings[0], 0
    for i in range(len(rows)):
        row = rows[i]
        is_usable = row.verdict <= OUTLIER or row.verdict == MOVING
        is_usable |= row.verdict == LOST and not (settings.frozen or settings.unlabelled)  # see refine/own_frame.py
        if not is_usable or row.verdict != NEW and abs(time - noted_at[row.slot]) < spacing:
            continue
        noted_at[row.slot], entry, point = time, out[count], (points[i, 0], points[i, 1], points[i, 2])
        entry.time, entry.slot, entry.sensor = time, row.slot, int(mount[SENSOR])
        entry.surprise = (
            row.verdict == OUTLIER or row.verdict == REOPENED and norm(vec(row.error_before)) > 4.0 * row.sigma
        )
        entry.moving = row.verdict == MOVING
        for k in range(SENSOR):
            entry.mount[k] = mount[k]
        for k in range(4):
            entry.orientation[k] = orientations[i, k] if i < len(orientations) else np.nan
        put(entry.point, point)
        put_symmetric(entry.noise, noise_of(settings, diagonal(ONES), point, covariances, i))
        count += 1
    return count
