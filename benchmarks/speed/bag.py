"""`ppf-slam run`, as a whole process, against one that only reads the bag."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from time import perf_counter

import yaml

from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.entry import command

from . import Row

ROUNDS = 3
PPF_SLAM = command("main", "cli")
READ_ONLY = """
import pathlib, sys
from rosbags.highlevel import AnyReader
with AnyReader([pathlib.Path(sys.argv[1])]) as reader:
    for connection, _, data in reader.messages():
        reader.deserialize(data, connection.msgtype)
"""


def seconds(words: list[object]) -> float:
    began = perf_counter()
    subprocess.run(list(map(str, words)), check=True, capture_output=True)
    return perf_counter() - began


def rows(data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        title, bag, config = "an MRCLAM bag", data / "runs" / "mrclam6_robot3" / "bag", "mrclam"
        if not bag.is_dir():
            title, bag, config = "a simulated bag", Path(folder) / "bag", "ground_robot"
            seconds([*PPF_SLAM, "simulate", "room", "--duration", 200, "--out", folder])
        without = Path(folder) / "without.yaml"
        without.write_text(yaml.safe_dump({**read_parameters(config), "refinement.enabled": False}))
        run = [*PPF_SLAM, "run", bag, "--out", Path(folder) / "out", "--overwrite", "--config"]
        commands = [*run, config], [*run, without], [sys.executable, "-c", READ_ONLY, bag]
        times = [list(map(seconds, commands)) for _ in range(1 + ROUNDS)]  # the first fills the caches
        on, off, floor = map(median, zip(*times[1:], strict=True))
    for label, ours in (("", on), (", refinement off", off)):
        figures = f"{ours:.2f} s; only reading {floor:.2f} s"
        yield Row(f"`ppf-slam run` on {title}, with the report{label}", figures, ours / floor)
