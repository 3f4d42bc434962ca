"""`make demo`: the paper's scenario, then a lap of a building, through the simulator and the node on loopback."""

import argparse
import json
import math
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ppf_slam_ros import cli
from ppf_slam_ros.config import Config, find_config
from ppf_slam_ros.entry import command, stay_on_loopback, use_one_blas_thread
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.offline.report.page import write_report
from ppf_slam_ros.offline.report.run_result import LIVE, RunResult
from ppf_slam_ros.offline.running.config_file import config_text
from ppf_slam_ros.offline.running.folder import ResultFolder
from ppf_slam_ros.offline.running.results import OPTIONAL_RESULTS, RESULTS
from ppf_slam_ros.offline.running.truth import compare, compare_maps
from ppf_slam_ros.simulation.buildings import Building, tag_name
from ppf_slam_ros.simulation.scenarios import SCENARIOS, AnyScenario

if TYPE_CHECKING:
    from ppf_slam_ros.ros.recorder import Recorder


class Part(NamedTuple):
    title: str
    name: str
    folder: str  # under --out
    seed: int
    speed: float  # times real time

    @property
    def scenario(self) -> AnyScenario:
        return SCENARIOS[self.name](self.seed)

    @property
    def landmarks(self) -> dict[Id, list[float]]:
        scenario = self.scenario
        places = enumerate(scenario.landmarks.tolist())
        return {tag_name(k) if isinstance(scenario, Building) else scenario.first_id + k: place for k, place in places}


PAPER = Part("the paper's scenario", "paper", "", 0, 1.0)
# With this seed the map has drifted by two metres when the first tags come back, which is enough to see.
BUILDING = Part("a miscalibrated robot with no gyro round a building", "small_building", "building", 6, 6.0)


def _start(stack: ExitStack, entry: str, *ros_arguments: str) -> subprocess.Popen[bytes]:
    process = stack.enter_context(subprocess.Popen([*command(entry), "--ros-args", *ros_arguments]))
    stack.callback(process.send_signal, signal.SIGINT)
    return process


def _record(part: Part, duration: float, map_file: Path) -> "Recorder":
    from ppf_slam_ros.ros.recorder import Recorder
    from ppf_slam_ros.ros.runtime import ros_context, spinning

    scenario = part.scenario
    settings = {"scenario": part.name, "seed": part.seed, "speed": part.speed, "duration": duration}
    with ros_context(), ExitStack() as stack:
        recorder = Recorder(map(tag_name, range(len(scenario.landmarks))) if isinstance(scenario, Building) else ())
        stack.callback(recorder.destroy_node)
        spin_until = stack.enter_context(spinning(recorder))
        save = f"map.save:={json.dumps(str(map_file))}"
        node = _start(stack, "slam_node", "--params-file", str(find_config(Path(scenario.config))), "-p", save)
        spin_until(lambda: recorder.count_publishers("ppf_slam/bounds") > 0 or node.poll() is not None)
        simulator = _start(stack, "simulator_node", *(w for k, v in settings.items() for w in ("-p", f"{k}:={v}")))
        spin_until(lambda: simulator.poll() is not None or node.poll() is not None)
    if node.returncode or simulator.returncode or not recorder.truth:
        raise SlamError("the node or the simulator failed; its message is above")
    return recorder


def _with_ros(part: Part, duration: float, out: Path) -> None:
    print(
        f"\nRunning {part.title} for {duration / part.speed:.0f} s, on ROS domain {os.environ['ROS_DOMAIN_ID']}.",
        flush=True,
    )
    with ResultFolder(out, RESULTS, overwrite=True, optional=OPTIONAL_RESULTS) as folder:
        recorder = _record(part, duration, folder.path / "map.yaml")
        truth, history, config = np.array(recorder.truth), recorder.history, Config.load(part.scenario.config)
        comparison = compare(np.array(recorder.poses), truth)
        if comparison is None:
            raise SlamError("too few poses came from the node")
        summary = {
            "poses received over DDS": history.pose_count,
            "sightings inside their funnels": f"{recorder.inside} of {history.used_count}",
            "loops closed": history.event_counts["loop closed"],
            "trajectory RMSE after alignment": f"{comparison.rmse:.3f} m",
        }
        account = RunResult(
            source=f"{part.title}, through the live node",
            config=config_text(config),
            is_planar=config["motion.planar"],
            history=history,
            landmarks=read_map(folder.path / "map.yaml"),
            summary=summary,
            findings=recorder.findings,
            refined=recorder.refined,
            truth=truth,
            comparisons={LIVE: comparison},
            true_landmarks=part.landmarks,
        )
        if account.map_fit:
            summary["map RMSE after alignment"] = f"{account.map_fit[1]:.3f} m"
        write_report(folder.path, account, lambda level, line: print(f"{level}: {line}", file=sys.stderr))
    print(*(f"{key}: {value}" for key, value in summary.items()), sep="\n")


def _without_ros(part: Part, duration: float, out: Path) -> int:
    print(f"\nThere is no ROS 2 here, so a bag instead of the node runs {part.title}.", flush=True)
    simulated = out / "simulated"
    simulate = ["simulate", part.name, "--seed", str(part.seed), "--duration", str(duration), "--out", str(simulated)]
    run = ["run", f"{simulated}/bag", "--config", part.scenario.config, "--truth", f"{simulated}/truth.tum"]
    failed = cli.main([*simulate, "--overwrite"]) or cli.main([*run, "--out", str(out), "--overwrite"])
    if not failed and (fit := compare_maps(read_map(out / "map.yaml"), part.landmarks)):
        print(f"map RMSE after alignment: {fit[1]:.3f} m")
    return failed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--duration", type=float, help="seconds of running for each part, instead of its own length")
    arguments = parser.parse_args()
    if arguments.duration is not None and not 0.0 < arguments.duration < math.inf:
        parser.error("--duration must be above zero")
    stay_on_loopback()
    use_one_blas_thread()
    try:
        # The refiner would otherwise spend the lap compiling, and close no loop.
        if failed := subprocess.run([*command("main", "cli"), "compile"]).returncode:
            return failed
        for part in (PAPER, BUILDING):
            duration = arguments.duration * part.speed if arguments.duration else part.scenario.duration
            if find_spec("rclpy"):
                _with_ros(part, duration, arguments.out / part.folder)
            elif failed := _without_ros(part, duration, arguments.out / part.folder):
                return failed
    except SlamError as error:
        print(f"demo: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return cli.INTERRUPTED
    print(f"\nthe paper's figures: {arguments.out / 'report.html'}")
    print(f"the loop closing: {arguments.out / BUILDING.folder / 'report.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
