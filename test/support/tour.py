"""A miscalibrated ground robot on a winding path, through the Python API. It shares no code with the estimator."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from benchmarks.scoring import aligned_rmse
from ppf_slam_ros import Slam
from support.drive import RING, SENSORS, transform, wedge

STEP, FRAME_EVERY = 0.02, 5
WHEELS = {"motion.planar": True, "motion.angular_bias": 0.001, "motion.linear_bias": 0.001, "motion.gyro_bias": 0.01}


class Errors(NamedTuple):
    """True over measured. Mounts are roll, pitch and yaw."""

    speed: float = 1.0
    turn: float = 1.0
    veer: float = 0.0
    gyro: float | None = None
    range: float = 1.0
    mounts: list = [(0.0, 0.0, 0.0)]
    delays: list = [0.0]
    bias: np.ndarray = np.zeros(6)


def winding(time):
    speed = min(1.0, time) * (0.45 + 0.25 * np.sin(0.7 * time))
    return np.array([0, 0, speed * (0.5 + 0.9 * np.sin(1.3 * time)), speed, 0, 0])


class Tour:
    def __init__(self, errors, config=None, seed=0, nominal=(0, 0, 0), landmarks=RING, reach=np.inf):
        self.config = {**SENSORS, **WHEELS, **(config or {})}
        self.slam, self.errors, self.rng = Slam(self.config), errors, np.random.default_rng(seed)
        self.landmarks, self.reach, self.poses, self.gyro_bias = np.array(landmarks, float), reach, [np.eye(4)], 0.004
        self._pending = []  # frames whose late stamps still lie ahead
        turns = [Rotation.from_euler("xyz", nominal) * Rotation.from_euler("z", np.pi * k) for k in (0, 1)]
        self.mounts = [(0.2, 0.0, 0.3, *turn.as_quat()) for turn in turns]
        self._true_mounts = [
            transform((0.2, 0.0, 0.3), (Rotation.from_euler("xyz", error) * turn).as_rotvec())
            for error, turn in zip(errors.mounts, turns, strict=False)
        ]

    @property
    def time(self):
        return 50.0 + STEP * (len(self.poses) - 1)

    @property
    def truth(self):
        return self.poses[-1]

    def seen(self, sensor, pose=None):
        place = (self.truth if pose is None else pose) @ self._true_mounts[sensor]
        return (self.landmarks - place[:3, 3]) @ place[:3, :3] / self.errors.range

    def go(self, seconds, path=winding, blind=False, edit=lambda ids, points: (ids, points), wheels=None):
        """`wheels(twist)` may replace what the odometry reads, and `edit(ids, points)` may spoil a frame."""
        errors = self.errors
        for _ in range(round(seconds / STEP)):
            twist = path(self.time - 50.0)
            speed = twist[3] / errors.speed
            read = np.array([0, 0, (twist[2] - errors.veer * speed) / errors.turn, speed, twist[4], 0])
            read = (read + errors.bias + 0.01 * self.rng.normal(size=6) * [0, 0, 1, 1, 0, 0]) * twist.any()
            read = read if wheels is None else wheels(read)
            if errors.gyro:
                self.slam.add_gyro(
                    self.time, twist[:3] / errors.gyro + self.gyro_bias + 0.005 * self.rng.normal(size=3)
                )
            self.slam.add_twist(self.time, read[:3], read[3:])
            self.poses.append(self.truth @ expm(STEP * wedge(twist)))
            if len(self.poses) % FRAME_EVERY == 1 and not blind:
                self._look(edit)
        self.slam.add_twist(self.time, read[:3], read[3:])
        return self

    def rest(self, seconds, **options):
        return self.go(seconds, lambda time: np.zeros(6), **options)

    def _look(self, edit):
        for sensor, delay in enumerate(self.errors.delays):
            points = self.seen(sensor) + 0.01 * self.rng.normal(size=self.landmarks.shape)
            ids = np.flatnonzero((points[:, 0] > np.abs(points[:, 1])) & (np.linalg.norm(points, axis=1) < self.reach))
            name, mount = ("front", "rear")[sensor], self.mounts[sensor]
            self._pending.append((self.time + delay, *edit(ids, points[ids]), mount, name))
        for stamp, ids, points, mount, name in [frame for frame in self._pending if frame[0] <= self.time + 1e-6]:
            frame = self.slam.add_sightings(min(stamp, self.time), ids, points, mount=mount, sensor=name)
            assert np.all(np.abs(frame.error[frame.used]) < frame.bound[frame.used])
        self._pending = [frame for frame in self._pending if frame[0] > self.time + 1e-6]

    @property
    def error(self):
        return np.linalg.norm(self.slam.estimate().position - self.truth[:3, 3])

    @property
    def map_error(self):
        return max(np.linalg.norm(p - self.landmarks[name]) for name, p in self.slam.landmarks().items())


ANGLES = np.arange(30) * np.pi / 15
CORRIDOR = np.column_stack([21.2 * np.sin(ANGLES), 20 - 21.2 * np.cos(ANGLES), 0.6 + 0.3 * np.cos(7 * ANGLES)])
LAP = 2 * np.pi * 20 / 2.0  # s


def round_the_corridor(time):
    return np.array([0, 0, 0.1, 2.0, 0, 0])


def corridor(seed=0, config=None, errors=None):
    """One tag in view at a time, with blind stretches between."""
    return Tour(errors or Errors(), config, seed, landmarks=CORRIDOR, reach=3.8)


def shape_error(slam, true, leave_out=()):
    found = {name: p for name, p in slam.landmarks().items() if name not in leave_out}
    return aligned_rmse(np.array(list(found.values())), true[list(found)])
