"""What the report draws, gathered compactly during a run."""

from array import array
from collections.abc import Sequence

import numpy as np

from ppf_slam_ros.maps.mapfile import Id

TIME, POSITION, BIAS = 0, slice(1, 4), slice(4, 10)  # columns of `poses`
ERROR, BOUND, LANDMARK = slice(1, 4), slice(4, 7), slice(7, 10)  # columns of `sightings`, after the time


class History:
    def __init__(self) -> None:
        self._poses = array("d")
        self._sightings: dict[Id, array[float]] = {}

    def add_pose(self, time: float, position: Sequence[float], bias: Sequence[float]) -> None:
        self._poses.fromlist([time, *position, *bias])

    def add_sighting(
        self, time: float, name: Id, error: Sequence[float], bound: Sequence[float], landmark: Sequence[float]
    ) -> None:
        if name not in self._sightings:
            self._sightings[name] = array("d")
        self._sightings[name].extend((time, *error, *bound, *landmark))

    @property
    def poses(self) -> np.ndarray:
        return np.array(self._poses).reshape(-1, 10)

    def most_seen(self, count: int) -> dict[Id, np.ndarray]:
        """The used sightings of the `count` landmarks that have the most, in the order of first sight."""
        chosen = set(sorted(self._sightings, key=lambda name: -len(self._sightings[name]))[:count])
        return {name: np.array(rows).reshape(-1, 10) for name, rows in self._sightings.items() if name in chosen}
