"""A room with 27 tags and a well-built robot: the stage for the mishaps. Times are in seconds from START."""

import dataclasses
import math

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.pose import IDENTITY
from ppf_slam_ros.simulation import building_sensors, sensors
from ppf_slam_ros.simulation.buildings import Building, tag_name
from ppf_slam_ros.simulation.driving import Stretch
from ppf_slam_ros.simulation.plan import Plan, facing
from ppf_slam_ros.simulation.robot_errors import RobotErrors
from ppf_slam_ros.simulation.sample import Tags, Wheels
from ppf_slam_ros.simulation.tag_camera import Detector
from support.feed import START, TYPES, Item

TAGS = 27
SPEED, TURN_RATE, EASING = 0.5, 0.6, 0.5  # m/s, rad/s, s
CORNERS = ((8.0, 0.0), (8.0, 4.0), (0.0, 4.0), (0.0, 0.0))  # the walls are 2 m further out


@dataclasses.dataclass
class Run:
    items: list  # in the order of arrival
    truth: np.ndarray  # t, x y z, qx qy qz qw; the true frame is the map's, so errors need no alignment
    landmarks: dict  # name to position, of the tags that a right map has

    def end_error(self, track):
        """The worst over the last 10 s. `track` is a `Fed`'s."""
        times = track[:, 0] - START / SECOND
        if times.max() < self.truth[-1, 0] - 1.0:
            return math.inf
        last = times >= self.truth[-1, 0] - 10.0
        true = np.column_stack([np.interp(times[last], self.truth[:, 0], axis) for axis in self.truth[:, 1:4].T])
        return np.linalg.norm(track[last, 1:4] - true, axis=1).max()

    def map_error(self, found):
        """RMSE; infinite if over 5% of the tags are missing. `found` is a `Fed`'s map."""
        errors = [found[name] - position for name, position in self.landmarks.items() if name in found]
        if len(errors) < 0.95 * len(self.landmarks):
            return math.inf
        return np.linalg.norm(errors) / math.sqrt(len(errors))


class Route:
    """From the origin, as rows of x y z, roll pitch yaw."""

    def __init__(self, rate=20):
        self.rate, self.poses = rate, np.zeros((1, 6))

    @property
    def time(self):
        return (len(self.poses) - 1) / self.rate

    def move(self, seconds, x=0.0, y=0.0, yaw=0.0):
        """By so much along the room's axes, starting and stopping gently."""
        times = (np.arange(round(seconds * self.rate)) + 0.5) / self.rate
        done = np.cumsum(np.clip(np.minimum(times, seconds - times) / EASING, 0.0, 1.0))
        self.poses = np.vstack([self.poses, self.poses[-1] + np.outer(done / done[-1], [x, y, 0, 0, 0, yaw])])
        return self

    def wait(self, seconds):
        return self.move(seconds)

    def drive_to(self, x, y):
        step = (x, y) - self.poses[-1, :2]
        return self.move(np.linalg.norm(step) / SPEED + EASING, *step)

    def laps(self, count):
        for corner in CORNERS * count:
            self.drive_to(*corner).move(math.pi / 2 / TURN_RATE + EASING, yaw=math.pi / 2)
        return self


def _plan(seed, extra_tags):
    rng = np.random.default_rng(seed)
    tags = []
    for start, end, count in (
        (-2 - 2j, 10 - 2j, 8),
        (10 - 2j, 10 + 6j, 6),
        (10 + 6j, -2 + 6j, 8),
        (-2 + 6j, -2 - 2j, 5),
    ):
        spots = start + (end - start) * (np.arange(count) + rng.uniform(0.3, 0.7, count)) / count
        tags += [(spot.real, spot.imag, rng.uniform(0.3, 0.9), np.angle(1j * (end - start))) for spot in spots]
    tags = np.array([*tags, *extra_tags])
    return Plan(np.roll(CORNERS, 1, axis=0), np.empty((0, 2, 2)), tags[:, :3], facing(tags[:, 3]).as_quat())


def wall_tags(seed):
    """Their positions, by id."""
    return _plan(seed, ()).positions


class Scene:
    """A route as the sensors saw it, to be spoilt and then sent. Extra tags are (x, y, z, yaw of the normal)."""

    def __init__(self, seed, route=None, gyro=True, extra_tags=(), **errors):
        route = route or Route().laps(2)
        poses = route.poses[: len(route.poses) // 2 * 2]
        errors = RobotErrors(gyro_bias=0.003 * (-1) ** seed, **errors)
        detector, plan = Detector(reach=6.8, miss_share=0.02, misread_share=0.0), _plan(seed, extra_tags)
        self.room = Building("room", seed, plan, gyro, errors, detector, SPEED, route.time, route.rate, 2, 5.0)
        axes = Rotation.from_euler("xyz", poses[:, 3:])
        steps = np.hstack(
            [(axes[:-1].inv() * axes[1:]).as_rotvec(), axes[:-1].inv().apply(np.diff(poses[:, :3], axis=0))]
        )
        twists = route.rate * np.vstack([steps, np.zeros(6)])
        self.samples = list(building_sensors.measure(self.room, [Stretch(poses, twists)], seed))

    def edit(self, part, change):
        """`change(time, sample)` gives new fields for each sample that has this part."""
        self.samples = [s._replace(**change(s.time / SECOND, s)) if getattr(s, part) else s for s in self.samples]
        return self

    def wheels(self, change):
        """`change(time, twist)` is what the encoders count, so the odometry's poses follow."""
        pose = IDENTITY

        def counted(time, sample):
            nonlocal pose
            wheels = Wheels(pose, change(time, sample.wheels.twist))
            pose = sensors.advanced(pose, wheels.twist, self.room.odometry_every / self.room.rate)
            return {"wheels": wheels}

        return self.edit("wheels", counted)

    def reported_twist(self, change):
        """`change(pose, twist)` is what /odom says; its poses stay right."""
        return self.edit("wheels", lambda time, s: {"wheels": Wheels(s.wheels.pose, change(*s.wheels))})

    def gyro(self, change):
        """`change(time, rates)`."""
        return self.edit("twist", lambda time, s: {"twist": [*change(time, np.array(s.twist[:3])), *s.twist[3:]]})

    def seen(self, keep):
        """`keep(time, ids)` says which tags are in view."""

        def kept(time, s):
            rows = np.broadcast_to(keep(time, s.ids), s.ids.shape)
            tags = Tags(s.tags.orientations[rows], s.tags.true_ids[rows], s.tags.latency)
            return {"ids": s.ids[rows], "points": s.points[rows], "tags": tags}

        return self.edit("tags", kept)

    def read_as(self, number, other, start=0.0, end=math.inf):
        return self.edit("tags", lambda t, s: {"ids": np.where((s.ids == number) & (start <= t < end), other, s.ids)})

    def run(self, without=(), unmapped=()):
        """`without` are roles that are not sent, and `unmapped` are tags that no map is asked to have."""
        types = sensors.topics(self.room)
        items = [
            Item(topic.lstrip("/"), (arrival - START) / SECOND, TYPES.deserialize_cdr(data, types[topic]))
            for topic, arrival, data in building_sensors.publish(self.room, self.samples, START)
            if topic not in (*without, "ground_truth")
        ]
        truth = np.array([(s.time / SECOND, *s.truth.position, *s.truth.orientation) for s in self.samples])
        seen = {number for s in self.samples if s.tags for number in s.tags.true_ids.tolist()} - set(unmapped)
        return Run(items, truth, {tag_name(number): self.room.landmarks[number] for number in sorted(seen)})
