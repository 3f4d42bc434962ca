"""The node on a recording, in simulated time. It also takes the arguments of slam.launch.py."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, IncludeLaunchDescription, RegisterEventHandler
from launch.event_handlers import OnProcessIO
from launch.events.process import ProcessIO
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration, ThisLaunchFileDir

READY = b"ready, with"  # in the node's log, once its kernels are compiled and it has subscribed


def generate_launch_description() -> LaunchDescription:
    bag, rate = LaunchConfiguration("bag"), LaunchConfiguration("rate")
    # The delay is for discovery, and for the node to learn the detector's type.
    player = [
        ExecuteProcess(cmd=["ros2", "bag", "play", bag, "--rate", rate, "--delay", "2", "--clock"], output="screen")
    ]

    def play_once_ready(event: ProcessIO) -> ExecuteProcess | None:
        return player.pop() if player and READY in event.text else None

    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play."),
            DeclareLaunchArgument("rate", default_value="1.0", description="The speed of playback."),
            RegisterEventHandler(OnProcessIO(on_stdout=play_once_ready, on_stderr=play_once_ready)),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource([ThisLaunchFileDir(), "/slam.launch.py"]),
                launch_arguments={"use_sim_time": "true"}.items(),
            ),
        ]
    )
