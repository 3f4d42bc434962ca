"""A robot's traffic, sent to a node in another process, and what comes back."""

import dataclasses
import itertools
import math
import os
import signal
import struct
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import rclpy

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.outputs.topics import TOPICS
from ppf_slam_ros.ros.runtime import latched, message_class
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.scenarios import Scenario, room

DETECTOR_LAG = SECOND // 20
WARM_UP = 2.0  # s


def scenario(seconds: float, imu_rate: int = 200) -> Scenario:
    """An IMU, 50 Hz odometry, and 20 tags in each of 30 frames a second."""
    changes = {"rate": imu_rate, "odometry_every": imu_rate // 50, "reach": math.inf, "half_view": math.pi}
    return dataclasses.replace(room(), duration=WARM_UP + seconds, landmarks=room().landmarks[:20], **changes)


class Outcome(NamedTuple):
    latencies: list[float]  # s, from just before an IMU message is published until its pose is
    lost: int
    cpu: float  # share of one core
    memory: int  # bytes resident


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_bytes(pid: int | str) -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


class Robot:
    """It sends ready-made bytes and never spins, so that it takes little of the machine."""

    def __init__(self, command: list[str], markers: bool = False) -> None:
        self._node = rclpy.create_node("robot")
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
                message_class(kind), topic, print, 5_000 if "odometry" in topic else 5, raw=True
            )
            for topic, kind in heard.items()
        )
        time.sleep(1.0)  # the robot's own nodes have been up for a while
        self.started = time.time_ns()
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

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

    def drive(self, plan: Scenario) -> Outcome:
        schedule = sorted(
            (stamp - SECOND + DETECTOR_LAG * (topic == "landmarks"), order, topic, stamp, message)
            for order, (topic, stamp, message) in zip(itertools.count(), sensors.messages(plan, SECOND))
            if topic in self._publishers
        )
        while not all(publisher.get_subscription_count() for publisher in self._publishers.values()):
            time.sleep(0.05)
            self._check_alive()
        time.sleep(0.5)
        sent, published, began, cpu_before = {}, {}, time.monotonic(), None
        for due, _, topic, stamp, message in schedule:
            if topic == "landmarks" and plan.rate > 200:  # or this side's queue would overflow
                published |= self._take_poses()
            if (wait := began + due / SECOND - time.monotonic()) > 0:
                time.sleep(wait)
            if topic == "imu" and due >= WARM_UP * SECOND:
                cpu_before = cpu_before or cpu_seconds(self._process.pid)
                sent[stamp] = time.time_ns()
            self._publishers[topic].publish(message)
        cpu = (cpu_seconds(self._process.pid) - cpu_before) / (time.monotonic() - began - WARM_UP)
        time.sleep(0.5)
        published |= self._take_poses()
        latencies = [(published[stamp] - at) / SECOND for stamp, at in sent.items() if stamp in published]
        return Outcome(latencies, len(sent) - len(latencies), cpu, resident_bytes(self._process.pid))
