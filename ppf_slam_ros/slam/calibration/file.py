"""The file from which the next run starts: a parameter file that holds the known calibration and nothing else."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config, read_parameters
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.mapfile import flow
from ppf_slam_ros.parameters import PARAMETERS
from ppf_slam_ros.slam.calibration.figures import CONTEXT, OF_ROBOT, OF_SENSOR, fixed_figure

_KNOWN = tuple(f"calibration.{name}" for name in (*OF_ROBOT, "sensors", *OF_SENSOR, *CONTEXT))


def read_calibration(path: Path) -> dict[str, Any]:
    values = read_parameters(path.absolute())
    for name in values.keys() - {*_KNOWN, "calibration.scale_from"}:
        raise SlamError(f"calibration.file {path} sets '{name}', so it is no calibration file; choose another name")
    return values


def saved_calibration(config: Config) -> Config:
    """The figures of calibration.file; none if there is no such file."""
    path = Path(config["calibration.file"]).expanduser()
    saved = read_calibration(path) if config["calibration.file"] and path.exists() else {}
    if saved.get("calibration.scale_from", config["calibration.scale_from"]) != config["calibration.scale_from"]:
        saved.pop(f"calibration.{fixed_figure(config)}", None)
    return Config(saved)


def number_text(value: Any) -> str:
    """As ROS's own parser wants it: every number with a decimal point, and no exponent."""
    if isinstance(value, list):
        return f"[{', '.join(map(number_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return np.format_float_positional(value, 6, trim="0") if isinstance(value, float) else flow(value)


def calibration_text(values: Mapping[str, Any], config: Config) -> Iterator[str]:
    yield "# The calibration learned so far. A figure that the data contradicts is learned anew.\n"
    yield f"/**:\n  ros__parameters:\n    calibration:\n      scale_from: {config['calibration.scale_from']}\n"
    for name, value in values.items():
        yield f"      {name.partition('.')[2]}: {number_text(value)}  # {PARAMETERS[name].description}\n"
