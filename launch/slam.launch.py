"""The node on a robot. `ros2 launch ppf_slam_ros slam.launch.py --show-args` lists the arguments."""

from launch import LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction

from ppf_slam_ros.ros import launching
from ppf_slam_ros.textfile import to_bool


def nodes(context: LaunchContext) -> list:
    given = context.launch_configurations
    return [*(launching.rviz(given) if to_bool(given["rviz"]) else []), launching.slam_node(given)]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*launching.declared(), OpaqueFunction(function=nodes)])
