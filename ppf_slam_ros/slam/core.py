"""Everything that an event changes, in a form that can be saved and put back quickly."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.maps.mapfile import Id, Map
from ppf_slam_ros.observer.records import SETTINGS, STATE, Record
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.settings import fill_initial_state, fill_settings
from ppf_slam_ros.slam.store import Store

Snapshot = tuple[bytes, Any, Any, tuple[np.ndarray, ...]]
Report = Callable[[str, Id | None, str], None]  # (kind, the landmark concerned, one line for the log)


def new_record(dtype: np.dtype) -> tuple[bytearray, np.ndarray]:
    """An array of one record, and its bytes. Copying the bytes is many times faster than copying the record."""
    memory = bytearray(dtype.itemsize)
    return memory, np.frombuffer(memory, dtype)


class Core:
    def __init__(self, config: Config, loaded: Map | None) -> None:
        self.config = config
        self.memory, self.states = new_record(STATE)
        self.all_settings = np.zeros(1, SETTINGS)
        # Kernels take the arrays; Python reads and writes their one record.
        self.state: Record = self.states[0]
        self.settings: Record = self.all_settings[0]
        fill_settings(self.settings, config)
        fill_initial_state(self.state, self.settings)
        self.store = Store(self.states, loaded, frozen=config["map.localize"])
        self.state["mapped"] = len(self.store.ids)
        # These three are replaced, never edited, so that a snapshot needs only a reference to each.
        self.disputes: Any = {}
        self.candidates: Any = None
        self.recent_rows: tuple[np.ndarray, ...] = ()

    def snapshot(self) -> Snapshot:
        """All but the landmarks: a frame keeps its own backup of the few that it touches."""
        return bytes(self.memory), self.disputes, self.candidates, self.recent_rows

    def restore(self, snapshot: Snapshot) -> None:
        self.memory[:], self.disputes, self.candidates, self.recent_rows = snapshot

    @property
    def pose(self) -> Pose:
        return Pose(tuple(self.state["position"].tolist()), tuple(self.state["attitude"].tolist()))

    def place(self, pose: Pose, covariance: np.ndarray, sensitivity: np.ndarray | float = 0.0) -> None:
        """Put the robot at `pose`, with a (6, 6) covariance of (θ, δ), and reopen every funnel."""
        state = self.state
        state["position"], state["attitude"] = pose
        if not self.settings["paper"]:
            free = self.settings["free_axes"]
            state["riccati"][:6] = state["riccati"][:, :6] = 0.0
            state["riccati"][:6, :6] = covariance * np.outer(free, free)
            state["sensitivity"][:6] = free[:, None] * sensitivity
        state["located"], state["recovered_in_frame"] = 1, state["frame"]
        if state["frame"] and not self.settings["frozen"]:
            state["closed_at"] = state["stamp"]  # what is left of the jump says nothing about the bias: see closure.py
        self.disputes, self.candidates = {}, None

    def lose_pose(self) -> None:
        self.state["located"] = 0
        self.disputes, self.candidates = {}, None
