"""The `ppf-slam` command."""

import argparse
import contextlib
import dataclasses
import gc
import io
import logging
import math
import shlex
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from ppf_slam_ros.config import Config, find_config, read_parameters
from ppf_slam_ros.entry import Stop, use_one_blas_thread
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.offline.running.job import Job
from ppf_slam_ros.version import VERSION

INTERRUPTED = 130  # the exit status that shells give for SIGINT
LARGEST_TAG = 5.0  # m; a larger --tag-size is in another unit
KERNEL_MODULES = [  # importing one compiles it
    "ppf_slam_ros.observer.kernels",
    "ppf_slam_ros.refine.graph.kernels",
    "ppf_slam_ros.refine.solver.kernels",
    "ppf_slam_ros.refine.solver.tiles",
    "ppf_slam_ros.slam.association.kernels",
]
_TOPIC_FLAGS = ("imu", "odom", "twist", "landmarks")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="ppf-slam", description="Landmark SLAM on recordings, with no ROS needed.", allow_abbrev=False)
    root.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = root.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="run the node's pipeline over a bag", allow_abbrev=False)
    tune = commands.add_parser("tune", help="write a config that fits a bag", allow_abbrev=False)
    for command in (run, tune):
        words = "a rosbag2 folder, a .mcap, .db3 or .bag file, a video, or a folder of pictures"
        command.add_argument("bag", type=Path, metavar="BAG", help=words)
        command.add_argument("--config", metavar="YAML", help="a ROS parameter file, or the name of a shipped one")
        command.add_argument("--namespace", metavar="NS", help="read this robot's topics, tf and section of the config")
        for role in _TOPIC_FLAGS:
            words = f"read this instead of /{role}{'; may be repeated' * (role == 'landmarks')}"
            command.add_argument(f"--{role}", action="append", metavar="TOPIC", help=words)
        pictures = command.add_argument_group("finding tags in pictures")
        pictures.add_argument("--tag-size", type=float, metavar="METRES", help="the side of a tag's black square")
        pictures.add_argument("--tag-family", metavar="NAME", help="tag36h11 by default; for ArUco, such as 4x4_50")
        pictures.add_argument("--camera-info", type=Path, metavar="YAML", help="the camera's ROS calibration file")
        pictures.add_argument("--fps", type=float, metavar="RATE", help="pictures a second, for a folder or a video")
    tune.add_argument("--out", type=Path, required=True, metavar="FILE", help="the config to write")
    tune.add_argument("--overwrite", action="store_true", help="replace an earlier result of tune")
    tune.set_defaults(map=None, localize=False, calibration=None, truth=None, write_bag=False)
    run.add_argument("--map", metavar="FILE", help="start from this map or survey")
    run.add_argument("--localize", action="store_true", help="localise in the map without changing it")
    run.add_argument("--calibration", metavar="FILE", help="start from this calibration.yaml of an earlier run")
    run.add_argument("--truth", type=Path, metavar="FILE", help="compare with this true trajectory in the report")
    run.add_argument("--write-bag", action="store_true", help="also write the node's output topics, to DIR/bag")

    simulate = commands.add_parser("simulate", help="write a simulated run as a bag", allow_abbrev=False)
    simulate.add_argument(
        "scenario",
        nargs="?",
        default="paper",
        metavar="SCENARIO",
        help="paper, room, building, small_building, cones or drone",
    )
    simulate.add_argument("--duration", type=float, metavar="SECONDS", help="instead of the scenario's own length")
    simulate.add_argument("--seed", type=int, default=0, help="for the noise, and for the plan of a building or track")

    merge = commands.add_parser("merge", help="join maps through the landmarks that they share", allow_abbrev=False)
    merge.add_argument("maps", nargs="+", type=Path, metavar="MAP", help="maps or surveys; the first gives the frame")
    merge.add_argument("--out", type=Path, required=True, metavar="FILE", help="the map to write")
    merge.add_argument("--overwrite", action="store_true", help="replace a map that is there, unless it is an input")

    commands.add_parser("compile", help="compile the kernels now, so that the first start need not")

    for command in (run, simulate):
        command.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
        command.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    return root


def _log(level: str, line: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"{level}: {line}", file=sys.stderr)


def _job(arguments: argparse.Namespace) -> Job:
    values = read_parameters(arguments.config, arguments.namespace) if arguments.config else {}
    if arguments.map:
        values["map.load"] = arguments.map
    if arguments.calibration:
        if not Path(arguments.calibration).is_file():
            raise SlamError(f"there is no calibration file at {arguments.calibration}")
        values["calibration.file"] = arguments.calibration
    if arguments.localize:
        values["map.localize"] = True
    if arguments.tag_size is not None:
        values["sighting.tag_size"] = arguments.tag_size
        if arguments.tag_size > LARGEST_TAG:
            raise SlamError(f"--tag-size is in metres, so {arguments.tag_size:g} is too large; 160 mm is 0.16")
    if arguments.fps is not None and not 0.0 < arguments.fps < math.inf:
        raise SlamError("--fps must be above zero")
    topics = {role: getattr(arguments, role) for role in _TOPIC_FLAGS if getattr(arguments, role)}
    for role, names in topics.items():
        if len(names) > 1 and role != "landmarks":
            raise SlamError(f"--{role} takes one topic, not {len(names)}")
    if not arguments.bag.exists():
        raise SlamError(f"there is no bag at {arguments.bag}")

    return Job(
        arguments.bag,
        arguments.out,
        Config(values),
        topics,
        arguments.truth,
        arguments.write_bag,
        arguments.overwrite,
        arguments.namespace or "",
        find_config(Path(arguments.config).expanduser()) if arguments.config else None,
        arguments.camera_info,
        arguments.tag_family,
        arguments.fps,
    )


def _run(arguments: argparse.Namespace, stop: Stop) -> None:
    job = _job(arguments)

    from ppf_slam_ros.offline.running.run import run
    from ppf_slam_ros.offline.running.summary import figure_lines, finding_lines

    summary = run(job, _log, stop)
    print(*figure_lines(summary), f"report: {arguments.out / 'report.html'}", *finding_lines(summary), sep="\n")


def _tune(arguments: argparse.Namespace, stop: Stop) -> None:
    job = _job(arguments)

    from ppf_slam_ros.offline.tune import tune

    print(*tune(job, _log, stop), sep="\n")


def _simulate(arguments: argparse.Namespace) -> None:
    from ppf_slam_ros.offline.running.folder import ResultFolder
    from ppf_slam_ros.offline.running.results import SIMULATION
    from ppf_slam_ros.offline.simulate import simulate
    from ppf_slam_ros.simulation.scenarios import SCENARIOS

    if arguments.scenario not in SCENARIOS:
        raise SlamError(f"there is no scenario '{arguments.scenario}'; choose from {', '.join(SCENARIOS)}")
    if arguments.seed < 0 or arguments.duration is not None and not 0.0 < arguments.duration < math.inf:
        raise SlamError("--duration must be above zero, and --seed zero or more")
    scenario = SCENARIOS[arguments.scenario](arguments.seed)
    scenario = dataclasses.replace(scenario, duration=arguments.duration or scenario.duration)
    with ResultFolder(arguments.out, SIMULATION, arguments.overwrite) as folder:
        simulate(scenario, folder.path, arguments.seed)
    bag, truth = (shlex.quote(str(arguments.out / name)) for name in ("bag", "truth.tum"))
    print(f"next: ppf-slam run {bag} --config {scenario.config} --truth {truth} --out results")


def _merge(arguments: argparse.Namespace) -> None:
    from ppf_slam_ros.maps.merging.merge import merge_files

    paths = [path.expanduser() for path in arguments.maps]
    print(*merge_files(paths, arguments.out.expanduser(), arguments.overwrite), sep="\n")


def _compile() -> None:
    """A second process compiles the others meanwhile, and leaves them in the cache."""
    import multiprocessing

    other = multiprocessing.get_context("fork").Process(target=_compile_quietly, args=[KERNEL_MODULES[:0:-1]])
    other.daemon = True
    other.start()
    import_module(KERNEL_MODULES[0])
    other.join()
    for module in KERNEL_MODULES:
        import_module(module)

    from ppf_slam_ros.observer.jit import uncached

    if uncached:
        raise SlamError(
            f"{len(uncached)} of the kernels could not be kept, so every start will compile them again; "
            "set NUMBA_CACHE_DIR to a writable folder with free space, here and for the node"
        )
    print("the kernels are compiled")


def _compile_quietly(modules: Sequence[str]) -> None:
    with contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(Exception):  # the first process says it all
        for module in modules:
            import_module(module)


def _packages_for(module: str | None) -> str:
    if module in ("cv2", "pyapriltags"):  # the newest OpenCV would replace the NumPy that ROS was built with
        return f"opencv-python-headless pyapriltags numpy=={import_module('numpy').__version__}"
    return "scipy" if module == "scipy" else "rosbags matplotlib plotly tqdm"


def main(argv: Sequence[str] | None = None) -> int:
    stop = Stop(early_exit_code=INTERRUPTED)
    arguments = parser().parse_args(argv)
    use_one_blas_thread()
    gc.set_threshold(50_000)  # imports and messages leave few cycles, and looking for them took 2% of a run
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    try:
        if arguments.command == "run":
            _run(arguments, stop)
        elif arguments.command == "tune":
            _tune(arguments, stop)
        elif arguments.command == "simulate":
            _simulate(arguments)
        elif arguments.command == "merge":
            _merge(arguments)
        else:
            _compile()
    except SlamError as error:
        message = str(error)
    except ModuleNotFoundError as error:
        message = f"{error}; install it with: python3 -m pip install {_packages_for(error.name)}"
    except OSError as error:
        message = f"{error.filename or getattr(arguments, 'out', arguments.command)}: {error.strerror}"
    else:
        if not stop.requested:
            return 0
        print("ppf-slam: interrupted; the results cover the bag up to that point", file=sys.stderr)
        return INTERRUPTED
    print(f"ppf-slam: error: {' '.join(message.split())}", file=sys.stderr)
    return INTERRUPTED if stop.requested else 1


if __name__ == "__main__":
    sys.exit(main())
