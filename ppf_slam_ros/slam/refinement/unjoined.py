"""Drives that have not met the map. Each is a map in a frame of its own, and is saved beside the map for `merge`."""

import dataclasses

import numpy as np

from ppf_slam_ros.maps.value import Map
from ppf_slam_ros.refine.exchange import Refinement
from ppf_slam_ros.refine.loops.relearning import YOUNG
from ppf_slam_ros.slam.store import Store

FRAME = "unjoined"


class UnjoinedDrives:
    def __init__(self, store: Store) -> None:
        self._store, self._drives, self.updates = store, dict[float, Refinement](), 0

    def update(self, news: dict[float, Refinement | None]) -> None:
        """As the refiner gives them. A drive whose landmarks are all in the map or in a larger drive is let go."""
        if not news:
            return
        drives = {start: drive for start, drive in {**self._drives, **news}.items() if drive}
        self._drives, self.updates, known = {}, self.updates + 1, set(self._store.mapped_slots().tolist())
        for start in sorted(drives, key=lambda start: (len(drives[start].slots), start), reverse=True):
            drive = drives[start]
            if not known.issuperset(drive.slots[drive.sightings > YOUNG].tolist()):
                self._drives[start] = drive
                known.update(drive.slots.tolist())

    def to_maps(self) -> list[Map]:
        """The oldest first."""
        return [self._to_map(self._drives[start]) for start in sorted(self._drives)]

    def _to_map(self, drive: Refinement) -> Map:
        names, constraints = self._store.ids, drive.constraints
        if constraints:
            ids = [None if slot is None else names[int(slot)] for slot in constraints.ids]
            constraints = dataclasses.replace(constraints, ids=ids)
        sigmas = np.sqrt(np.abs(np.diagonal(drive.covariances, axis1=1, axis2=2)))
        return Map(
            FRAME,
            [names[slot] for slot in drive.slots.tolist()],
            drive.positions,
            sigmas,
            np.zeros(len(sigmas), bool),
            np.maximum(drive.sightings, 1),
            orientations=drive.orientations if np.isfinite(drive.orientations).any() else None,
            global_sigmas=np.maximum(drive.sigmas, sigmas),
            constraints=constraints,
        )
