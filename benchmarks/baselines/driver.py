"""Play a recording through any estimator, causally."""

from dataclasses import dataclass
from time import perf_counter
from typing import Protocol

import numpy as np

from ..datasets import Recording


class Estimator(Protocol):
    """Built as `Estimator(noise, sensor_origin)`. Calls come in stamp order; the first pose is the map's origin."""

    def add_twist(self, stamp: float, twist: np.ndarray) -> None:
        """Move up to `stamp`, then hold this body twist (6,): angular, then linear."""

    def add_frame(self, stamp: float, ids: np.ndarray, points: np.ndarray) -> None:
        """Move up to `stamp`, then correct with points (M, 3) in the body frame."""

    def position(self) -> np.ndarray:
        """The body's position (3,) at the latest stamp."""

    def landmarks(self) -> dict[int, np.ndarray]:
        """The map, as id to position (3,)."""


@dataclass(frozen=True, eq=False)
class Result:
    """What one estimator made of one recording."""

    trajectory: np.ndarray  # (N, 4) t x y z, one row per distinct input stamp, as estimated at that time
    landmarks: dict[int, np.ndarray]  # the final map
    frame_seconds: np.ndarray  # wall time of each add_frame


def run(estimator: Estimator, recording: Recording) -> Result:
    """Feed twists and frames in stamp order. At equal stamps the twist goes first."""
    twists = np.ascontiguousarray(recording.twists[:, 1:])
    stamps = np.concatenate([recording.twists[:, 0], [frame.stamp for frame in recording.frames]])
    order = np.argsort(stamps, kind="stable")
    stamps = stamps[order]
    positions = np.empty((len(stamps), 3))
    frame_seconds = []
    for row, (event, stamp) in enumerate(zip(order.tolist(), stamps.tolist(), strict=True)):
        if event < len(twists):
            estimator.add_twist(stamp, twists[event])
        else:
            frame = recording.frames[event - len(twists)]
            start = perf_counter()
            estimator.add_frame(stamp, frame.ids, frame.points)
            frame_seconds.append(perf_counter() - start)
        positions[row] = estimator.position()
    last_at_stamp = np.append(np.diff(stamps) > 0, True)
    return Result(np.column_stack([stamps, positions])[last_at_stamp], estimator.landmarks(), np.array(frame_seconds))
