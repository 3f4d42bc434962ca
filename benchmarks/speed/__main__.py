import argparse
import os
import platform
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from ppf_slam_ros.entry import stay_on_loopback, use_one_blas_thread

from . import Row

# Each part is a module with `rows(arguments)`. With it stands the package that it needs, if any.
USUAL = {"recordings": "gtsam", "release": "", "loop": "gtsam", "bag": "", "node": "rclpy", "refining": "rclpy"}
FURTHER = {"scaling": "", "extremes": "rclpy"}
PARTS = USUAL | FURTHER


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    return f"{model}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}, Python {platform.python_version()}"


def main() -> None:
    use_one_blas_thread()  # as the node does, and before NumPy loads

    from ..datasets import DATA

    parser = argparse.ArgumentParser(description="Measure speed and memory. Parts that cannot run here are named.")
    parser.add_argument("parts", nargs="*", help=f"by default: {' '.join(USUAL)}; also: {' '.join(FURTHER)}, or all")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--plot", type=Path, default=Path("bench_output/map_size.png"))
    arguments = parser.parse_args()
    parts = list(PARTS) if arguments.parts == ["all"] else arguments.parts or list(USUAL)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    stay_on_loopback()

    print(f"{hardware()}\n\n| | measured | ratio | limit |\n|---|---|---|---|")
    for part in parts:
        if PARTS[part] and not find_spec(PARTS[part]):
            print(Row(part, f"not run: there is no {PARTS[part]} here"))
            continue
        for row in import_module(f"benchmarks.speed.{part}").rows(arguments):
            print(row, flush=True)


main()
