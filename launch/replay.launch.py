"""The node on a recording, in simulated time. It also takes the arguments of slam.launch.py."""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnProcessExit
from launch.events.process import ProcessExited

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.ros import launching
from ppf_slam_ros.textfile import to_bool


def end_with_node(event: ProcessExited, context: LaunchContext) -> Shutdown | None:
    if context.is_shutdown:
        return None
    if event.returncode:  # only an exception gives `ros2 launch` an exit status
        raise SlamError("the replay failed; the node's message is above")
    return Shutdown(reason="the replay has ended")


def nodes(context: LaunchContext) -> list:
    given = {**context.launch_configurations, "use_sim_time": "true"}
    has_rviz, keep_alive = to_bool(given["rviz"]), to_bool(given["keep_alive"])
    arguments = [f"--bag={given['bag']}", f"--play-options=--rate {given['rate']} {given['play_options']}"]
    arguments += ["--keep-alive"] * (has_rviz or keep_alive)
    node = launching.slam_node(given, arguments, publish_odom_tf=True)  # a bag that lacks it has no driver to ask
    on_close = None if keep_alive else Shutdown(reason="RViz was closed")
    ending = RegisterEventHandler(OnProcessExit(target_action=node, on_exit=end_with_node))
    return [*(launching.rviz(given, on_exit=on_close) if has_rviz else []), ending, node]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play."),
            DeclareLaunchArgument("rate", default_value="1.0", description="The speed of playback."),
            DeclareLaunchArgument("play_options", default_value="", description="More options for `ros2 bag play`."),
            DeclareLaunchArgument("keep_alive", default_value="false", description="true to stay up after the bag."),
            *launching.declared(),
            OpaqueFunction(function=nodes),
        ]
    )
