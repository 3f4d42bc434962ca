"""The node in AMCL's place under Nav2: see docs/nav2.md. It also takes the arguments of slam.launch.py."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import ThisLaunchFileDir


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("map", description="The map of landmarks, not Nav2's occupancy grid."),
            DeclareLaunchArgument("config", default_value="ground_robot", description="A parameter file or its name."),
            DeclareLaunchArgument("localize", default_value="true", description="false to go on mapping."),
            DeclareLaunchArgument("namespace_tf", default_value="true", description="false for one /tf for all."),
            IncludeLaunchDescription(PythonLaunchDescriptionSource([ThisLaunchFileDir(), "/slam.launch.py"])),
        ]
    )
