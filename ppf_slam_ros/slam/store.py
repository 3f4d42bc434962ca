"""The landmarks: their records, which the kernels work on, and the ids that name their slots."""

import dataclasses
import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.limits import MAX_LANDMARKS
from ppf_slam_ros.maps.constraints import Constraints
from ppf_slam_ros.maps.value import PINNED_SIGMA, Id, Map
from ppf_slam_ros.observer import kernels
from ppf_slam_ros.observer.records import LANDMARK, NEVER
from ppf_slam_ros.refine.exchange import Prior
from ppf_slam_ros.slam.association.classes import Classes

NO_SLOT = -1
MOST_TRACKS = 10_000  # of candidates that became landmarks; far more than a replay reaches back to


def reserve(count: int, dtype: Any) -> np.ndarray:
    """Zeroed address space. It takes memory only where it is written, and never has to be moved to grow."""
    return np.frombuffer(mmap.mmap(-1, count * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE), dtype)


class Store:
    """A slot stays with its id for good. It holds a landmark once its record has a sighting."""

    def __init__(self, states: np.ndarray, loaded: Map | None, frozen: bool) -> None:
        self._states = states
        self.records = reserve(MAX_LANDMARKS, LANDMARK)
        self.orientations = self.records["attitude"]
        # For landmarks that came with no id: the class, and the way to a place from which it was seen, else zero.
        self.classes, self.kinds = Classes(), reserve(MAX_LANDMARKS, np.int64)
        self.viewpoints = reserve(3 * MAX_LANDMARKS, float).reshape(-1, 3)
        self.slot_of_track: dict[int, int] = {}
        self.ids: list[Id] = []
        self._slots: dict[Id, int] = {}
        self._last_frame: tuple[list[Any] | None, np.ndarray] = None, np.empty(0, np.int64)
        self._next_number = 0
        self._frozen = self.full = False
        self._notes = loaded.notes if loaded else {}
        self.constraints: Constraints | None = None  # with slots for ids
        if loaded:
            self._load(loaded)
        self._frozen = frozen

    def _load(self, loaded: Map) -> None:
        self.slots_of(loaded.ids)
        if loaded.constraints:
            slots = [None if name is None else self._slots[name] for name in loaded.constraints.ids]
            self.constraints = dataclasses.replace(loaded.constraints, ids=list(slots))
        records = self.records[: len(loaded.ids)]
        records["position"], records["pinned"], records["sightings"] = loaded.positions, loaded.pinned, loaded.sightings
        records["covariance"] = np.maximum(loaded.sigmas, PINNED_SIGMA)[:, :, None] ** 2 * np.eye(3)
        records["sigma"] = (
            loaded.sigmas if loaded.global_sigmas is None else np.fmax(loaded.sigmas, loaded.global_sigmas)
        )
        records["global_covariance"] = records["sigma"][:, :, None] ** 2 * np.eye(3)
        records["used_at"] = records["born_at"] = NEVER
        if loaded.orientations is not None:
            self.orientations[: len(loaded.ids)] = np.nan_to_num(loaded.orientations)
        if loaded.viewpoints is not None:
            self.viewpoints[: len(loaded.ids)] = np.nan_to_num(loaded.viewpoints - loaded.positions)
        if loaded.classes is not None:
            self.kinds[: len(loaded.ids)] = [self.classes.code_of(name) for name in loaded.classes]

    def slots_of(self, ids: Sequence[Id]) -> list[int]:
        try:
            return list(map(self._slots.__getitem__, ids))
        except (KeyError, TypeError):
            return [self._slot_of(name) for name in ids]

    def slots_in_frame(self, ids: list[Any]) -> np.ndarray:
        """Not to be changed: one frame mostly has the ids of the one before, and then gets the same array."""
        try:
            if ids == self._last_frame[0]:
                return self._last_frame[1]
        except ValueError:  # an array among them, which is refused below
            pass
        self._last_frame = ids, np.array(self.slots_of(ids), np.int64)
        return self._last_frame[1]

    def _slot_of(self, given: Any) -> int:
        name = _as_id(given)
        slot = self._slots.get(name)
        if slot is None:
            slot = self._slots.get(_other_spelling(name))
            if slot is None:
                if self._frozen or self.full:
                    return NO_SLOT
                slot = len(self.ids)
                self.ids.append(name)
                self.full = len(self.ids) >= MAX_LANDMARKS
            self._slots[name] = slot
        return slot

    def take_unnamed(self, track: int, kind: int, viewpoint: np.ndarray) -> int:
        """A slot for a landmark that came with no id, named by the lowest free number. A replay gets the same one."""
        if track in self.slot_of_track:
            return self.slot_of_track[track]
        if len(self.slot_of_track) >= MOST_TRACKS:
            del self.slot_of_track[next(iter(self.slot_of_track))]
        while self._next_number in self._slots or str(self._next_number) in self._slots:
            self._next_number += 1
        if (slot := self._slot_of(self._next_number)) != NO_SLOT:
            self.slot_of_track[track], self.kinds[slot], self.viewpoints[slot] = slot, kind, viewpoint
        return slot

    def mapped_slots(self) -> np.ndarray:
        return np.flatnonzero(self.records["sightings"][: len(self.ids)])

    def positions(self, slots: np.ndarray) -> np.ndarray:
        positions = np.empty((len(slots), 3))
        kernels.read_positions(self._states, self.records, np.ascontiguousarray(slots, np.int64), positions)
        return positions

    def position(self, slot: int) -> np.ndarray:
        return self.positions(np.array([slot]))[0]

    def _sigmas(self, chosen: Any) -> np.ndarray:
        return np.sqrt(np.abs(np.diagonal(self.records["covariance"][: len(self.ids)], axis1=1, axis2=2)[chosen]))

    def _present_constraints(self) -> Constraints | None:
        """Around the landmarks as they stand, since those have moved on from the last fit."""
        if self.constraints is None:
            return None
        slots = np.array([-1 if slot is None else slot for slot in self.constraints.ids], int)
        named, positions = (slots >= 0) & (self.records["sightings"][slots] > 0), self.constraints.positions.copy()
        positions[named] = self.positions(slots[named])
        ids = [slot if is_named else None for slot, is_named in zip(slots.tolist(), named.tolist(), strict=True)]
        return dataclasses.replace(self.constraints, ids=ids, positions=positions)

    def as_prior(self) -> Prior:
        slots = self.mapped_slots()
        sigmas = np.maximum(self._sigmas(slots), self.records["sigma"][slots])
        pinned, sightings = self.records["pinned"][slots] != 0, self.records["sightings"][slots]
        constraints = None if self._frozen else self._present_constraints()
        return Prior(
            slots,
            self.positions(slots),
            sigmas,
            pinned,
            self.kinds[slots],
            self.viewpoints[slots],
            sightings,
            constraints,
        )

    def to_map(self, frame: str) -> Map:
        """A copy that another thread may write out."""
        slots = self.mapped_slots()
        records = self.records[: len(self.ids)]
        everything = len(slots) == len(self.ids)
        chosen: Any = slice(None) if everything else slots
        sigmas, in_whole = self._sigmas(chosen), records["sigma"][chosen]
        orientations = self.orientations[: len(self.ids)][chosen]
        faces = orientations.any(axis=1, keepdims=True)
        positions, viewpoints, kinds = self.positions(slots), self.viewpoints[slots], self.kinds[slots]
        is_unlabelled = viewpoints.any(axis=1, keepdims=True)
        if constraints := self._present_constraints():
            names = [None if slot is None else self.ids[int(slot)] for slot in constraints.ids]
            constraints = dataclasses.replace(constraints, ids=names)
        return Map(
            frame,
            self.ids.copy() if everything else [self.ids[slot] for slot in slots.tolist()],
            positions,
            sigmas,
            records["pinned"][chosen].astype(bool),
            records["sightings"][chosen].copy(),
            self._notes,
            np.where(faces, orientations, np.nan) if faces.any() else None,
            np.where((in_whole > sigmas + 1e-6).any(axis=1, keepdims=True), np.maximum(in_whole, sigmas), np.nan),
            np.where(is_unlabelled, positions + viewpoints, np.nan) if is_unlabelled.any() else None,
            [self.classes.names[kind] for kind in kinds.tolist()] if kinds.any() else None,
            constraints,
        )


def _as_id(given: Any) -> Id:
    if isinstance(given, str) and given:
        return str(given)
    if isinstance(given, int | np.integer) or isinstance(given, float | np.floating) and float(given).is_integer():
        return int(given)
    raise BadMessage("invalid id", f"a landmark's id must be a whole number or text, not {given!r:.40}")


def _other_spelling(name: Id) -> Id:
    """7 and "7" are one landmark; "007" is another."""
    if isinstance(name, int):
        return str(name)
    return int(name) if len(name) < 22 and name.removeprefix("-").isdecimal() and str(int(name)) == name else name
