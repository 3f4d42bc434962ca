"""Under overload, detections give way, so that the pose stays current."""

SHARE = 0.25  # of the wall time
BURST = 0.1  # s that may be spent at once after a quiet spell


class Budget:
    """A token bucket of computing time. A skipped message costs almost nothing, so a queue of old ones drains."""

    def __init__(self) -> None:
        self._left = BURST
        self._asked_at: float | None = None

    def allows(self, now: float) -> bool:
        if self._asked_at is not None:
            self._left = min(BURST, self._left + SHARE * (now - self._asked_at))
        self._asked_at = now
        return self._left > 0.0

    def spend(self, seconds: float) -> None:
        self._left -= seconds
