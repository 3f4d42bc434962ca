"""What the product makes of a run, as `ppf-slam run` drives it."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.health import problem
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.offline.running.smoother import Smoother

from .run import START, Run


class Outcome(NamedTuple):
    track: np.ndarray  # (n, 4) the stamp in seconds and the position, of every pose that was published
    map: dict[Any, np.ndarray]
    findings: list[tuple[str, str]]  # cause and text, at the end
    lines: list[str]  # the log, and last of all why nothing comes out, if so
    events: Counter[str] | None = None


def play(run: Run, **changes: Any) -> Outcome:
    """`changes` are further parameters, with __ for the dot."""
    lines, poses = [], []
    with tempfile.TemporaryDirectory() as folder:
        values = run.parameters(Path(folder)) | {name.replace("__", "."): value for name, value in changes.items()}
        pipeline = Pipeline(Config(values), lambda level, line: lines.append(line))
    pipeline.on_pose = lambda stamp, estimate: poses.append((stamp / SECOND, *estimate.position))
    smoother = Smoother(pipeline.estimator) if pipeline.estimator.recorder else None
    for role, time, message in run.items:
        pipeline.receive(role, f"/{role}", message.__msgtype__, message, START + round(time * SECOND))
        if smoother:
            smoother.poll(pipeline.clock.now or 0)
    pipeline.finish()
    if smoother:
        smoother.finish()
    pipeline.findings.finish()
    topics = {role: [f"/{role}"] for role in ("odom", "imu", "landmarks")}
    content, why = pipeline.estimator.to_map(), problem(pipeline, topics, pipeline.received)
    return Outcome(
        np.reshape(poses, (-1, 4)),
        dict(zip(content.ids, content.positions, strict=True)),
        [(finding.cause, finding.text) for finding in pipeline.findings.current()],
        [*lines, why] if why else lines,
        pipeline.notices.events,
    )
