"""What the observer hands back. Both classes read their arrays only when asked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.observer import kernels
from ppf_slam_ros.observer.records import NEW, VERDICTS

WAITING, TRACKING, FEW_LANDMARKS, DEAD_RECKONING, LOST = (
    "waiting",
    "tracking",
    "few landmarks",
    "dead reckoning",
    "lost",
)


class News(NamedTuple):
    """Something that the observer or the refiner decided."""

    stamp: float
    kind: str
    landmark: Id | None
    text: str


class Estimate:
    """The robot's state at one stamp, in the map frame."""

    __slots__ = ("_values", "stamp")

    def __init__(self, stamp: float, values: np.ndarray) -> None:
        self.stamp = stamp
        self._values = values

    @property
    def position(self) -> np.ndarray:
        """(3,), in metres."""
        return self._values[kernels.POSITION]

    @property
    def orientation(self) -> np.ndarray:
        """A unit quaternion (x, y, z, w)."""
        return self._values[kernels.ATTITUDE]

    @property
    def twist(self) -> np.ndarray:
        """(6,): angular, then linear rate in the base frame, with the bias taken off."""
        return self._values[kernels.RATES]

    @property
    def bias(self) -> np.ndarray:
        """(6,): angular, then linear, in the base frame."""
        return self._values[kernels.BIAS]

    @property
    def accelerometer_bias(self) -> np.ndarray | None:
        """(3,), in m/s² in the base frame; None unless an accelerometer is in use."""
        bias = self._values[kernels.FORCE_BIAS]
        return bias if bias[0] == bias[0] else None

    @property
    def covariance(self) -> np.ndarray:
        """(6, 6): position, then rotation about the map's axes, as in ROS. Zero with the paper's gains."""
        return self._values[kernels.COVARIANCE].reshape(6, 6)


class Sightings:
    """What became of one frame's sightings, in the order given. Errors and bounds are (n, 3), in metres."""

    __slots__ = ("_given", "_names", "_rows")

    def __init__(self, rows: np.ndarray, given: Sequence[Id] | None, names: list[Id]) -> None:
        self._rows, self._given, self._names = rows, given, names

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def ids(self) -> list[Id | None]:
        """As given, or as associated; None for an unlabelled sighting that matched nothing."""
        if self._given is not None:
            return list(self._given)
        return [self._names[slot] if slot >= 0 else None for slot in self._rows["slot"].tolist()]

    @property
    def used(self) -> np.ndarray:
        """(n,), true where the sighting entered the estimate."""
        return self._rows["verdict"] <= NEW

    @property
    def verdicts(self) -> list[str]:
        """used, reopened or new; or, for an unused one: outlier, invalid, duplicate, unknown or lost."""
        return [VERDICTS[verdict] for verdict in self._rows["verdict"].tolist()]

    @property
    def error(self) -> np.ndarray:
        """The landmark minus where the sighting puts it, after the correction, on the map's axes."""
        return self._rows["error"]

    @property
    def error_before(self) -> np.ndarray:
        return self._rows["error_before"]

    @property
    def bound(self) -> np.ndarray:
        """The funnel's half-width. abs(error) < bound for every used sighting."""
        return self._rows["bound"]

    @property
    def positions(self) -> np.ndarray:
        """Where the sightings put their landmarks in the map."""
        return self._rows["seen_at"]
