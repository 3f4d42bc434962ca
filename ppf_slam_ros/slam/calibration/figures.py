"""The calibration in users' terms: from parameters to the prior of the model's terms, and from those back."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.observer import terms
from ppf_slam_ros.observer.algebra import ZERO
from ppf_slam_ros.observer.lens import geometry_of
from ppf_slam_ros.observer.quaternion import exp, log
from ppf_slam_ros.observer.records import Settings, State
from ppf_slam_ros.observer.terms import DELAY, FIRST_SENSOR, MAX_SENSORS, PER_SENSOR, TERMS, TURN, VEER
from ppf_slam_ros.parameters import PARAMETERS
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.settings import apply_terms


class Figure(NamedTuple):
    entry: int  # its first term; for a sensor's, counted from that sensor's first, or from its first geometry term
    perfect: tuple[float, ...]  # its values on a perfect robot
    sigma: float  # on a robot that nobody has calibrated
    is_usual: bool = True  # it is learned from the start; else only once the data needs it


OF_ROBOT = {
    "speed_factor": Figure(terms.SPEED, (1.0,), 0.05),
    "turn_factor": Figure(TURN, (1.0,), 0.1),
    "turn_per_metre": Figure(VEER, (0.0,), 0.02),
    "gyro_factor": Figure(terms.GYRO, (1.0,), 0.03),
    "range_factor": Figure(terms.RANGE, (1.0,), 0.05),
    "lever_arm": Figure(terms.LEVER_ARM, (0.0,), 0.05, False),
    "sideways_factor": Figure(terms.SIDEWAYS, (1.0,), 0.1, False),
    "odometry_lag": Figure(terms.LAG, (0.0,), 0.1, False),
}
OF_SENSOR = {
    "mounts": Figure(0, ZERO, 0.03),
    "delays": Figure(DELAY, (0.0,), 0.1),
    "shifts": Figure(terms.SHIFT, ZERO, 0.05, False),
    "lenses": Figure(terms.FOCAL, (1.0, 0.0, 0.0), 0.05, False),
    "sweeps": Figure(terms.SWEEP, (0.0, 0.0), 0.05, False),
}
# Lists that say how a sensor's figures are meant, and the values that each has for a sensor.
CONTEXT = {"tf_mounts": ZERO, "lens_axes": (0.0,)}
KNOWN_SHARE = 0.2  # a known value starts with this share of that σ: enough to follow wear
LEARNED_SHARE = 0.4  # a figure counts as learned once its σ is below this share
REMOUNT_ANGLE = math.radians(0.1)  # a change on tf after which a mount's correction no longer applies

Known = dict[str, list[float]]  # by the parameter's last name
_BLANK = {name: figure.perfect for name, figure in OF_SENSOR.items()} | CONTEXT


def fixed_figure(config: Mapping[str, Any]) -> str:
    """Data cannot tell a wrong wheel radius from a wrong tag size, so one of the two is taken as right."""
    return "range_factor" if config["calibration.scale_from"] == "sightings" else "speed_factor"


def _of_robot(config: Config) -> Known:
    return {name: [value] for name in OF_ROBOT if (value := config[f"calibration.{name}"]) != "auto"}


def _of_sensors(config: Config) -> dict[str, Known]:
    known: dict[str, Known] = {name.lstrip("/"): {} for name in config["calibration.sensors"]}
    for name, blank in _BLANK.items():
        values, each, count = config[f"calibration.{name}"], len(blank), len(config["calibration.sensors"])
        if values and len(values) != each * count:
            raise SlamError(
                f"parameter 'calibration.{name}' needs {each * count} numbers for the {count} names in "
                f"'calibration.sensors', not {len(values)}"
            )
        for sensor, first in zip(config["calibration.sensors"], range(0, len(values), each), strict=False):
            own = values[first : first + each]
            if name == "lenses" and own[0] < 0.2:
                raise SlamError(f"parameter 'calibration.lenses' has the focal factor {own[0]:g}; a right lens has 1")
            if tuple(own) != blank or name in ("mounts", "delays", "tf_mounts"):  # else it only fills the list
                known[sensor.lstrip("/")][name] = own
    return known


def _entries(name: str, sensor: int) -> slice:
    figure = OF_ROBOT.get(name) or OF_SENSOR[name]
    first = figure.entry + (0 if name in OF_ROBOT else sensor if figure.is_usual else geometry_of(sensor))
    return slice(first, first + len(figure.perfect))


class Calibration:
    def __init__(self, config: Config, saved: Config, settings: Settings, report: Callable[[str, str], None]) -> None:
        """The figures of `saved` fill in what `config` leaves unknown."""
        self._settings, self._report = settings, report
        self._stated, self._saved = _of_sensors(config), _of_sensors(saved)
        self._given = _of_robot(saved) | _of_robot(config)
        self.refined_sigmas = np.zeros(TERMS)  # of the terms that only the refiner learns
        self._set_priors(OF_ROBOT, 0, _of_robot(config), self._given)
        settings["prior_sigma"][OF_ROBOT[fixed_figure(config)].entry] = 0.0
        self._mounts: dict[Hashable, tuple[Pose, np.ndarray]] = {}
        self.sensors: dict[str, tuple[int, Pose | None]] = {}  # its first term, and the mount unless it moves

    @property
    def width(self) -> int:
        return FIRST_SENSOR + PER_SENSOR * len(self.sensors)

    def of_sensors_from(self, first: int) -> np.ndarray:
        """Which terms belong to the sensors from this one on."""
        entries = np.arange(TERMS)
        return (entries >= first) & (entries < terms.LEVER_ARM) | (entries >= geometry_of(first))

    def _set_priors(self, figures: dict[str, Figure], sensor: int, stated: Known, known: Known) -> None:
        settings = self._settings
        for name, figure in figures.items():
            entries = _entries(name, sensor)
            for field, given in (("stated", stated), ("prior", known), ("applied", known)):
                values = given.get(name, figure.perfect)
                turn = Pose.from_euler(*ZERO, *values).orientation if name == "mounts" else None
                settings[field][entries] = log(turn) if turn else np.subtract(values, figure.perfect)
            settings["prior_sigma"][entries] = (
                settings["learns"] * figure.sigma * (KNOWN_SHARE if name in known else figure.is_usual)
            )
            self.refined_sigmas[entries] = settings["prior_sigma"][entries]
        for field in ("stated", "prior", "applied") if known.get("lens_axes") else ():
            settings[field][geometry_of(sensor) + terms.LOOKS_ALONG_X] = 1.0
        apply_terms(settings, settings["applied"])

    def mount(self, sensor: str | None, pose: Pose, twist: tuple[float, ...] = ZERO + ZERO) -> np.ndarray:
        """The mount as the kernels take it. Sensors with no name are told apart by their poses."""
        key = pose if sensor is None else sensor
        last = self._mounts.get(key)
        if last and (last[0] is pose or last[0] == pose and not any(twist) and not last[1][7:-1].any()):
            return last[1]
        first = int(last[1][-1]) if last else self._enrol(sensor, pose)
        mount = np.array((*pose.position, *pose.orientation, *twist, first))
        if last and first >= 0 and _angle_between(last[0], pose) > 0.0:
            self.sensors[str(sensor)] = first, None
        if first >= 0 or sensor is not None:
            self._mounts[key] = pose, mount
        return mount

    @property
    def longest_mount(self) -> float:
        """How far from the base frame a sensor is, at most."""
        return max((float(np.linalg.norm(pose.position)) for pose, _ in self._mounts.values()), default=0.0)

    def corrected(self, mount: np.ndarray, state: State) -> Pose:
        """The pose of the sensor at `mount`, turned by what has been learned."""
        first = int(mount[-1])
        turn = Pose(orientation=exp(tuple(self.terms(state)[0][first : first + DELAY]))) if first >= 0 else IDENTITY
        return Pose(tuple(mount[:3]), (turn @ Pose(orientation=tuple(mount[3:7]))).orientation)

    def _enrol(self, sensor: str | None, pose: Pose) -> int:
        if len(self.sensors) == MAX_SENSORS:
            if sensor is not None and self._settings["learns"]:
                self._report("not calibrated", f"sensor '{sensor}': only the first {MAX_SENSORS} sensors are")
            return -1
        name, first = f"sensor_{len(self.sensors)}" if sensor is None else sensor, self.width
        for known in (self._stated.get(name, {}), self._saved.get(name, {})):
            on_tf = known.get("tf_mounts")
            if (
                on_tf
                and _angle_between(Pose.from_euler(*ZERO, *on_tf), pose) > REMOUNT_ANGLE
                and known.pop("mounts", None)
            ):
                self._report(
                    "remounted", f"tf has changed for '{name}' since it was calibrated, so its mount is learned anew"
                )
        stated = self._stated.get(name, {})
        self._set_priors(OF_SENSOR, first, stated, self._saved.get(name, {}) | stated)
        self.sensors[name] = first, pose
        return first

    def terms(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """All of them as they now stand, and their σ."""
        width, values, sigmas = int(state["width"]), self._settings["applied"].copy(), self.refined_sigmas.copy()
        values[:width], sigmas[:width] = (
            state["constants"][:width],
            np.sqrt(np.abs(np.diag(state["constants_covariance"])[:width])),
        )
        if self._settings["prior_sigma"][TURN] and (fit := _turn_by_gyro(state["wheel_fit"])):
            for entry, (value, sigma) in zip((TURN, VEER), fit, strict=True):
                share = sigmas[entry] ** 2 / (sigmas[entry] ** 2 + sigma**2)
                values[entry], sigmas[entry] = values[entry] + share * (value - values[entry]), sigma * share**0.5
        return values, sigmas

    def describe(self, state: State) -> dict[str, Any]:
        """Every figure and its σ. docs/calibration.md lists them."""
        values, sigmas = (each.tolist() for each in self.terms(state))
        figures: dict[str, Any] = {}
        if state["missing"] and not state["has_odometry"]:
            sigmas[terms.SPEED] = sigmas[TURN] = sigmas[VEER] = 0.0
        if state["gravity"].any():
            figures["accelerometer_bias"], figures["accelerometer_bias_sigma"] = values[3:6], sigmas[3:6]
        for name, (entry, (perfect,), *_) in OF_ROBOT.items():
            figures[name], figures[f"{name}_sigma"] = perfect + values[entry], sigmas[entry]
        # For diff_drive_controller, whose turn rate is the wheels' radius over their separation.
        figures["wheel_radius_multiplier"] = figures["speed_factor"]
        figures["wheel_separation_multiplier"] = figures["speed_factor"] / figures["turn_factor"]
        figures["sensors"] = {}
        for name, (first, mount) in self.sensors.items():
            correction, shift = Pose(orientation=exp(tuple(values[first : first + DELAY]))), _entries("shifts", first)
            own = figures["sensors"][name] = {
                "mount_correction": list(correction.euler),
                "mount_correction_sigma": sigmas[first : first + DELAY],
                **({"mount_rpy": list((correction @ mount).euler)} if mount else {}),
                "mount_shift": values[shift],
                "mount_shift_sigma": sigmas[shift],
            }
            for key, entry in (
                ("delay", first + DELAY),
                ("focal_factor", geometry_of(first) + terms.FOCAL),
                ("distortion", geometry_of(first) + terms.DISTORTION),
                ("range_distortion", geometry_of(first) + terms.RANGE_DISTORTION),
                ("sweep", geometry_of(first) + terms.SWEEP),
            ):
                own[key], own[f"{key}_sigma"] = values[entry] + (key == "focal_factor"), sigmas[entry]
        return figures

    def as_parameters(self, state: State) -> dict[str, Any]:
        """What is known, for a later run to start from. What this run did not see is passed on as it was given."""
        values, sigmas = self.terms(state)
        parameters: dict[str, Any] = {
            f"calibration.{name}": value
            for name, (value,) in _learned(OF_ROBOT, 0, self._given, values, sigmas).items()
            if PARAMETERS[f"calibration.{name}"].low <= value <= PARAMETERS[f"calibration.{name}"].high
        }
        if sensors := self._known_of_sensors(values, sigmas):
            parameters["calibration.sensors"] = list(sensors)
        for name, blank in _BLANK.items():
            has = [name in known for known in sensors.values()]
            if any(has) and (all(has) or name != "tf_mounts"):
                parameters[f"calibration.{name}"] = [v for known in sensors.values() for v in known.get(name, blank)]
        return parameters

    def _known_of_sensors(self, values: np.ndarray, sigmas: np.ndarray) -> dict[str, Known]:
        sensors = {name: self._saved.get(name, {}) | self._stated.get(name, {}) for name in self._saved | self._stated}
        for name, (first, mount) in self.sensors.items():
            own = _learned(OF_SENSOR, first, sensors.get(name, {}), values, sigmas)
            # A list has entries for all of its sensors, so a figure that is not known would pass for a known zero.
            if name in sensors or {"mounts", "delays"} <= own.keys() or own.keys() - {"mounts", "delays"}:
                sensors[name] = own | {"tf_mounts": list((mount or IDENTITY).euler)}
                if values[geometry_of(first) + terms.LOOKS_ALONG_X]:
                    sensors[name]["lens_axes"] = [1.0]
        return sensors


def _learned(figures: dict[str, Figure], sensor: int, given: Known, values: np.ndarray, sigmas: np.ndarray) -> Known:
    """Those of the figures that were given, or that the data has determined."""
    found = {}
    for name, figure in figures.items():
        own, sigma = values[_entries(name, sensor)], sigmas[_entries(name, sensor)].min()
        if name in given or 0.0 < sigma < LEARNED_SHARE * figure.sigma or own.any() and not figure.is_usual:
            turn = Pose(orientation=exp(tuple(own))).euler if name == "mounts" else None
            found[name] = list(turn) if turn else (own + figure.perfect).tolist()
    return found


def _turn_by_gyro(equations: np.ndarray) -> tuple[tuple[float, float], tuple[float, float]] | None:
    """TURN and VEER, each with its σ. None if the odometry's turn rate is no measure of the gyro's at all."""
    covariance = np.linalg.inv(equations[:, :2] + 1e-6 * np.eye(2))
    (a, b), (sigma_a, sigma_b) = (covariance @ equations[:, 2]).tolist(), np.sqrt(np.abs(np.diag(covariance))).tolist()
    return ((1.0 / a - 1.0, sigma_a / a**2), (-b / a, sigma_b / a)) if 0.2 < a < 5.0 else None


def _angle_between(a: Pose, b: Pose) -> float:
    return 0.0 if a.orientation == b.orientation else math.hypot(*log((a.inverse() @ b).orientation))
