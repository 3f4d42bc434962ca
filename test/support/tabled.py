"""A simulated run, judged from its messages and its truth alone."""

import math
import re
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from benchmarks.faults.mishaps import MISHAPS
from ppf_slam_ros.inputs.header import SECOND, stamp_of, xyz, xyzw
from support.feed import START, of


@lru_cache(maxsize=3)
def read(name, **options):
    return tabled(MISHAPS[name].make(1, **options))


def tabled(run, camera="camera"):
    """The messages as tables, whose first column is the stamp."""

    def time(message):
        return (stamp_of(message.header) - START) / SECOND

    links = [(item.time, link) for item in of(run.items, "tf") for link in item.message.transforms]
    tags = [(arrival, link) for arrival, link in links if link.header.frame_id == camera]
    fixed = of(run.items, "tf_static")[0].message.transforms
    odom = [(item.time, item.message.twist.twist) for item in of(run.items, "odom")]
    return SimpleNamespace(
        run=run,
        links=[link for _, link in links],
        truth=run.truth,
        landmarks=run.landmarks,
        arrivals=[item.time for item in run.items],
        mount=next((link.transform for link in fixed if link.child_frame_id == camera), None),
        twists=np.array([(t, *xyz(twist.linear)[:2], twist.angular.z) for t, twist in odom]),
        gyro=np.array([(item.time, item.message.angular_velocity.z) for item in of(run.items, "imu")]),
        odometry=np.array(
            [(t, *xyz(link.transform.translation)) for t, link in links if link.header.frame_id == "odom"]
        ),
        tags=np.array([(time(link), *xyz(link.transform.translation), arrival) for arrival, link in tags]),
        ids=np.array([int(re.split("[:_]", link.child_frame_id)[-1]) for _, link in tags]),
    )


def eyes(data, delay=0.0, tilt=0.0):
    """The camera's axes and position at each sighting, by the true pose, tf and these corrections."""
    times, truth = np.clip(data.tags[:, 0] - delay, 0, data.truth[-1, 0]), data.truth
    if data.mount:
        mount, axes = data.mount, Rotation.from_quat(xyzw(data.mount.rotation))
    else:
        links = [link for link in data.links if link.child_frame_id == "camera"]
        stamps = [(stamp_of(link.header) - START) / SECOND for link in links]
        mount = links[0].transform
        axes = Slerp(stamps, Rotation.from_quat([xyzw(link.transform.rotation) for link in links]))(times)
    base = Slerp(truth[:, 0], Rotation.from_quat(truth[:, 4:]))(times)
    positions = np.column_stack([np.interp(times, truth[:, 0], axis) for axis in truth[:, 1:4].T])
    return base * Rotation.from_rotvec([0, math.radians(tilt), 0]) * axes, positions + base.apply(
        xyz(mount.translation)
    )


def placed(data, scale=1.0, **corrections):
    """Where each sighting puts its tag."""
    axes, positions = eyes(data, **corrections)
    return axes.apply(data.tags[:, 1:4] / scale) + positions


def true_places(data):
    return np.array([data.landmarks.get(f"tag36h11:{number}", [np.nan] * 3) for number in data.ids])


def true_points(data, **corrections):
    """What each sighting would be with nothing wrong."""
    axes, positions = eyes(data, **corrections)
    return axes.inv().apply(true_places(data) - positions)


def misfits(data, **corrections):
    return np.linalg.norm(placed(data, **corrections) - true_places(data), axis=1)


def total(table, column, start=0.0, end=np.inf):
    rows = table[(table[:, 0] >= start) & (table[:, 0] < end)]
    return rows[:, column].sum() * (table[1, 0] - table[0, 0])
