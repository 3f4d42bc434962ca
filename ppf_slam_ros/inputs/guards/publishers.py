"""Two publishers of one transform. tf does not say who sent a message, but the link hops to and fro between the two."""

import math

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.observer.algebra import ZERO, Vec, add, scale, sub

LEAST_HOP = 0.02  # m; publishers that are closer do no harm
HOPS_IN_A_ROW, HOP_TOLERANCE = 5, 0.3  # that are alike, as noise is not; and the share by which they may differ
PUBLISHER_TIMEOUT = SECOND // 2  # after which one of the two counts as gone


class Publishers:
    """Of one link."""

    def __init__(self) -> None:
        self._before = self._between = self.gap = ZERO
        self._hops = self._hopped_at = 0
        self._streams: list[tuple[int, Vec]] = []  # once there are two, the latest of each; the first is followed

    @property
    def are_two(self) -> bool:
        return bool(self._streams)

    def admits(self, stamp: int, position: Vec) -> bool:
        streams, before, between = self._streams, self._before, self._between
        if streams and all(abs(stamp - heard) <= PUBLISHER_TIMEOUT for heard, _ in streams):
            is_other = math.dist(position, streams[1][1]) < math.dist(position, streams[0][1])
            streams[is_other] = stamp, position
            return not is_other
        self._before, self._between, hop = between, position, math.dist(between, position)
        streams.clear()
        if hop > LEAST_HOP and min(hop, math.dist(before, between)) > 2.0 * math.dist(before, position) + LEAST_HOP:
            gap = sub(between, scale(0.5, add(before, position)))
            change = min(math.dist(gap, self.gap), math.hypot(*add(gap, self.gap)))
            is_recent = abs(stamp - self._hopped_at) <= PUBLISHER_TIMEOUT
            is_alike = is_recent and change < HOP_TOLERANCE * hop + math.dist(before, position)
            self._hops, self._hopped_at, self.gap = 1 + self._hops * is_alike, stamp, gap
            if self._hops >= HOPS_IN_A_ROW:
                self._streams, self._hops = [(stamp, position), (stamp, between)], 0
        return True
