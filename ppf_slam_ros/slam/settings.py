"""From parameters to the records that the kernels read."""

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.observer.records import NEVER, Settings, State
from ppf_slam_ros.observer.terms import FIRST_GEOMETRY, FIRST_SENSOR, WIDTH
from ppf_slam_ros.parameters import PARAMETERS

_SCALARS = {
    "step": "observer.step",
    "timeout": "motion.timeout",
    "range_sigma": "sighting.range_noise",
    "range_growth": "sighting.range_noise_growth",
    "bearing_sigma": "sighting.bearing_noise",
    "max_range": "sighting.max_range",
    "gate": "gate.sigmas",
    "relearn_after": "gate.relearn_after",
    "bound": "funnel.bound",
    "bound_sigmas": "funnel.sigmas",
    "rate": "funnel.rate",
    "reopen_after": "funnel.reopen_after",
    "force_noise": "motion.accelerometer_noise",
    "force_bias_sigma": "motion.accelerometer_bias",
    "angular_acceleration": "motion.angular_acceleration",
    "linear_acceleration": "motion.linear_acceleration",
    "k_p": "paper.k_p",
    "k_w": "paper.k_w",
    "xi_infinity": "paper.xi_infinity",
    "opening_gain": "paper.opening_gain",
    "opening_margin": "paper.opening_margin",
    "frozen": "map.localize",
}
_PER_AXIS = {"noise": "noise", "slip": "slip", "bias_sigma": "bias", "bias_drift": "bias_drift"}
_MEMS_GYRO = {"noise": [0.002] * 3, "slip": [0.02] * 3, "bias": [0.01] * 3}
_USUAL_TAG_SIZE = 0.15  # m; it only says how near a tag must be for its perspective to show
_PLANAR_AXES = np.array([0.0, 0.0, 1.0, 1.0, 1.0, 0.0])


def fill_settings(settings: Settings, config: Config) -> None:
    for field, name in _SCALARS.items():
        settings[field] = config[name]
    settings["paper"] = config["observer.gains"] == "paper"
    settings["learns"] = config["calibration.learn"] and not settings["paper"]
    settings["scale_from_odometry"] = config["calibration.scale_from"] == "odometry"
    settings["tag_size"] = _USUAL_TAG_SIZE if config["sighting.tag_size"] == "auto" else config["sighting.tag_size"]
    settings["k_b"] = config["paper.gamma"] / config["paper.alpha"]
    settings["free_axes"] = _PLANAR_AXES if config["motion.planar"] else 1.0
    for field, name in _PER_AXIS.items():
        settings[field] = settings["free_axes"] * (config[f"motion.angular_{name}"] + config[f"motion.linear_{name}"])
    for field, name in (("gyro_noise", "noise"), ("gyro_slip", "slip"), ("gyro_bias_sigma", "bias")):
        settings[field] = settings["free_axes"][:3] * gyro_figure(config, name)


def gyro_figure(config: Config, name: str) -> list[float]:
    """A config that sets an angular figure, and none for the gyro, means it for whichever sensor gives the rate."""
    own, angular = config[f"motion.gyro_{name}"], config[f"motion.angular_{name}"]
    if own != "auto":
        return own
    return _MEMS_GYRO[name] if angular == PARAMETERS[f"motion.angular_{name}"].default else angular


def apply_terms(settings: Settings, terms: np.ndarray) -> None:
    settings["applied"], settings["has_geometry"] = terms, terms[FIRST_GEOMETRY:].any()


def forget_stamps(state: State) -> None:
    for field in state.dtype.names:
        if field.endswith(("stamp", "_at", "_until")):
            state[field] = NEVER


def fill_initial_state(state: State, settings: Settings) -> None:
    forget_stamps(state)
    settings["last_twist"] = NEVER
    state["attitude"] = state["jumps"][3:] = (0.0, 0.0, 0.0, 1.0)
    state["imu_inflation"] = 1.0
    state["located"], state["jitter"] = 1, np.r_[settings["noise"], settings["gyro_noise"]] ** 2
    state["width"], state["constants"] = FIRST_SENSOR, settings["prior"][:WIDTH]
    if not settings["paper"]:
        state["constants_covariance"] = np.diag(np.r_[settings["bias_sigma"], settings["prior_sigma"][6:WIDTH]] ** 2)
        state["sensitivity"][6:, :6] = np.eye(6)
