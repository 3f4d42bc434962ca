"""The inputs, and the message types that each one takes. The first type is the usual one."""

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs import detectors, motion
from ppf_slam_ros.inputs.detectors.tags import CAMERA_INFO, NO_TAG_SIZE, TAG_CORNERS

TF = "tf2_msgs/msg/TFMessage"

TYPES: dict[str, tuple[str, ...]] = {
    "imu": (motion.IMU,),
    "odom": (motion.ODOMETRY,),
    "twist": tuple(name for name in motion.ADAPTERS if name not in (motion.IMU, motion.ODOMETRY)),
    "landmarks": detectors.TYPES,
    "camera_info": (CAMERA_INFO,),
    "tf": (TF, "tf/msg/tfMessage"),
    "tf_static": (TF, "tf/msg/tfMessage"),
    "initialpose": ("geometry_msgs/msg/PoseWithCovarianceStamped",),
    "reference": ("geometry_msgs/msg/PoseWithCovarianceStamped", motion.ODOMETRY),
}
DETECTOR_ROLES = ("landmarks", "camera_info")
LINEAR_SOURCES = ("odom", "twist", "tf")  # best first


def linear_sources(config: Config) -> tuple[str, ...]:
    """The inputs that the config lets odometry come from."""
    return tuple(source for source in LINEAR_SOURCES if config["motion.linear_source"] in ("auto", source))


def motion_sources(config: Config) -> tuple[str, ...]:
    """The inputs that the config lets the twist come from."""
    angular = "imu" if config["motion.angular_source"] == "auto" else config["motion.angular_source"]
    return tuple(dict.fromkeys((*linear_sources(config), *[angular] * (angular != "none"))))


def reference_topics(config: Config) -> list[str]:
    return [] if config["reference.source"] in ("", "tf") else [config["reference.source"]]


def reads_corners(config: Config) -> bool:
    """Without the tags' size, neither their corners nor camera_info is of use."""
    return config["sighting.tag_size"] != "auto"


def takes(role: str, type_name: str, config: Config) -> bool:
    """`landmarks` also takes any type that is no other input's, and reads it by its fields."""
    if role != "landmarks":
        return type_name in TYPES[role]
    if type_name == TAG_CORNERS:
        return reads_corners(config)
    return not any(type_name in types for other, types in TYPES.items() if other != role)


def wrong_type(role: str, type_name: str) -> str:
    if role != "landmarks":
        return f"its type is {type_name}, and this input takes {', '.join(TYPES[role])}"
    return NO_TAG_SIZE if type_name == TAG_CORNERS else f"its type is {type_name}, which holds no landmarks"
