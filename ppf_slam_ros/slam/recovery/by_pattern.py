"""Proposing a pose among landmarks that have no ids, from the pattern of those seen lately.

The map is gone through a slice at a frame, so that no frame's cost depends on its size.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ppf_slam_ros.observer.records import NEW
from ppf_slam_ros.refine.arrays import chosen
from ppf_slam_ros.registration.verification import with_drift
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.recovery.relocalisation import Proposal

FRAMES_BETWEEN_SEARCHES, FRAMES_VALID = 10, 30  # a search's result is kept so long, since late data may undo its use
FEWEST_STEADY, MOST_STEADY = 4, 16  # sightings in the pattern
ANCHORS_PER_SEARCH = 3  # of those are laid on the map's landmarks, and the next search takes others
SLICE, SLICE_WITH_POSE = 1_000, 200  # of the map's landmarks for each frame; fewer while poses are published
BEST_PLACEMENTS = 20  # are carried from one slice to the next


class PatternSearch:
    def __init__(self, belief: Belief) -> None:
        self._belief = belief
        self._field: Any = None
        self._slots = np.empty(0, np.int64)
        self._steps: Iterator[None] | None = None
        self._found: Any = None  # the best placements of the last search
        self._found_in_frame, self._chances = 0, 0

    def propose(self, rows: np.ndarray, spacing: float) -> Proposal | None:
        """PatternSearch with no pose, or when a frozen map fails to explain most of what is steadily in view."""
        belief, state = self._belief, self._belief.state
        is_mapping = state["located"] and not belief.settings["frozen"]
        if is_mapping or belief.candidates is None or state["mapped"] < FEWEST_STEADY:
            return None
        candidates = belief.candidates.rows
        steady = chosen(candidates, candidates["hits"] >= belief.config["association.confirm_after"])
        in_view = np.count_nonzero(steady["frame"] == state["frame"] - 1)
        if len(steady) < FEWEST_STEADY or state["located"] and in_view <= np.count_nonzero(rows["verdict"] <= NEW):
            return None
        steady = chosen(steady, np.argsort(-steady["stamp"], kind="stable")[:MOST_STEADY])
        if self._steps is None and state["frame"] % FRAMES_BETWEEN_SEARCHES == 0:
            self._steps = self._search(steady, spacing)
        if self._steps and next(self._steps, True):
            self._steps, self._found_in_frame = None, int(state["frame"])
        if self._steps is None and self._found and abs(state["frame"] - self._found_in_frame) <= FRAMES_VALID:
            return self._decide(steady, spacing)
        return None

    def _search(self, steady: np.ndarray, spacing: float) -> Iterator[None]:
        from ppf_slam_ros.registration.pattern import Field, Placements, Points, together  # SciPy

        store, frame = self._belief.store, int(self._belief.state["frame"])
        if len(self._slots) != self._belief.state["mapped"]:
            self._slots = store.mapped_slots()
            self._field = Field(Points.of(store.positions(self._slots), store.classes.heard[store.kinds[self._slots]]))
        pattern, self._found, self._chances = Points.of(steady["position"], steady["kind"]), None, 0
        spread = np.arange(ANCHORS_PER_SEARCH) * len(steady) // ANCHORS_PER_SEARCH
        anchors = np.unique((frame // FRAMES_BETWEEN_SEARCHES + spread) % len(steady))
        size = SLICE_WITH_POSE if self._belief.state["located"] else SLICE
        for start in range(0, len(self._slots), size):
            if start:
                yield
            some, scale = np.arange(start, min(start + size, len(self._slots))), self._scale(spacing)
            tried = [self._field.placements(pattern, anchor, some, scale) for anchor in anchors.tolist()]
            self._chances += sum(len(each.turns) for each in tried)
            scored = self._field.score(pattern, together(tried + [self._found] * bool(self._found)), scale)
            best = np.argsort(-scored.odds)[:BEST_PLACEMENTS]
            self._found = Placements(*(values[best] for values in scored.placements))

    def _scale(self, spacing: float) -> float:
        return spacing or self._belief.config["association.radius"]

    def _decide(self, steady: np.ndarray, spacing: float) -> Proposal | None:
        from ppf_slam_ros.registration.pattern import Points, clear_winner

        scored = self._field.score(Points.of(steady["position"], steady["kind"]), self._found, self._scale(spacing))
        if (best := clear_winner(scored, self._chances)) is None:
            return None
        matched = chosen(steady, scored.targets[best] >= 0)
        slots = self._slots[scored.targets[best][scored.targets[best] >= 0]]
        seen_at, variances = matched["position"], np.trace(matched["noise"], axis1=1, axis2=2)
        sigmas = with_drift(variances, seen_at, self._belief.state["position"])
        return Proposal(slots, seen_at, sigmas, FEWEST_STEADY)
