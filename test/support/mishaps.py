"""Ordinary mishaps, one to a run. Each takes a seed and gives a `Run`; a `size` may have either sign.

A lap takes 62.4 s and starts with 16 s of straight. Unless a mishap says otherwise there are two laps and a gyro.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.sample import Tags, Wheels
from ppf_slam_ros.simulation.tag_camera import HALF_VIEW
from support.room import SPEED, TAGS, Route, Scene, wall_tags

LAP = Route().laps(1).time
CART, DOCK = 99, TAGS
DOCK_TAG = (1.0, 0.0, 0.4, math.pi)
SLOW = 10  # Hz, for the long waits


class Mishap(NamedTuple):
    make: Callable
    limit: float | None  # m, for the end and for the map; None where the data cannot give the right answer
    cause: str | None  # None where there must be no finding


MISHAPS = {}


def mishap(limit, cause):
    def listed(make):
        MISHAPS[make.__name__] = Mishap(make, limit, cause)
        return make

    return listed


@mishap(0.15, None)
def clean(seed=0):
    return Scene(seed).run()


@mishap(0.05, None)
def parked(seed=0, size=0.003, seconds=600.0):
    """At one tag, while the gyro warms and its bias moves by `size` rad/s."""
    scene = Scene(seed, Route(SLOW).wait(seconds), extra_tags=[DOCK_TAG]).seen(lambda time, ids: ids == DOCK)
    return scene.gyro(lambda time, rates: rates + [0, 0, size * time / seconds]).run()


@mishap(0.15, None)
def docked(seed=0, seconds=900.0):
    """A lap with no gyro, then a wait at a tag that was not seen before."""
    scene = Scene(seed, Route(SLOW).laps(1).wait(seconds), gyro=False, extra_tags=[DOCK_TAG])
    return scene.seen(lambda time, ids: (ids == DOCK) == (time > LAP)).run()


@mishap(0.15, None)
def parked_blind(seed=0, seconds=600.0):
    """A lap, then a wait with no tag in view."""
    return Scene(seed, Route(SLOW).laps(1).wait(seconds)).seen(lambda time, ids: time < LAP).run()


def _with_cart(seed, at, seconds, place):
    """`place(time since at)` is the cart's, in the frame that the robot had at `at`."""
    scene, rng = Scene(seed), np.random.default_rng(seed)
    origin = scene.samples[round(at * scene.room.rate)].truth

    def with_cart(time, s):
        point = np.array(((s.truth @ scene.room.mount).inverse() @ origin @ Pose((*place(time - at), 0.4))).position)
        if not (at <= time < at + seconds and np.all(np.abs(point[:2]) < point[2] * np.array(HALF_VIEW))):
            return {}
        point += point[2] * rng.normal(0.0, (0.002, 0.002, 0.005))
        tags = Tags(np.vstack([s.tags.orientations, (1, 0, 0, 0)]), np.append(s.tags.true_ids, CART), s.tags.latency)
        return {"ids": np.append(s.ids, CART), "points": np.vstack([s.points, point]), "tags": tags}

    return scene.edit("tags", with_cart).run(unmapped=[CART])


@mishap(0.15, "moving_landmark")
def cart_ahead(seed=0, size=0.4, at=0.0, seconds=14.0):
    """Tag 99 drives ahead at `size` m/s."""
    return _with_cart(seed, at, seconds, lambda time: (3.0 + size * time, 0.3))


@mishap(0.15, "moving_landmark")
def cart_crossing(seed=0, size=0.3, at=0.0, seconds=8.0):
    """Tag 99 crosses to the left at `size` m/s."""
    return _with_cart(seed, at, seconds, lambda time: (5.0, size * (time - seconds / 2)))


@mishap(0.15, "wheel_slip")
def wheels_spin(seed=0, size=SPEED, at=11.0, seconds=5.0):
    """The robot is stuck while its wheels go on at `size` m/s."""
    route = Route().laps(2)
    row = round(at * route.rate)
    route.poses = np.insert(route.poses, [row] * round(seconds * route.rate), route.poses[row], axis=0)
    return Scene(seed, route).wheels(lambda t, twist: [0, 0, 0, size, 0, 0] if at <= t < at + seconds else twist).run()


@mishap(0.15, "odometry_jump")
def odometry_jumps(seed=0, size=5.0, at=32.0, turn=0.0):
    """The odometry is on tf alone, and its frame moves by `size` m and `turn` rad."""
    jump = Pose.from_euler(-0.6 * size, -0.8 * size, 0, 0, 0, turn)

    def jumped(time, s):
        return {"wheels": Wheels(jump @ s.wheels.pose, s.wheels.twist)} if time >= at else {}

    return Scene(seed).edit("wheels", jumped).run(without=["odom"])


@mishap(0.15, "twist")
def twist_unfilled(seed=0, gyro=True):
    return Scene(seed, gyro=gyro).reported_twist(lambda pose, twist: [0.0] * 6).run()


@mishap(0.15, "twist")
def twist_in_world(seed=0, gyro=True):
    return Scene(seed, gyro=gyro).reported_twist(lambda pose, twist: [*twist[:3], *pose.rotate(tuple(twist[3:]))]).run()


@mishap(0.15, "twist")
def twist_without_turn(seed=0, gyro=False):
    return Scene(seed, gyro=gyro).reported_twist(lambda pose, twist: [0.0, 0.0, 0.0, *twist[3:]]).run()


def _with_gyro_times(seed, factor, at):
    return Scene(seed).gyro(lambda time, rates: rates * (factor if time >= at else 1.0)).run()


@mishap(0.25, "gyro")
def gyro_in_degrees(seed=0, size=180.0 / math.pi, at=0.0):
    return _with_gyro_times(seed, size, at)


@mishap(0.25, "gyro")
def gyro_reversed(seed=0, size=-1.0, at=0.0):
    return _with_gyro_times(seed, size, at)


@mishap(0.15, "delay")
def stamps_late(seed=0, size=0.15):
    """By `size` seconds. However early its stamp, no frame arrives before it was taken."""
    wait = round(max(0.0, -size) * SECOND)
    scene = Scene(seed, stamp_delay=size)
    return scene.edit("tags", lambda time, s: {"tags": s.tags._replace(latency=s.tags.latency + wait)}).run()


@mishap(None, "delay")
def stamps_early(seed=0, size=0.5):
    return stamps_late(seed, -size)


@mishap(0.15, "scale")
def wheel_radius(seed=0, size=0.2):
    """The speed is high by this share."""
    return Scene(seed, speed_scale=size).run()


@mishap(None, "scale")
def tag_size(seed=0, size=0.25):
    """Every range is long by this share."""
    return mixed_tag_sizes(seed, size, every=1)


@mishap(None, "landmark_size")
def mixed_tag_sizes(seed=0, size=0.6, every=5):
    return (
        Scene(seed).edit("tags", lambda t, s: {"points": s.points * (1 + size * (s.ids % every == 0))[:, None]}).run()
    )


@mishap(0.15, "turn_scale")
def skid_steer(seed=0, size=0.5):
    """No gyro, and the turn rate is high by this share."""
    return Scene(seed, gyro=False, wheel_turn_scale=size).run()


@mishap(0.15, "mount")
def camera_pitched(seed=0, size=3.0, axis=(0, 1, 0)):
    """By `size` degrees, about one of the base's axes."""
    return Scene(seed, mount_rotation=tuple(math.radians(size) * part for part in axis)).run()


@mishap(None, "mount")
def camera_not_optical(seed=0):
    scene = Scene(seed)
    scene.room = dataclasses.replace(scene.room, mount=Pose(scene.room.mount.position))
    return scene.run()


@mishap(None, "not_planar")
def ramp(seed=0, size=5.0):
    """The floor rises at `size` degrees, from x = 2 m to 6 m."""
    route, xs = Route().laps(2), np.linspace(0.0, 8.0, 801)
    slopes = math.tan(math.radians(size)) * np.clip(np.minimum(xs - 1.85, 6.15 - xs) / 0.3, 0.0, 1.0)
    x, yaw = route.poses[:, 0], route.poses[:, 5]
    route.poses[:, 2] = np.interp(x, xs, np.cumsum(slopes) * xs[1])
    route.poses[:, 4] = -np.arctan(np.interp(x, xs, slopes)) * np.cos(yaw)
    return Scene(seed, route).run()


def _carried(seed, size, turn, gyro):
    """A lap, a stop 3.5 m from a wall, the lift, and 20 s of rest. Also gives the time of the stop."""
    route = Route().laps(1).drive_to(6.5, 0.0)
    stop = route.time
    route.wait(5.0).move(3.0, y=size, yaw=-math.copysign(turn, size)).wait(20.0)
    return Scene(seed, route, gyro).wheels(lambda time, twist: twist if time < stop else [0.0] * 6), stop


@mishap(0.15, "carried")
def carried(seed=0, size=0.8, turn=0.2, gyro=True):
    """Lifted `size` m to the left and turned by `turn` rad, with its wheels at zero and several tags in view."""
    return _carried(seed, size, turn, gyro)[0].run()


@mishap(0.15, "carried")
def carried_at_one_tag(seed=0, size=0.8, turn=0.2, gyro=True):
    """Only the gyro tells this from a tag that moved: with no gyro or no turn, the limit does not hold."""
    scene, stop = _carried(seed, size, turn, gyro)
    return scene.seen(lambda time, ids: (time < stop) | (ids == 9)).run()


@mishap(0.15, "moving_landmark")
def tag_moved(seed=0, size=0.8, at=LAP):
    """Tag 10 is hung `size` m further along its wall, out of sight. A right map has it at the new place."""
    x, y, z = wall_tags(seed)[10]
    scene = Scene(seed, extra_tags=[(x, y + size, z, math.pi)])
    scene.seen(lambda time, ids: ids != (TAGS if time < at else 10)).read_as(TAGS, 10)
    run = scene.run(unmapped=[TAGS])
    run.landmarks["tag36h11:10"] = scene.room.landmarks[TAGS]
    return run


@mishap(0.15, "duplicate_id")
def misread_pass(seed=0, at=LAP, seconds=30.0, tag=9, read_as=23):
    """For a whole pass, one tag is read as another that hangs across the room."""
    return Scene(seed).read_as(tag, read_as, at, at + seconds).run()


@mishap(0.15, "duplicate_id")
def two_tags_one_id(seed=0, tag=9, twin=23):
    """The id has no one right place, so neither tag is among the true landmarks."""
    return Scene(seed).read_as(twin, tag).run(unmapped=[tag, twin])
