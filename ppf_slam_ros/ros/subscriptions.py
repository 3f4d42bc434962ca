"""The node's inputs. Each starts with its usual type, and changes to the one that its publisher turns out to have."""

import heapq
import struct
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.budget import Budget
from ppf_slam_ros.inputs.decode import lone_transform, read_quickly
from ppf_slam_ros.inputs.detectors.settings import FieldSettings, is_named
from ppf_slam_ros.inputs.detectors.tags import CAMERA_INFO, TAG_CORNERS, USUAL_TOPIC
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.ros.runtime import QUEUE_DEPTH, latched, message_class, subscribe_raw

# A best-effort subscription hears best-effort and reliable publishers alike. Each queue holds about a second.
MOTION_QOS = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
DETECTION_QOS = QoSProfile(depth=30, reliability=ReliabilityPolicy.BEST_EFFORT)
CAMERA_QOS = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
STALL_TIME = 0.02  # s, which is longer than it takes to empty full queues
MOST_DEFERRED = 10  # gyro samples; more would save nothing, and delay the pose that follows
_STAMP = struct.Struct("<4xiI")  # of a message that starts with a header
_QOS = {"landmarks": DETECTION_QOS, "camera_info": CAMERA_QOS, "tf_static": latched(QUEUE_DEPTH)}


Filter = Callable[[bytes], bytes | None]  # what is to be used of a message, if anything


@dataclass
class _Input:
    role: str
    name: str  # before remapping
    topic: str
    type_name: str = ""
    subscription: Any = None
    received: int = 0  # at the last look
    qos: QoSProfile | None = None  # if not its role's
    filter: Filter | None = None


_Taken = tuple[int, _Input, bytes]  # time of arrival first


def _take(item: _Input) -> _Taken | None:
    if item.subscription is None:  # between two types
        return None
    asked_at = time.time_ns()
    # Private: this is the executor's own call. rclpy has no public way to take a message outside its callback, and
    # callbacks get one message from each topic in turn (and, on Humble, no times), which cannot restore the order.
    with item.subscription.handle:
        taken = item.subscription.handle.take_message(item.subscription.msg_type, True)
    return taken and (arrival(taken[1], asked_at), item, taken[0])


def arrival(info: Mapping[str, int], asked_at: int) -> int:
    """When a waiting message came. Cyclone DDS does not know: it gives zero, or the time at which it was asked.

    The time of sending is only the second choice, since it is by another machine's clock.
    """
    return info["received_timestamp"] if 0 < info["received_timestamp"] < asked_at else info["source_timestamp"]


class Subscriptions:
    def __init__(self, node: Node, pipeline: Pipeline, now: Callable[[], int]) -> None:
        self._now = now
        self._node, self._pipeline, self._budget = node, pipeline, Budget()
        config = pipeline.config
        names = [(role, role) for role in dict.fromkeys((*roles.motion_sources(config), "odom")) if role != "tf"]
        names += [("landmarks", name) for name in dict.fromkeys(config["sighting.topics"])]
        names += [("camera_info", "camera_info")] * roles.reads_corners(config)
        names += [("reference", name) for name in roles.reference_topics(config)]
        names += [("tf_static", "/tf_static"), ("tf", "/tf"), ("initialpose", "initialpose")]
        self._inputs = [_Input(role, name, self._resolve(name)) for role, name in names]
        self._imu = next((item for item in self._inputs if item.role == "imu"), None)
        self._deferred: list[tuple[_Input, bytes]] = []
        self._interval = 0  # of output.pose_rate, in which the last gyro sample lay
        self.topics: dict[str, list[str]] = {}
        for item in self._inputs:
            self.topics.setdefault(item.role, []).append(item.topic)
            self._subscribe(item, roles.TYPES[item.role][0])

    def add(self, role: str, name: str, qos: QoSProfile, keep: Filter) -> None:
        self._inputs.append(item := _Input(role, name, self._resolve(name), qos=qos, filter=keep))
        self.topics[role].append(item.topic)
        self._subscribe(item, roles.TYPES[role][0])

    def filter(self, name: str, keep: Filter) -> None:
        next(item for item in self._inputs if item.name == name).filter = keep

    def drain(self) -> None:
        """Use what still waits in the queues."""
        if first := next(filter(None, map(_take, self._inputs)), None):
            self._catch_up(first)

    def _resolve(self, name: str) -> str:
        try:
            return self._node.resolve_topic_name(name)
        except RuntimeError:
            raise SlamError(f"'{name}' in sighting.topics or reference.source is not a valid topic name") from None

    def _subscribe(self, item: _Input, type_name: str) -> None:
        kind, qos = message_class(type_name), item.qos or _QOS.get(item.role, MOTION_QOS)
        item.type_name = type_name

        def create() -> None:
            item.subscription = subscribe_raw(self._node, kind, item.name, partial(self._on_message, item), qos)

        if item.subscription is None:
            create()
        else:  # a topic has one type in a process, and the executor holds on to the old one until its next turn
            self._node.destroy_subscription(item.subscription)
            item.subscription = None
            self._node.executor.create_task(create)

    @property
    def is_subscribed(self) -> bool:
        return all(item.subscription for item in self._inputs)

    def _on_message(self, item: _Input, data: bytes) -> None:
        if item is self._imu and self._defers(item, data):
            return
        # A waiting gyro sample goes first: its pose is awaited, while detections come late anyway.
        if self._imu and item is not self._imu and (overtaken := _take(self._imu)):
            self._catch_up(overtaken, (item, data))
            return
        self._use([(item, data)])
        if waiting := _take(item):
            self._catch_up(waiting)

    def _defers(self, item: _Input, data: bytes) -> bool:
        """A sample that gives no pose waits for the next message that is used: a batch is cheaper, in a warm cache."""
        if (period := self._pipeline.pose_period) == 1 or len(data) < _STAMP.size:
            return False
        seconds, nanoseconds = _STAMP.unpack_from(data)
        before, self._interval = self._interval, (seconds * SECOND + nanoseconds) // period
        if defers := 0 < self._interval == before and len(self._deferred) < MOST_DEFERRED:
            self._deferred.append((item, data))
        return defers

    def _catch_up(self, first: _Taken, handed: tuple[_Input, bytes] | None = None) -> None:
        """Empty all queues and restore the order of arrival.

        The executor would take one message from each in turn. Slow topics would then run ahead of fast ones, and
        every message of a fast one would come late and set off a replay.
        """
        queues = [[first] if first[1] is item else [] for item in self._inputs]
        for _ in range(2):  # again if this thread was held up, or the last queues would be far ahead of the first
            began = time.monotonic()
            for item, queue in zip(self._inputs, queues, strict=True):
                queue += islice(iter(partial(_take, item), None), MOTION_QOS.depth)
            if time.monotonic() - began < STALL_TIME:
                break
        if handed:  # the executor does not say when it came, only that it was its topic's first
            queue = next(queue for item, queue in zip(self._inputs, queues, strict=True) if item is handed[0])
            queue.insert(0, (queue[0][0] - 1 if queue else 2**63, *handed))
        # A merge, not a sort: whatever the clocks say, each topic keeps its own order.
        self._use([taken[1:] for taken in heapq.merge(*queues, key=lambda taken: taken[0])])

    def _use(self, messages: list[tuple[_Input, bytes]]) -> None:
        """If there is no time for all the detections among them, the oldest go."""
        if self._deferred:
            messages, self._deferred = self._deferred + messages, []
        detections = sum(item.role == "landmarks" for item, _ in messages)
        to_shed = detections and detections - self._budget.affordable(time.monotonic())
        for item, data in messages:
            if item.role != "landmarks":
                self._deliver(item, data)
            elif to_shed > 0:
                to_shed -= 1
                self._pipeline.received[item.topic] += 1
                self._pipeline.notices.drop("overload", item.topic, "detections come faster than they can be used")
            else:
                began = time.thread_time()
                self._deliver(item, data)
                self._budget.spend(time.thread_time() - began)

    def _deliver(self, item: _Input, data: bytes) -> None:
        if item.filter and not (data := item.filter(data) or b""):
            return
        if item.role == "tf" and self._pipeline.tf.is_echo(lone_transform(data)):
            return
        try:
            message = read_quickly(item.type_name, data) or deserialize_message(data, item.subscription.msg_type)
        except (RuntimeError, ValueError) as error:
            self._pipeline.notices.drop("unreadable", item.topic, f"it is no valid {item.type_name}: {error}")
        else:
            self._pipeline.receive(item.role, item.topic, item.type_name, message, self._now())

    def follow_types(self) -> None:
        """Look at the publishers of the inputs that have been silent since the last call."""
        if roles.reads_corners(self._pipeline.config):
            self._find_tag_topics()
        for item in self._inputs:
            before, item.received = item.received, self._pipeline.received[item.topic]
            if item.received != before or not self._node.count_publishers(item.topic):
                continue
            offered = [info.topic_type for info in self._node.get_publishers_info_by_topic(item.name)]
            if offered and item.type_name not in offered:
                self._change_type(item, next((name for name in offered if name in roles.TYPES[item.role]), offered[0]))

    def _find_tag_topics(self) -> None:
        """Subscribe to apriltag_ros's own topic, unless others are set, and to the cameras' camera_info.

        Cameras outside the namespace count only if it has none, or if named: two robots' may have one frame name.
        """
        config, types = self._pipeline.config, dict(self._node.get_topic_names_and_types())
        named, inside = FieldSettings(config["sighting.fields"]).camera_topics, self._node.get_namespace().rstrip("/")
        cameras = [name for name in types if CAMERA_INFO in types[name] and self._node.count_publishers(name)]
        own = [name for name in cameras if name.startswith(f"{inside}/")] or cameras
        found = [
            ("camera_info", name, CAMERA_INFO)
            for name in cameras
            if name in own or any(is_named(name, wanted) for wanted in named)
        ]
        if config["sighting.topics"] == ["landmarks"] and TAG_CORNERS in types.get(self._resolve(USUAL_TOPIC), ()):
            found.append(("landmarks", self._resolve(USUAL_TOPIC), TAG_CORNERS))
        for role, topic, type_name in found:
            if topic not in self.topics[role]:
                self._change_type(item := _Input(role, topic, topic), type_name)
                if item.subscription:
                    self._inputs.append(item)
                    self.topics[role].append(topic)

    def _change_type(self, item: _Input, type_name: str) -> None:
        notices = self._pipeline.notices
        if not roles.takes(item.role, type_name, self._pipeline.config):
            notices.warn("wrong type", item.topic, f"{item.topic}: {roles.wrong_type(item.role, type_name)}")
            return
        try:
            self._subscribe(item, type_name)
        except (ImportError, AttributeError) as error:  # no such package, or a version of it without this type
            text = f"{item.topic} carries {type_name}, which cannot be imported ({error}); source its workspace"
            notices.warn("wrong type", item.topic, text)
        else:
            notices.log("info", f"{item.topic} carries {type_name}")
