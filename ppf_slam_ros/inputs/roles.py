"""The inputs, and the message types that each one takes. The first type is the usual one."""

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs import detectors, motion

TF = "tf2_msgs/msg/TFMessage"

TYPES: dict[str, tuple[str, ...]] = {
    "imu": (motion.IMU,),
    "odom": (motion.ODOMETRY,),
    "twist": tuple(name for name in motion.ADAPTERS if name not in (motion.IMU, motion.ODOMETRY)),
    "landmarks": detectors.TYPES,
    "tf": (TF, "tf/msg/tfMessage"),
    "tf_static": (TF, "tf/msg/tfMessage"),
    "initialpose": ("geometry_msgs/msg/PoseWithCovarianceStamped",),
}
DETECTOR_ROLES = ("landmarks",)
LINEAR_SOURCES = ("odom", "twist", "tf")  # best first


def linear_sources(config: Config) -> tuple[str, ...]:
    return LINEAR_SOURCES if config["motion.linear_source"] == "auto" else (config["motion.linear_source"],)


def motion_sources(config: Config) -> tuple[str, ...]:
    """The inputs that the config lets the twist come from."""
    angular = "imu" if config["motion.angular_source"] == "auto" else config["motion.angular_source"]
    return tuple(dict.fromkeys((*linear_sources(config), angular)))


def wrong_type(role: str, type_name: str) -> str:
    if type_name.startswith("apriltag_msgs/"):
        return f"{type_name} is not read; the tags' positions are read from /tf (see sighting.tag_frames)"
    return f"its type is {type_name}, and this input takes {', '.join(TYPES[role])}"
