"""A robot's traffic, sent to a node in another process, and what comes back."""

import dataclasses
import math
import signal
import struct
import subprocess
import time
from collections.abc import Iterable
from operator import itemgetter
from typing import NamedTuple

import rclpy

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.outputs.topics import TOPICS
from ppf_slam_ros.ros.runtime import latched, message_class
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.scenarios import Scenario, room

from ..processes import cpu_seconds, refiner_of, resident_bytes
from ..status import PATIENCE, Status

DETECTOR_LAG = SECOND // 20
WARM_UP = 2.0  # s
POSE_QUEUE = 5_000


def scenario(seconds: float, imu_rate: int = 200) -> Scenario:
    """An IMU, 50 Hz odometry, and 20 tags in each of 30 frames a second."""
    changes = {"rate": imu_rate, "odometry_every": imu_rate // 50, "reach": math.inf, "half_view": math.pi}
    return dataclasses.replace(room(), duration=WARM_UP + seconds, landmarks=room().landmarks[:20], **changes)


class Outcome(NamedTuple):
    latencies: list[float]  # s, from just before an IMU message is published until its pose is
    lost: int
    cpu: float  # share of one core
    memory: int  # bytes resident
    refiner_cpu: float  # the same of the refiner's process; zero if there is none
    refiner_memory: int


class Robot:
    """It sends ready-made bytes and never spins, so that it takes little of the machine."""

    def __init__(
        self, command: list[str], markers: bool = False, diagnostics: bool = False, namespace: str = ""
    ) -> None:
        """A `namespace` holds all the topics of this robot and its node, so that another pair can run beside them."""
        rules = [f"__ns:=/{namespace}", *(f"/{name}:={name}" for name in ("tf", "tf_static", "diagnostics"))]
        remapping = ["--ros-args", *(word for rule in rules for word in ("-r", rule))] if namespace else []
        self._node = rclpy.create_node("robot", cli_args=remapping)
        self._publishers = {
            topic: self._node.create_publisher(message_class(kind), topic, latched() if topic == "/tf_static" else 1000)
            for topic, kind in sensors.topics(room()).items()
            if topic not in ("/tf", "ground_truth")
        }
        heard = {
            "ppf_slam/odometry": TOPICS["odometry"],
            "/tf": TF,
            **({"ppf_slam/markers": TOPICS["markers"]} if markers else {}),
        }
        self._poses, *_ = (
            self._node.create_subscription(
                message_class(kind), topic, print, POSE_QUEUE if "odometry" in topic else 5, raw=True
            )
            for topic, kind in heard.items()
        )
        self.status = Status(self._node) if diagnostics else None
        time.sleep(1.0)  # the robot's own nodes have been up for a while
        self.started = time.time_ns()
        self._process = subprocess.Popen([*command, *remapping], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.pid = self._process.pid

    def __enter__(self) -> "Robot":
        return self

    def __exit__(self, *error: object) -> None:
        self._process.send_signal(signal.SIGINT)  # one that is killed would haunt the next one's discovery
        self._process.wait()
        self._node.destroy_node()

    def _take_poses(self) -> dict[int, int]:
        """For each pose's stamp, when it was published."""
        published = {}
        while taken := self._poses.handle.take_message(self._poses.msg_type, True):
            seconds, nanoseconds = struct.unpack_from("<iI", taken[0], 4)
            published[seconds * SECOND + nanoseconds] = taken[1]["source_timestamp"]
        return published

    def _check_alive(self) -> None:
        if self._process.poll() is not None:
            raise RuntimeError(f"{self._process.args} ended with code {self._process.returncode}")

    def seconds_to_first_pose(self) -> float:
        for topic, _, message in sensors.messages(scenario(3600), SECOND):
            if topic in ("imu", "odom"):
                self._publishers[topic].publish(message)
                time.sleep(0.004)
                self._check_alive()
                if published := self._take_poses():
                    return (min(published.values()) - self.started) / SECOND
        raise TimeoutError

    def connect(self) -> None:
        """Wait until the node hears every topic, and its refiner has started."""
        while not all(publisher.get_subscription_count() for publisher in self._publishers.values()):
            time.sleep(0.05)
            self._check_alive()
        time.sleep(0.5)
        self.wait_for_refiner()

    def wait_for_refiner(self) -> None:
        """Until it spends next to no time."""
        spent, pid = -1.0, refiner_of(self.pid)
        while pid and (now := cpu_seconds(pid)) - spent > 0.05:
            spent = now
            time.sleep(0.5)

    def send_and_wait(self, messages: list[tuple[str, int, bytes]]) -> None:
        """All at once. Returns when the last odometry has had its pose."""
        for topic, _, message in messages:
            self._publishers[topic].publish(message)
        last, deadline = max(stamp for topic, stamp, _ in messages if topic == "odom"), time.monotonic() + PATIENCE
        while last not in self._take_poses():
            self._check_alive()
            if time.monotonic() > deadline:
                raise TimeoutError(f"no pose came for the stamp {last}")
            time.sleep(0.001)

    def drive(self, plan: Scenario) -> Outcome:
        self.connect()
        return self.play(
            (stamp - SECOND + DETECTOR_LAG * (topic == "landmarks"), topic, stamp, message)
            for topic, stamp, message in sensors.messages(plan, SECOND)
            if topic in self._publishers
        )

    def play(self, messages: Iterable[tuple[int, str, int, bytes]]) -> Outcome:
        """Each is (nanoseconds from now at which it is due, topic, stamp, CDR bytes)."""
        schedule, refiner = sorted(messages, key=itemgetter(0)), refiner_of(self.pid)

        def spent() -> tuple[float, float]:
            return cpu_seconds(self.pid), cpu_seconds(refiner) if refiner else 0.0

        sent, published, began, before = {}, {}, time.monotonic(), None
        for due, topic, stamp, message in schedule:
            if topic == "landmarks" and len(schedule) > POSE_QUEUE:  # or this side's queue would overflow
                published |= self._take_poses()
            if (wait := began + due / SECOND - time.monotonic()) > 0:
                time.sleep(wait)
            if topic == "imu" and due >= WARM_UP * SECOND:
                before = before or spent()
                sent[stamp] = time.time_ns()
            self._publishers[topic].publish(message)
        seconds = time.monotonic() - began - WARM_UP
        cpu, refiner_cpu = ((now - then) / seconds for now, then in zip(spent(), before, strict=True))
        time.sleep(0.5)
        published |= self._take_poses()
        latencies = [(published[stamp] - at) / SECOND for stamp, at in sent.items() if stamp in published]
        memory, refiner_memory = resident_bytes(self.pid), resident_bytes(refiner) if refiner else 0
        return Outcome(latencies, len(sent) - len(latencies), cpu, memory, refiner_cpu, refiner_memory)
