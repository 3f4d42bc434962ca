"""What is known of each landmark that came with no id, by slot."""

import numpy as np

from ppf_slam_ros.observer.records import NEVER, fields, record
from ppf_slam_ros.refine.arrays import joined
from ppf_slam_ros.refine.exchange import Births, Prior

ENTRY = record(
    fields(
        viewpoint=3,  # m [map], from it to a place from which it was seen
        missed=(),  # sightings that were to be expected since the last one
        missed_lately=(),  # those of them that belong to the pass that began at `passed_at`, s
        passed_at=(),
    ),
    fields(
        "i8",
        unlabelled=(),  # flag
        kind=(),  # its class; zero for none
        heir=(),  # its own slot while it is in the map; then the slot that it was found to be, or −1
    ),
)


class Register:
    def __init__(self, prior: Prior) -> None:
        self.entries, self.spacing, self.usual_gap = np.zeros(0, ENTRY), 0.0, 0.0
        self.make_room(prior.slots)
        for name, values in (("kind", prior.kinds), ("viewpoint", prior.viewpoints)):
            self.entries[name][prior.slots] = values
        self.entries["unlabelled"][prior.slots] = prior.viewpoints.any(axis=1) & ~prior.pinned

    def make_room(self, slots: np.ndarray) -> None:
        if (missing := int(slots.max(initial=-1)) + 1 - len(self.entries)) > 0:
            more = np.zeros(missing, ENTRY)
            more["heir"], more["passed_at"] = len(self.entries) + np.arange(missing), NEVER
            self.entries = joined(self.entries, more)

    def add(self, births: Births) -> None:
        if births.spacing:
            self.spacing, self.usual_gap = births.spacing, births.usual_gap
        if births.landmarks:
            slots, kinds = np.array(births.landmarks).T
            self.make_room(slots)
            self.entries["unlabelled"][slots], self.entries["kind"][slots] = 1, kinds

    def heirs_of(self, slots: np.ndarray) -> np.ndarray:
        self.make_room(slots)
        return self.entries["heir"][slots]

    def retire(self, slots: np.ndarray, heirs: np.ndarray) -> None:
        successors = np.r_[np.arange(len(self.entries)), -1]
        successors[slots] = heirs
        self.entries["heir"] = successors[self.entries["heir"]]

    def retired(self) -> np.ndarray:
        """As in Refinement."""
        slots = np.flatnonzero(self.entries["heir"] != np.arange(len(self.entries)))
        return np.column_stack([slots, self.entries["heir"][slots]])
