"""What `ros2 bag record -a` holds."""

import dataclasses

from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.topics import TOPICS
from ppf_slam_ros.pose import Pose
from support.feed import TYPES, Item, at, in_order, of, room_run, tf_item, without

FAR = Pose((99.0, 0.0, 0.0))


def recorded_with_an_earlier_run(namespace, seconds):
    """Each item's role is its topic. The earlier run put the robot 99 m away."""
    # A best-effort subscriber may miss what a player sends just before it exits.
    items = without(room_run(seconds, without=()), ("landmarks",), seconds - 0.45)
    for item in of(items, "tf")[::2]:  # some publishers send several links in one message
        item.message.transforms += tf_item(item.time, "map", "odom", FAR).message.transforms
    for item in of(items, "landmarks"):
        pose = encode.stamped(at(item.time), "map", (*FAR.position, *FAR.orientation))
        items.append(Item("ppf_slam/pose", item.time, TYPES.deserialize_cdr(pose, TOPICS["pose"])))
        items.append(tf_item(item.time, "map", "odom", FAR))
    return [
        dataclasses.replace(item, role=f"{'' if item.message.__msgtype__ == TF else namespace}/{item.role}")
        for item in in_order(items)
    ]
