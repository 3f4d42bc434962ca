"""The time to compile, a frame, start-up and memory, against an earlier release that git has."""

import os
import pickle
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .. import datasets
from ..datasets import Frame
from . import Row
from .bag import PPF_SLAM, seconds
from .scaling import PERIOD, TWIST, field, seen_after

COMMIT = "82f77fd"
CHECKOUT = Path(__file__).resolve().parents[2]
BLOCK = 200  # inputs in one turn
STARTS = 4  # the best counts: now and then DDS misses a new node until its next announcement, 3 s later


class Timer:
    """The package in `tree`, in a process of its own. All of them share one core."""

    def __init__(self, tree: Path, stack: ExitStack) -> None:
        words = [sys.executable, Path(__file__).with_name("frame_timer.py")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = stack.enter_context(subprocess.Popen(words, env=os.environ | {"PYTHONPATH": tree}, **pipes))
        if not (loaded := Path(pickle.load(self._process.stdout))).is_relative_to(tree):
            raise RuntimeError(f"{loaded} was imported instead of the package in {tree}")
        os.sched_setaffinity(self._process.pid, {min(os.sched_getaffinity(0))})

    def ask(self, request: Any) -> list[float]:
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)


def export(folder: Path) -> bool:
    """False if there is no git, or it does not have the commit."""
    try:
        archive = subprocess.run(["git", "archive", COMMIT], cwd=CHECKOUT, check=True, capture_output=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return True


def inputs(twists: np.ndarray, frames: list[Frame]) -> list[tuple]:
    both = [(row[0], False, row[1:4], row[4:]) for row in twists.tolist()]
    both += [(frame.stamp, True, frame.ids, frame.points) for frame in frames]
    return sorted(both, key=lambda item: item[:2])


def ten_sightings() -> list[tuple]:
    rng, points, stamps = np.random.default_rng(0), field(10), PERIOD * np.arange(5_000)
    frames = [Frame(t, np.arange(10), seen_after(t, points) + rng.normal(0.0, 0.01, (10, 3))) for t in stamps.tolist()]
    return inputs(np.column_stack([stamps, np.tile(TWIST, (len(stamps), 1))]), frames)


def cases(raw: Path) -> Iterator[tuple[str, str, list[tuple]]]:
    """Title, config and inputs."""
    if raw.is_dir():
        robot = datasets.mrclam(raw, 3)
        yield "MRCLAM", "mrclam", inputs(robot.twists, robot.frames)
        head = datasets.starry_night(raw)
        yield "Starry Night", "starry_night", inputs(head.twists, head.frames)
    yield "10 sightings", "", ten_sightings()


def frame_rows(release: Path, data: Path) -> Iterator[Row]:
    with ExitStack() as stack:
        timers = Timer(CHECKOUT, stack), Timer(release, stack)
        for title, config, items in cases(data / "raw"):
            times = [timer.ask(config) for timer in timers]
            for start in range(0, len(items), BLOCK):  # in turns, so that a busy spell hits both
                for own, timer in zip(times, timers, strict=True):
                    own += timer.ask(items[start : start + BLOCK])
            yield _row(f"One frame, {title}, median", "{:.1f} µs", *np.median(times, axis=1) * 1e6, 1.1)


def compile_rows(release: Path) -> Iterator[Row]:
    """It leaves the release's kernels in its cache."""

    def measure(tree: Path, cache: Path | str) -> tuple[float, float]:
        return seconds(["env", f"PYTHONPATH={tree}", f"NUMBA_CACHE_DIR={cache}", *PPF_SLAM, "compile"])

    now, then = measure(CHECKOUT, release / "empty"), measure(release, os.environ.get("NUMBA_CACHE_DIR", ""))
    yield _row("`ppf-slam compile`", "{:.0f} s", now[0], then[0], 1.2)
    yield _row("`ppf-slam compile`, CPU", "{:.0f} s", now[1], then[1], None)


def node_rows(release: Path) -> Iterator[Row]:
    from ppf_slam_ros.ros.runtime import ros_context

    from .load import Robot
    from .node import drive, slam_node

    def start_up(node: list[str]) -> float:
        with Robot(node) as robot:
            return robot.seconds_to_first_pose()

    nodes = [["env", f"--chdir={tree}", f"PYTHONPATH={tree}", *slam_node()] for tree in (CHECKOUT, release)]
    with ros_context():
        now, then = map(drive, nodes)
        starts = np.min([list(map(start_up, nodes)) for _ in range(STARTS)], axis=0)
    yield _row("Start to first pose", "{:.2f} s", *starts, 1.2)
    yield _row("Node, memory", "{:.0f} MB", now.memory / 1e6, then.memory / 1e6, 1.2)
    yield _row("Refiner's process, memory", "{:.0f} MB", now.refiner_memory / 1e6, then.refiner_memory / 1e6, 1.2)


def _row(what: str, form: str, now: float, then: float, limit: float | None) -> Row:
    return Row(what, f"{form.format(now)}; commit {COMMIT} {form.format(then)}", now / then, limit)


def rows(arguments: Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        if not export(release := Path(folder)):
            yield Row("release", f"not run: git does not have commit {COMMIT} here")
            return
        yield from compile_rows(release)
        yield from frame_rows(release, arguments.data)
        yield from node_rows(release) if find_spec("rclpy") else [Row("Start-up and memory", "not run: no rclpy")]
