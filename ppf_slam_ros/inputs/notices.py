"""Everything that is dropped or repaired is counted here, and logged once, then throttled."""

import time
from collections import Counter
from collections.abc import Callable

Log = Callable[[str, str], None]  # (info or warning, one line)

ROUTINE = ("localised", "loop closed", "recovered")  # events of any healthy run; a fault behind one is a finding
QUIET_TIME = 30.0  # s between two lines with the same cause and source


class Notices:
    def __init__(self, log: Log) -> None:
        self.log = log
        self.dropped: Counter[str] = Counter()  # messages, by cause
        self.refused: Counter[str] = Counter()  # single sightings, by verdict
        self.events: Counter[str] = Counter()  # repairs and recoveries
        self.last_drop = ""
        self.event_listeners: list[Callable[[str, str], None]] = []  # each gets (kind, text), unthrottled
        self._logged_at: dict[tuple[str, str], float] = {}

    def drop(self, cause: str, source: str, detail: str) -> None:
        self.dropped[cause] += 1
        self.last_drop = f"{source}: {detail}"
        self.warn(cause, source, f"{source}: dropped ({cause}, {self.dropped[cause]} so far): {detail}")

    def repair(self, cause: str, source: str, detail: str) -> None:
        self.events[cause] += 1
        self.warn(cause, source, f"{source}: {detail}")

    def event(self, kind: str, text: str) -> None:
        """Something that the observer decided, such as a recovery."""
        self.events[kind] += 1
        for listener in self.event_listeners:
            listener(kind, text)
        self.warn(kind, "", f"{kind}: {text}", "info" if kind in ROUTINE else "warning", quiet_time=5.0)

    def warn(self, cause: str, source: str, line: str, level: str = "warning", quiet_time: float = QUIET_TIME) -> None:
        now = time.monotonic()
        if now - self._logged_at.get((cause, source), -quiet_time) >= quiet_time:
            self._logged_at[cause, source] = now
            self.log(level, line)
