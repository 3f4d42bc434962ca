"""Play a bag to the real node over DDS on loopback, end it with Ctrl-C, and score the map that it saved."""

import argparse
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rosbags.highlevel import AnyReader

from ppf_slam_ros import entry
from ppf_slam_ros.config import find_config
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.maps.mapfile import read_map

from . import datasets, scoring
from .observer import by_number
from .processes import refiner_of

SHOWN = ("state", "refine", "sightings", "refused", "dropped", "event")  # of the diagnostics, by how their keys start

Record = tuple[float, str, bytes]  # seconds from the start, topic, CDR


def read_bag(path: Path, seconds: float) -> tuple[dict[str, str], list[Record]]:
    """The types and the first `seconds` of the topics that the node reads."""
    with AnyReader([path]) as reader:
        wanted = [each for each in reader.connections if each.topic.lstrip("/") in roles.TYPES.keys() - {"camera_info"}]
        records = reader.messages(
            wanted, stop=None if math.isinf(seconds) else reader.start_time + int(seconds * SECOND)
        )
        return {each.topic: each.msgtype for each in wanted}, [
            ((stamp - reader.start_time) / SECOND, each.topic, bytes(data)) for each, stamp, data in records
        ]


def play(
    node: subprocess.Popen, types: dict[str, str], records: list[Record], speed: float, kill_at: float
) -> dict[str, str]:
    """Returns the node's last diagnostics."""
    import rclpy

    from ppf_slam_ros.ros.runtime import advertise, latched, ros_context

    from .status import Status

    def check_alive() -> None:
        if node.poll() is not None:
            sys.exit(f"the node ended with code {node.returncode}")

    with ros_context():
        player = rclpy.create_node("player")
        status = Status(player)
        publishers = {
            topic: advertise(player, kind, topic, latched(100) if topic == "/tf_static" else 1000)
            for topic, kind in types.items()
        }
        while not (status.latest() and all(each.get_subscription_count() for each in publishers.values())):
            check_alive()
            time.sleep(0.1)
        began = time.monotonic()
        for at, topic, data in records:
            time.sleep(max(0.0, began + at / speed - time.monotonic()))
            check_alive()
            publishers[topic].publish(data)
            if at >= kill_at:
                if (refiner := refiner_of(node.pid)) is None:
                    sys.exit("the node has no refiner to kill")
                os.kill(refiner, signal.SIGKILL)
                print(f"Killed the refiner's process, {at:.0f} s into the bag.", flush=True)
                kill_at = math.inf
        return status.fresh()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "run", nargs="?", type=Path, default=datasets.DATA / "runs" / "wheels_0", help="holds bag/ and landmarks.csv"
    )
    parser.add_argument("--config", type=Path, default=Path("ground_robot"), help="a file, or a shipped one's name")
    parser.add_argument("--speed", type=float, default=3.0)
    parser.add_argument("--seconds", type=float, default=math.inf, help="play only this much of the bag")
    parser.add_argument("--kill-refiner", type=float, default=math.inf, metavar="AT", help="seconds into the bag")
    arguments = parser.parse_args()
    if not ((arguments.run / "bag").is_dir() and (truth := datasets.read_landmarks(arguments.run))):
        parser.error(f"{arguments.run} must hold bag/ and landmarks.csv")
    types, records = read_bag(arguments.run / "bag", arguments.seconds)
    entry.stay_on_loopback()

    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / "map.yaml"
        options = ["--ros-args", "--params-file", find_config(arguments.config), "-p", f"map.save:={saved}"]
        with subprocess.Popen([*entry.command("slam_node"), *options]) as node:
            try:
                status = play(node, types, records, arguments.speed, arguments.kill_refiner)
            finally:
                interrupted = time.monotonic()
                node.send_signal(signal.SIGINT)
        print(f"\nThe node ended with code {node.returncode}, {time.monotonic() - interrupted:.1f} s after SIGINT.")
        print(*(f"{key}: {value}" for key, value in status.items() if key.startswith(SHOWN)), sep="\n")
        if not saved.exists():
            sys.exit("no map was saved")
        found = by_number(read_map(saved))
    mapped = {key: place for key, place in truth.items() if key in found}
    rmse = scoring.map_rmse(found, truth if math.isinf(arguments.seconds) else mapped)
    print(f"\nThe saved map has {len(mapped)} of the {len(truth)} true landmarks, with an RMSE of {rmse:.3f} m.")
    return 0 if node.returncode == 0 and math.isfinite(rmse) else 1


if __name__ == "__main__":
    sys.exit(main())
