"""What earlier drives have left of their graphs: a loaded map's constraints, whose points are unknowns here too."""

import numpy as np

from ppf_slam_ros.maps.constraints import Constraints
from ppf_slam_ros.observer.records import NEVER

LOOSE_WEIGHT = 1e-8  # 1/m²; as a site's prior, it marks the site as loaded and leaves its place to the constraints


class Inherited:
    def __init__(self, constraints: Constraints) -> None:
        """The ids of `constraints` are slots."""
        self.constraints, self.positions = constraints, constraints.positions.copy()
        self._slots = np.array([-1 if slot is None else slot for slot in constraints.ids], int)
        self.slots = self._slots[self._slots >= 0]

    def pairs(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites that came with the map and have a point, and those points."""
        loaded = np.flatnonzero(sites["born"] == NEVER)
        _, own, points = np.intersect1d(sites["slot"][loaded], self._slots, return_indices=True)
        return loaded[own], points
