"""The node on a simulated robot. It also takes the arguments of slam.launch.py, such as rviz:=true."""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration, PythonExpression, ThisLaunchFileDir
from launch_ros.actions import Node

from ppf_slam_ros.ros.launch_arguments import tf_remappings

CONFIGS = {"paper": "paper", "cones": "cones", "drone": "handheld"}
CONFIGS |= dict.fromkeys(("room", "building", "small_building"), "ground_robot")


def simulator(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    return [
        Node(
            package="ppf_slam_ros",
            executable="ppf_slam_simulator",
            namespace=given["namespace"],
            parameters=[{"scenario": given["scenario"]}],
            remappings=tf_remappings(given),
            output="screen",
        )
    ]


def generate_launch_description() -> LaunchDescription:
    config = PythonExpression([repr(CONFIGS), "['", LaunchConfiguration("scenario"), "']"])
    return LaunchDescription(
        [
            DeclareLaunchArgument("scenario", default_value="paper", choices=list(CONFIGS)),
            DeclareLaunchArgument("config", default_value=config, description="By default the scenario's own."),
            DeclareLaunchArgument("save_map", default_value="demo_map.yaml", description="The file to save to."),
            DeclareLaunchArgument(
                "calibration", default_value="demo_calibration.yaml", description="Not your robot's."
            ),
            IncludeLaunchDescription(PythonLaunchDescriptionSource([ThisLaunchFileDir(), "/slam.launch.py"])),
            OpaqueFunction(function=simulator),
        ]
    )
