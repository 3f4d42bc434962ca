"""`make demo`: the paper's scenario through the simulator and the node, as two ROS 2 processes on loopback."""

import argparse
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ppf_slam_ros import cli
from ppf_slam_ros.config import find_config
from ppf_slam_ros.entry import command, stay_on_loopback
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.offline.folder import ResultFolder
from ppf_slam_ros.offline.report import write_report
from ppf_slam_ros.offline.results import RESULTS
from ppf_slam_ros.offline.truth import compare
from ppf_slam_ros.simulation.scenarios import paper


def _start(stack: ExitStack, entry: str, *ros_arguments: str) -> subprocess.Popen[bytes]:
    process = stack.enter_context(subprocess.Popen([*command(entry), "--ros-args", *ros_arguments]))
    stack.callback(process.send_signal, signal.SIGINT)
    return process


def _with_ros(out: Path, duration: float) -> None:
    stay_on_loopback()

    from ppf_slam_ros.ros.recorder import Recorder
    from ppf_slam_ros.ros.runtime import ros_context, spin_until

    print(f"Running the paper's scenario for {duration:g} s, on ROS domain {os.environ['ROS_DOMAIN_ID']}.")
    with ros_context(), ExitStack() as stack:
        recorder = Recorder()
        save = f"map.save:={json.dumps(str(out / 'map.yaml'))}"
        node = _start(stack, "slam_node", "--params-file", str(find_config(Path("paper"))), "-p", save)
        spin_until(recorder, lambda: recorder.count_publishers("ppf_slam/bounds") > 0 or node.poll() is not None)
        simulator = _start(stack, "simulator_node", "-p", f"duration:={duration}")
        spin_until(recorder, lambda: simulator.poll() is not None or node.poll() is not None)
    truth, poses = np.array(recorder.truth), recorder.history.poses
    comparison = compare(poses, truth) if len(truth) else None
    if node.returncode or simulator.returncode or comparison is None:
        raise SlamError("the node or the simulator failed; its message is above")
    summary = {
        "poses received over DDS": len(poses),
        "sightings inside their funnels": f"{recorder.inside} of {recorder.used}",
        "trajectory RMSE after alignment": f"{comparison.rmse:.3f} m",
    }
    write_report(out, recorder.history, read_map(out / "map.yaml"), summary, truth, comparison, paper().landmarks)
    print(*(f"{key}: {value}" for key, value in summary.items()), sep="\n")


def _without_ros(out: Path, duration: float) -> int:
    print("There is no ROS 2 here, so the scenario goes through a bag instead of the node.")
    simulated = out / "simulated"
    run = ["run", f"{simulated}/bag", "--config", "paper", "--truth", f"{simulated}/truth.tum", "--out", str(out)]
    failed = cli.main(["simulate", "paper", "--duration", str(duration), "--out", str(simulated), "--overwrite"])
    return failed or cli.main([*run, "--overwrite"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--duration", type=float, default=paper().duration)
    arguments = parser.parse_args()
    try:
        if find_spec("rclpy") is None:
            return _without_ros(arguments.out, arguments.duration)
        with ResultFolder(arguments.out, RESULTS, overwrite=True) as folder:
            _with_ros(folder.path, arguments.duration)
        print(f"report: {arguments.out / 'report.html'}")
    except SlamError as error:
        print(f"demo: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return cli.INTERRUPTED
    return 0


if __name__ == "__main__":
    sys.exit(main())
