"""The node with a large map on display, and at the highest rate that it can take."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ppf_slam_ros import Slam
from ppf_slam_ros.ros.runtime import ros_context

from . import Row
from .load import scenario
from .node import BARE, ROUNDS, drive, slam_node, summary
from .scaling import field

LARGE_MAP = 10_000
IMU_RATES = (1_000, 2_000, 3_000, 4_000, 6_000, 8_000)


def with_map(folder: Path, count: int) -> list[str]:
    """A node that starts with `count` landmarks, the 20 in view among them, and saves them every two seconds."""
    slam, seen = Slam(), scenario(0).landmarks
    slam.add_sightings(0.0, range(count), np.vstack([seen, field(count - len(seen))]))
    slam.save_map(path := folder / f"{count}.yaml")
    return slam_node(
        map__load=path, map__save=folder / f"{count}_saved.yaml", map__save_period=2, initial_pose=[0, 0, 0]
    )


def highest_rate(command: list[str]) -> int:
    held = 0
    for rate in IMU_RATES:
        if drive(command, seconds=5.0, imu_rate=rate).lost:
            break
        held = rate
    return held


def rows(arguments: Namespace) -> Iterator[Row]:
    with ros_context(), tempfile.TemporaryDirectory() as folder:
        nodes = [with_map(Path(folder), count) for count in (20, LARGE_MAP)]
        rounds = [[drive(node, markers=True) for node in nodes] for _ in range(ROUNDS)]
        small, large = map(summary, zip(*rounds, strict=True))
        figures = f"{large['p99']:.0f} µs; map of 20 {small['p99']:.0f} µs"
        yield Row("Node, p99 while drawing and saving 10,000 landmarks", figures, large["p99"] / small["p99"])
        figures = f"{large['cpu']:.1%} of a core; map of 20 {small['cpu']:.1%}"
        yield Row("Node, CPU then", figures, large["cpu"] / small["cpu"])
        each = (large["memory"] - small["memory"]) * 1e3 / LARGE_MAP
        yield Row("Node, memory then", f"{large['memory']:.0f} MB, or {each:.2f} kB for each landmark")
        rate, bare = highest_rate(slam_node()), highest_rate(BARE)
        yield Row("Highest IMU rate with nothing lost", f"{rate} Hz; bare node {bare} Hz", rate / max(1, bare))
