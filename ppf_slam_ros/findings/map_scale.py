"""A survey that is not in metres."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ppf_slam_ros.findings.finding import CAUSES, Check, Claim, Frame, keep_latest

UNITS = {"feet": 1 / 0.3048, "inches": 1 / 0.0254, "centimetres": 100.0, "millimetres": 1000.0}  # in a metre
TOLERANCE = 0.15  # of a ratio: room for a tag size or a wheel that is off, and far less than between two units
FEWEST_PAIRS, MOST_PAIRS, MOST_RECENT = 3, 50, 4
SAME_STRETCH = 10.0  # s of dead reckoning between two sightings whose distance is taken
SHORTEST = 0.3  # m; a shorter distance is mostly noise


class MapScale(Check):
    """The distances between a loaded map's landmarks are one multiple of those seen."""

    def start(self) -> None:
        slots, positions = self.estimator.landmark_positions()
        self._rows = {str(self.estimator.names[slot]): row for row, slot in enumerate(slots.tolist())}
        self._positions = positions
        self._recent: dict[int, tuple[float, list[float]]] = {}
        self._ratios: dict[tuple[int, int], float] = {}

    def see(self, frame: Frame) -> None:
        if not (self._rows and frame.labelled):
            return
        for name, place in zip(frame.ids, frame.positions, strict=True):
            if (row := self._rows.get(str(name))) is not None:
                keep_latest(self._recent, row, (frame.stamp, place), MOST_RECENT)
        seen = sorted((row, at) for row, (stamp, at) in self._recent.items() if abs(frame.stamp - stamp) < SAME_STRETCH)
        for (one, here), (other, there) in combinations(seen, 2):
            if (distance := math.dist(here, there)) >= SHORTEST:
                ratio = math.dist(self._positions[one], self._positions[other]) / distance
                keep_latest(self._ratios, (one, other), ratio, MOST_PAIRS)

    def claims(self) -> Iterator[Claim]:
        ratios = np.array(list(self._ratios.values()))
        for unit, factor in UNITS.items():
            near = ratios[np.abs(ratios / factor - 1.0) <= TOLERANCE]
            if len(near) >= FEWEST_PAIRS and 2 * len(near) > len(ratios):
                # A tag size left at a detector's default can be off by as much as a foot is from a metre.
                other = ", or else correct the tags' size, which is that many times too small" * (unit == "feet")
                text = f"the map's distances are {near.mean():.3g} times those seen, as if it were in {unit}"
                yield Claim("map_scale", f"{text}: convert it to metres{other}", frozenset(CAUSES))
