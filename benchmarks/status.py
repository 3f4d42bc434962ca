"""The node's /diagnostics, read without spinning."""

import time

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node

PATIENCE = 30.0  # s


class Status:
    def __init__(self, listener: Node) -> None:
        self._subscription = listener.create_subscription(DiagnosticArray, "/diagnostics", print, 1)
        self._values: dict[str, str] = {}

    def _take(self) -> bool:
        if taken := self._subscription.handle.take_message(DiagnosticArray, False):
            self._values = {pair.key: pair.value for pair in taken[0].status[0].values}
        return bool(taken)

    def latest(self) -> dict[str, str]:
        """Empty before the first."""
        self._take()
        return self._values

    def fresh(self) -> dict[str, str]:
        """Waits for the next."""
        self._take()
        deadline = time.monotonic() + PATIENCE
        while not self._take():
            if time.monotonic() > deadline:
                raise TimeoutError(f"the node has sent no diagnostics for {PATIENCE:g} s")
            time.sleep(0.02)
        return self._values
