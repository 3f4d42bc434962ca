"""The node over DDS on loopback, against a bare rclpy node."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from ppf_slam_ros import entry
from ppf_slam_ros.ros.runtime import EventsExecutor, ros_context

from . import Row
from .load import Outcome, Robot, scenario

ROUNDS, SECONDS = 3, 8.0
POSE_RATE = 50  # Hz, which is ample for a controller
BARE = [sys.executable, str(Path(__file__).with_name("bare_node.py"))]


def slam_node(**parameters: object) -> list[str]:
    settings = [f"{name.replace('__', '.')}:={value}" for name, value in {"motion__planar": True, **parameters}.items()]
    return [*entry.command("slam_node"), "--ros-args", *(word for setting in settings for word in ("-p", setting))]


def drive(command: list[str], markers: bool = False, seconds: float = SECONDS, imu_rate: int = 200) -> Outcome:
    with Robot(command, markers) as robot:
        return robot.drive(scenario(seconds, imu_rate))


def summary(outcomes: tuple[Outcome, ...]) -> dict[str, float]:
    """Each figure is the median over the rounds."""
    return {
        "p50": median(np.percentile(o.latencies, 50) for o in outcomes) * 1e6,
        "p99": median(np.percentile(o.latencies, 99) for o in outcomes) * 1e6,
        "cpu": median(o.cpu for o in outcomes),
        "memory": median(o.memory for o in outcomes) / 1e6,
        "refiner cpu": median(o.refiner_cpu for o in outcomes),
    }


def rows(arguments: Namespace) -> Iterator[Row]:
    nodes = [BARE, slam_node(), slam_node(output__pose_rate=POSE_RATE), *[[*BARE, "--events"]] * bool(EventsExecutor)]
    with ros_context():
        rounds = [list(map(drive, nodes)) for _ in range(ROUNDS)]
    bare, ours, limited, *with_events = map(summary, zip(*rounds, strict=True))
    for label, case, limit in (("", ours, 1.5), (f", poses limited to {POSE_RATE} Hz", limited, 1.2)):
        figures = f"{case['cpu']:.1%} of a core; bare node {bare['cpu']:.1%}"
        yield Row(f"Node, CPU{label}", figures, case["cpu"] / bare["cpu"], limit)
    for floor in with_events:
        figures = f"{ours['cpu']:.1%} of a core; that node {floor['cpu']:.1%}"
        yield Row("Node, CPU, against a bare node with the EventsExecutor", figures, ours["cpu"] / floor["cpu"])
    yield Row("Refiner's process, CPU", f"{ours['refiner cpu']:.1%} of a core")
    for name, limit in (("p50", 1.5), ("p99", 2.0)):
        figures = f"{ours[name]:.0f} µs; bare node {bare[name]:.0f} µs"
        yield Row(f"Node, IMU to pose, {name}", figures, ours[name] / bare[name], limit)
