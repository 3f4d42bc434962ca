"""config.yaml: every parameter of a run, so that the run can be made again from anywhere."""

from pathlib import Path
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.maps.mapfile import flow
from ppf_slam_ros.parameters import PARAMETERS
from ppf_slam_ros.slam.calibration.file import saved_calibration
from ppf_slam_ros.version import VERSION


def config_text(config: Config) -> str:
    """A calibration file changes with use, so its values are written in its place."""
    saved, values = saved_calibration(config), {**config, "calibration.file": ""}
    for name, value in saved.items():
        is_free = config[name] == PARAMETERS[name].default and not (
            isinstance(value, list) and config["calibration.sensors"]
        )
        if name.startswith("calibration.") and name != "calibration.scale_from" and is_free:
            values[name] = value
    if values["map.load"]:
        values["map.load"] = str(Path(values["map.load"]).expanduser().absolute())
    lines = "".join(f"    {name}: {_text(value)}\n" for name, value in values.items())
    return f"# The parameters of a run of ppf-slam {VERSION}.\n/**:\n  ros__parameters:\n{lines}"


def _text(value: Any) -> str:
    """Exact, and as ROS's own parser wants it: no exponents, and no empty list."""
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value or ['']))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return np.format_float_positional(value, trim="0") if isinstance(value, float) else flow(value)
