"""A stand-in for `ros2 bag play`, with the options that a replay uses. Its bag is a pickled list of messages."""

import argparse
import pickle
import time
from pathlib import Path

import rclpy
from std_srvs.srv import Empty

from ppf_slam_ros.ros.runtime import message_class

parser = argparse.ArgumentParser()
parser.add_argument("words", nargs=3)
parser.add_argument("--rate", type=float, default=1.0)
parser.add_argument("--start-offset", type=float, default=0.0)
parser.add_argument("--wait-for-all-acked")
parser.add_argument("--remap", nargs="+", default=[])
parser.add_argument("--topics", nargs="+")
parser.add_argument("--clock", action="store_true")
parser.add_argument("--start-paused", action="store_true")
given = parser.parse_args()
bag = pickle.loads(Path(given.words[2]).read_bytes())  # (seconds, topic, type, bytes)
bag = [row for row in bag if row[0] >= given.start_offset and row[1] in (given.topics or [row[1]])]

rclpy.init(args=["--ros-args", *(word for rule in given.remap for word in ("-r", rule))])
node = rclpy.create_node("rosbag2_player")
types = {topic: type_name for _, topic, type_name, _ in bag}
publishers = {topic: node.create_publisher(message_class(name), topic, 100) for topic, name in types.items()}
resumed = []
node.create_service(Empty, "~/is_paused", lambda request, response: response)
node.create_service(Empty, "~/resume", lambda request, response: resumed.append(True) or response)
while given.start_paused and not resumed:
    rclpy.spin_once(node)
for (seconds, topic, _, data), before in zip(bag, bag[:1] + bag, strict=False):
    time.sleep((seconds - before[0]) / given.rate)
    publishers[topic].publish(data)
for publisher in publishers.values():
    publisher.wait_for_all_acked()
node.destroy_node()
rclpy.shutdown()
