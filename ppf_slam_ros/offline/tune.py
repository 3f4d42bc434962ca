"""`ppf-slam tune`: a config from a recording alone, with no truth."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.findings.finding import Finding
from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.observer.algebra import ZERO, Vec
from ppf_slam_ros.offline.running.job import Job
from ppf_slam_ros.offline.running.recording import Recording
from ppf_slam_ros.offline.running.smoother import Smoother
from ppf_slam_ros.parameters import PARAMETERS
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.noise import Figures, accelerations, estimate_noise
from ppf_slam_ros.slam.calibration.figures import OF_ROBOT, fixed_figure
from ppf_slam_ros.slam.calibration.file import number_text
from ppf_slam_ros.textfile import write_atomically

HEADER = "# Written by ppf-slam tune"

MOST_PLAYS, CONVERGED_RATIO = 3, 1.5  # of the recording; it stops early once no figure changes by this factor
NOISE_MARGIN = 1.3  # on every noise figure: too little gets good data refused, and too much costs next to nothing
SIGHTINGS_TO_TUNE = 100  # give a σ to about 7%, which is well inside that margin
LEAST_BIAS = 5e-4  # rad/s or m/s; with none, the estimator could never learn one

LEVEL_WINDOW = 2.0  # s over which the motion out of the plane is summed, so that vibration cancels
LEVEL_TILT, LEVEL_CLIMB = math.radians(0.4), 0.03  # rad, and share of the travel, that a level floor stays within
LONGEST_USUAL_GAP = 3.0  # s; a longer one in the odometry is an outage, and motion.timeout is not raised for it

SCALE_HINT = (
    "no recording can tell calibration.scale_from: set it to odometry if the wheels' size is surer than the tags'"
)
_AXES = ("x", "y", "z")


class _MotionStatistics:
    """Watches what the pipeline gives the estimator, on all six axes."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._sums: dict[tuple[int, bool], np.ndarray] = {}
        self._last = {True: math.inf, False: math.inf}
        self.longest_gap = 0.0
        pipeline.motion.on_twist = self._add

    def _add(self, stamp: float, angular: Vec, linear: Vec | None) -> None:
        gap, self._last[linear is None] = stamp - self._last[linear is None], stamp
        if 0.0 < gap <= LONGEST_USUAL_GAP:
            self.longest_gap = max(self.longest_gap, gap * (linear is not None))
            sums = self._sums.setdefault((int(stamp // LEVEL_WINDOW), linear is None), np.zeros(6))
            sums += gap * np.array((*angular, *(linear or ZERO)))

    def is_level(self) -> bool:
        for by_gyro in (True, False):
            sums = np.reshape([sums for key, sums in self._sums.items() if key[1] == by_gyro], (-1, 6))
            if len(sums):
                spread = np.sqrt(np.mean((sums - np.median(sums, axis=0)) ** 2, axis=0))  # less any bias
                if spread[:2].max() > LEVEL_TILT or spread[5] > LEVEL_CLIMB * np.sqrt(np.mean(sums[:, 3:5] ** 2)):
                    return False
        return True


def tune(job: Job, log: Log, stop: Stop) -> list[str]:
    """Write the config to job.out. Returns the lines to show."""
    if job.config["observer.gains"] == "paper":
        raise SlamError("the paper's gains do not follow the noise, so there is nothing to tune")
    _check_target(job)
    with Recording(job, log, lambda line: log("warning", f"damaged bag: {line}")) as recording:
        return _tune(job, recording, log, stop)


def _tune(job: Job, recording: Recording, log: Log, stop: Stop) -> list[str]:
    fixed = {"refinement.enabled": True, "calibration.learn": True, "map.localize": job.config["map.localize"]}
    found: dict[str, Any] = {"motion.planar": True}
    for number in range(MOST_PLAYS + 1):  # one more, if the first shows that the robot does not stay level
        pipeline, graph, motion = _play(
            recording, Config({**job.config, **fixed, **found}), log if not number else None, stop
        )
        findings, has_odometry = pipeline.findings.current(), pipeline.estimator.has_odometry
        is_level = motion.is_level() and all(finding.cause != "not_planar" for finding in findings)
        if not number and not (is_level if has_odometry else job.config["motion.planar"]):
            found["motion.planar"] = False
            continue
        if graph is None or len(graph.sightings) < SIGHTINGS_TO_TUNE:
            used = 0 if graph is None else len(graph.sightings)
            raise SlamError(
                f"only {used} sightings could be used, and tuning needs {SIGHTINGS_TO_TUNE}; try ppf-slam run"
            )
        calibration = pipeline.estimator.known_calibration()
        figures, unknown = _figures(graph, has_odometry)
        if motion.longest_gap > job.config["motion.timeout"]:
            figures["motion.timeout"] = round(1.2 * motion.longest_gap, 1)
        changes = [
            np.max(np.abs(np.log(np.add(v, 1e-3) / np.add(found[k], 1e-3)))) if k in found else math.inf
            for k, v in figures.items()
        ]
        found |= figures
        if max(changes, default=0.0) < math.log(CONVERGED_RATIO) or number + found["motion.planar"] >= MOST_PLAYS:
            break
    in_use = [
        name
        for name, figure in OF_ROBOT.items()
        if figure.is_usual
        and name != fixed_figure(job.config)
        and (graph and graph.gyro_epoch >= 0 if name == "gyro_factor" else has_odometry)
    ]
    unknown += [
        f"calibration.{name}" for name in (*in_use, "mounts", "delays") if f"calibration.{name}" not in calibration
    ]
    standing = [finding for finding in findings if finding.cause != "noise"]
    write_atomically(job.out, _text(job, {**found, **calibration}, unknown, standing))
    return [
        f"wrote {job.out}",
        f"not determined by this recording: {', '.join(unknown) or 'nothing'}",
        *[SCALE_HINT] * has_odometry,
        *(f"finding ({finding.cause}): {finding.text}" for finding in standing),
    ]


def _check_target(job: Job) -> None:
    if job.out.is_dir():
        raise SlamError(f"{job.out} is a folder; --out names the config file to write")
    if job.out.exists() and not job.out.read_bytes().startswith(HEADER.encode()):
        raise SlamError(f"{job.out} was not written by ppf-slam tune, and is left alone; choose another --out")
    if job.out.exists() and not job.overwrite:
        raise SlamError(f"{job.out} holds an earlier result; choose another --out, or add --overwrite")


def _play(
    recording: Recording, config: Config, log: Log | None, stop: Stop
) -> tuple[Pipeline, Graph | None, _MotionStatistics]:
    def only_input_trouble(level: str, line: str) -> None:
        """What the estimator says under a config that is about to change would only mislead."""
        if log and "dropped" in line:
            log(level, line)

    pipeline = Pipeline(config, only_input_trouble)
    motion, smoother = _MotionStatistics(pipeline), Smoother(pipeline.estimator)
    recording.play(pipeline, stop, [smoother.poll])
    smoother.finish()
    return pipeline, smoother.refiner.graph, motion


def _figures(graph: Graph, has_odometry: bool) -> tuple[dict[str, Any], list[str]]:
    """The parameters that the graph determines, and the names of those that it does not."""
    free, biases = graph.settings["free_axes"][0] > 0.0, np.sqrt(np.max(graph.biases**2, axis=0) + graph.variances[:6])
    noise = estimate_noise(graph)
    values = np.r_[noise.noise, noise.slip, noise.sighting] * np.where(noise.known, NOISE_MARGIN, 1.0)
    figures: dict[str, Any] = {"motion.use_covariance": False, "sighting.use_covariance": False}
    unknown: list[str] = []
    if has_odometry:
        _add_odometry(figures, unknown, noise, values, free, biases)
    else:
        _add_wheelless(figures, unknown, noise, graph, biases)
    for k, name in enumerate(("range_noise", "range_noise_growth", "bearing_noise"), 12):
        if noise.known[k]:
            figures[f"sighting.{name}"] = _rounded(min(values[k], PARAMETERS[f"sighting.{name}"].high))
        else:
            unknown.append(f"sighting.{name}")
    # A gyro's bias is another at each start, so one recording does not tell its spread.
    if noise.by_gyro:
        figures["motion.gyro_bias"] = _rounded(np.maximum(biases[:3], graph.settings["gyro_bias_sigma"][0]) * free[:3])
    return figures, unknown


def _add_odometry(
    figures: dict[str, Any],
    unknown: list[str],
    noise: Figures,
    values: np.ndarray,
    free: np.ndarray,
    biases: np.ndarray,
) -> None:
    turn = "gyro" if noise.by_gyro else "angular"
    groups = [f"motion.{turn}_noise", "motion.linear_noise", f"motion.{turn}_slip", "motion.linear_slip"]
    for k, name in enumerate(groups):
        own, is_free = slice(3 * k, 3 * k + 3), free[3 * (k % 2) :][:3]
        if noise.known[own].any():
            figures[name] = _rounded(values[own] * is_free)
        missing = [axis for axis, lacks in zip(_AXES, is_free & ~noise.known[own], strict=True) if lacks]
        unknown += [f"{name} ({', '.join(missing)})" if name in figures else name] * bool(missing)
    for name, own in (("angular", slice(3)), ("linear", slice(3, 6)))[noise.by_gyro :]:
        figures[f"motion.{name}_bias"] = _rounded(np.maximum(biases[own], LEAST_BIAS) * free[own])


def _add_wheelless(
    figures: dict[str, Any], unknown: list[str], noise: Figures, graph: Graph, biases: np.ndarray
) -> None:
    settings, (of_gyro, of_force) = graph.settings[0], noise.imu
    found = dict(zip(("angular_acceleration", "linear_acceleration"), accelerations(graph), strict=True))
    if noise.by_gyro:
        found |= {"gyro_noise": of_gyro * settings["gyro_noise"], "gyro_slip": of_gyro * settings["gyro_slip"]}
    if noise.by_gyro and graph.gravity.any():
        found["accelerometer_noise"] = of_force * settings["force_noise"]
        figures["motion.accelerometer_bias"] = _rounded(max(*biases[3:], settings["force_bias_sigma"]))
    for name, value in found.items():
        if np.isfinite(value).all():
            figures[f"motion.{name}"] = _rounded(np.maximum(NOISE_MARGIN * value, PARAMETERS[f"motion.{name}"].low))
        else:
            unknown.append(f"motion.{name}")


def _rounded(values: Any) -> Any:
    return [_rounded(value) for value in values] if np.ndim(values) else float(f"{min(values, 10.0):.2g}")


def _text(job: Job, found: dict[str, Any], unknown: list[str], findings: list[Finding]) -> Iterator[str]:
    name = " ".join(Path(job.bag).absolute().name.split())
    yield f"{HEADER} from {name}. Noise figures have a margin of {NOISE_MARGIN - 1:.0%}.\n"
    if unknown:
        yield "# This recording could not determine the following, which stay as they were:\n"
        yield from (f"#   {name}\n" for name in unknown)
    yield from (f"# Finding ({finding.cause}): {' '.join(finding.text.split())}\n" for finding in findings)
    yield "/**:\n  ros__parameters:\n"
    group = ""
    for name, parameter in PARAMETERS.items():
        value = found.get(name, job.config[name])
        if name in found or value != parameter.default or name == "calibration.scale_from":
            section, _, key = name.rpartition(".")
            if section != group:
                group = section
                yield f"    {section}:\n"
            note = f"{parameter.description}{f' In {parameter.unit}.' * bool(parameter.unit)}"
            yield f"    {'  ' * bool(section)}{key}: {number_text(value if value != [] else [''])}  # {note}\n"
