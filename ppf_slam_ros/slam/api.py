"""The public Python API. docs/python-api.md describes it."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.mapfile import Id, map_text, read_map
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.engine import Engine, load_map
from ppf_slam_ros.slam.results import Estimate, Sightings
from ppf_slam_ros.textfile import write_atomically

_log = logging.getLogger("ppf_slam_ros")


class Slam:
    """Feed it twists and sightings, in any order within `observer.history`, and read the estimate.

    Stamps are in seconds. Input that cannot be used raises SlamError and changes nothing.
    """

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        checked = Config(config)
        self._engine = Engine(checked, load_map(checked), lambda kind, text: _log.info("%s: %s", kind, text))

    def add_twist(self, stamp: float, angular: ArrayLike, linear: ArrayLike) -> None:
        """The base frame's rates, in rad/s and m/s. They hold until the next twist."""
        self._engine.add_motion(float(stamp), _numbers(angular, 3, "angular"), _numbers(linear, 3, "linear"))

    def add_gyro(self, stamp: float, angular: ArrayLike) -> None:
        """An angular rate on the base frame's axes. While these keep coming, they replace the twist's."""
        self._engine.add_motion(float(stamp), _numbers(angular, 3, "angular"), None)

    def add_sightings(
        self,
        stamp: float,
        ids: Sequence[Id] | np.ndarray | None,
        points: ArrayLike,
        *,
        covariances: ArrayLike | None = None,
        mount: ArrayLike | None = None,
    ) -> Sightings:
        """One frame of `points` (n, 3). With `ids` None, they are associated by position.

        Points and `covariances` (n, 3, 3) are in the base frame, or in the frame of a sensor whose pose on the base
        is `mount`: (x, y, z, qx, qy, qz, qw).
        """
        if mount is None:
            return self._engine.add_frame(float(stamp), ids, points, covariances)
        place = _numbers(mount, 7, "mount")
        return self._engine.add_frame(float(stamp), ids, points, covariances, Pose.checked(place[:3], place[3:]))

    def set_pose(self, position: ArrayLike, orientation: ArrayLike) -> None:
        """Say roughly where the robot is now; the landmarks refine it."""
        self._engine.set_pose(Pose.checked(_numbers(position, 3, "position"), _numbers(orientation, 4, "orientation")))

    def estimate(self) -> Estimate | None:
        """The state at the newest stamp; None until the robot has found itself in a loaded map."""
        return self._engine.estimate()

    def tracking_state(self) -> str:
        """waiting, tracking, few landmarks, dead reckoning or lost."""
        return self._engine.tracking_state()

    def landmarks(self) -> dict[Id, np.ndarray]:
        """Each landmark's position in the map, by id."""
        content = self._engine.to_map()
        return dict(zip(content.ids, content.positions, strict=True))

    def save_map(self, path: str | os.PathLike[str]) -> None:
        """Write the map atomically. A file there that is not a readable map is left alone."""
        if Path(path).exists():
            read_map(Path(path))
        write_atomically(Path(path), map_text(self._engine.to_map()))


def _numbers(values: Any, count: int, name: str) -> list[float]:
    try:
        numbers = list(map(float, values.tolist() if isinstance(values, np.ndarray) else values))
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != count:
        raise SlamError(f"{name} must be {count} numbers, not {values!r:.80}")
    return numbers
