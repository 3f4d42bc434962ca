"""The node over DDS on loopback, against a bare rclpy node."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from ppf_slam_ros import Slam, entry
from ppf_slam_ros.ros.runtime import EventsExecutor, ros_context

from ..processes import resident_bytes
from . import Row
from .load import Outcome, Robot, scenario
from .scaling import field

ROUNDS, SECONDS = 3, 10.0
POSE_RATE = 50  # Hz, which is ample for a controller
LARGE_MAP = 10_000
IMU_RATES = (500, 1_000, 1_500, 2_000, 3_000, 4_000, 6_000, 8_000)
BARE = [sys.executable, str(Path(__file__).with_name("bare_node.py"))]
IMPORTS_ONLY = "import numba, rclpy; rclpy.init(); node = rclpy.create_node('empty'); print(flush=True); input()"


def slam_node(**parameters: object) -> list[str]:
    settings = [f"{name.replace('__', '.')}:={value}" for name, value in {"motion__planar": True, **parameters}.items()]
    return [*entry.command("slam_node"), "--ros-args", *(word for setting in settings for word in ("-p", setting))]


def with_map(folder: Path, count: int) -> list[str]:
    """A node that starts with `count` landmarks, the 20 in view among them, and saves them every two seconds."""
    slam, seen = Slam(), scenario(0).landmarks
    slam.add_sightings(0.0, range(count), np.vstack([seen, field(count - len(seen))]))
    slam.save_map(path := folder / f"{count}.yaml")
    return slam_node(
        map__load=path, map__save=folder / f"{count}_saved.yaml", map__save_period=2, initial_pose=[0, 0, 0]
    )


def drive(command: list[str], markers: bool = False, seconds: float = SECONDS, imu_rate: int = 200) -> Outcome:
    with Robot(command, markers) as robot:
        return robot.drive(scenario(seconds, imu_rate))


def floor_of_start_up() -> tuple[float, int]:
    began = time.monotonic()
    with subprocess.Popen(
        [sys.executable, "-c", IMPORTS_ONLY], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        figures = time.monotonic() - began, resident_bytes(process.pid)
        process.kill()
    return figures


def start_up() -> float:
    with Robot(slam_node()) as robot:
        return robot.seconds_to_first_pose()


def summary(outcomes: tuple[Outcome, ...]) -> dict[str, float]:
    """Each figure is the median over the rounds."""
    return {
        "p50": median(np.percentile(o.latencies, 50) for o in outcomes) * 1e6,
        "p99": median(np.percentile(o.latencies, 99) for o in outcomes) * 1e6,
        "cpu": median(o.cpu for o in outcomes),
        "memory": median(o.memory for o in outcomes) / 1e6,
        "refiner cpu": median(o.refiner_cpu for o in outcomes),
        "refiner memory": median(o.refiner_memory for o in outcomes) / 1e6,
    }


def highest_rate(command: list[str]) -> int:
    held = 0
    for rate in IMU_RATES:
        if drive(command, seconds=5.0, imu_rate=rate).lost:
            break
        held = rate
    return held


def rows() -> Iterator[Row]:
    with ros_context(), tempfile.TemporaryDirectory() as folder:
        cases = [(BARE, False), (slam_node(), False), (slam_node(output__pose_rate=POSE_RATE), False)]
        cases += [(slam_node(), True), *((with_map(Path(folder), count), True) for count in (20, LARGE_MAP))]
        cases += [([*BARE, "--events"], False)] * bool(EventsExecutor)
        rounds = [[drive(*case) for case in cases] for _ in range(ROUNDS)]
        bare, ours, limited, drawing, small, large, *with_events = map(summary, zip(*rounds, strict=True))
        for name in ("p50", "p99"):
            figures = f"{ours[name]:.0f} µs; bare node {bare[name]:.0f} µs"
            yield Row(f"Node, IMU to pose, {name}", figures, ours[name] / bare[name])
        for label, case in (
            ("", ours),
            (f", poses limited to {POSE_RATE} Hz", limited),
            (", markers subscribed", drawing),
        ):
            figures = f"{case['cpu']:.1%} of a core; bare node {bare['cpu']:.1%}"
            yield Row(f"Node, CPU{label}", figures, case["cpu"] / bare["cpu"])
        for floor in with_events:
            figures = f"{ours['cpu']:.1%} of a core; that node {floor['cpu']:.1%}"
            yield Row("Node, CPU, against a bare node with the EventsExecutor", figures, ours["cpu"] / floor["cpu"])
        yield Row("Refiner's process, CPU", f"{ours['refiner cpu']:.1%} of a core")
        figures = f"{large['p99']:.0f} µs; map of 20 {small['p99']:.0f} µs"
        yield Row("Node, p99 while drawing and saving 10,000 landmarks", figures, large["p99"] / small["p99"])

        # The best of each: now and then DDS misses a new node, of any kind, until its next announcement 3 s later.
        starts = [(start_up(), *floor_of_start_up()) for _ in range(7)]
        seconds, floor, floor_bytes = map(min, zip(*starts, strict=True))
        yield Row(
            "Start to first pose, warm cache", f"{seconds:.2f} s; imports and a node {floor:.2f} s", seconds / floor
        )
        figures = f"{ours['memory']:.0f} MB; imports and a node {floor_bytes / 1e6:.0f} MB"
        yield Row("Node, memory", figures, ours["memory"] * 1e6 / floor_bytes)
        yield Row("Refiner's process, memory", f"{ours['refiner memory']:.0f} MB")
        each = (large["memory"] - small["memory"]) * 1e3 / LARGE_MAP
        yield Row("Node, memory with 10,000 landmarks loaded", f"{large['memory']:.0f} MB, or {each:.2f} kB for each")

        rate, bare_rate = highest_rate(slam_node()), highest_rate(BARE)
        yield Row(
            "Highest IMU rate with nothing lost", f"{rate} Hz; bare node {bare_rate} Hz", rate / max(1, bare_rate)
        )
