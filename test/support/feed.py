"""Real deserialized messages, from the simulator or a bag, through the pipeline that the node and the runner share."""

import dataclasses
from functools import cache

import numpy as np
import pytest

from benchmarks.scoring import aligned_errors
from ppf_slam_ros import Config
from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.inputs.cloud import read_cloud
from ppf_slam_ros.inputs.header import SECOND, stamp_of
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.observer import kernels
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.scenarios import room

typesys = pytest.importorskip("rosbags.typesys")
TYPES = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)

START = 1_700_000_000 * SECOND
ROOM = dataclasses.replace(room(), rate=50, odometry_every=2, detections_per_second=10.0, duration=60.0)


@dataclasses.dataclass
class Item:
    role: str
    time: float  # of arrival, in seconds from START
    message: object

    @property
    def stamp(self):
        return stamp_of(self.message.header)

    def restamp(self, stamp):
        headers = [t.header for t in self.message.transforms] if self.role.startswith("tf") else [self.message.header]
        for header in headers:
            header.stamp.sec, header.stamp.nanosec = divmod(int(stamp), SECOND)
        return self

    def set_cloud(self, edit, frame=None):
        """`edit(ids, points)` returns the new ones."""
        data = sensors.landmark_cloud(
            self.stamp, frame or self.message.header.frame_id, *edit(*read_cloud(self.message))
        )
        self.message = TYPES.deserialize_cdr(data, self.message.__msgtype__)
        return self


def at(time):
    return START + round(time * SECOND)


def tf_item(time, parent, child, pose, static=False):
    message = TYPES.deserialize_cdr(encode.transforms(at(time), [(parent, child, pose)]), TF)
    return Item("tf_static" if static else "tf", time, message)


@cache
def _recorded():
    return list(sensors.messages(ROOM, START))


@cache
def truth():
    return list(sensors.samples(ROOM))


def true_pose(time):
    return truth()[round(time * ROOM.rate)].truth


def room_run(seconds=20.0, without=("tf",)):
    """Fresh messages, which a test may edit. The true frame is the map's, so errors need no alignment."""
    types = sensors.topics(ROOM)
    return [
        Item(topic.lstrip("/"), (stamp - START) / SECOND, TYPES.deserialize_cdr(data, types[topic]))
        for topic, stamp, data in _recorded()
        if stamp <= at(seconds) and topic.lstrip("/") not in (*without, "ground_truth")
    ]


def of(items, role, start=0.0, end=np.inf):
    return [item for item in items if item.role == role and start <= item.time < end]


def without(items, roles, start=0.0, end=np.inf):
    return [item for item in items if not (item.role in roles and start <= item.time < end)]


def in_order(items):
    return sorted(items, key=lambda item: item.time)


def write_bag(path, items, names=None):
    from ppf_slam_ros.offline.bags.writer import BagWriter  # it needs rosbags, without which this module skips

    with BagWriter(path) as bag:
        for item in items:
            kind, topic = item.message.__msgtype__, (names or {}).get(item.role, f"/{item.role}")
            bag.write(topic, kind, at(item.time), bytes(TYPES.serialize_cdr(item.message, kind)))
    return path


class Fed:
    def __init__(self, items=(), config="ground_robot", frames=None, **changes):
        values = read_parameters(config) | {name.replace("__", "."): value for name, value in changes.items()}
        self.lines, self.poses, self.frames = [], [], []
        self.pipeline = Pipeline(Config(values), lambda level, line: self.lines.append(line), frames)
        self.pipeline.on_pose = lambda stamp, estimate: self.poses.append((stamp, estimate))
        self.pipeline.on_sightings = lambda stamp, frame: self.frames.append(frame)
        self.notices = self.pipeline.notices
        self.feed(items)

    def feed(self, items):
        for item in items:
            self.pipeline.receive(item.role, f"/{item.role}", item.message.__msgtype__, item.message, at(item.time))
        return self

    @property
    def track(self):
        return np.array([(stamp / SECOND, *estimate.position) for stamp, estimate in self.poses])

    @property
    def map(self):
        content = self.pipeline.estimator.to_map()
        return dict(zip(content.ids, content.positions, strict=True))

    def errors(self, last):
        """Of the last poses, against the room's truth."""
        return [
            np.linalg.norm(e.position - true_pose((stamp - START) / SECOND).position) for stamp, e in self.poses[-last:]
        ]

    def assert_sound(self):
        for _, estimate in self.poses:
            assert np.isfinite(estimate._values[: kernels.COVARIANCE.stop]).all()
            assert abs(np.linalg.norm(estimate.orientation) - 1) < 1e-12
        for frame in self.frames:
            assert all(np.isfinite(a).all() for a in (frame.error, frame.bound, frame.error_before, frame.positions))
            assert np.all(np.abs(frame.error[frame.used]) < frame.bound[frame.used])
        assert np.isfinite(self.pipeline.estimator.to_map().positions).all()

    def assert_right(self, tolerance=0.06, last=50):
        self.assert_sound()
        assert len(self.poses) >= last
        assert max(self.errors(last)) < tolerance
        assert len(self.map) >= 10
        # Until the circle closes, a turned camera cannot be told from a turned map. So the map's shape is checked.
        true = ROOM.landmarks[[int(str(name).rpartition(":")[2]) for name in self.map]]
        assert np.linalg.norm(aligned_errors(np.array(list(self.map.values())), true), axis=1).max() < 1.5 * tolerance

    def logged(self, *words):
        return [line for line in self.lines if all(word in line for word in words)]
