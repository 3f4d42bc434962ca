"""How the node is doing: why nothing comes out, in one line, and whether that deserves a warning."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.findings.finding import named
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.inputs.tf_input import TF_ODOMETRY, TF_TAGS
from ppf_slam_ros.slam import results

OK, WARN, ERROR = range(3)  # as in diagnostic_msgs

RECENT_CHECKS = 3  # over which rates are taken, and for which a problem must last; discovery takes up to 3 s
MAX_SIGMA_LOCALISING = 0.5  # m; beyond it the position is worse than one given by hand in RViz
MAX_SIGMA_MAPPING = 1.0  # m; more, since it includes the drift of the map itself, which does not mislead the robot

Topics = Mapping[str, Sequence[str]]  # the names for each role


class Missing(Enum):
    """An input on which nothing arrives. The value starts the problem's line."""

    ODOMETRY = "no odometry"
    ANGULAR_RATE = "no angular rate"
    DETECTIONS = "no detections"


class Problem(NamedTuple):
    line: str  # empty if there is none
    missing: Missing | None = None
    where: str = ""  # that input is expected


def _nothing_on(where: str, missing: Missing, hint: str = "") -> Problem:
    return Problem(f"{missing.value}: nothing arrives on {where}{hint}", missing, where)


def _silent(pipeline: Pipeline, topics: Topics, heard: Mapping[str, int], *wanted: str) -> str:
    """Where data of these roles is expected, if none of it was heard."""
    config = pipeline.config
    by_role = {**topics, "tf": [TF_ODOMETRY], "landmarks": [*topics.get("landmarks", ()), TF_TAGS]}
    names = [name for role in wanted for name in by_role.get(role, ())]
    described = {
        TF_ODOMETRY: f"tf from '{config['odom_frame']}' to '{config['base_frame']}'",
        TF_TAGS: f"tf in frames like {config['sighting.tag_frames']}",
    }
    return "" if any(map(heard.get, names)) else " or ".join(described.get(name, name) for name in names)


def expects_odometry(pipeline: Pipeline) -> bool:
    """Else any motion sensor will do, or none."""
    config = pipeline.config
    is_asked_for = config["motion.linear_source"] in roles.LINEAR_SOURCES or config["observer.gains"] == "paper"
    return is_asked_for or config["motion.planar"] or pipeline.estimator.has_odometry


def problem(pipeline: Pipeline, topics: Topics, heard: Mapping[str, int]) -> str | None:
    """`heard` counts the messages on each topic lately."""
    return _first_problem(pipeline, topics, heard).line or None


def _first_problem(pipeline: Pipeline, topics: Topics, heard: Mapping[str, int]) -> Problem:
    config = pipeline.config
    has_begun = pipeline.estimator.is_wheelless or pipeline.clock.now is not None
    is_missed = expects_odometry(pipeline) or not (has_begun or pipeline.mounts.waiting)
    if is_missed and (where := _silent(pipeline, topics, heard, *roles.linear_sources(config))):
        return _nothing_on(where, Missing.ODOMETRY)
    for frame, queue in pipeline.mounts.waiting.items():
        if not pipeline.frames.connected(config["base_frame"], frame):
            cause = f"{pipeline.mounts.missing(frame)}{_no_static(pipeline, topics)}"
            return Problem(f"{queue[0].topic} cannot be used: {cause}")
    if where := _silent(pipeline, topics, heard, config["motion.angular_source"]):
        return _nothing_on(where, Missing.ANGULAR_RATE)
    if where := _silent(pipeline, topics, heard, "landmarks"):
        return _nothing_on(where, Missing.DETECTIONS, unread_tags(pipeline))
    return Problem(_why_no_pose(pipeline))


def _why_no_pose(pipeline: Pipeline) -> str:
    if pipeline.estimator.refinement.awaits_reference:
        source = pipeline.config["reference.source"]
        return f"no pose yet: reference.source, '{source}', has not given the frame; start that localiser, or drive on"
    if not pipeline.estimator.located:
        for cause, text in pipeline.findings.current():
            if cause in ("map_ids", "map_scale"):
                return f"no pose yet: {text}"
        return "no pose yet: too few of the map's landmarks have been seen; drive on, or give a pose on initialpose"
    if pipeline.estimator.tracking_state() == results.WAITING:
        return "odometry arrives but cannot be used: the warnings above say why, or else its stamps do not advance"
    return ""


def unread_tags(pipeline: Pipeline) -> str:
    frames = pipeline.tf.possible_tags()
    return f"; tf has {named(frames)}: if those are tags, add their names to sighting.tag_frames" if frames else ""


def _no_static(pipeline: Pipeline, topics: Topics) -> str:
    names = topics.get("tf_static")
    if not names or any(map(pipeline.received.get, names)):
        return ""
    hint = "in a replay, `ros2 bag play --start-offset` skips it, and replay.launch.py does not"
    return f"; nothing has come on {names[0]} ({hint})"


def position_sigma(estimate: results.Estimate | None) -> float:
    """Along the worst direction, in metres. NaN with no pose, or with the paper's gains, which give no covariance."""
    variance = np.linalg.eigvalsh(estimate.covariance[:3, :3])[-1] if estimate else 0.0
    return math.sqrt(variance) if variance > 0.0 else math.nan


def pose_level(config: Config, state: str, sigma: float) -> int:
    if state == results.LOST:
        return ERROR
    limit = MAX_SIGMA_LOCALISING if config["map.localize"] else MAX_SIGMA_MAPPING
    is_certain = sigma <= limit or state == results.TRACKING
    return OK if is_certain and state != results.WAITING else WARN


class Status(NamedTuple):
    level: int
    state: str
    problem: str
    position_sigma: float
    rates: dict[str, float]  # Hz, by topic


class Health:
    """Call `check` about once a second. It logs a problem that lasts."""

    def __init__(self, pipeline: Pipeline, topics: Topics, now: float, hint: Callable[[str], str] = str) -> None:
        """`hint` may add to a problem's line what only the ROS graph shows."""
        self._pipeline, self._topics, self._hint = pipeline, topics, hint
        self._counts = deque([(now, pipeline.received.copy())], maxlen=RECENT_CHECKS + 1)
        self._recent: deque[tuple[str, str]] = deque(maxlen=RECENT_CHECKS)  # the log's level and line, at each check
        self._logged = ("", "")
        self._was_heard = False
        self._stamps: deque[int | None] = deque(maxlen=RECENT_CHECKS)  # the data's time, at each check

    def check(self, now: float) -> Status:
        pipeline = self._pipeline
        is_flowing = pipeline.received != self._counts[-1][1]
        self._counts.append((now, pipeline.received.copy()))
        began, before = self._counts[0]
        heard = pipeline.received - before
        if self._was_heard and not heard:  # findings that wait for more data would never be logged
            pipeline.findings.finish()
        self._was_heard = bool(heard)

        found = _first_problem(pipeline, self._topics, heard)
        state, sigma = self._tracking_state(found, heard), position_sigma(pipeline.estimator.estimate())
        level = pose_level(pipeline.config, state, sigma)
        self._note(*self._log_entry(found, heard, level, is_flowing))
        # Many detectors send nothing in a corridor with no tags. That matters only once the pose is uncertain.
        line = "" if found.missing is Missing.DETECTIONS and level == OK else found.line
        if line or pipeline.findings.current():
            level = max(level, WARN)
        rates = {topic: heard[topic] / (now - began) for topic in pipeline.received}
        return Status(level, state, line and self._hint(line), sigma, rates)

    def _tracking_state(self, found: Problem, heard: Mapping[str, int]) -> str:
        """The estimator knows the data's time only, which stands still when the data stops."""
        estimator, now = self._pipeline.estimator, self._pipeline.clock.now
        self._stamps.append(now)
        if estimator.is_wheelless and self._stamps.count(now) == RECENT_CHECKS:
            return results.LOST if heard else results.WAITING
        if found.missing is Missing.ODOMETRY and not estimator.is_wheelless:
            return results.WAITING
        return estimator.tracking_state()

    def _log_entry(self, found: Problem, heard: Mapping[str, int], level: int, is_flowing: bool) -> tuple[str, str]:
        """The log's level and line. The line is empty if there is nothing to say."""
        pipeline, topics = self._pipeline, self._topics
        if found.missing is Missing.DETECTIONS:
            if not _silent(pipeline, topics, pipeline.received, "landmarks"):
                return "info", ""  # the detector has been heard before
            return ("info", f"waiting for detections on {found.where}") if level == OK else ("warning", found.line)
        if found.missing is Missing.ODOMETRY and not is_flowing:  # the robot or the bag has not started, or has ended
            return "info", f"waiting for odometry on {found.where}"
        if not found.line and (where := _silent(pipeline, topics, heard, *roles.linear_sources(pipeline.config))):
            return "info", f"going on without odometry, since nothing arrives on {where}"
        return "warning", found.line

    def _note(self, level: str, line: str) -> None:
        line = line and self._hint(line)  # a hint that comes later makes it a new line
        self._recent.append(note := (level, line))
        if note != self._logged and self._recent.count(note) == RECENT_CHECKS:
            self._logged = note
            if line:
                self._pipeline.notices.warn(line, "", line, level)
