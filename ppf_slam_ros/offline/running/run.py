"""`ppf-slam run`: the node's own pipeline over a bag."""

import gc
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml

from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.health import expects_odometry, problem, unread_tags
from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.inputs.tf_input import TF_TAGS
from ppf_slam_ros.maps.constraints_file import beside
from ppf_slam_ros.maps.unjoined import account, free_path
from ppf_slam_ros.maps.value import Map
from ppf_slam_ros.maps.writing import write_map
from ppf_slam_ros.offline.bags.topics import candidates
from ppf_slam_ros.offline.report.history import History
from ppf_slam_ros.offline.report.page import write_report
from ppf_slam_ros.offline.report.pictures import Pictures
from ppf_slam_ros.offline.report.run_result import LIVE, REFINED, RunResult
from ppf_slam_ros.offline.report.sampler import Sampler
from ppf_slam_ros.offline.running.config_file import config_text
from ppf_slam_ros.offline.running.folder import ResultFolder
from ppf_slam_ros.offline.running.job import Job
from ppf_slam_ros.offline.running.recording import Recording
from ppf_slam_ros.offline.running.results import OPTIONAL_RESULTS, RESULTS, ResultFiles, trajectory_text
from ppf_slam_ros.offline.running.summary import summarise
from ppf_slam_ros.offline.running.truth import Comparison, compare, read_truth
from ppf_slam_ros.slam.calibration.file import calibration_text
from ppf_slam_ros.slam.results import Estimate, Sightings
from ppf_slam_ros.textfile import write_atomically

if TYPE_CHECKING:
    from ppf_slam_ros.offline.bags.writer import OutputBag
    from ppf_slam_ros.offline.running.smoother import Smoother


def run(job: Job, log: Log, stop: Stop) -> Mapping[str, Any]:
    """Write the results and return the summary. If `stop` is requested, they cover the bag up to there.

    Results that are cut short, or of a run that failed, do not replace earlier ones.
    """
    truth = read_truth(job.truth) if job.truth else None
    pipeline, history = Pipeline(job.config, log), History()
    sampler, config = Sampler(pipeline, history), config_text(job.config)
    on_damage = partial(pipeline.notices.event, "damaged bag")
    with Pictures() as pictures, Recording(job, log, on_damage) as recording:
        names = (*RESULTS, "bag") if job.write_bag else RESULTS
        with ResultFolder(job.out, names, job.overwrite, job.inputs, live=True, optional=OPTIONAL_RESULTS) as folder:
            stop.started = True
            refined = _play(job, pipeline, sampler, recording, folder, stop)
            failure = (
                None if stop.requested else _verdict(job, pipeline, history, recording.types, recording.topics, log)
            )
            ending = "interrupted: this covers only the start of the bag" if stop.requested else failure
            summary = summarise(pipeline, history.pose_count, recording.estimated_cameras)
            result = _write_results(job, pipeline, history, summary, config, refined, truth, folder, ending)
            write_report(folder.path, result, log, pictures)
            if (failure or stop.requested) and folder.earlier:
                raise SlamError(f"{failure or 'interrupted'}; the earlier results in {job.out} were kept")
    if failure:
        raise SlamError(failure)
    return summary


def _play(
    job: Job,
    pipeline: Pipeline,
    sampler: Sampler,
    recording: Recording,
    folder: ResultFolder,
    stop: Stop,
) -> np.ndarray | None:
    """Feed the bag, and write the files that grow as it goes. Returns the refined trajectory, if there is one."""
    with ExitStack() as stack:
        files, refined = ResultFiles(folder.path, stack, sampler.history), None
        smoother = _smoother(pipeline) if pipeline.estimator.recorder else None
        bag = _output_bag(pipeline, folder.path / "bag", stack) if job.write_bag else None

        def on_pose(stamp: int, estimate: Estimate) -> None:
            files.pose(stamp, estimate)
            if smoother:
                smoother.note_pose(stamp)
            if bag:
                bag.pose(stamp, estimate)

        def on_sightings(stamp: int, sightings: Sightings) -> None:
            files.sightings(stamp, sightings)
            if bag:
                bag.outputs.sightings(stamp, sightings)

        pipeline.on_pose, pipeline.on_sightings = on_pose, on_sightings
        gc.freeze()
        recording.play(pipeline, stop, [sampler.poll, smoother.poll] if smoother else [sampler.poll])
        if smoother and (poses := smoother.finish()) is not None:
            _offer(job, folder, "refined.tum", trajectory_text(smoother.stamps, poses), pipeline.notices.log)
            refined = np.column_stack([np.array(smoother.stamps) / SECOND, poses])
        pipeline.findings.finish()
        sampler.poll(pipeline.clock.now or 0, is_last=True)
        if bag:
            bag.outputs.draw()
    return refined


def _offer(job: Job, folder: ResultFolder, name: str, text: Iterable[str], log: Log) -> None:
    if folder.is_free(name):
        write_atomically(folder.path / name, text)
    else:
        log("warning", f"{job.out / name} is kept as it is, so this run's is not saved; another --out would get it")


def _write_unjoined(job: Job, folder: ResultFolder, drives: list[Map], log: Log) -> None:
    written: set[Path] = set()

    def is_free(path: Path) -> bool:
        return path not in written and folder.is_free(path.name) and folder.is_free(beside(path).name)

    for content in drives:
        written.add(path := free_path(folder.path / "map.yaml", is_free))
        write_map(path, content)
        log("warning", account(content, job.out / path.name))


def _write_results(
    job: Job,
    pipeline: Pipeline,
    history: History,
    summary: dict[str, Any],
    config: str,
    refined: np.ndarray | None,
    truth: np.ndarray | None,
    folder: ResultFolder,
    ending: str | None,
) -> RunResult:
    """`ending` says why the run failed or stopped early, if it did."""
    content, log = pipeline.estimator.to_map(), pipeline.notices.log
    write_map(folder.path / "map.yaml", content)
    if not (ending and folder.earlier):  # else nothing of this run is kept
        _write_unjoined(job, folder, pipeline.estimator.refinement.unjoined.to_maps(), log)
    _offer(job, folder, "calibration.yaml", calibration_text(pipeline.estimator.known_calibration(), job.config), log)
    _offer(job, folder, "config.yaml", [config], log)
    comparisons = {}
    if truth is not None:
        live = np.loadtxt(folder.path / "trajectory.tum", ndmin=2) if history.pose_count else np.empty((0, 8))
        comparisons = _compare(job, live, refined, truth, log)
    for name, key in ((LIVE, "trajectory_rmse"), (REFINED, "refined_rmse")):
        if name in comparisons:
            summary[key] = round(comparisons[name].rmse, 4)
    write_atomically(folder.path / "summary.yaml", [yaml.safe_dump(summary, sort_keys=False)])
    findings = [f"{finding.cause}: {finding.text}" for finding in pipeline.findings.current()]
    return RunResult(
        source=str(job.bag),
        config=config,
        is_planar=job.config["motion.planar"],
        history=history,
        landmarks=content,
        summary=summary,
        findings=[ending, *findings] if ending else findings,
        refined=refined,
        truth=truth,
        comparisons=comparisons,
    )


def _compare(
    job: Job, live: np.ndarray, refined: np.ndarray | None, truth: np.ndarray, log: Log
) -> dict[str, Comparison]:
    comparison = compare(live, truth)
    if comparison is None:
        spans = f"its times run from {truth[0, 0]:.1f} to {truth[-1, 0]:.1f} s"
        log("warning", f"truth {job.truth} does not overlap the run in time, so there is no comparison; {spans}")
        return {}
    if comparison.left_out:
        log("warning", f"truth {job.truth} has gaps: {comparison.left_out:.1f} s are left out of the comparison")
    of_refined = None if refined is None else compare(refined, truth)
    return {LIVE: comparison, REFINED: of_refined} if of_refined else {LIVE: comparison}


def _smoother(pipeline: Pipeline) -> "Smoother":
    from ppf_slam_ros.offline.running.smoother import Smoother  # SciPy, and the refiner's kernels

    return Smoother(pipeline.estimator)


def _output_bag(pipeline: Pipeline, path: Path, stack: ExitStack) -> "OutputBag":
    from ppf_slam_ros.offline.bags.writer import BagWriter, OutputBag  # slow to import

    return OutputBag(pipeline, stack.enter_context(BagWriter(path)))


def _verdict(
    job: Job, pipeline: Pipeline, history: History, found: dict[str, str], topics: dict[str, list[str]], log: Log
) -> str | None:
    """Why the run gave no pose, or used none of its detections, if so. Odometry alone gets a warning."""
    has_odometry = pipeline.estimator.has_odometry
    if history.pose_count and has_odometry and not any(map(pipeline.received.get, (*topics["landmarks"], TF_TAGS))):
        others = candidates(found, ["landmarks"], job.namespace)
        log("warning", f"no detections were read, so the trajectory is odometry alone; {others}{unread_tags(pipeline)}")
        return None
    if history.pose_count and pipeline.sightings > pipeline.notices.refused.total():
        if not has_odometry and roles.linear_sources(job.config):
            unread = any(kind in (*roles.TYPES["odom"], *roles.TYPES["twist"]) for kind in found.values())
            others = f"; {candidates(found, ['odom', 'twist'], job.namespace)}" * unread
            level = "warning" if unread or expects_odometry(pipeline) else "info"
            log(level, f"no odometry was read, so the motion is from the landmarks and any IMU{others}")
        return None
    cause = problem(pipeline, topics, pipeline.received)
    if not has_odometry and expects_odometry(pipeline):
        return f"{cause}; {candidates(found, ['odom', 'twist'], job.namespace)}"
    if not (topics["landmarks"] or pipeline.received[TF_TAGS]):
        return f"{cause}; {candidates(found, ['landmarks'], job.namespace)}"
    refusals = ", ".join(f"{count} {verdict}" for verdict, count in pipeline.notices.refused.items())
    return cause or f"no sighting could be used: {refusals or pipeline.notices.last_drop or 'every frame was empty'}"
