"""The `ppf-slam` command, run as a user runs it."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from ppf_slam_ros.entry import command
from ppf_slam_ros.maps.mapfile import read_map

from .observer import by_number


def ppf_slam(*arguments: object) -> bool:
    """Whether it worked. If not, its last line is shown."""
    done = subprocess.run([*command("main", "cli"), *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        print(f"ppf-slam {arguments[0]} failed:", *done.stderr.splitlines()[-1:], file=sys.stderr, flush=True)
    return not done.returncode


def landmarks_in(path: Path) -> dict[int, np.ndarray]:
    """None, if the map was not written."""
    return by_number(read_map(path)) if path.is_file() else {}
