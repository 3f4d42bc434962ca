"""`ppf-slam run`, as a whole process, against one that only reads the bag."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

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


def seconds(words: list[object]) -> tuple[float, float]:
    """By the clock, and of CPU."""
    began, spent = perf_counter(), sum(os.times()[2:4])
    subprocess.run(list(map(str, words)), check=True, capture_output=True)
    return perf_counter() - began, sum(os.times()[2:4]) - spent


def rows(arguments: Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        title, bag, config = "an MRCLAM bag", arguments.data / "runs" / "mrclam6_robot3" / "bag", "mrclam"
        if not bag.is_dir():
            title, bag, config = "a simulated bag", Path(folder) / "bag", "ground_robot"
            seconds([*PPF_SLAM, "simulate", "room", "--duration", 200, "--out", folder])
        run = [*PPF_SLAM, "run", bag, "--out", Path(folder) / "out", "--overwrite", "--config", config]
        read = [sys.executable, "-c", READ_ONLY, bag]
        seconds(read)  # to fill the file cache
        ours, floor = np.median([(seconds(run), seconds(read)) for _ in range(ROUNDS)], axis=0)
    for k, (what, limit) in enumerate([(f"`ppf-slam run` on {title}, with the report", 6), ("The same, CPU", None)]):
        yield Row(what, f"{ours[k]:.1f} s; only reading {floor[k]:.2f} s", ours[k] / floor[k], limit)
