import argparse
import os
import platform
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from ppf_slam_ros.entry import stay_on_loopback

from ..datasets import DATA
from . import Row

PARTS = ("frames", "release", "scaling", "solves", "bag", "node", "refining")


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    return f"{model}, {os.cpu_count()} cores, Python {platform.python_version()}"


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure speed and memory. Parts that cannot run here are named.")
    parser.add_argument("parts", nargs="*", help=f"any of: {' '.join(PARTS)}; by default all")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--plot", type=Path, default=Path("bench_output/map_size.png"))
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    stay_on_loopback()

    from . import bag, frames, release, scaling, solves

    measures = {
        "frames": (find_spec("gtsam"), "GTSAM", lambda: frames.rows(arguments.data)),
        "release": (True, "", lambda: release.rows(arguments.data)),
        "solves": (True, "", solves.rows),
        "scaling": (True, "", lambda: scaling.rows(arguments.plot)),
        "bag": (True, "", lambda: bag.rows(arguments.data)),
        "node": (find_spec("rclpy"), "ROS 2", lambda: import_module("benchmarks.speed.node").rows()),
        "refining": (find_spec("rclpy"), "ROS 2", lambda: import_module("benchmarks.speed.refining").rows()),
    }
    if unknown := set(parts) - set(measures):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    print(f"{hardware()}\n\n| | measured | ratio |\n|---|---|---|")
    for part in parts:
        available, needs, measure = measures[part]
        for row in measure() if available else [Row(part, f"not run: there is no {needs} here")]:
            print(row, flush=True)


main()
