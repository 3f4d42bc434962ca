"""A finding, and the form of the checks that make them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.maps.mapfile import Id
from ppf_slam_ros.slam.estimator import Estimator
from ppf_slam_ros.slam.results import News

# Each has its row in docs/findings.md. Findings are listed in this order.
CAUSES = (
    "map_ids",
    "map_scale",
    "unstable_ids",
    "calibration_file",
    "two_publishers",
    "twist",
    "odometry_jump",
    "odometry_gap",
    "gyro",
    "accelerometer",
    "lens",
    "skew",
    "lever_arm",
    "mount",
    "delay",
    "scale",
    "turn_scale",
    "landmark_size",
    "not_planar",
    "reference",
    "unexplained",
    "unconnected",
    "noise",
    "duplicate_id",
    "misplaced",
    "moving_landmark",
    "wheel_slip",
    "carried",
    "refused",
)
# What a gross fault makes the estimator believe.
SYMPTOMS = frozenset({"noise", "duplicate_id", "misplaced", "moving_landmark", "wheel_slip", "carried", "refused"})
MOST_NAMED = 4


class Finding(NamedTuple):
    cause: str
    text: str  # one sentence, with the figure and the thing to change


class Claim(NamedTuple):
    """A check's finding. It stands unless an earlier check has the same cause, or explains it."""

    cause: str
    text: str
    explains: frozenset[str] = frozenset()


class Frame(NamedTuple):
    """One frame's sightings, or the first of a large one's."""

    stamp: float
    sensor: str
    labelled: bool
    ids: list[Id | None]  # as given, or as associated
    points: np.ndarray  # (n, 3) on the sensor's axes, as measured
    verdicts: list[str]
    positions: list[list[float]]  # where the estimate puts them in the map


class Check:
    """The base of every check. It keeps a bounded amount, and is quick."""

    def __init__(self, config: Config, estimator: Estimator) -> None:
        self.config, self.estimator = config, estimator
        self.start()

    def start(self) -> None:
        """Before any data. The estimator holds the loaded map and the known calibration."""

    def see(self, frame: Frame) -> None:
        """A few frames a second from each sensor."""

    def hear(self, news: News) -> None:
        """All that the estimator decides; and what the inputs find, with the cause as its kind."""

    def pause(self) -> None:
        """The data has ended, or stopped for now."""

    def claims(self) -> Iterable[Claim]:
        return ()


def named(names: Sequence[object], separator: str = ", ") -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return separator.join(map(str, names[:MOST_NAMED])) + more


def keep_latest(table: dict, key: object, value: object, most: int) -> None:
    """Set an entry, and forget the one that was set longest ago if there are too many."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
