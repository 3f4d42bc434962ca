"""One detection frame through the Python API, against the first release on the same frames."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .. import datasets
from ..datasets import Frame
from . import Row
from .scaling import PERIOD, TWIST, field, seen_after

COMMIT = "4c1b5c2"
CHECKOUT = Path(__file__).resolve().parents[2]
BLOCK = 200  # inputs in one turn


class Timer:
    """The package in `tree`, in a process of its own. All of them share one core."""

    def __init__(self, tree: Path, stack: ExitStack) -> None:
        command = [sys.executable, Path(__file__).with_name("frame_timer.py")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = stack.enter_context(subprocess.Popen(command, env=os.environ | {"PYTHONPATH": tree}, **pipes))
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


def compare(release: Path, data: Path) -> Iterator[Row]:
    with ExitStack() as stack:
        timers = Timer(CHECKOUT, stack), Timer(release, stack)
        for title, config, items in cases(data / "raw"):
            seconds = [timer.ask(config) for timer in timers]
            for start in range(0, len(items), BLOCK):  # in turns, so that a busy spell hits both
                for own, timer in zip(seconds, timers, strict=True):
                    own += timer.ask(items[start : start + BLOCK])
            now, then = np.median(seconds, axis=1) * 1e6
            figures = f"{now:.1f} µs; first release {then:.1f} µs"
            yield Row(f"One frame against the first release, {title}, median", figures, now / then)


def rows(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        if export(Path(folder)):
            yield from compare(Path(folder), data)
        else:
            yield Row("One frame against the first release", f"not run: git does not have commit {COMMIT} here")
