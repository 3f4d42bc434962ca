"""From messages to estimates. The node and the bag runner are two thin shells over this one class.

A message is decoded (`receive`), checked against the clock (`_admit`), given its sensor's mount (`_place`), and handed
to the estimator (`_use`). It may have to wait at the second step and at the third.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.findings.board import Findings
from ppf_slam_ros.inputs import motion, roles
from ppf_slam_ros.inputs.clock import Clock
from ppf_slam_ros.inputs.detectors import Detections, DetectorReader
from ppf_slam_ros.inputs.frames import CACHE_TIME, FrameTree
from ppf_slam_ros.inputs.guards.gyro import View
from ppf_slam_ros.inputs.guards.repeats import Repeats
from ppf_slam_ros.inputs.header import SECOND, frame_name, xyz, xyzw
from ppf_slam_ros.inputs.initial_pose import pose_covariance
from ppf_slam_ros.inputs.motion import Motion
from ppf_slam_ros.inputs.motion_input import MotionInput
from ppf_slam_ros.inputs.mounts import Input, Mounts
from ppf_slam_ros.inputs.notices import Log, Notices
from ppf_slam_ros.inputs.reference import ReferenceReader
from ppf_slam_ros.inputs.sighting_input import LoneTags, SightingInput
from ppf_slam_ros.inputs.tf_input import TF_ODOMETRY, TF_TAGS, TfInput
from ppf_slam_ros.limits import LONGEST_BRIDGE
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.estimator import GIVEN_POSE_COVARIANCE, Estimator, load_map
from ppf_slam_ros.slam.results import Estimate, Sightings


class Pipeline:
    """Set `on_pose` and `on_sightings`, then call `receive` with every message. Stamps are in nanoseconds."""

    def __init__(self, config: Config, log: Log, frames: FrameTree | None = None) -> None:
        self.config, self.notices, self.frames = config, Notices(log), frames or FrameTree()
        self.on_pose: Callable[[int, Estimate], None] = lambda stamp, estimate: None
        self.on_sightings: Callable[[int, Sightings], None] = lambda stamp, sightings: None
        self.on_odometry: Callable[[Any], None] = lambda message: None  # with or without a pose
        self.received: Counter[str] = Counter()  # messages, by topic
        self.clock = Clock(config["observer.history"], self.notices, self._rewind)
        self.mounts = Mounts(self.frames, config["base_frame"], self.notices)
        self.tf = TfInput(config, self.frames, self.notices, self._tell)
        self.motion = MotionInput(config, self.notices, self._tell)
        self.detectors = DetectorReader(config, self.notices, self.frames)
        self.odometry: Any = None  # the last nav_msgs/Odometry
        self._loaded = load_map(config)
        if self._loaded and self._loaded.frame not in ("", config["map_frame"]):
            log("warning", f"the map was made in '{self._loaded.frame}' and is used as '{config['map_frame']}'")
        self._base, self._refers_to_tf = config["base_frame"], config["reference.source"] == "tf"
        self._repeats, self._sightings = Repeats(), SightingInput(config, self.notices)
        self._last_pose = self._arrived = 0
        self.pose_period = math.ceil(SECOND / max(config["output.pose_rate"] or SECOND, 1e-9))  # ns
        self.reset()

    @property
    def sightings(self) -> int:
        """How many there have been, used or refused."""
        return self._sightings.count

    def reset(self) -> None:
        """Back to the start: the loaded map or none, and no knowledge of pose or bias."""
        self.estimator = Estimator(self.config, self._loaded, self._on_event)
        self.motion.start(self.estimator)
        self.findings = Findings(self.config, self.estimator, self.notices.log)
        self._reference, self._lone_tags = ReferenceReader(self.config, self.frames), LoneTags()

    def _on_event(self, kind: str, text: str) -> None:
        self.notices.event(kind, text)
        if hasattr(self, "findings"):  # an estimator may report while it is being made
            self.findings.take_news()

    def _tell(self, cause: str, text: str) -> None:
        self.findings.tell((self.clock.now or 0) / SECOND, cause, text)

    def retune(self, changes: dict[str, Any]) -> None:
        self.config = self.motion.config = Config({**self.config, **changes})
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
                self.estimator.refinement.add_references(self._reference.from_message(message))
            else:
                if role == "odom":
                    self.odometry = message
                if role in self.motion.sources:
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
        self._use_lone_tags()
        if not self.estimator.refinement.is_running:  # else the refiner's last answer comes first
            self.findings.finish()

    def _receive_tf(self, message: Any, static: bool, arrival: int) -> None:
        tags, motions = self.tf.read(message, static, self.motion.wants_tf(self.clock.now or 0))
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
        self._use_lone_tags()
        if (covariance := pose_covariance(message.pose.covariance)) is None:
            self.notices.repair("invalid covariance", "initialpose", "its covariance is not valid, and is ignored")
        if self.estimator.set_pose(pose, GIVEN_POSE_COVARIANCE if covariance is None else covariance):
            self.notices.log("info", "pose set to ({:.2f}, {:.2f}, {:.2f})".format(*pose.position))

    def _admit(self, role: str, topic: str, data: Motion | Detections, arrival: int) -> None:
        if isinstance(data, Detections) and not len(data.points):
            return
        self.motion.note_arrival(role)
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
        self._use_lone_tags()
        self.estimator.restart_clock(keep_pose=not replayed)
        self.frames.forget_moving()
        self.mounts.waiting.clear()
        self._repeats.clear()
        self.motion.restart_clock()
        self._last_pose = 0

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
        """Lone tags wait only for the next input of any other kind. So every pose has the tags that came before it."""
        try:
            if isinstance(item.data, Motion):
                self._use_lone_tags()
                self._use_motion(item, item.data, mount)
            elif data := self._repeats.unseen(item.data, item.topic == TF_TAGS):
                if item.topic == TF_TAGS and len(data.points) == 1:
                    if self._lone_tags.is_of_next_image(data):
                        self._use_lone_tags()
                    self._lone_tags.add(data, mount)
                else:
                    self._use_lone_tags()
                    self._use_detections(item.topic, data, mount)
        except BadMessage as error:
            self.notices.drop(error.cause, item.topic, str(error))

    def _use_lone_tags(self) -> None:
        while self._lone_tags.waiting:
            try:
                self._use_detections(TF_TAGS, *self._lone_tags.pop())
            except BadMessage as error:
                self.notices.drop(error.cause, TF_TAGS, str(error))

    def _use_motion(self, item: Input, data: Motion, mount: Pose) -> None:
        if not self.motion.use(item.role, item.topic, data, mount):
            return
        if item.role != "imu" or not self.estimator.follows_frames:  # else it adds nothing to the last frame's
            self._give_pose(data.stamp)

    def _use_detections(self, topic: str, given: Detections, mount: Pose) -> None:
        if (data := self._sightings.usable(topic, given)) is None:
            return
        if data.frame == self.config["odom_frame"]:  # noise goes by the distance from the robot, not from that origin
            data, mount = data.seen_from(self._base, mount), IDENTITY
        covariances = data.covariances if self.config["sighting.use_covariance"] else None
        stamp, sensor = data.stamp / SECOND, data.frame or self._base
        mount_twist = self.mounts.twist(data.frame, data.stamp, mount)
        result = self.estimator.add_frame(
            stamp, data.ids, data.points, covariances, mount, sensor, data.orientations, data.classes, mount_twist
        )
        self.motion.note_view(View(stamp, sensor, mount, data.ids, data.points))
        self.findings.see(stamp, sensor, data.ids is not None, data.points, result)
        self._sightings.note_result(topic, result)
        self.on_sightings(data.stamp, result)
        if self.estimator.is_wheelless or not self.estimator.has_odometry:  # if no motion message has given a later one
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
            self.estimator.refinement.add_references(self._reference.from_tf(stamp, self.odometry))

    def _note_silence(self, silence: float) -> None:
        text = "the odometry has stopped, so the pose goes on by the landmarks"
        self.notices.warn("odometry stopped", "", text)
        if silence > LONGEST_BRIDGE:  # until then, its poses may yet fill the gap
            self._tell("odometry_gap", f"{text}, for {silence:.0f} s: check its driver and its link")
