"""Rooms with tags on their walls, and routes through them."""

import cmath
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ppf_slam_ros.simulation.plan import Plan, facing

SPEED, TURN_RATE, EASING = 0.5, 0.6, 0.5  # m/s, rad/s, s
ROUNDING = 1.2  # s, σ of the smoothing that turns a corner into a bend
MARGIN = 2.0  # m from a lap to the walls

Point = tuple[float, float]
ExtraTag = tuple[float, float, float, float]  # x, y, z, and the yaw of its normal


class Room(NamedTuple):
    length: float = 8.0  # m, of a lap, along x
    width: float = 4.0
    counts: tuple[int, ...] = (8, 6, 8, 5)  # of the tags on each wall, from the one on the robot's right

    @property
    def corners(self) -> tuple[Point, ...]:
        return (self.length, 0.0), (self.length, self.width), (0.0, self.width), (0.0, 0.0)

    def plan(self, seed: int, extra_tags: Sequence[ExtraTag] = ()) -> Plan:
        rng, tags = np.random.default_rng(seed), []
        lap = np.roll(self.corners, 1, axis=0)
        ends = (lap + MARGIN * np.sign(lap - lap.mean(axis=0))) @ [1.0, 1j]
        for start, end, count in zip(ends, np.roll(ends, -1), self.counts, strict=True):
            spots = start + (end - start) * (np.arange(count) + rng.uniform(0.3, 0.7, count)) / count
            tags += [(spot.real, spot.imag, rng.uniform(0.3, 0.9), np.angle(1j * (end - start))) for spot in spots]
        rows = np.array([*tags, *extra_tags])
        return Plan(lap, np.empty((0, 2, 2)), rows[:, :3], facing(rows[:, 3]).as_quat())


ROOM = Room()
TAGS = sum(ROOM.counts)


def wall_tags(seed: int) -> np.ndarray:
    """Their positions, by id."""
    return ROOM.plan(seed).positions


class Route:
    """From the origin, as rows of x y z, roll pitch yaw."""

    def __init__(self, rate: int = 20) -> None:
        self.rate, self.poses = rate, np.zeros((1, 6))

    @property
    def time(self) -> float:
        return (len(self.poses) - 1) / self.rate

    @property
    def twists(self) -> np.ndarray:
        """Angular first; each holds until the next row."""
        axes = Rotation.from_euler("xyz", self.poses[:, 3:])
        turns, steps = (axes[:-1].inv() * axes[1:]).as_rotvec(), np.diff(self.poses[:, :3], axis=0)
        return self.rate * np.vstack([np.hstack([turns, axes[:-1].inv().apply(steps)]), np.zeros(6)])

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(times * self.rate, np.arange(len(part)), part) for part in self.poses.T])

    def straights(self, seconds: float) -> np.ndarray:
        """The times from which the robot drives straight ahead for so long."""
        twists, count = self.twists, round(seconds * self.rate)
        is_straight = (np.abs(twists[:, 2]) < 0.05) & (twists[:, 3] > 0.8 * SPEED)
        return np.flatnonzero(np.convolve(is_straight, np.ones(count), "valid") == count) / self.rate

    def turns(self) -> np.ndarray:
        """The times at which a turn begins."""
        return np.flatnonzero(np.diff(1 * (np.abs(self.twists[:, 2]) > 0.1)) > 0) / self.rate

    def move(self, seconds: float, x: float = 0.0, y: float = 0.0, yaw: float = 0.0, z: float = 0.0) -> "Route":
        """By so much along the room's axes, starting and stopping gently."""
        times = (np.arange(round(seconds * self.rate)) + 0.5) / self.rate
        done = np.cumsum(np.clip(np.minimum(times, seconds - times) / EASING, 0.0, 1.0))
        self.poses = np.vstack([self.poses, self.poses[-1] + np.outer(done / done[-1], [x, y, z, 0, 0, yaw])])
        return self

    def wait(self, seconds: float) -> "Route":
        return self.move(seconds)

    def turn(self, angle: float) -> "Route":
        return self.move(abs(angle) / TURN_RATE + EASING, yaw=angle)

    def drive_to(self, x: float, y: float) -> "Route":
        """With no turn, so perhaps sideways."""
        step = (x, y) - self.poses[-1, :2]
        return self.move(float(np.linalg.norm(step)) / SPEED + EASING, *step)

    def face(self, x: float, y: float) -> "Route":
        angle = math.remainder(cmath.phase(complex(*((x, y) - self.poses[-1, :2]))) - self.poses[-1, 5], math.tau)
        return self.turn(angle) if abs(angle) > 1e-9 else self

    def laps(self, count: int, room: Room = ROOM) -> "Route":
        for corner in room.corners * count:
            self.drive_to(*corner).turn(math.pi / 2)
        return self

    def visit(self, points: Sequence[Point]) -> "Route":
        """Stopping at each, to turn on the spot."""
        for point in points:
            self.face(*point).drive_to(*point)
        return self

    def round(self, points: Sequence[Point]) -> "Route":
        """Past each in a bend, with no stop."""
        corners = np.vstack([self.face(*points[0]).poses[-1, :2], points]) @ [1.0, 1j]
        reached = np.append(0.0, np.cumsum(np.abs(np.diff(corners)))) / SPEED
        times = np.arange(-3.0 * ROUNDING, reached[-1] + 3.0 * ROUNDING, 1.0 / self.rate)
        places = gaussian_filter1d(np.interp(times, reached, corners), ROUNDING * self.rate, mode="nearest")
        poses = np.tile(self.poses[-1], (len(places), 1))
        poses[:, 0], poses[:, 1] = places.real, places.imag
        poses[:, 5] = np.unwrap(np.append(poses[0, 5], np.angle(np.gradient(places))))[1:]
        self.poses = np.vstack([self.poses, poses])
        return self

    def strafe(self, room: Room = ROOM) -> "Route":
        """To the far end and back, twice over, much of it sideways."""
        length, width = room.length, room.width
        out = ((length / 2, 0.0), (length / 2, width), (length, width), (length, 0.0))
        back = ((length / 2, 0.0), (length / 2, width), (0.0, width), (0.0, 0.0))
        for point in itertools.chain(out, back, out):
            self.drive_to(*point)
            if point in (out[-1], back[-1]):
                self.turn(math.pi)
        return self
