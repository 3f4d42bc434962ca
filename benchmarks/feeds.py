"""What the pipeline is fed: the messages of a bag, of a simulated building, or of a recording that has no bag."""

import heapq
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_typestore

from ppf_slam_ros import Config
from ppf_slam_ros.inputs import motion, roles
from ppf_slam_ros.inputs.cloud import POINT_CLOUD
from ppf_slam_ros.inputs.decode import read_quickly
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.topics import choose_topics
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation import sensors

from .datasets import Recording

Message = tuple[str, str, str, Any, int]  # the arguments of Pipeline.receive: role, topic, type, message, arrival


def from_bag(path: Path, config: Config) -> Iterator[Message]:
    with Bag(path, print) as bag:
        wanted = {topic: role for role, names in choose_topics(bag.topics, config, {}).items() for topic in names}
        for topic, arrival, message in bag.messages(wanted, quickly=True):
            yield wanted[topic], topic, bag.topics[topic], message, arrival


def from_bytes(messages: Iterable[tuple[str, int, bytes]], types: Mapping[str, str]) -> Iterator[Message]:
    """Read as the node reads them. Each topic is named for its role, and any other is left out."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    for topic, arrival, data in messages:
        if (role := topic.lstrip("/")) in roles.TYPES:
            kind = types[topic]
            yield role, topic, kind, read_quickly(kind, data) or store.deserialize_cdr(data, kind), arrival


def from_recording(recording: Recording) -> Iterator[Message]:
    """At equal stamps the twist goes first. No stamp may be zero, which means none at all."""

    def twists() -> Iterator[tuple[str, int, bytes]]:
        for seconds, *twist in recording.twists.tolist():
            yield "twist", (stamp := round(seconds * SECOND)), encode.twist_stamped(stamp, sensors.BASE, twist)

    def frames() -> Iterator[tuple[str, int, bytes]]:
        for frame in recording.frames:
            stamp, points = round(frame.stamp * SECOND), frame.points - recording.sensor_origin
            yield "landmarks", stamp, sensors.landmark_cloud(stamp, sensors.SENSOR, frame.ids, points)

    mount = encode.transforms(0, [(sensors.BASE, sensors.SENSOR, Pose(tuple(recording.sensor_origin.tolist())))])
    return from_bytes(
        heapq.merge([("/tf_static", 0, mount)], twists(), frames(), key=itemgetter(1)),
        {"/tf_static": roles.TF, "twist": motion.TWIST, "landmarks": POINT_CLOUD},
    )
