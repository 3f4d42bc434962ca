"""`ppf-slam run`: the node's own pipeline over a bag."""

import gc
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
from ppf_slam_ros.offline.history import History
from ppf_slam_ros.offline.report import write_report
from ppf_slam_ros.offline.results import RESULTS, ResultFiles, claim_folder
from ppf_slam_ros.offline.topics import candidates, choose_topics
from ppf_slam_ros.offline.truth import compare, read_tum
from ppf_slam_ros.outputs.topics import Outputs
from ppf_slam_ros.textfile import write_atomically


@dataclass
class Job:
    bag: Path
    out: Path
    config: Config
    topics: Mapping[str, Sequence[str]]  # given by flags
    truth: Path | None
    write_bag: bool
    overwrite: bool


def run(job: Job, log: Log, stop: Stop) -> dict[str, Any]:
    """Write the results and return the summary. If `stop` is requested, they cover the bag up to there."""
    truth = read_tum(job.truth) if job.truth else None
    pipeline = Pipeline(job.config, log)
    with ExitStack() as stack:
        bag = stack.enter_context(Bag(job.bag, lambda line: pipeline.notices.event("damaged bag", line)))
        topics = choose_topics(bag.topics, job.config, job.topics)
        if not topics["imu"] and IMU in bag.topics.values():
            log("info", f"the bag has no /imu, so no IMU is used; {candidates(bag.topics, ['imu'])}")
        sources = [Path(path).expanduser() for path in (job.bag, job.truth, job.config["map.load"]) if path]
        claim_folder(job.out, (*RESULTS, "bag") if job.write_bag else RESULTS, job.overwrite, sources)
        stop.started = True
        files = ResultFiles(job.out, stack)
        pipeline.on_pose, pipeline.on_sightings = files.pose, files.sightings
        draw = _add_output_bag(pipeline, job.out / "bag", stack) if job.write_bag else None
        gc.freeze()
        _feed(pipeline, bag, topics, stop)
        if draw:
            draw()
        failure = _failure(pipeline, files.history, bag.topics, topics)
    content = pipeline.engine.to_map()
    write_atomically(job.out / "map.yaml", map_text(content))
    summary = _summary(pipeline, files.history)
    comparison = None if truth is None else compare(files.history.poses, truth)
    if comparison:
        summary["trajectory_rmse"] = round(comparison.rmse, 4)
    elif truth is not None:
        log("warning", f"truth {job.truth} does not overlap the run in time, so there is no comparison")
    write_atomically(job.out / "summary.yaml", [yaml.safe_dump(summary, sort_keys=False)])
    write_report(job.out, files.history, content, summary, truth, comparison)
    if failure and not stop.requested:
        raise SlamError(failure)
    return summary


def _feed(pipeline: Pipeline, bag: Bag, topics: dict[str, list[str]], stop: Stop) -> None:
    roles = {topic: role for role, names in topics.items() for topic in names}
    with tqdm(bag.messages(roles), total=bag.count(roles), unit=" messages", leave=False, disable=None) as messages:
        for topic, arrival, message in messages:
            if stop.requested:
                break
            if message is None:
                pipeline.notices.drop("unreadable", topic, f"it is no valid {bag.topics[topic]}")
            else:
                pipeline.receive(roles[topic], topic, bag.topics[topic], message, arrival)
    pipeline.finish()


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


def _failure(pipeline: Pipeline, history: History, found: dict[str, str], topics: dict[str, list[str]]) -> str | None:
    """Why the run gave no pose or used no sighting, if so."""
    if len(history.poses) and pipeline.sightings > pipeline.notices.refused.total():
        return None
    cause = problem(pipeline, topics, pipeline.received)
    if not (topics["odom"] or topics["twist"] or pipeline.received[TF_ODOMETRY]):
        return f"{cause}; {candidates(found, ['odom', 'twist'])}"
    if not (topics["landmarks"] or pipeline.received[TF_TAGS]):
        return f"{cause}; {candidates(found, ['landmarks'])}"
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
    }
