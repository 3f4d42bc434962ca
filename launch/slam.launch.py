"""The node on a robot."""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.substitutions import FindPackageShare

from ppf_slam_ros.config import NODE_NAME, Config, checked, read_parameters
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
    "rviz": ("false", "true to start RViz."),
}


def parameters(given: dict[str, str]) -> dict:
    """The config is read here, not by ROS, whose parser is stricter and ignores `ppf_slam:` in a namespace."""
    namespace = given["namespace"].strip("/")
    values = read_parameters(given["config"], namespace) if given["config"] else {}
    flags = {"map.load": given["map"], "map.localize": given["localize"], "map.save": given["save_map"]}
    flags |= {"use_sim_time": given["use_sim_time"], "calibration.file": given["calibration"]}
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


def nodes(context: LaunchContext) -> list[Node]:
    given = {name: context.launch_configurations[name] for name in ARGUMENTS}
    values = parameters(given)
    clock = {"use_sim_time": values.get("use_sim_time", False)}
    tf = [("/tf", "tf"), ("/tf_static", "tf_static")] if to_bool(given["namespace_tf"]) else []
    started = [
        Node(
            package="ppf_slam_ros",
            executable="ppf_slam_node",
            name=NODE_NAME,
            namespace=given["namespace"],
            parameters=[values | clock],
            remappings=[(topic, given[topic]) for topic in ("imu", "odom", "twist")] + tf,
            output="screen",
            sigterm_timeout="30",  # time to save a large map
        )
    ]
    if to_bool(given["rviz"]):
        view = f"{FindPackageShare('ppf_slam_ros').perform(context)}/config/ppf_slam.rviz"
        arguments = ["-d", view, "-f", Config(values)["map_frame"]]
        # First, so that a missing RViz stops the launch before the node is started and left behind.
        started.insert(
            0,
            Node(
                package="rviz2",
                executable="rviz2",
                namespace=given["namespace"],
                arguments=arguments,
                parameters=[clock],
                remappings=tf,
            ),
        )
    return started


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=nodes)])
