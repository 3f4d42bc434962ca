"""The sentences for a wrong calibration, whichever check has found it, and what was known of it beforehand."""

import math
from collections.abc import Sequence
from typing import Any

from ppf_slam_ros.observer.algebra import Vec
from ppf_slam_ros.observer.quaternion import exp, log
from ppf_slam_ros.pose import Pose


class Known:
    """The figures that the user gave, as from Estimator.known_calibration before any data. They are no findings."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self._given = {name.removeprefix("calibration."): value for name, value in parameters.items()}

    def factor(self, name: str) -> float:
        return self._given.get(f"{name}_factor", 1.0)

    @property
    def scale(self) -> float:
        """The way that the landmarks show, over the odometry's."""
        return self.factor("speed") / self.factor("range")

    def _of(self, sensor: str, name: str, each: int) -> list[float]:
        sensors = self._given.get("sensors", [])
        first = each * sensors.index(sensor) if sensor in sensors else None
        return [0.0] * each if first is None else self._given[name][first : first + each]

    def delay(self, sensor: str) -> float:
        return self._of(sensor, "delays", 1)[0]

    def mount(self, sensor: str) -> Pose:
        return Pose.from_euler(0.0, 0.0, 0.0, *self._of(sensor, "mounts", 3))

    def unexplained_turn(self, sensor: str, correction: Pose) -> Vec:
        """A known correction is void once tf has been put right, so tf itself counts as known too."""
        turns = (log((correction @ self.mount(sensor).inverse()).orientation), log(correction.orientation))
        return min(turns, key=lambda turn: math.hypot(*turn))


def scale_text(ratio: float) -> str:
    """`ratio` is the way that the landmarks show, over the odometry's."""
    if ratio < 0.0:
        return "the landmarks show the robot going the other way than its odometry says: check the sign of the speed"
    longer, shorter = ("the landmarks", "the odometry") if ratio > 1.0 else ("the odometry", "the landmarks")
    share = max(ratio, 1.0 / ratio) - 1.0
    return f"distances are {share:.0%} longer by {longer} than by {shorter}: check the tag size and the wheel radius"


def turn_text(factor: float, by_gyro: bool) -> str:
    """`factor` is the true turn over the measured one."""
    if by_gyro:
        return f"the gyro reads {1.0 / factor:.2f} times the true turn: check its range and units in its driver"
    cure = (
        "check its sign, and that the sensor is not upside down on tf"
        if factor < 0.0
        else "correct the wheel separation, or set calibration.turn_factor"
    )
    return f"the odometry reports {1.0 / factor:.2f} times the true turn: {cure}"


def delay_text(sensor: str, delay: float) -> str:
    return (
        f"the stamps from '{sensor}' are {1000 * abs(delay):.0f} ms {'late' if delay > 0 else 'early'} against the "
        "odometry's: stamp each image at its exposure and synchronise the clocks, or set calibration.delays"
    )


def mount_text(sensor: str, turn: Sequence[float]) -> str:
    angle = math.degrees(math.hypot(*turn))
    if angle > 45.0:
        return (
            f"'{sensor}' is turned {angle:.0f}° from what tf says: correct its transform, and check that detections "
            "name the camera's optical frame (z forward, x right, y down)"
        )
    angles = Pose(orientation=exp((turn[0], turn[1], turn[2]))).euler
    return (
        "'{}' is turned {:.1f}° from what tf says (roll {:+.1f}°, pitch {:+.1f}°, yaw {:+.1f}° on the base's axes): "
        "correct its transform"
    ).format(sensor, angle, *map(math.degrees, angles))
