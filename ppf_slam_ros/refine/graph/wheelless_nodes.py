"""What the graph does with nodes and sightings that have no odometry, as they join it."""

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.records import (
    ADDED_VARIANCE,
    FORCE,
    GYRO_TIME,
    VELOCITY_VARIANCE,
    WHEELLESS_TIME,
    Settings,
)
from ppf_slam_ros.observer.wheelless import GRAVITY, GUESS_DENSITY

MOST_RIGID = 6  # tags in a frame; beside more, their orientations add only cost


def is_wheelless(nodes: np.ndarray) -> np.ndarray:
    return nodes["odometer"][:, WHEELLESS_TIME] > 0.5 * nodes["duration"]


def own_steps(ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The observer's travel and turn from each tick to the next [base], without what the refiner made it jump."""
    unjumped = Rotation.from_quat(ticks["jumps"][:, 3:]).inv()
    turns = unjumped * Rotation.from_quat(ticks["attitude"])
    places, back = unjumped.apply(ticks["position"] - ticks["jumps"][:, :3]), turns[:-1].inv()
    return back.apply(np.diff(places, axis=0)), (back * turns[1:]).as_quat()


def mean_gravity(nodes: np.ndarray) -> np.ndarray:
    up = Rotation.from_quat(nodes["attitude"]).apply(nodes["odometer"][:, FORCE : FORCE + 3].copy()).sum(axis=0)
    return -GRAVITY * up / np.linalg.norm(up)


def take_in_wheelless(sightings: np.ndarray, nodes: np.ndarray, settings: Settings) -> None:
    """Forget what an IMU said where that was taken back, and flag the sightings that are on these nodes."""
    odometer, wheelless = nodes["odometer"], is_wheelless(nodes)
    unheard = wheelless & (nodes["slipped"] != 0)
    durations, nodes["slipped"][unheard], odometer[unheard] = nodes["duration"][unheard], 0, 0.0
    odometer[unheard, ADDED_VARIANCE : ADDED_VARIANCE + 6] = np.outer(durations, GUESS_DENSITY * settings["free_axes"])
    odometer[unheard, VELOCITY_VARIANCE] = durations * settings["linear_acceleration"] ** 2
    odometer[unheard, WHEELLESS_TIME] = durations

    steps = np.minimum(np.searchsorted(nodes["time"], sightings["time"]), len(nodes) - 1)
    _, frames, sizes = np.unique(sightings["time"], return_inverse=True, return_counts=True)
    sightings["is_rigid"] = (
        wheelless[steps] & np.isfinite(sightings["orientation"][:, 0]) & (sizes[frames] <= MOST_RIGID)
    )
    sightings["is_untimed"] = untimed = wheelless[steps] & (odometer[steps, GYRO_TIME] == 0.0)
    sightings["exposure"][untimed] = sightings["time"][untimed]
