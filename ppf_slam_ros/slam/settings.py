"""From parameters to the records that the kernels read."""

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.observer.records import NEVER, Record

_SCALARS = {
    "step": "observer.step",
    "timeout": "motion.timeout",
    "range_sigma": "sighting.range_noise",
    "range_growth": "sighting.range_noise_growth",
    "bearing_sigma": "sighting.bearing_noise",
    "max_range": "sighting.max_range",
    "gate": "gate.sigmas",
    "bound": "funnel.bound",
    "bound_sigmas": "funnel.sigmas",
    "rate": "funnel.rate",
    "reopen_after": "funnel.reopen_after",
    "k_p": "paper.k_p",
    "k_w": "paper.k_w",
    "xi_infinity": "paper.xi_infinity",
    "opening_gain": "paper.opening_gain",
    "opening_margin": "paper.opening_margin",
    "frozen": "map.localize",
}
_PER_AXIS = {"noise": "noise", "slip": "slip", "bias_sigma": "bias", "bias_drift": "bias_drift"}
_PLANAR_AXES = np.array([0.0, 0.0, 1.0, 1.0, 1.0, 0.0])


def fill_settings(settings: Record, config: Config) -> None:
    for field, name in _SCALARS.items():
        settings[field] = config[name]
    settings["paper"] = config["observer.gains"] == "paper"
    settings["k_b"] = config["paper.gamma"] / config["paper.alpha"]
    settings["free_axes"] = _PLANAR_AXES if config["motion.planar"] else 1.0
    for field, name in _PER_AXIS.items():
        settings[field] = settings["free_axes"] * (config[f"motion.angular_{name}"] + config[f"motion.linear_{name}"])


def forget_stamps(state: Record) -> None:
    for field in ("stamp", "twist_stamp", "gyro_stamp", "corrected_at", "used_at", "plane_seen_at", "closed_at"):
        state[field] = NEVER


def fill_initial_state(state: Record, settings: Record) -> None:
    forget_stamps(state)
    state["attitude"] = (0.0, 0.0, 0.0, 1.0)
    state["located"] = 1
    if not settings["paper"]:
        state["first_bias_covariance"] = np.diag(settings["bias_sigma"] ** 2)
        state["sensitivity"][6:] = np.eye(6)
