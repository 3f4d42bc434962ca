"""A robot in a room, to be spoilt in any number of ways and then run."""

import copy
import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.simulation import building_sensors, sensors
from ppf_slam_ros.simulation.buildings import Building, tag_name
from ppf_slam_ros.simulation.driving import Stretch
from ppf_slam_ros.simulation.plan import Plan
from ppf_slam_ros.simulation.robot_errors import RobotErrors
from ppf_slam_ros.simulation.sample import BASE, SENSOR, Sample, Tags, Wheels
from ppf_slam_ros.simulation.tag_camera import Detector

from .camera import Camera, Frame
from .rooms import ROOM, SPEED, ExtraTag, Room, Route
from .run import START, TYPES, Run, Sent, received

ODOMETRY_EVERY = 2  # rows of the route
GLIMPSE = 4  # frames; no map is asked to have a tag that was seen in no more


class Scene:
    """Nothing is simulated before `run`, so the route, the cameras and the errors may be changed in any order.

    With no `cameras`, the building's tag camera is used, whose errors are statistical and not those of corners.
    """

    def __init__(
        self,
        seed: int,
        route: Route | None = None,
        gyro: bool = True,
        extra_tags: Sequence[ExtraTag] = (),
        room: Room = ROOM,
        cameras: Sequence[Camera] = (),
        **errors: Any,
    ) -> None:
        self.seed, self.room, self.route, self.has_gyro = seed, room, route or Route().laps(2, room), gyro
        self.extra_tags, self.cameras = list(extra_tags), list(cameras)
        self.errors = RobotErrors(**{"gyro_bias": 0.003 * (-1) ** seed, **errors})
        self.mount_on_tf: Pose | None = None  # in place of the first camera's
        self.name: Callable[[int], str] = tag_name
        self.types = dict(TYPES)
        self.options: dict[str, Any] = {}
        self.survey: dict[int, np.ndarray] = {}  # by id, as in `Run`
        self.unmapped: set[int] = set()  # tags that no map is asked to have
        self.moved: dict[int, int] = {}  # ids whose right place is that of another tag
        self.origin = IDENTITY  # of the room, in the map's frame
        self._edits: dict[str, list[Callable]] = defaultdict(list)
        self._senders: list[Callable[[list[Sample]], Iterable[Sent]]] = []
        self._losses: list[tuple[Collection[str], float, float]] = []

    @property
    def plan(self) -> Plan:
        return self.room.plan(self.seed, self.extra_tags)

    @property
    def period(self) -> float:
        """Of the odometry."""
        return ODOMETRY_EVERY / self.route.rate

    def camera(self, number: int = 0) -> Camera:
        """From here on, tags are solved from their corners."""
        self.cameras = self.cameras or [Camera()]
        return self.cameras[number]

    def add_errors(self, **errors: Any) -> "Scene":
        sums = {name: np.add(getattr(self.errors, name), value).tolist() for name, value in errors.items()}
        self.errors = dataclasses.replace(self.errors, **sums)
        return self

    def edit(self, part: str, change: Callable[[float, Any], dict[str, Any]]) -> "Scene":
        """`change(time, old)` gives new fields: of each `Frame` for "tags", else of each `Sample` that has the part."""
        self._edits[part].append(change)
        return self

    def wheels(self, change: Callable[[float, list[float]], list[float]]) -> "Scene":
        """`change(time, twist)` is what the encoders count, so the odometry's poses follow."""
        self._edits["counts"].append(change)
        return self

    def reported_twist(self, change: Callable[[Pose, list[float]], list[float]]) -> "Scene":
        """`change(pose, twist)` is what /odom says; its poses stay right."""
        return self.edit("wheels", lambda time, s: {"wheels": Wheels(s.wheels.pose, change(*s.wheels))})

    def gyro(self, change: Callable[[float, np.ndarray], np.ndarray]) -> "Scene":
        """`change(time, rates)`."""
        return self.edit("twist", lambda time, s: {"twist": [*change(time, np.array(s.twist[:3])), *s.twist[3:]]})

    def seen(self, keep: Callable[[float, np.ndarray], Any]) -> "Scene":
        """`keep(time, ids)` says which tags are in view."""

        def kept(time: float, s: Frame) -> dict[str, Any]:
            rows = np.broadcast_to(keep(time, s.ids), s.ids.shape)
            tags = Tags(s.tags.orientations[rows], s.tags.true_ids[rows], s.tags.latency)
            return {"ids": s.ids[rows], "points": s.points[rows], "tags": tags}

        return self.edit("tags", kept)

    def read_as(self, number: int, other: int, start: float = 0.0, end: float = math.inf) -> "Scene":
        return self.edit("tags", lambda t, s: {"ids": np.where((s.ids == number) & (start <= t < end), other, s.ids)})

    def send(self, sender: Callable[[list[Sample]], Iterable[Sent]]) -> "Scene":
        """The messages of one more node."""
        self._senders.append(sender)
        return self

    def lose(self, streams: Collection[str], start: float = 0.0, end: float = math.inf) -> "Scene":
        """Any of imu, odom and odom_tf."""
        self._losses.append((streams, start, end))
        return self

    def surveyed(self, numbers: Iterable[int], with_orientations: bool = True) -> "Scene":
        plan = self.plan
        for k in numbers:
            pose = self.origin @ Pose(tuple(plan.positions[k]), tuple(plan.orientations[k]))
            self.survey[k] = np.array([*pose.position, *(pose.orientation if with_orientations else ())])
        return self

    def run(self, without: Collection[str] = ()) -> Run:
        """`without` are streams that are never sent."""
        plan = self.plan
        samples, frames = self._measure(plan)
        if self._edits["counts"]:
            samples = list(self._counted(samples))
        for part in ("wheels", "twist"):
            for change in self._edits[part]:
                samples = [s._replace(**change(s.time / SECOND, s)) if getattr(s, part) else s for s in samples]
        for change in self._edits["tags"]:
            frames = [frame._replace(**change(frame.time / SECOND, frame)) for frame in frames]

        sent = [*self._mounts(), *self._tags(frames), *self._motion(samples, [*self._losses, (without, 0, math.inf)])]
        sent += [message for sender in self._senders for message in sender(samples)]
        poses = [(s.time / SECOND, self.origin @ s.truth) for s in samples]
        counts = Counter(number for frame in frames for number in frame.tags.true_ids.tolist())
        seen = sorted(number for number in counts.keys() - self.unmapped if counts[number] > GLIMPSE)
        places = plan.positions @ self.origin.rotation.T + self.origin.position
        return Run(
            received(sent, self.types),
            np.array([(time, *pose.position, *pose.orientation) for time, pose in poses]),
            {self.name(number): places[self.moved.get(number, number)] for number in seen},
            options=dict(self.options),
            survey={self.name(number): row for number, row in self.survey.items()},
        )

    def _measure(self, plan: Plan) -> tuple[list[Sample], list[Frame]]:
        route = copy.copy(self.route)
        route.poses = route.poses[: len(route.poses) // ODOMETRY_EVERY * ODOMETRY_EVERY]
        detector = Detector(reach=6.8, miss_share=0.02, misread_share=0.0)
        robot = Building("room", self.seed, plan, self.has_gyro, self.errors, detector, SPEED, route.time, route.rate)
        robot = dataclasses.replace(robot, odometry_every=ODOMETRY_EVERY, detections_per_second=5 * (not self.cameras))
        samples = list(building_sensors.measure(robot, [Stretch(route.poses, route.twists)], self.seed))
        frames = [Frame(s.time, SENSOR, s.truth @ robot.mount, s.ids, s.points, s.tags) for s in samples if s.tags]
        for k, camera in enumerate(copy.deepcopy(self.cameras)):
            camera.change("delay", self.errors.stamp_delay)
            if k == 0:
                camera.change("turn", self.errors.mount_rotation)
            frames += camera.film(plan, route, np.random.default_rng([self.seed, 5, k]))
        return samples, frames

    def _counted(self, samples: list[Sample]) -> Iterator[Sample]:
        pose = IDENTITY
        for sample in samples:
            if sample.wheels:
                twist = sample.wheels.twist
                for change in self._edits["counts"]:
                    twist = change(sample.time / SECOND, twist)
                sample, pose = sample._replace(wheels=Wheels(pose, twist)), sensors.advanced(pose, twist, self.period)
            yield sample

    def _mounts(self) -> Iterator[Sent]:
        cameras = self.cameras or [Camera()]
        fixed = [(BASE, camera.frame, camera.mount) for camera in cameras if not camera.pans]
        if self.mount_on_tf:
            fixed[0] = (*fixed[0][:2], self.mount_on_tf)
        yield 0, "tf_static", encode.transforms(START, fixed)
        times = np.arange(len(self.route.poses)) * SECOND // self.route.rate
        for camera in (camera for camera in cameras if camera.pans):
            for time, axes in zip(times.tolist(), camera.axes_on_tf(times / SECOND).as_quat().tolist(), strict=True):
                link = (BASE, camera.frame, Pose(camera.mount.position, axes))
                yield time, "tf", encode.transforms(START + time, [link])

    def _tags(self, frames: list[Frame]) -> Iterator[Sent]:
        arrivals: dict[str, int] = defaultdict(int)  # each camera's frames keep their order
        for frame in (frame for frame in frames if len(frame.ids)):
            poses = map(Pose, frame.points.tolist(), frame.tags.orientations.tolist())
            links = [(frame.sensor, self.name(k), pose) for k, pose in zip(frame.ids.tolist(), poses, strict=True)]
            arrivals[frame.sensor] = max(arrivals[frame.sensor], frame.time + frame.tags.latency)
            yield arrivals[frame.sensor], "tf", encode.transforms(START + frame.time, links)

    def _motion(self, samples: list[Sample], losses: list[tuple[Collection[str], float, float]]) -> Iterator[Sent]:
        for sample in samples:
            time, wheels = sample.time, sample.wheels
            lost = {stream for streams, start, end in losses if start <= time / SECOND < end for stream in streams}
            if self.has_gyro and "imu" not in lost:
                yield time, "imu", encode.imu(START + time, BASE, sample.twist[:3])
            if wheels and "odom_tf" not in lost:
                yield time, "tf", encode.transforms(START + time, [("odom", BASE, wheels.pose)])
            if wheels and "odom" not in lost:
                pose = (*wheels.pose.position, *wheels.pose.orientation)
                yield time, "odom", encode.odometry(START + time, "odom", BASE, pose, wheels.twist)
