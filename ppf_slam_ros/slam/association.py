"""Sightings with no ids: gated nearest neighbour, one to one. A new landmark must first be seen several times."""

import numpy as np

from ppf_slam_ros.limits import MAX_LANDMARKS, MAX_UNLABELLED_SIGHTINGS
from ppf_slam_ros.observer import kernels
from ppf_slam_ros.observer.grid import BUCKETS
from ppf_slam_ros.slam.core import Core
from ppf_slam_ros.slam.store import NO_SLOT, reserve

CANDIDATE = np.dtype([("position", "f8", 3), ("noise", "f8", (3, 3)), ("hits", "i8"), ("stamp", "f8"), ("frame", "i8")])

NEIGHBOURS = 3
# Landmarks out of view move as the bias is learned, so every frame refiles a few of them in turn.
REFILED_PER_FRAME = 16
# A sighting this many gates from an unmatched landmark is more likely its tail than a new one.
KEEP_CLEAR = 1.75
# A candidate is forgotten when it has been missed for both this many frames and this long.
FORGET_FRAMES, FORGET_TIME = 4, 0.3
MOTION_SLACK = 0.03**2 * np.eye(3)  # for the pose's error between two sightings of a candidate


class Associator:
    def __init__(self, core: Core, workspaces: np.ndarray) -> None:
        self._core, self._workspaces = core, workspaces
        links = reserve(2 * MAX_LANDMARKS, np.int32).reshape(-1, 2)
        self._grid = (reserve(BUCKETS, np.int32), links, core.config["association.radius"])
        self._filed = 0
        self._file_new_slots()

    def file(self, slots: np.ndarray) -> None:
        kernels.file_landmarks(self._core.states, self._core.store.records, *self._grid, slots)

    def _file_new_slots(self) -> None:
        count = len(self._core.store.ids)
        if count:
            in_turn = (self._core.state["frame"] * REFILED_PER_FRAME + np.arange(REFILED_PER_FRAME)) % count
            self.file(np.concatenate([np.arange(self._filed, count), in_turn]))
        self._filed = count

    def associate(
        self, stamp: float, points: np.ndarray, covariances: np.ndarray, mount: np.ndarray
    ) -> tuple[np.ndarray, list[int]]:
        """Each point's slot, and the slots taken for new landmarks. The state must be at `stamp`."""
        core, n = self._core, len(points)
        self._file_new_slots()
        seen_at, noises = np.full((n, 3), np.nan), np.empty((n, 3, 3))
        near, distances = np.full((n, NEIGHBOURS), NO_SLOT), np.full((n, NEIGHBOURS), np.inf)
        kernels.find_neighbours(
            *(core.states, core.all_settings, core.store.records, self._workspaces, *self._grid),
            *(points, covariances, mount, seen_at, noises, near, distances),
        )
        gate = core.config["association.sigmas"] ** 2
        slots = _one_to_one(near, distances, gate)
        left = np.flatnonzero((slots == NO_SLOT) & ~np.isnan(seen_at[:, 0]))
        if len(left):
            crowded = (distances[left] <= KEEP_CLEAR**2 * gate) & ~(near[left, :, None] == slots).any(axis=2)
            left = left[~crowded.any(axis=1)]
        if not len(left):
            return slots, []
        confirmed = left[self._follow_candidates(stamp, seen_at[left], noises[left], gate)]
        taken = [core.store.take_unnamed() for _ in confirmed]
        slots[confirmed] = taken
        return slots, [slot for slot in taken if slot != NO_SLOT]

    def _follow_candidates(self, stamp: float, seen_at: np.ndarray, noises: np.ndarray, gate: float) -> np.ndarray:
        """Match unexplained sightings to the candidates, or start new ones. True where one becomes a landmark."""
        core = self._core
        old = self._live_candidates(stamp)
        new = np.empty(len(seen_at), CANDIDATE)
        new["position"], new["noise"], new["hits"] = seen_at, noises, 1
        new["stamp"], new["frame"] = stamp, core.state["frame"]
        matches = _match_candidates(new, old, gate)
        found = matches != NO_SLOT
        new["hits"][found] += old["hits"][matches[found]]
        mapping = core.state["located"] and not core.settings["frozen"]
        confirmed = (new["hits"] >= core.config["association.confirm_after"]) & bool(mapping)
        core.candidates = np.concatenate([np.delete(old, matches[found]), new[~confirmed]])[-MAX_UNLABELLED_SIGHTINGS:]
        return confirmed

    def _live_candidates(self, stamp: float) -> np.ndarray:
        candidates = self._core.candidates
        if candidates is None:
            return np.empty(0, CANDIDATE)
        missed = self._core.state["frame"] - candidates["frame"]
        return candidates[(missed <= FORGET_FRAMES) | (stamp - candidates["stamp"] <= FORGET_TIME)]


def _match_candidates(new: np.ndarray, old: np.ndarray, gate: float) -> np.ndarray:
    if not len(old):
        return np.full(len(new), NO_SLOT)
    here, there = new["position"] - new["position"][0], old["position"] - new["position"][0]
    remoteness = np.sum(there**2, axis=1) - 2.0 * here @ there.T  # squared distance, less a constant in each row
    near = np.argpartition(remoteness, min(NEIGHBOURS, len(old)) - 1, axis=1)[:, :NEIGHBOURS]
    gaps = here[:, None] - there[near]
    spread = new["noise"][:, None] + old["noise"][near] + MOTION_SLACK
    return _one_to_one(near, np.sum(gaps * np.linalg.solve(spread, gaps[..., None])[..., 0], axis=2), gate)


def _one_to_one(options: np.ndarray, distances: np.ndarray, gate: float) -> np.ndarray:
    """Give each row one of its `options` (n, k), the closest pairs first, and no option twice."""
    chosen, taken = [NO_SLOT] * len(options), set()
    rows, columns = np.nonzero(distances <= gate)
    for _, row, option in sorted(
        zip(distances[rows, columns].tolist(), rows.tolist(), options[rows, columns].tolist(), strict=True)
    ):
        if chosen[row] == NO_SLOT and option not in taken:
            chosen[row] = option
            taken.add(option)
    return np.array(chosen, np.int64)
