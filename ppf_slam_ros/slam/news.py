"""What the observer and the refiner decide goes to the log and to the findings, once each."""

from collections import deque
from collections.abc import Callable

from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.slam.results import News

MOST_NEWS = 1_000
LONGEST_REPLAY = 2.0  # s by which an answer of the refiner's usually reaches back beyond the history


class NewsLog:
    def __init__(self, log: Callable[[str, str], None], now: Callable[[], float], history: float) -> None:
        self.log, self._now, self._window = log, now, history + LONGEST_REPLAY
        self.entries: deque[News] = deque(maxlen=MOST_NEWS)  # for whoever wants to empty it
        self._reported: dict[tuple[str, Id | None], float] = {}

    def report(self, kind: str, name: Id | None, text: str) -> None:
        """A replay comes to the same conclusions again, and those are left out."""
        now = self._now()
        self._reported = {key: stamp for key, stamp in self._reported.items() if 0.0 <= now - stamp <= self._window}
        if (kind, name) not in self._reported:
            self._reported[kind, name] = now
            self.entries.append(News(now, kind, name, text))
            self.log(kind, text)
