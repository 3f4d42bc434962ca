"""Stamp order. A late event is put in its place, and those after it are applied again."""

import math
from collections import deque
from typing import Any

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.limits import LONGEST_BRIDGE, MAX_STAMP
from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.slam.belief import Belief, Snapshot
from ppf_slam_ros.slam.refinement.recorder import Recorder

MAX_EVENTS = 20_000  # a stream of equal stamps must not fill the memory
SWEEP_PERIOD = 0.5  # s between two clear-outs of old events
LATE_DATA_WAIT = 1.0  # s for which the refiner's data waits for late messages

# Stamp, event, its arguments, the belief before it, its outcome. An event has `apply(stamp, *arguments)`; one that
# changes more than the belief's snapshot returns an outcome, and has `undo(outcome)`.
Entry = tuple[float, Any, tuple[Any, ...], Snapshot, Any]


class Timeline:
    def __init__(self, belief: Belief, history: float, recorder: Recorder | None) -> None:
        self._belief, self._history, self.recorder = belief, history, recorder
        self._entries: deque[Entry] = deque()
        self.clear()

    def clear(self) -> None:
        self._entries.clear()
        self.newest = self.oldest = NEVER  # the stamps between which data is taken
        self.first = NEVER
        self.forgotten = self._next_sweep = NEVER  # no event can be put before the first of these
        self.keep_from = -NEVER  # later events stay, whatever the history, for an answer of the refiner's

    def check(self, stamp: float) -> None:
        if not abs(stamp) <= MAX_STAMP:
            raise BadMessage("invalid stamp", f"the stamp {stamp} is not a time in seconds")
        if stamp < self.oldest:
            late = self.newest - stamp
            raise BadMessage("too late", f"it is {late:.3f} s old, and observer.history is {self._history:g} s")

    def insert(self, stamp: float, event: Any, arguments: tuple[Any, ...], leads: bool = False) -> Any:
        """Apply an event at its stamp, which has passed `check`, and return its outcome.

        It follows the others of that stamp, unless it `leads`.
        """
        belief, entries = self._belief, self._entries
        place = math.nextafter(stamp, -math.inf) if leads and entries else stamp
        later = self._rewind(place) if place < self.newest else ()
        before = belief.snapshot()
        outcome = event.apply(stamp, *arguments)
        entries.append((stamp, event, arguments, before, outcome))
        if self.recorder and stamp <= self.recorder.until:
            self.recorder.record_late(entries[-1])
        if later:
            for entry in later:
                before = belief.snapshot()
                entries.append((*entry[:3], before, entry[1].apply(entry[0], *entry[2])))
        else:
            self.newest = stamp
            if stamp - self._history > self.oldest:
                self.oldest = stamp - self._history
        if stamp >= self._next_sweep or len(entries) > MAX_EVENTS:
            self._sweep()
        return outcome

    def insert_all(self, events: list[tuple[float, Any, tuple[Any, ...]]]) -> None:
        """Several in the order of their stamps, with one replay for them all."""
        later = self._rewind(events[0][0]) if events[0][0] < self.newest else []
        for stamp, event, arguments in sorted([*(entry[:3] for entry in later), *events], key=lambda entry: entry[0]):
            before = self._belief.snapshot()
            self._entries.append((stamp, event, arguments, before, event.apply(stamp, *arguments)))
        self.newest = max(self.newest, events[-1][0])

    def silent_since(self) -> float:
        """The stamp of the last twist, while its poses may yet fill in what has happened since; else infinite."""
        stamp = float(self._belief.state["twist_stamp"])
        return stamp if self.newest - stamp <= LONGEST_BRIDGE and stamp >= self.forgotten else math.inf

    def _sweep(self) -> None:
        entries, before = self._entries, min(self.oldest, self.keep_from, self.silent_since())
        self.first = entries[0][0] if self.first == NEVER else self.first
        if len(entries) > MAX_EVENTS:
            self.record(wait=False)
            for _ in range(MAX_EVENTS // 10):
                self.forgotten = entries.popleft()[0]
            self.oldest = max(self.oldest, self.forgotten)
        self.record()
        while entries[0][0] < before:
            self.forgotten = entries.popleft()[0]
        self._next_sweep = self.newest + SWEEP_PERIOD

    def record(self, wait: bool = True) -> None:
        """Pass the recorder the events that it has not had; unless `wait`, the latest ones too."""
        if self.recorder is None:
            return
        done, until = self.recorder.until, self.newest - wait * min(self._history, LATE_DATA_WAIT)
        until = min(until, self.silent_since()) if wait else until
        due: list[Entry] = []
        after: bytes | bytearray = self._belief.memory
        for entry in reversed(self._entries):
            if entry[0] > until:
                after = entry[3][0]
            elif entry[0] > done:
                due.append(entry)
            else:
                break
        if due:
            self.recorder.record(due[::-1], after)

    def _rewind(self, stamp: float) -> list[Entry]:
        later = []
        while self._entries and self._entries[-1][0] > stamp:
            entry = self._entries.pop()
            if entry[4] is not None:
                entry[1].undo(entry[4])
            later.append(entry)
        self._belief.restore(later[-1][3])
        return later[::-1]

    def state_before(self, stamp: float) -> bytes | bytearray:
        """The bytes of the state after the last event at or before `stamp`."""
        memory: bytes | bytearray = self._belief.memory
        for entry in reversed(self._entries):
            if entry[0] <= stamp:
                break
            memory = entry[3][0]
        return memory
