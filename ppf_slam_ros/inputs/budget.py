"""Under overload, detections give way, so that the pose stays current."""

DETECTION_SHARE = 0.4  # of the wall time, which leaves the rest for motion and outputs
LONGEST_BURST = 0.1  # s that may be spent at once after a quiet spell


class Budget:
    """A token bucket of computing time."""

    def __init__(self) -> None:
        self._left = LONGEST_BURST
        self._cost = 1e-4  # of one message, smoothed
        self._asked_at: float | None = None

    def affordable(self, now: float) -> int:
        """How many messages there is time for."""
        if self._asked_at is not None:
            self._left = min(LONGEST_BURST, self._left + DETECTION_SHARE * (now - self._asked_at))
        self._asked_at = now
        return max(1, int(self._left / self._cost)) if self._left > 0.0 else 0

    def spend(self, seconds: float) -> None:
        self._left -= seconds
        self._cost += 0.3 * (seconds - self._cost)
