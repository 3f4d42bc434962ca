"""Random mixes of every kind of bad input."""

import copy

import numpy as np
import pytest
from support.feed import SECOND, Fed, in_order, room_run

from ppf_slam_ros.outputs.topics import Outputs

BAD = [np.nan, np.inf, -np.inf, 1e90, -1e90, 0.0, -1.0, 1e-300, 90.0]
OFFSETS = [-0.0004, 0.4, -0.9, 0.99, -3, 3, -40, 86_400]


def spoil_number(item, rng):
    value, message = rng.choice(BAD), item.message
    if item.role == "landmarks":
        item.set_cloud(lambda ids, points: (ids, np.where(rng.random(points.shape) < 0.3, value, points)))
    elif item.role.startswith("tf"):
        transform = message.transforms[0].transform
        setattr([transform.translation, transform.rotation][rng.integers(2)], rng.choice(list("xyz")), value)
    elif item.role == "imu":
        setattr(message.angular_velocity, rng.choice(list("xyz")), value)
    else:
        parts = [message.twist.twist.linear, message.twist.twist.angular, message.pose.pose.orientation]
        setattr(parts[rng.integers(3)], rng.choice(list("xyz")), value)


def spoil_covariance(item, rng):
    if item.role == "imu":
        item.message.angular_velocity_covariance = rng.choice(BAD, 9)
    elif item.role == "odom":
        item.message.twist.covariance = rng.choice(BAD, 36)


def spoil_stamp(item, rng):
    item.restamp(0 if rng.random() < 0.2 else 1_700_000_000 * SECOND + (item.time + rng.choice(OFFSETS)) * SECOND)


def spoil_frame(item, rng):
    if not item.role.startswith("tf"):
        item.message.header.frame_id = str(rng.choice(["", "/camera", "nowhere", "odom", "map"]))


def spoil_cloud(item, rng):
    edits = [
        lambda ids, p: (ids[:0], p[:0]),
        lambda ids, p: (None, p),
        lambda ids, p: (np.zeros_like(ids), p),
        lambda ids, p: (rng.permutation(ids), p),
        lambda ids, p: (ids, p + rng.normal(size=p.shape) * rng.choice([0.1, 1, 100])),
        lambda ids, p: (ids, p[:, :1] * [1, 1, 1]),
    ]
    if item.role == "landmarks":
        item.set_cloud(edits[rng.integers(len(edits))])
        if rng.random() < 0.1:
            item.message.data = item.message.data[:-3]


def delay(item, rng):
    item.time += rng.uniform(0, 2)


FAULTS = [spoil_number, spoil_covariance, spoil_stamp, spoil_frame, spoil_cloud, delay]


class EverythingWanted:
    def wants(self, topic):
        return True

    def send(self, topic, stamp, message):
        assert message

    def send_transform(self, stamp, parent, child, pose):
        assert np.isfinite([*pose.position, *pose.orientation]).all()


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(k, marks=pytest.mark.slow) for k in range(12, 40))])
def test_the_state_stays_finite_and_every_used_sighting_stays_inside(seed):
    rng = np.random.default_rng(seed)
    faults, rate, items = rng.choice(FAULTS, 3), rng.choice([0.02, 0.2, 0.7]), []
    for item in room_run(8, without=()):
        if item.role != "tf_static" and rng.random() < rate:
            if rng.random() < 0.2:
                items.append(copy.deepcopy(item))
            rng.choice(faults)(item, rng)
        items.append(item)
    gap = rng.integers(1, len(items))
    items = in_order(items[:gap] + items[gap + rng.integers(400) :])
    fed = Fed(config=["ground_robot", "loop", "paper"][seed % 3])
    outputs = Outputs(fed.pipeline, EverythingWanted())
    fed.pipeline.on_pose = lambda *pose: (fed.poses.append(pose), outputs.pose(*pose))
    fed.pipeline.on_sightings = lambda stamp, frame: (fed.frames.append(frame), outputs.sightings(stamp, frame))
    fed.feed(items + items[: rng.integers(500)]).pipeline.finish()
    outputs.draw()
    assert fed.poses
    fed.assert_sound()
