"""From messages to estimates. The node and the bag runner are two thin shells over this one class."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.findings.board import Findings
from ppf_slam_ros.inputs import motion, roles
from ppf_slam_ros.inputs.clock import Clock
from ppf_slam_ros.inputs.detectors import Detections, DetectorReader, joined
from ppf_slam_ros.inputs.frames import CACHE_TIME, FrameTree
from ppf_slam_ros.inputs.gyro import GyroGuard, View
from ppf_slam_ros.inputs.header import SECOND, frame_name, xyz, xyzw
from ppf_slam_ros.inputs.initial_pose import pose_covariance
from ppf_slam_ros.inputs.jumps import Jumps
from ppf_slam_ros.inputs.motion import Motion
from ppf_slam_ros.inputs.mounts import Input, Mounts
from ppf_slam_ros.inputs.names import Names
from ppf_slam_ros.inputs.notices import Log, Notices
from ppf_slam_ros.inputs.odometry import OdometryReader
from ppf_slam_ros.inputs.reference import ReferenceReader
from ppf_slam_ros.inputs.repeats import Repeats
from ppf_slam_ros.inputs.tf_input import TfInput
from ppf_slam_ros.limits import LONGEST_BRIDGE, MAX_ANGULAR_RATE
from ppf_slam_ros.observer.algebra import ZERO, Vec
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.estimator import GIVEN_POSE_COVARIANCE, LONGEST_HOLD, Estimator, load_map
from ppf_slam_ros.slam.imu.guard import ImuGuard
from ppf_slam_ros.slam.results import Estimate, Sightings

TF_TAGS, TF_ODOMETRY = "tags on tf", "odometry on tf"  # counted and named as if they were topics
UNMEASURED_VARIANCE = 10.0  # for the angular rate while the source that the user fixed is silent


class Pipeline:
    """Set `on_pose` and `on_sightings`, then call `receive` with every message. Stamps are in nanoseconds."""

    def __init__(self, config: Config, log: Log, frames: FrameTree | None = None) -> None:
        self.config, self.notices, self.frames = config, Notices(log), frames or FrameTree()
        self.on_pose: Callable[[int, Estimate], None] = lambda stamp, estimate: None
        self.on_sightings: Callable[[int, Sightings], None] = lambda stamp, sightings: None
        self.on_odometry: Callable[[Any], None] = lambda message: None  # with or without a pose
        self.on_motion: Callable[[float, Vec, Vec | None], None] = lambda stamp, angular, linear: None  # on the base
        self.received: Counter[str] = Counter()  # messages, by topic
        self.sightings = 0
        self.clock = Clock(config["observer.history"], self.notices, self._rewind)
        self.mounts = Mounts(self.frames, config["base_frame"], self.notices)
        self.tf = TfInput(config, self.frames, self.notices, self._tell)
        self.detectors = DetectorReader(config, self.notices, self.frames)
        self.odometry: Any = None  # the last nav_msgs/Odometry
        self._loaded = load_map(config)
        if self._loaded and self._loaded.frame not in ("", config["map_frame"]):
            log("warning", f"the map was made in '{self._loaded.frame}' and is used as '{config['map_frame']}'")
        self._linear_sources, self._motion_sources = roles.linear_sources(config), roles.motion_sources(config)
        self._base, self._angular_source = config["base_frame"], config["motion.angular_source"]
        self._timeout, self._refers_to_tf = config["motion.timeout"], config["reference.source"] == "tf"
        self._heard: dict[str, int] = {}  # each motion source's last stamp
        self._repeats, self._names = Repeats(), Names(config)
        self._last_pose = self._arrived = 0
        self.pose_period = math.ceil(SECOND / max(config["output.pose_rate"] or SECOND, 1e-9))  # ns
        self._moving_at = math.inf  # the stamp of the last twist, if that was not zero
        self.reset()

    def reset(self) -> None:
        """Back to the start: the loaded map or none, and no knowledge of pose or bias."""
        self.estimator = Estimator(self.config, self._loaded, self._on_event)
        if self._heard.keys() & self._linear_sources:
            self.estimator.expect_odometry()
        self.findings = Findings(self.config, self.estimator, self.notices.log)
        self._gyro, self._tf_jumps = GyroGuard(self.config, self._tell), Jumps(TF_ODOMETRY, self._tell)
        self._reference = ReferenceReader(self.config, self.frames)
        self._odometry_reader: OdometryReader | None = None
        self._imu = ImuGuard(self.config, self._tell, partial(self.notices.warn, "imu bursts", "", level="info"))
        self._gathered: dict[str, tuple[list[Detections], Pose]] = {}  # lone tags of one stamp, by camera

    def _on_event(self, kind: str, text: str) -> None:
        self.notices.event(kind, text)
        if hasattr(self, "findings"):  # an estimator may report while it is being made
            self.findings.take_news()

    def _tell(self, cause: str, text: str) -> None:
        self.findings.tell((self.clock.now or 0) / SECOND, cause, text)

    def retune(self, changes: dict[str, Any]) -> None:
        self.config = Config({**self.config, **changes})
        self.estimator.retune(self.config)

    def receive(self, role: str, topic: str, type_name: str, message: Any, arrival: int) -> None:
        """`role` is a key of roles.TYPES. `arrival` stands in for a missing stamp."""
        self.received[topic] += 1
        try:
            if role in roles.DETECTOR_ROLES:
                for detections in self.detectors.read(role, topic, type_name, message):
                    self._admit("landmarks", topic, detections, arrival)
            elif role in ("tf", "tf_static"):
                self._receive_tf(message, role == "tf_static", arrival)
            elif role == "initialpose":
                self._set_pose(message)
            elif role == "reference":
                self.estimator.add_references(self._reference.from_message(message))
            else:
                if role == "odom":
                    self.odometry = message
                if role in self._motion_sources:
                    self._admit(role, topic, motion.ADAPTERS[type_name](message), arrival)
                if role == "odom":
                    self.on_odometry(message)
        except BadMessage as error:
            self.notices.drop(error.cause, topic, str(error))
        if self.mounts.waiting:
            self._use_waiting(self.clock.now or 0)

    def finish(self) -> None:
        """At the end of a recording: use or count whatever still waits."""
        self.clock.flush()
        self._use_waiting((self.clock.now or 0) + 2 * CACHE_TIME)
        self._use_gathered()
        if not self.estimator.is_diagnosed:  # else the refiner's last answer comes first
            self.findings.finish()

    def _receive_tf(self, message: Any, static: bool, arrival: int) -> None:
        wants_odometry = "tf" in self._motion_sources and (
            self._angular_source == "tf" or self._is_best_linear("tf", self.clock.now or 0)
        )
        tags, motions = self.tf.read(message, static, wants_odometry)
        for detections in tags:
            self.received[TF_TAGS] += 1
            self._admit("landmarks", TF_TAGS, detections, arrival)
        for twist in motions:
            self.received[TF_ODOMETRY] += 1
            self._admit("tf", TF_ODOMETRY, twist, arrival)

    def _set_pose(self, message: Any) -> None:
        frame, wanted = frame_name(message.header.frame_id), self.config["map_frame"]
        if frame not in ("", wanted):
            raise BadMessage("wrong frame", f"the pose is in '{frame}'; set RViz's fixed frame to '{wanted}'")
        pose = Pose.checked(xyz(message.pose.pose.position), xyzw(message.pose.pose.orientation))
        self._use_gathered()
        if (covariance := pose_covariance(message.pose.covariance)) is None:
            self.notices.repair("invalid covariance", "initialpose", "its covariance is not valid, and is ignored")
        if self.estimator.set_pose(pose, GIVEN_POSE_COVARIANCE if covariance is None else covariance):
            self.notices.log("info", "pose set to ({:.2f}, {:.2f}, {:.2f})".format(*pose.position))

    def _admit(self, role: str, topic: str, data: Motion | Detections, arrival: int) -> None:
        if isinstance(data, Detections) and not len(data.points):
            return
        if role in self._linear_sources and not self._heard:
            self.estimator.expect_odometry()
        now = self.clock.now
        if data.stamp == 0:
            self.notices.repair("zero stamp", topic, "a message has no stamp, so its time of arrival is used")
            data = data._replace(stamp=arrival if now is None else now + max(0, arrival - self._arrived))
        for item in self.clock.admit(role, topic, data.stamp, Input(role, topic, data)):
            self._place(item)
        if self.clock.now != now:
            self._arrived = arrival
            self.tf.pass_time((self.clock.now or 0) - now if now else 0)

    def _rewind(self, replayed: bool) -> None:
        self._use_gathered()
        self.estimator.restart_clock(keep_pose=not replayed)
        self.frames.forget_moving()
        self.mounts.waiting.clear()
        self._heard.clear()
        self._repeats.clear()
        self._gyro.restart_clock()
        self._tf_jumps = Jumps(TF_ODOMETRY, self._tell)
        if self._odometry_reader:
            self._odometry_reader.restart_clock()
        self._last_pose, self._moving_at = 0, math.inf

    def _place(self, item: Input) -> None:
        frame, base = item.data.frame, self._base
        if frame == base:
            self._use(item, IDENTITY)
        elif not frame or item.role != "landmarks" and frame in (self.config["odom_frame"], self.config["map_frame"]):
            self.notices.repair("no sensor frame", item.topic, f"its frame is '{frame}', which is taken as '{base}'")
            self._use(item, IDENTITY)
        elif mount := self.mounts.find(item):
            self._use(item, mount)

    def _use_waiting(self, now: int) -> None:
        for item, mount in self.mounts.ready(now, self.estimator.oldest_stamp):
            self._use(item, mount)

    def _use(self, item: Input, mount: Pose) -> None:
        try:
            if isinstance(item.data, Motion):
                self._use_gathered()
                self._use_motion(item, item.data, mount)
            elif data := self._repeats.news(item.data, item.topic == TF_TAGS):
                if item.topic == TF_TAGS and len(data.points) == 1:
                    self._gather(data, mount)
                else:
                    self._use_gathered()
                    self._use_detections(item.topic, data, mount)
        except BadMessage as error:
            self.notices.drop(error.cause, item.topic, str(error))

    def _gather(self, tag: Detections, mount: Pose) -> None:
        """Adlink's apriltag_ros sends a message for each tag, and those of one image belong in one frame.

        They wait only for the next input of any other kind. So every pose has all the tags that came before it.
        """
        if tag.frame in self._gathered and self._gathered[tag.frame][0][0].stamp != tag.stamp:
            self._use_gathered()
        self._gathered.setdefault(tag.frame, ([], mount))[0].append(tag)

    def _use_gathered(self) -> None:
        while self._gathered:
            tags, mount = self._gathered.pop(next(iter(self._gathered)))
            try:
                self._use_detections(TF_TAGS, joined(tags), mount)
            except BadMessage as error:
                self.notices.drop(error.cause, TF_TAGS, str(error))

    def _is_best_linear(self, role: str, stamp: int) -> bool:
        for source in self._linear_sources:
            if source == role:
                return True
            if source in self._heard and stamp - self._heard[source] <= self._timeout * SECOND:
                return False
        return False

    def _use_motion(self, item: Input, data: Motion, mount: Pose) -> None:
        """Through the reader that keeps back what is not motion, if its source has one."""
        role = item.role
        if role == "odom":
            if self._odometry_reader is None:
                self._odometry_reader = OdometryReader(self.config, item.topic, self._tell, self.notices.log)
            parts = self._odometry_reader.read(data, mount)
        else:
            parts = self._tf_jumps.screen(data) if role == "tf" else [data]
        for part in parts[:-1]:  # corrections, as far back as the history goes
            if self.estimator.can_bridge((part.began or part.stamp) / SECOND):
                self._add_motion(role, part, mount)
        if not (parts and self._add_motion(role, parts[-1], mount)):
            return
        self._heard[role] = data.stamp
        if role != "imu" or not self.estimator.follows_frames:  # else it adds nothing to the last frame's
            self._give_pose(data.stamp)

    def _give_pose(self, stamp: int) -> None:
        is_due = stamp // self.pose_period > self._last_pose // self.pose_period
        if is_due and (estimate := self.estimator.estimate(stamp / SECOND)):
            self._last_pose = stamp
            self.on_pose(stamp, estimate)
        if silence := self.estimator.odometry_silence:
            self._note_silence(silence)
        self.findings.pass_time(stamp / SECOND)
        if self._refers_to_tf and self.tf.is_published(self.config["map_frame"], self.config["odom_frame"]):
            self.estimator.add_references(self._reference.from_tf(stamp, self.odometry))

    def _note_silence(self, silence: float) -> None:
        text = "the odometry has stopped, so the pose goes on by the landmarks"
        self.notices.warn("odometry stopped", "", text)
        if silence > LONGEST_BRIDGE:  # until then, its poses may yet fill the gap
            self._tell("odometry_gap", f"{text}, for {silence:.0f} s: check its driver and its link")

    def _add_motion(self, role: str, data: Motion, mount: Pose) -> bool:
        """False if this source is not wanted at present."""
        angular_source, turned = self._angular_source, mount.orientation != IDENTITY.orientation
        angular = mount.rotate(data.angular) if turned else data.angular
        covariance = data.covariance if self.config["motion.use_covariance"] else None
        variance = motion.variances(covariance, mount if turned else None)
        stamp = data.stamp / SECOND
        began = data.began / SECOND if data.began and self.estimator.can_bridge(data.began / SECOND) else stamp
        if data.linear is not None and self._is_best_linear(role, data.stamp):
            linear, used = mount.rotate(data.linear) if turned else data.linear, angular
            if angular_source not in ("auto", role):
                used, variance = ZERO, [UNMEASURED_VARIANCE] * 3 + (variance or [0.0] * 6)[3:]
            if stamp - began > LONGEST_HOLD or began < min(stamp, self.estimator.oldest_stamp):
                self.estimator.bridge(began, stamp, used, linear, mount.position)
            else:
                self.estimator.add_motion(began, used, linear, variance, mount.position)
            self.on_motion(began, used, linear)
            self._note_gap(role, began, stamp, linear != ZERO or used != ZERO)
            if self._gyro.gyro.newest > -math.inf and stamp - began <= LONGEST_HOLD:
                self._gyro.note_wheels(began, angular, linear)
                self._correct_gyro()
        elif role == "imu":
            if began > self._gyro.gyro.newest and math.isfinite(sum(angular)):
                self._gyro.gyro.add(began, angular)
            if not self.estimator.has_odometry:
                force = self._imu.screen(stamp, mount.rotate(data.force))
                self.estimator.add_imu(stamp, angular, force, variance, mount.position, not self._imu.is_bursty)
            elif not self._gyro.is_set_aside:
                self._add_turn(began, angular, variance)
        elif role == angular_source:
            self._add_turn(max(began, self.estimator.oldest_stamp), angular, variance)
        else:
            return False
        return True

    def _note_gap(self, role: str, began: float, stamp: float, is_moving: bool) -> None:
        """Some drivers fall silent at rest, which loses nothing."""
        if stamp - began > self._timeout and is_moving:
            self.notices.repair("odometry gap", role, f"nothing came for {stamp - began:.1f} s; its poses fill that in")
        elif is_moving and (gap := began - self._moving_at) > self._timeout:
            text = f"nothing came for {gap:.1f} s while the robot moved, so only the landmarks tell what it drove"
            self.notices.repair("odometry gap", role, text)
            self._tell(
                "odometry_gap", f"on {role}, {text}: check the driver and its link, or have it fill in its poses"
            )
        self._moving_at = stamp if is_moving else math.inf

    def _add_turn(self, stamp: float, angular: Vec, variance: list[float] | None = None) -> None:
        self.estimator.add_motion(stamp, angular, None, variance)
        self.on_motion(stamp, angular, None)

    def _correct_gyro(self) -> None:
        """A sample takes the place of an earlier one with its stamp."""
        samples = self._gyro.corrections(self.estimator.oldest_stamp)
        for stamp, angular in samples:
            if math.hypot(*angular) <= MAX_ANGULAR_RATE:
                self._add_turn(stamp, angular)
        if samples and self._gyro.is_set_aside:  # the last one holds for a while, and must not be relied on
            self._add_turn(samples[-1][0] + 1e-3, samples[-1][1], [UNMEASURED_VARIANCE] * 6)

    def _use_detections(self, topic: str, data: Detections, mount: Pose) -> None:
        data = self._with_valid_ids(topic, data)
        count, data = len(data.points), self._names.apply(data)
        if len(data.points) < count:
            self.notices.events["ignored sighting"] += count - len(data.points)
            if not len(data.points):
                return
        if data.frame == self.config["odom_frame"]:  # noise goes by the distance from the robot, not from that origin
            data, mount = data.seen_from(self._base, mount), IDENTITY
        covariances = data.covariances if self.config["sighting.use_covariance"] else None
        stamp, sensor = data.stamp / SECOND, data.frame or self._base
        result = self.estimator.add_frame(
            stamp,
            data.ids,
            data.points,
            covariances,
            mount,
            sensor,
            data.orientations,
            data.classes,
            self.mounts.twist(data.frame, data.stamp, mount),
        )
        if self._gyro.gyro.newest > -math.inf:
            self._gyro.note_view(View(stamp, sensor, mount, data.ids, data.points))
            self._correct_gyro()
        self.findings.see(stamp, sensor, data.ids is not None, data.points, result)
        self.sightings += len(result)
        if not result.used.all():
            self._count_refusals(topic, result)
        self.on_sightings(data.stamp, result)
        if self.estimator.is_wheelless or not self.estimator.has_odometry:  # if no motion message has given a later one
            self._give_pose(data.stamp)

    def _with_valid_ids(self, topic: str, data: Detections) -> Detections:
        """A cloud's ids may be floats, of which only whole numbers name a landmark."""
        if not isinstance(data.ids, np.ndarray) or data.ids.dtype.kind != "f":
            return data
        with np.errstate(invalid="ignore"):
            valid = (np.abs(data.ids) <= 2**53) & (data.ids == np.round(data.ids))
        if not valid.all():
            self.sightings += int((~valid).sum())
            self.notices.refused["invalid"] += int((~valid).sum())
            self.notices.warn("invalid id", topic, f"{topic}: refused a sighting whose id is not a whole number")
        data = data.only(valid)
        return data._replace(ids=data.ids.astype(np.int64))

    def _count_refusals(self, topic: str, result: Sightings) -> None:
        refused = [verdict for verdict, used in zip(result.verdicts, result.used.tolist(), strict=True) if not used]
        self.notices.refused.update(refused)
        for verdict in _REFUSALS.keys() & refused:
            level = "info" if verdict == "outlier" else "warning"  # any detector gives a few; many are a finding
            self.notices.warn(verdict, topic, f"{topic}: refused a sighting ({verdict}): {_REFUSALS[verdict]}", level)


_REFUSALS = {
    "invalid": "it is not finite, at zero range, or beyond sighting.max_range",
    "duplicate": "the same id came twice in one frame, and the better fit was kept",
    "outlier": "it is too far from its landmark",
}
