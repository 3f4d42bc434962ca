"""The public Python API. docs/python-api.md describes it."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_ACCELERATION
from ppf_slam_ros.maps.keeper import save_map
from ppf_slam_ros.maps.unjoined import UnjoinedKeeper
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.observer.algebra import ZERO
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.estimator import Estimator, load_map
from ppf_slam_ros.slam.imu.guard import ImuGuard
from ppf_slam_ros.slam.results import Estimate, Sightings

_log = logging.getLogger("ppf_slam_ros")


class Slam:
    """Feed it twists and sightings, in any order within `observer.history`, and read the estimate.

    Stamps are in seconds. Input that cannot be used raises SlamError and changes nothing.
    """

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        checked = Config(config)
        self._refiner: Any = None
        self._unjoined: dict[Path, UnjoinedKeeper] = {}
        self._last_mount: tuple[list[float], Pose] = ([], IDENTITY)
        self._imu = ImuGuard(checked, lambda cause, text: _log.warning("finding (%s): %s", cause, text), _log.info)
        self._estimator = Estimator(checked, load_map(checked), lambda kind, text: _log.info("%s: %s", kind, text))

    def add_twist(self, stamp: float, angular: ArrayLike, linear: ArrayLike) -> None:
        """The base frame's rates, in rad/s and m/s. They hold until the next twist."""
        self._estimator.add_motion(_stamp(stamp), _numbers(angular, 3, "angular"), _numbers(linear, 3, "linear"))

    def add_gyro(self, stamp: float, angular: ArrayLike) -> None:
        """An angular rate on the base frame's axes. While these keep coming, they replace the twist's."""
        self._estimator.add_motion(_stamp(stamp), _numbers(angular, 3, "angular"), None)

    def add_imu(self, stamp: float, angular: ArrayLike, acceleration: ArrayLike) -> None:
        """As `add_gyro`, with an accelerometer's reading in m/s², gravity included. It counts until a twist comes."""
        stamp, rate, (x, y, z) = (
            _stamp(stamp),
            _numbers(angular, 3, "angular"),
            _numbers(acceleration, 3, "acceleration"),
        )
        if not math.hypot(x, y, z) <= MAX_ACCELERATION:
            raise SlamError(f"the acceleration {(x, y, z)} is not finite, or beyond any robot's")
        self._estimator.add_imu(stamp, rate, self._imu.screen(stamp, (x, y, z)), None, ZERO, not self._imu.is_bursty)

    def add_sightings(
        self,
        stamp: float,
        ids: Sequence[Id] | np.ndarray | None,
        points: ArrayLike,
        *,
        covariances: ArrayLike | None = None,
        mount: ArrayLike | None = None,
        sensor: str | None = None,
        orientations: ArrayLike | None = None,
        classes: Sequence[str | int | None] | None = None,
    ) -> Sightings:
        """One frame of `points` (n, 3). With `ids` None, they are associated by position.

        Points and `covariances` (n, 3, 3) are in the base frame, or in the frame of a sensor whose pose on the base
        is `mount`: (x, y, z, qx, qy, qz, qw). Each `sensor`, or else each mount, has a calibration of its own.
        `orientations` (n, 4) are the tags', in the same frame. With no ids, different `classes` do not match.
        """
        if sensor is not None and not isinstance(sensor, str):
            raise SlamError(f"sensor must be a name, not {sensor!r:.80}")
        if mount is not None and (place := _numbers(mount, 7, "mount")) != self._last_mount[0]:
            self._last_mount = place, Pose.checked(place[:3], place[3:])
        pose = IDENTITY if mount is None else self._last_mount[1]
        return self._estimator.add_frame(_stamp(stamp), ids, points, covariances, pose, sensor, orientations, classes)

    def set_pose(self, position: ArrayLike, orientation: ArrayLike) -> None:
        """Say roughly where the robot is now; the landmarks refine it."""
        self._estimator.set_pose(
            Pose.checked(_numbers(position, 3, "position"), _numbers(orientation, 4, "orientation"))
        )

    def refine(self) -> None:
        """Close loops and straighten the map, from all the data so far. It takes from milliseconds to seconds."""
        if self._estimator.recorder is None:
            return
        if self._refiner is None:
            from ppf_slam_ros.slam.refinement.inline import InlineRefiner  # SciPy, and the refiner's kernels

            self._refiner = InlineRefiner(self._estimator)
        self._refiner.now()

    def calibration(self) -> dict[str, Any]:
        """What has been learned about the robot, with the σ of each figure."""
        return self._estimator.calibration()

    def estimate(self) -> Estimate | None:
        """The state at the newest stamp; None until the robot has found itself in a loaded map."""
        return self._estimator.estimate()

    def tracking_state(self) -> str:
        """waiting, tracking, few landmarks, dead reckoning or lost."""
        return self._estimator.tracking_state()

    def landmarks(self) -> dict[Id, np.ndarray]:
        """Each landmark's position in the map, by id."""
        content = self._estimator.to_map()
        return dict(zip(content.ids, content.positions, strict=True))

    def save_map(self, path: str | os.PathLike[str]) -> None:
        """Write the map atomically. A file there that is not a readable map is left alone."""
        try:
            target = Path(path)
        except TypeError:
            raise SlamError(f"the path must be text or a Path, not {path!r:.80}") from None
        save_map(target, self._estimator.to_map())
        beside = self._unjoined.setdefault(target, UnjoinedKeeper(target, _log.warning))
        for line in beside.save(self._estimator.refinement.unjoined.to_maps()):
            _log.warning("%s", line)

    def __copy__(self) -> "Slam":
        return self  # a shallow copy would share all of its state

    def __reduce__(self) -> NoReturn:
        raise SlamError("a Slam cannot be copied; save its map and load that into a new one")


def _stamp(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise SlamError(f"the stamp must be a number of seconds, not {value!r:.80}") from None


def _numbers(values: Any, count: int, name: str) -> list[float]:
    try:
        numbers = list(map(float, values.tolist() if isinstance(values, np.ndarray) else values))
    except (TypeError, ValueError, OverflowError):
        numbers = []
    if len(numbers) != count:
        raise SlamError(f"{name} must be {count} numbers, not {values!r:.80}")
    return numbers
