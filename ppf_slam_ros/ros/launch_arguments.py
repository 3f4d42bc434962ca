"""The launch files' arguments, and the parameters that they stand for."""

from collections.abc import Mapping
from typing import Any

from ppf_slam_ros.config import checked, read_parameters
from ppf_slam_ros.textfile import to_bool

ARGUMENTS = {
    "namespace": ("", "The node's namespace."),
    "namespace_tf": ("false", "true to keep tf and tf_static in the namespace, as Nav2 does."),
    "config": ("", "A parameter file, or the name of a shipped one."),
    "imu": ("imu", "The sensor_msgs/Imu topic."),
    "odom": ("odom", "The nav_msgs/Odometry topic."),
    "twist": ("twist", "The stamped twist topic."),
    "landmarks": ("", "The detection topics, separated by commas. By default the config's, or `landmarks`."),
    "map": ("", "A map file to start from."),
    "localize": ("", "true to localise in that map without changing it."),
    "save_map": ("", "The file to save the map to. By default the config's, or map.yaml in the current folder."),
    "calibration": ("", "The file that keeps the calibration. By default the config's, or ppf_calibration.yaml."),
    "use_sim_time": ("", "true to take the time from /clock."),
    "use_lifecycle_manager": ("", "true to be a lifecycle node, and wait to be configured and activated."),
    "rviz": ("false", "true to start RViz."),
}


def parameters(given: Mapping[str, str]) -> dict[str, Any]:
    """The config is read here, not by ROS, whose parser is stricter and ignores `ppf_slam:` in a namespace."""
    namespace = given["namespace"].strip("/")
    values = read_parameters(given["config"], namespace) if given["config"] else {}
    flags = {"map.load": given["map"], "map.localize": given["localize"], "map.save": given["save_map"]}
    flags |= {"use_sim_time": given["use_sim_time"], "calibration.file": given["calibration"]}
    flags |= {"use_lifecycle_manager": given["use_lifecycle_manager"]}
    values |= checked({name: value for name, value in flags.items() if value})
    if given["landmarks"]:
        values |= checked({"sighting.topics": given["landmarks"].split(",")})
    prefix = f"{namespace.replace('/', '_')}_".lstrip("_")
    if not values.get("map.localize"):
        values.setdefault("map.save", f"{prefix}map.yaml")
    if values.get("calibration.learn", True) and values.get("observer.gains") != "paper":
        values.setdefault("calibration.file", f"{prefix}ppf_calibration.yaml")
    # An empty list has no type in ROS.
    return {name: [""] if value == [] else value for name, value in values.items()}


def tf_remappings(given: Mapping[str, str]) -> list[tuple[str, str]]:
    return [("/tf", "tf"), ("/tf_static", "tf_static")] if to_bool(given["namespace_tf"]) else []
