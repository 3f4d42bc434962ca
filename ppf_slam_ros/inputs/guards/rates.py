"""One source's latest samples of a rate. Each holds until the next."""

import math
from collections import deque

from ppf_slam_ros.observer.algebra import ZERO, Vec, scale

MOST_SAMPLES = 3_000  # two seconds of the fastest gyros


class Rates:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._samples: deque[tuple[float, Vec]] = deque(maxlen=MOST_SAMPLES)
        self.newest = -math.inf

    def add(self, stamp: float, rate: Vec) -> None:
        """It takes the place of those from its stamp on. Nothing is known across a gap."""
        if stamp - self.newest > self._timeout:
            self._samples.clear()
        while stamp <= self.newest and self._samples and self._samples[-1][0] >= stamp:
            self._samples.pop()
        self._samples.append((stamp, rate))
        self.newest = stamp

    def covers(self, start: float, end: float) -> bool:
        return self.newest >= end and self._samples[0][0] <= start

    def between(self, start: float, end: float) -> list[tuple[float, Vec]]:
        """Those that hold in that time, the latest first."""
        found = []
        for sample in reversed(self._samples):
            if sample[0] <= end:
                found.append(sample)
                if sample[0] <= start:
                    break
        return found

    def at(self, stamp: float) -> Vec:
        return next((rate for _, rate in self.between(stamp, stamp)), ZERO)

    def mean(self, start: float, end: float) -> Vec:
        x = y = z = 0.0
        until = end
        for stamp, (i, j, k) in self.between(start, end):
            held = until - (stamp if stamp > start else start)
            x, y, z, until = x + held * i, y + held * j, z + held * k, until - held
        return scale(1.0 / (end - until), (x, y, z)) if until < end else ZERO

    def span(self, start: float, end: float) -> float:
        """The most by which one axis has changed."""
        rates = [rate for _, rate in self.between(start, end)]
        return max((max(axis) - min(axis) for axis in zip(*rates, strict=True)), default=0.0)
