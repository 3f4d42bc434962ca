"""Data that the observer has found to be wrong: slipping wheels, and moving landmarks."""

import numpy as np

from ppf_slam_ros.refine.exchange import Retraction

MOST_RETRACTIONS = 200


class Retractions:
    def __init__(self) -> None:
        self.standing: list[Retraction] = []

    def add(self, retractions: list[Retraction]) -> list[Retraction]:
        """Returns those that are new."""
        new = sorted(set(retractions) - set(self.standing))
        self.standing = [*self.standing, *new][-MOST_RETRACTIONS:]
        return new

    def withdraw(self, stretches: list[Retraction]) -> None:
        for start, end, slot in stretches:
            self.standing = [
                each for each in self.standing if each.slot != slot or each.end < start or each.start > end
            ]

    def since(self, time: float) -> list[Retraction]:
        return [each for each in self.standing if each.end >= time]


def covered(records: np.ndarray, retractions: list[Retraction]) -> np.ndarray:
    """Which of these nodes, or sightings, are taken back."""
    slots, found = records["slot"] if "slot" in (records.dtype.names or ()) else -1, np.zeros(len(records), bool)
    for start, end, slot in retractions:
        found |= (records["time"] >= start) & (records["time"] <= end) & (slots == slot)
    return found
