"""Stamp order. A late event is put in its place, and those after it are applied again."""

from collections import deque
from typing import Any

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.limits import MAX_STAMP
from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.slam.core import Core, Snapshot

MAX_EVENTS = 20_000  # a stream of equal stamps must not fill the memory

# Stamp, event, its arguments, the core before it, its outcome. An event has `apply(stamp, *arguments)`; one that
# changes more than the core's snapshot returns an outcome, and has `undo(outcome)`.
Entry = tuple[float, Any, tuple[Any, ...], Snapshot, Any]


class Timeline:
    def __init__(self, core: Core, history: float) -> None:
        self._core = core
        self._history = history
        self._entries: deque[Entry] = deque()
        self.newest = self.oldest = NEVER

    def check(self, stamp: float) -> None:
        if not abs(stamp) <= MAX_STAMP:
            raise BadMessage("invalid stamp", f"the stamp {stamp} is not a time in seconds")
        if stamp < self.oldest:
            late = self.newest - stamp
            raise BadMessage("too late", f"it is {late:.3f} s old, and observer.history is {self._history:g} s")

    def insert(self, stamp: float, event: Any, arguments: tuple[Any, ...]) -> Any:
        """Apply an event at its stamp, which has passed `check`, and return its outcome."""
        core, entries = self._core, self._entries
        later = self._rewind(stamp) if stamp < self.newest else ()
        before = core.snapshot()
        outcome = event.apply(stamp, *arguments)
        entries.append((stamp, event, arguments, before, outcome))
        if later:
            for entry in later:
                before = core.snapshot()
                entries.append((*entry[:3], before, entry[1].apply(entry[0], *entry[2])))
        else:
            self.newest = stamp
            if stamp - self._history > self.oldest:
                self.oldest = stamp - self._history
        while entries[0][0] < self.oldest or len(entries) > MAX_EVENTS:
            forgotten = entries.popleft()[0]
            if forgotten > self.oldest:
                self.oldest = forgotten
        return outcome

    def _rewind(self, stamp: float) -> list[Entry]:
        later = []
        while self._entries and self._entries[-1][0] > stamp:
            entry = self._entries.pop()
            if entry[4] is not None:
                entry[1].undo(entry[4])
            later.append(entry)
        self._core.restore(later[-1][3])
        return later[::-1]

    def state_before(self, stamp: float) -> bytes | bytearray:
        """The bytes of the state after the last event at or before `stamp`."""
        memory: bytes | bytearray = self._core.memory
        for entry in reversed(self._entries):
            if entry[0] <= stamp:
                break
            memory = entry[3][0]
        return memory

    def clear(self) -> None:
        self._entries.clear()
        self.newest = self.oldest = NEVER
