"""What the launch files share: the arguments, and the node and RViz as those set them up."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from ament_index_python import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction, RegisterEventHandler
from launch.event_handlers import OnShutdown
from launch_ros.actions import Node

from ppf_slam_ros.config import NODE_NAME, Config
from ppf_slam_ros.outputs.view import fitted
from ppf_slam_ros.ros.launch_arguments import ARGUMENTS, parameters, tf_remappings

SAVING_TIME = "30"  # s between SIGINT and SIGTERM, in which a large map is saved


def declared() -> list[DeclareLaunchArgument]:
    return [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]


def slam_node(given: Mapping[str, str], arguments: Sequence[str] = (), **defaults: Any) -> Node:
    return Node(
        package="ppf_slam_ros",
        executable="ppf_slam_node",
        name=NODE_NAME,
        namespace=given["namespace"],
        arguments=list(arguments),
        parameters=[{"use_sim_time": False} | defaults | parameters(given)],
        remappings=[(topic, given[topic]) for topic in ("imu", "odom", "twist")] + tf_remappings(given),
        output="screen",
        sigterm_timeout=SAVING_TIME,
    )


def rviz(given: Mapping[str, str], **options: Any) -> list[Any]:
    """Start these before the node, so that a missing RViz stops the launch and leaves nothing behind."""
    values = parameters(given)
    shipped = yaml.safe_load(
        Path(get_package_share_directory("ppf_slam_ros"), "config/ppf_slam.rviz").read_text("utf-8")
    )
    with tempfile.NamedTemporaryFile("w", prefix="ppf_slam_", suffix=".rviz", delete=False) as view:
        yaml.safe_dump(fitted(shipped, Config(values)), view)
    remove = OpaqueFunction(function=lambda context: Path(view.name).unlink(missing_ok=True))
    viewer = Node(
        package="rviz2",
        executable="rviz2",
        namespace=given["namespace"],
        arguments=["-d", view.name],
        parameters=[{"use_sim_time": values.get("use_sim_time", False)}],
        remappings=tf_remappings(given),
        **options,
    )
    return [RegisterEventHandler(OnShutdown(on_shutdown=[remove])), viewer]
