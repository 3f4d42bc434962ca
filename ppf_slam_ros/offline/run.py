"""`ppf-slam run`: the node's own pipeline over a bag."""

import gc
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml
from tqdm import tqdm

from ppf_slam_ros.config import Config
from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.health import problem
from ppf_slam_ros.inputs.motion import IMU
from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.inputs.pipeline import TF_ODOMETRY, TF_TAGS, Pipeline
from ppf_slam_ros.maps.mapfile import map_text
from ppf_slam_ros.offline.bag import Bag
from ppf_slam_ros.offline.folder import ResultFolder
from ppf_slam_ros.offline.history import History
from ppf_slam_ros.offline.report import write_report
from ppf_slam_ros.offline.results import RESULTS, ResultFiles, write_trajectory
from ppf_slam_ros.offline.topics import candidates, choose_topics, resolve, unread_tf
from ppf_slam_ros.offline.truth import Comparison, compare, read_truth
from ppf_slam_ros.outputs.topics import Outputs
from ppf_slam_ros.slam.calibration_file import calibration_text
from ppf_slam_ros.textfile import write_atomically

if TYPE_CHECKING:
    from ppf_slam_ros.offline.hindsight import Hindsight


@dataclass
class Job:
    bag: Path
    out: Path
    config: Config
    topics: Mapping[str, Sequence[str]]  # given by flags
    truth: Path | None
    write_bag: bool
    overwrite: bool
    namespace: str = ""
    config_file: Path | None = None

    @property
    def inputs(self) -> list[Path]:
        given = (self.bag, self.truth, self.config["map.load"], self.config["calibration.file"], self.config_file)
        return [Path(path).expanduser() for path in given if path]


def run(job: Job, log: Log, stop: Stop) -> dict[str, Any]:
    """Write the results and return the summary. If `stop` is requested, they cover the bag up to there.

    Results that are cut short, or of a run that failed, do not replace earlier ones.
    """
    truth = read_truth(job.truth) if job.truth else None
    pipeline = Pipeline(job.config, log)
    with Bag(job.bag, lambda line: pipeline.notices.event("damaged bag", line)) as bag:
        topics = choose_topics(bag.topics, job.config, job.topics, job.namespace)
        if not topics["imu"] and IMU in bag.topics.values():
            others = candidates(bag.topics, ["imu"], job.namespace)
            log("info", f"the bag has no {resolve('imu', job.namespace)}, so no IMU is used; {others}")
        if hint := unread_tf(bag.topics, job.namespace):
            log("info", f"the bag has a robot's own tf, which is not read; candidates: {hint}")
        names = (*RESULTS, "bag") if job.write_bag else RESULTS
        with ResultFolder(job.out, names, job.overwrite, job.inputs, live=True) as folder:
            stop.started = True
            history = _play(job, pipeline, bag, topics, folder.path, stop)
            summary = _write_results(job, pipeline, history, truth, folder.path, log)
            failure = None if stop.requested else _verdict(job, pipeline, history, bag.topics, topics, log)
            if (failure or stop.requested) and folder.earlier:
                raise SlamError(f"{failure or 'interrupted'}; the earlier results in {job.out} were kept")
    if failure:
        raise SlamError(failure)
    return summary


def _play(job: Job, pipeline: Pipeline, bag: Bag, topics: dict[str, list[str]], folder: Path, stop: Stop) -> History:
    """Feed the bag, and write the files that grow as it goes."""
    with ExitStack() as stack:
        files = ResultFiles(folder, stack)
        pipeline.on_pose, pipeline.on_sightings = files.pose, files.sightings
        hindsight = _add_refinement(pipeline) if pipeline.engine.recorder else None
        draw = _add_output_bag(pipeline, folder / "bag", stack) if job.write_bag else None
        gc.freeze()
        _feed(pipeline, bag, topics, stop, hindsight)
        if hindsight and (poses := hindsight.finish()) is not None:
            write_trajectory(folder / "refined.tum", hindsight.stamps, poses)
        if draw:
            draw()
    return files.history


def _write_results(
    job: Job, pipeline: Pipeline, history: History, truth: np.ndarray | None, folder: Path, log: Log
) -> dict[str, Any]:
    content = pipeline.engine.to_map()
    write_atomically(folder / "map.yaml", map_text(content))
    write_atomically(folder / "calibration.yaml", calibration_text(pipeline.engine.known_calibration(), job.config))
    summary = _summary(pipeline, history)
    comparison = None if truth is None else _compare(job, history, truth, log)
    if comparison:
        summary["trajectory_rmse"] = round(comparison.rmse, 4)
    write_atomically(folder / "summary.yaml", [yaml.safe_dump(summary, sort_keys=False)])
    write_report(folder, history, content, summary, truth, comparison)
    return summary


def _compare(job: Job, history: History, truth: np.ndarray, log: Log) -> Comparison | None:
    comparison = compare(history.poses, truth)
    if comparison is None:
        spans = f"its times run from {truth[0, 0]:.1f} to {truth[-1, 0]:.1f} s"
        log("warning", f"truth {job.truth} does not overlap the run in time, so there is no comparison; {spans}")
    elif comparison.left_out:
        log("warning", f"truth {job.truth} has gaps: {comparison.left_out:.1f} s are left out of the comparison")
    return comparison


def _feed(
    pipeline: Pipeline, bag: Bag, topics: dict[str, list[str]], stop: Stop, hindsight: "Hindsight | None"
) -> None:
    roles = {topic: role for role, names in topics.items() for topic in names}
    with tqdm(bag.messages(roles), total=bag.count(roles), unit=" messages", leave=False, disable=None) as messages:
        for topic, arrival, message in messages:
            if stop.requested:
                break
            if message is None:
                pipeline.notices.drop("unreadable", topic, f"it is no valid {bag.topics[topic]}")
            else:
                pipeline.receive(roles[topic], topic, bag.topics[topic], message, arrival)
            if hindsight:
                hindsight.poll(pipeline.clock.now or 0)
    pipeline.finish()


def _add_refinement(pipeline: Pipeline) -> "Hindsight":
    from ppf_slam_ros.offline.hindsight import Hindsight  # SciPy, and the refiner's kernels

    hindsight, write_pose = Hindsight(pipeline.engine), pipeline.on_pose

    def on_pose(stamp: int, estimate: Any) -> None:
        write_pose(stamp, estimate)
        hindsight.note_pose(stamp)

    pipeline.on_pose = on_pose
    return hindsight


def _add_output_bag(pipeline: Pipeline, path: Path, stack: ExitStack) -> Callable[[], None]:
    """Also send the results to a bag, drawing at the marker rate in the data's time. Returns the drawing function."""
    from ppf_slam_ros.offline.writer import BagWriter, OutputBag

    outputs = Outputs(pipeline, OutputBag(stack.enter_context(BagWriter(path))))
    write_pose, write_sightings = pipeline.on_pose, pipeline.on_sightings
    period, drawn_at = SECOND / pipeline.config["output.marker_rate"], 0

    def on_pose(stamp: int, estimate: Any) -> None:
        nonlocal drawn_at
        write_pose(stamp, estimate)
        outputs.pose(stamp, estimate)
        if abs(stamp - drawn_at) >= period:
            drawn_at = stamp
            outputs.draw()

    def on_sightings(stamp: int, sightings: Any) -> None:
        write_sightings(stamp, sightings)
        outputs.sightings(stamp, sightings)

    pipeline.on_pose, pipeline.on_sightings = on_pose, on_sightings
    return outputs.draw


def _verdict(
    job: Job, pipeline: Pipeline, history: History, found: dict[str, str], topics: dict[str, list[str]], log: Log
) -> str | None:
    """Why the run gave no pose, or used none of its detections, if so. Odometry alone gets a warning."""
    if len(history.poses) and not any(map(pipeline.received.get, (*topics["landmarks"], TF_TAGS))):
        others = candidates(found, ["landmarks"], job.namespace)
        log("warning", f"no detections were read, so the trajectory is odometry alone; {others}")
        return None
    if len(history.poses) and pipeline.sightings > pipeline.notices.refused.total():
        return None
    cause = problem(pipeline, topics, pipeline.received)
    if not (topics["odom"] or topics["twist"] or pipeline.received[TF_ODOMETRY]):
        return f"{cause}; {candidates(found, ['odom', 'twist'], job.namespace)}"
    if not (topics["landmarks"] or pipeline.received[TF_TAGS]):
        return f"{cause}; {candidates(found, ['landmarks'], job.namespace)}"
    refusals = ", ".join(f"{count} {verdict}" for verdict, count in pipeline.notices.refused.items())
    return cause or f"no sighting could be used: {refusals or pipeline.notices.last_drop or 'every frame was empty'}"


def _summary(pipeline: Pipeline, history: History) -> dict[str, Any]:
    notices = pipeline.notices
    return {
        "messages": dict(pipeline.received),
        "poses": len(history.poses),
        "landmarks": pipeline.engine.landmark_count,
        "sightings": pipeline.sightings,
        "refused": dict(notices.refused),
        "dropped": dict(notices.dropped),
        "events": dict(notices.events),
        "calibration": _rounded(pipeline.engine.calibration()),
    }


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    return list(map(_rounded, value)) if isinstance(value, list) else round(value, 5) + 0.0
