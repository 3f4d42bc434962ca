"""The calibration in users' terms: from parameters to the prior of c, and from c back to parameters."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.observer.quaternion import exp, log
from ppf_slam_ros.observer.records import (
    DELAY,
    FIRST_SENSOR,
    GYRO,
    MAX_SENSORS,
    PER_SENSOR,
    RANGE,
    SPEED,
    TURN,
    VEER,
    Settings,
    State,
)
from ppf_slam_ros.pose import IDENTITY, Pose

# Each figure's entry in c, its value on a perfect robot, and the σ of a robot that nobody has calibrated.
FIGURES = {
    "speed_factor": (SPEED, 1.0, 0.05),
    "turn_factor": (TURN, 1.0, 0.1),
    "turn_per_metre": (VEER, 0.0, 0.02),
    "gyro_factor": (GYRO, 1.0, 0.03),
    "range_factor": (RANGE, 1.0, 0.05),
}
MOUNT_SIGMA, DELAY_SIGMA = 0.03, 0.1  # rad, s
KNOWN = 0.2  # a known value starts with this share of that σ: enough to follow wear, or to get over a stale file
DETERMINED = 0.4  # a figure counts as learned once its σ is below this share
REMOUNTED = math.radians(0.1)  # a change on tf after which a mount's correction no longer applies


def fixed_figure(config: Config) -> str:
    """Data cannot tell a wrong wheel radius from a wrong tag size, so one of the two is taken as right."""
    return "range_factor" if config["calibration.scale_from"] == "sightings" else "speed_factor"


def _per_sensor(config: Config, name: str, each: int) -> list[list[float]] | None:
    values, count = config[f"calibration.{name}"], len(config["calibration.sensors"])
    if values and len(values) != each * count:
        raise SlamError(
            f"parameter 'calibration.{name}' needs {each * count} numbers for the {count} names in "
            f"'calibration.sensors', not {len(values)}"
        )
    return [values[k : k + each] for k in range(0, len(values), each)] or None


class Calibration:
    def __init__(self, config: Config, settings: Settings, report: Callable[[str, str], None]) -> None:
        self._settings, self._report = settings, report
        self._learns = config["calibration.learn"] and config["observer.gains"] != "paper"
        self._given = {name: config[f"calibration.{name}"] != "auto" for name in FIGURES}
        fixed = fixed_figure(config)
        for name, (entry, perfect, sigma) in FIGURES.items():
            known = config[f"calibration.{name}"] - perfect if self._given[name] else None
            self._set_prior(entry, known, sigma * (name != fixed))
        lists = [_per_sensor(config, *kind) for kind in (("mounts", 3), ("delays", 1), ("tf_mounts", 3))]
        self._known = {
            name.lstrip("/"): [values and values[k] for values in lists]
            for k, name in enumerate(config["calibration.sensors"])
        }
        self._mounts: dict[Hashable, tuple[Pose, np.ndarray]] = {}
        self.sensors: dict[str, tuple[int, Pose | None]] = {}  # first entry in c, and the mount unless it moves

    @property
    def width(self) -> int:
        return FIRST_SENSOR + PER_SENSOR * len(self.sensors)

    def _set_prior(self, entries: int | slice, known: Any, sigma: float) -> None:
        self._settings["prior"][entries] = 0.0 if known is None else known
        self._settings["prior_sigma"][entries] = self._learns * sigma * (1.0 if known is None else KNOWN)

    def mount(self, sensor: str | None, pose: Pose) -> np.ndarray:
        """The mount as the kernels take it. Sensors with no name are told apart by their poses."""
        key = pose if sensor is None else sensor
        last = self._mounts.get(key)
        if last and (last[0] is pose or last[0] == pose):
            return last[1]
        first = int(last[1][-1]) if last else self._enrol(sensor, pose)
        mount = np.array((*pose.position, *pose.orientation, first))
        if last and first >= 0 and _angle_between(last[0], pose) > 0.0:
            self.sensors[str(sensor)] = first, None
        if first >= 0 or sensor is not None:
            self._mounts[key] = pose, mount
        return mount

    def corrected(self, mount: np.ndarray, state: State) -> Pose:
        """The pose of the sensor at `mount`, turned by what has been learned."""
        first = int(mount[-1])
        turn = Pose(orientation=exp(tuple(state["constants"][first : first + DELAY]))) if first >= 0 else IDENTITY
        return Pose(tuple(mount[:3]), (turn @ Pose(orientation=tuple(mount[3:7]))).orientation)

    def _enrol(self, sensor: str | None, pose: Pose) -> int:
        if len(self.sensors) == MAX_SENSORS:
            if sensor is not None and self._learns:
                self._report("not calibrated", f"sensor '{sensor}': only the first {MAX_SENSORS} sensors are")
            return -1
        name, first = f"sensor_{len(self.sensors)}" if sensor is None else sensor, self.width
        correction, delay, on_tf = self._known.get(name, [None] * 3)
        if correction and on_tf and _angle_between(Pose.from_euler(0.0, 0.0, 0.0, *on_tf), pose) > REMOUNTED:
            self._report(
                "remounted", f"tf has changed for '{name}' since it was calibrated, so its mount is learned anew"
            )
            correction = None
        turn = correction and log(Pose.from_euler(0.0, 0.0, 0.0, *correction).orientation)
        self._set_prior(slice(first, first + DELAY), turn, MOUNT_SIGMA)
        self._set_prior(first + DELAY, delay and delay[0], DELAY_SIGMA)
        self.sensors[name] = first, pose
        return first

    def describe(self, state: State) -> dict[str, Any]:
        """Every figure and its σ. docs/calibration.md lists them."""
        width, settings = int(state["width"]), self._settings
        values = np.concatenate([state["constants"][:width], settings["prior"][width:]]).tolist()
        variances = np.diag(state["constants_covariance"])[:width]
        sigmas = np.concatenate([np.sqrt(np.abs(variances)), settings["prior_sigma"][width:]]).tolist()
        if settings["prior_sigma"][TURN] and (fit := _turn_by_gyro(state["wheel_fit"])):
            for entry, (value, sigma) in zip((TURN, VEER), fit, strict=True):
                share = sigmas[entry] ** 2 / (sigmas[entry] ** 2 + sigma**2)
                values[entry], sigmas[entry] = values[entry] + share * (value - values[entry]), sigma * share**0.5
        figures: dict[str, Any] = {}
        for name, (entry, perfect, _) in FIGURES.items():
            figures[name], figures[f"{name}_sigma"] = perfect + values[entry], sigmas[entry]
        # For diff_drive_controller, whose turn rate is the wheels' radius over their separation.
        figures["wheel_radius_multiplier"] = figures["speed_factor"]
        figures["wheel_separation_multiplier"] = figures["speed_factor"] / figures["turn_factor"]
        figures["sensors"] = {}
        for name, (first, mount) in self.sensors.items():
            correction = Pose(orientation=exp((values[first], values[first + 1], values[first + 2])))
            figures["sensors"][name] = {
                "mount_correction": list(correction.euler),
                "mount_correction_sigma": sigmas[first : first + DELAY],
                **({"mount_rpy": list((correction @ mount).euler)} if mount else {}),
                "delay": values[first + DELAY],
                "delay_sigma": sigmas[first + DELAY],
            }
        return figures

    def as_parameters(self, state: State) -> dict[str, Any]:
        """What is known, for a later run to start from. What this run did not see is passed on as it was given."""
        figures = self.describe(state)
        values = {
            f"calibration.{name}": figures[name]
            for name, (_, _, sigma) in FIGURES.items()
            if self._given[name] or 0.0 < figures[f"{name}_sigma"] < DETERMINED * sigma
        }
        sensors = dict(self._known)
        for name, own in figures["sensors"].items():
            if 0.0 < min(own["mount_correction_sigma"]) < DETERMINED * MOUNT_SIGMA and (
                0.0 < own["delay_sigma"] < DETERMINED * DELAY_SIGMA
            ):
                on_tf = (self.sensors[name][1] or IDENTITY).euler
                sensors[name] = [own["mount_correction"], [own["delay"]], list(on_tf)]
        if sensors:
            values["calibration.sensors"] = list(sensors)
            for k, (name, each) in enumerate((("mounts", 3), ("delays", 1), ("tf_mounts", 3))):
                if name != "tf_mounts" or all(known[k] for known in sensors.values()):
                    values[f"calibration.{name}"] = [v for known in sensors.values() for v in known[k] or [0.0] * each]
        return values


def _turn_by_gyro(equations: np.ndarray) -> tuple[tuple[float, float], tuple[float, float]] | None:
    """TURN and VEER, each with its σ. None if the odometry's turn rate is no measure of the gyro's at all."""
    covariance = np.linalg.inv(equations[:, :2] + 1e-6 * np.eye(2))
    (a, b), (sigma_a, sigma_b) = (covariance @ equations[:, 2]).tolist(), np.sqrt(np.abs(np.diag(covariance))).tolist()
    return ((1.0 / a - 1.0, sigma_a / a**2), (-b / a, sigma_b / a)) if 0.2 < a < 5.0 else None


def _angle_between(a: Pose, b: Pose) -> float:
    return 0.0 if a.orientation == b.orientation else math.hypot(*log((a.inverse() @ b).orientation))
