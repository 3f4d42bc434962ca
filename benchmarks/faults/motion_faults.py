"""What goes wrong with wheels, gyros and floors. Each spoils a `Scene`, by `size` and from the time `at`."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.odometry import SPEED_SLIP
from ppf_slam_ros.simulation.sample import BASE, Sample, Wheels
from ppf_slam_ros.simulation.sensors import advanced

from .rooms import SPEED, TAGS, Route
from .run import START, Sent
from .scene import Scene

LAP = Route().laps(1).time
DOCK, DOCK_TAG = TAGS, (1.0, 0.0, 0.4, math.pi)
SLOW = 10  # Hz, for the long waits
TURN, AHEAD, SIDEWAYS = 2, 3, 4  # places in a twist


def parked(scene: Scene, size: float = 0.003, seconds: float = 600.0) -> None:
    """At one tag, while the gyro warms and its bias moves by `size` rad/s."""
    scene.route, scene.extra_tags = Route(SLOW).wait(seconds), [DOCK_TAG]
    scene.seen(lambda time, ids: ids == DOCK).gyro(lambda time, rates: rates + [0, 0, size * time / seconds])


def docked(scene: Scene, seconds: float = 900.0) -> None:
    """A lap with no gyro, then a wait at a tag that was not seen before."""
    scene.route, scene.extra_tags, scene.has_gyro = Route(SLOW).laps(1).wait(seconds), [DOCK_TAG], False
    scene.seen(lambda time, ids: (ids == DOCK) == (time > LAP))


def parked_blind(scene: Scene, seconds: float = 600.0) -> None:
    """A lap, then a wait with no tag in view."""
    scene.route = Route(SLOW).laps(1).wait(seconds)
    scene.seen(lambda time, ids: time < LAP)


def wheels_spin(scene: Scene, size: float = SPEED, at: float = 11.0, seconds: float = 5.0) -> None:
    """The robot is stuck while its wheels go on at `size` m/s."""
    route, row = scene.route, round(at * scene.route.rate)
    route.poses = np.insert(route.poses, [row] * round(seconds * route.rate), route.poses[row], axis=0)
    scene.wheels(lambda time, twist: [0, 0, 0, size, 0, 0] if at <= time < at + seconds else twist)


def odometry_jumps(scene: Scene, size: float = 5.0, at: float = 32.0, turn: float = 0.0) -> None:
    """The odometry is on tf alone, and its frame moves by `size` m and `turn` rad."""
    jump = Pose.from_euler(-0.6 * size, -0.8 * size, 0, 0, 0, turn)
    scene.edit("wheels", lambda t, s: {"wheels": Wheels(jump @ s.wheels.pose, s.wheels.twist)} if t >= at else {})
    scene.lose(["odom"])


def twist_unfilled(scene: Scene) -> None:
    scene.reported_twist(lambda pose, twist: [0.0] * 6)


def twist_in_world(scene: Scene) -> None:
    scene.reported_twist(lambda pose, twist: [*twist[:3], *pose.rotate(tuple(twist[3:]))])


def twist_without_turn(scene: Scene) -> None:
    scene.has_gyro = False
    scene.reported_twist(lambda pose, twist: [0.0, 0.0, 0.0, *twist[3:]])


def smoothed_twist(scene: Scene, size: float = 0.2) -> None:
    """The twist is the mean of the last `size` seconds, as diff_drive_controller's is. So it lags by half of that."""
    count = max(1, round(size / scene.period))
    past: deque[list[float]] = deque(maxlen=count)

    def smoothed(time: float, s: Sample) -> dict[str, Any]:
        if time == 0.0:
            past.extend([[0.0] * 6] * count)
        mean = np.mean(past, axis=0).tolist()
        past.append(s.wheels.twist)  # a sample's own twist is that of the period after it
        return {"wheels": Wheels(s.wheels.pose, mean)}

    scene.edit("wheels", smoothed)


def _scaled(scene: Scene, place: int, share: Callable[[float, list[float]], float]) -> None:
    scene.wheels(lambda time, twist: [v * (1.0 + share(time, twist)) if k == place else v for k, v in enumerate(twist)])


def wheel_radius(scene: Scene, size: float = 0.2, at: float = 0.0) -> None:
    """The speed is high by this share."""
    if at:
        _scaled(scene, AHEAD, lambda time, twist: size * (time >= at))
    else:
        scene.add_errors(speed_scale=size)


def skid_steer(scene: Scene, size: float = 0.5) -> None:
    """No gyro, and the turn rate is high by this share."""
    scene.add_errors(wheel_turn_scale=size).has_gyro = False


def slip_with_speed(scene: Scene, size: float = 0.15) -> None:
    """The speed is right when creeping, and high by this share at full speed. The robot's pace varies."""
    route = scene.route
    times = np.arange(0.0, 2.0 * route.time, 1.0 / route.rate)
    reached = np.cumsum(0.85 + 0.45 * np.sin(0.4 * times)) / route.rate
    route.poses = route.at(np.append(0.0, reached[reached < route.time]))
    _scaled(scene, AHEAD, lambda time, twist: size * (twist[AHEAD] / (1.3 * SPEED)) ** 2)


def carpet(scene: Scene, size: float = 0.15) -> None:
    """The speed is high by this share in the far half of the room."""
    half = scene.room.length / 2
    _scaled(scene, AHEAD, lambda time, twist: size * (scene.route.poses[round(time * scene.route.rate), 0] > half))


def off_axle(scene: Scene, size: float = 0.2) -> None:
    """`base_link` is `size` m ahead of the axle, whose motion is reported as its own."""
    poses = scene.route.poses
    poses[:, :2] += size * np.column_stack([np.cos(poses[:, 5]) - 1.0, np.sin(poses[:, 5])])


def mecanum(scene: Scene, size: float = 0.2, at: float = 0.0) -> None:
    """The robot also drives sideways, and overstates that by this share. It replaces the route."""
    scene.route = Route(scene.route.rate).strafe(scene.room)
    true, rate = scene.route.twists[:, SIDEWAYS], scene.route.rate
    slips = np.random.default_rng([scene.seed, 6]).normal(1.0, SPEED_SLIP / math.sqrt(scene.period), len(true))

    def counted(time: float, twist: list[float]) -> list[float]:
        row = round(time * rate)
        speed = true[row : row + round(scene.period * rate)].mean() * slips[row] * (1.0 + size * (time >= at))
        return [*twist[:SIDEWAYS], speed, 0.0]

    scene.wheels(counted)


def dropouts(scene: Scene, size: float = 3.0, at: Sequence[float] = (9.0, 28.0, 75.0), with_odom: bool = True) -> None:
    """Wheels and gyro are lost for `size` seconds from each time. The poses go on from the right place."""
    for start in at:
        scene.lose(["imu", "odom", "odom_tf"], start, start + size)
    if not with_odom:
        scene.lose(["odom"])


def two_odom_tf(scene: Scene, size: float = 0.005, at: float = 0.0, with_odom: bool = True) -> None:
    """A second node publishes odom → base_link, 10 ms after the first. It veers from it by `size` rad/m."""

    def second(samples: list[Sample]) -> Iterator[Sent]:
        pose = None
        for sample in samples:
            if sample.wheels and sample.time >= at * SECOND:
                pose, twist, time = pose or sample.wheels.pose, list(sample.wheels.twist), sample.time + SECOND // 100
                twist[TURN] += size * twist[AHEAD]
                yield time, "tf", encode.transforms(START + time, [("odom", BASE, advanced(pose, twist, 0.01))])
                pose = advanced(pose, twist, scene.period)

    scene.send(second)
    if not with_odom:
        scene.lose(["odom"])


def gyro_times(scene: Scene, size: float, at: float = 0.0) -> None:
    scene.gyro(lambda time, rates: rates * (size if time >= at else 1.0)).has_gyro = True


def gyro_saturates(scene: Scene, size: float = 0.7) -> None:
    """Its range ends at this share of the robot's usual turn rate."""
    rates = np.abs(scene.route.twists[:, TURN])
    most = size * np.percentile(rates[rates > 0.1], 75)
    scene.gyro(lambda time, rates: np.clip(rates, -most, most)).has_gyro = True


def ramp(scene: Scene, size: float = 5.0) -> None:
    """The floor rises at `size` degrees, from x = 2 m to 6 m."""
    route, xs = scene.route, np.linspace(0.0, 8.0, 801)
    slopes = math.tan(math.radians(size)) * np.clip(np.minimum(xs - 1.85, 6.15 - xs) / 0.3, 0.0, 1.0)
    x, yaw = route.poses[:, 0], route.poses[:, 5]
    route.poses[:, 2] = np.interp(x, xs, np.cumsum(slopes) * xs[1])
    route.poses[:, 4] = -np.arctan(np.interp(x, xs, slopes)) * np.cos(yaw)


def carried(scene: Scene, size: float = 0.8, turn: float = 0.2) -> float:
    """Lifted `size` m to the left and turned by `turn` rad, with its wheels at zero and several tags in view.

    That follows a lap and a stop 3.5 m from a wall, whose time is returned.
    """
    scene.route = Route().laps(1).drive_to(6.5, 0.0)
    stop = scene.route.time
    scene.route.wait(5.0).move(3.0, y=size, yaw=-math.copysign(turn, size)).wait(20.0)
    scene.wheels(lambda time, twist: twist if time < stop else [0.0] * 6)
    return stop


def carried_at_one_tag(scene: Scene, size: float = 0.8, turn: float = 0.2) -> None:
    """Only the gyro tells this from a tag that moved: with no gyro or no turn, the limit does not hold."""
    stop = carried(scene, size, turn)
    scene.seen(lambda time, ids: (time < stop) | (ids == 9))
