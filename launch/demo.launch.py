"""The node on a simulated robot. It also takes the arguments of slam.launch.py, such as rviz:=true."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration, PythonExpression, ThisLaunchFileDir
from launch_ros.actions import Node


def generate_launch_description() -> LaunchDescription:
    scenario = LaunchConfiguration("scenario")
    config = PythonExpression(["'", scenario, "'.replace('room', 'ground_robot')"])
    return LaunchDescription(
        [
            DeclareLaunchArgument("scenario", default_value="paper", choices=["paper", "room", "cones"]),
            DeclareLaunchArgument("config", default_value=config, description="By default the scenario's own."),
            DeclareLaunchArgument("save_map", default_value="demo_map.yaml", description="The file to save to."),
            IncludeLaunchDescription(PythonLaunchDescriptionSource([ThisLaunchFileDir(), "/slam.launch.py"])),
            Node(
                package="ppf_slam_ros",
                executable="ppf_slam_simulator",
                namespace=LaunchConfiguration("namespace"),
                parameters=[{"scenario": scenario}],
                output="screen",
            ),
        ]
    )
