"""The data's own time. One wrong stamp must not move it, and a real jump must.

A message far from the present is held. If the leading source, the odometry, goes on from there, time has jumped and
what was held is released. If the odometry goes on where it was, what was held is dropped.
"""

from collections import deque
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.inputs.roles import LINEAR_SOURCES

MAX_HELD = 2_000  # messages: several seconds of every input
SAME_CLOCK = 10 * SECOND  # stamps farther apart than this are not taken to be of one clock
LONGEST_OUTAGE = 60 * SECOND  # that a known source may skip after the odometry has stopped, and still set the time
STAMPS_TO_JUMP = 3  # rising ones from the leader; two close ones will do at the start
ODOMETRY_WAIT = SECOND  # how long another source must run before it may lead


class Held(NamedTuple):
    topic: str
    stamp: int
    item: Any


class Clock:
    def __init__(self, history: float, notices: Notices, on_rewind: Callable[[bool], None]) -> None:
        """`on_rewind(replayed)` is called when time jumps back; `replayed` is false if only the leader changed."""
        self.now: int | None = None
        self._window = round(max(history, 0.5) * SECOND)
        self._notices, self._on_rewind = notices, on_rewind
        self._held: deque[Held] = deque()
        self._last: dict[str, int] = {}  # each topic's last accepted stamp
        self._odometry_topics: dict[str, int] = {}  # with their ranks
        self._reference = ""  # the topic that the time is from, for messages
        self._gap = 0  # ns between the stamps of the source that last moved the clock by a jump

    def admit(self, role: str, topic: str, stamp: int, item: Any) -> list[Any]:
        """The items that may now be used, in their order of arrival."""
        if role in LINEAR_SOURCES:
            self._odometry_topics[topic] = LINEAR_SOURCES.index(role)
        now = self.now
        if now is not None and self._is_in_step(stamp - now):
            self.now, self._last[topic] = max(now, stamp), stamp
            if topic in self._odometry_topics or not self._odometry_topics:
                self._reference = topic
            if self._held and self._leads(topic):
                return [*self._release(now - self._window), item]
            return [item]
        self._held.append(Held(topic, stamp, item))
        if len(self._held) > MAX_HELD:
            self._drop(self._held.popleft())
        # Odometry that has stopped must not hold up the rest. Had it gone on, it would have dropped what is held.
        outlives = topic in self._last and now is not None and 0 < stamp - now <= LONGEST_OUTAGE
        if not (self._leads(topic) or outlives and topic not in self._odometry_topics):
            return []
        if now is not None and self._last.get(topic, now) - self._window <= stamp < now:
            self._drop(self._held.pop())  # a backlog: its own stamps never went back
            return []
        run = self._rising_stamps(topic, stamp)
        return self._jump(role, topic, run) if self._confirms_jump(topic, run) else []

    def is_current(self, stamp: int) -> bool:
        return self.now is not None and abs(stamp - self.now) <= self._window

    def _is_in_step(self, offset: int) -> bool:
        if self._odometry_topics or self._held:
            return abs(offset) <= self._window
        return (
            -self._window <= offset <= max(self._window, 2 * self._gap)
        )  # or a slow camera would have each frame held

    def _leads(self, topic: str) -> bool:
        if topic not in self._odometry_topics:
            return not self._odometry_topics
        rank, now = self._odometry_topics[topic], self.now or 0
        return not any(
            other_rank < rank and other in self._last and now - self._last[other] < SAME_CLOCK
            for other, other_rank in self._odometry_topics.items()
        )

    def _rising_stamps(self, topic: str, stamp: int) -> list[int]:
        """This topic's held stamps that lead up to `stamp`, the newest first."""
        run = [stamp]
        for held in reversed(self._held):
            if held.topic == topic and 0 < run[-1] - held.stamp <= SAME_CLOCK:
                run.append(held.stamp)
        return run

    def _confirms_jump(self, topic: str, run: list[int]) -> bool:
        starts = self.now is None and len(run) > 1 and run[0] - run[1] <= self._window
        if not starts and len(run) < STAMPS_TO_JUMP:
            return False
        goes_on = self.now is not None and run[0] > self.now and not self._odometry_topics
        return topic in self._odometry_topics or goes_on or run[0] - run[-1] >= ODOMETRY_WAIT

    def _jump(self, role: str, topic: str, run: list[int]) -> list[Any]:
        stamp = run[0]
        before, self.now, self._reference = self.now, stamp, topic
        self._gap = min(later - earlier for later, earlier in pairwise(run))
        earliest = run[-1] - SAME_CLOCK
        if before is not None and stamp < before:
            self._notices.repair("time jump", topic, f"time jumped back by {(before - run[-1]) / SECOND:.1f} s")
            self._on_rewind(topic in self._last)
            self._last.clear()
            earliest = run[-1] - self._window
        elif before is not None:
            earliest = before - self._window
            if run[-1] - before > 2 * self._window and role != "landmarks":
                self._notices.repair("time jump", topic, f"no data for {(run[-1] - before) / SECOND:.1f} s")
        self._last[topic] = stamp
        return self._release(earliest)

    def _release(self, earliest: int) -> list[Any]:
        released, latest = [], (self.now or 0) + self._window
        while self._held:
            held = self._held.popleft()
            if earliest <= held.stamp <= latest:
                released.append(held.item)
            else:
                self._drop(held)
        return released

    def _drop(self, held: Held) -> None:
        if self.now is None:
            self._notices.drop("no clock", held.topic, "no source has sent a run of rising stamps yet")
            return
        offset = held.stamp - self.now
        other = self._reference if self._reference != held.topic else "the other data"
        gap = f"its stamp is {abs(offset) / SECOND:.3f} s {'ahead of' if offset > 0 else 'behind'} {other}"
        if -SAME_CLOCK < offset < 0:
            self._notices.drop("too late", held.topic, f"{gap}, which is more than observer.history")
        else:
            self._notices.drop("other clock", held.topic, f"{gap}; if this goes on, check use_sim_time and time sync")

    def flush(self) -> None:
        """At the end of the data, count what is still held."""
        while self._held:
            self._drop(self._held.popleft())
