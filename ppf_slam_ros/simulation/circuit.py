"""Race tracks between cones, and a car's systematic errors, both following a seed."""

import math
from dataclasses import dataclass

import numpy as np

from ppf_slam_ros.pose import Pose

POINTS = 2048  # along the middle of the track
BEND_LENGTH = 5.5  # m; σ of the smoothing that turns a corner into a bend
MIN_RADIUS, BEND_RADIUS, STRAIGHT_RADIUS = 5.0, 25.0, 150.0  # m
MIN_STRAIGHT = 20.0  # m, of the longest
TOP_SPEED, GRIP = 9.5, 2.0  # m/s, and m/s² across


@dataclass(frozen=True)
class CarErrors:
    """For each scale, measured = true × (1 + scale)."""

    speed_scale: float
    gyro_scale: float
    gyro_bias: float  # rad/s
    crab: float  # sideways speed that is reported for each m/s ahead
    swing: float  # m; and for each rad/s of turn, as when the speed is not measured at the base
    mount_rotation: tuple[float, ...]  # true mount = exp(this) × published
    stamp_delay: float  # s from the scan to the stamp


@dataclass(frozen=True, eq=False)
class Circuit:
    seed: int
    middle: np.ndarray  # (POINTS,) x + iy, evenly spaced, from the origin along +x
    times: np.ndarray  # (POINTS + 1,) s at which the first lap passes them, and ends
    landmarks: np.ndarray  # (n, 3) the left cones in order, then the right ones
    errors: CarErrors
    duration: float
    mount: Pose = Pose((0.6, 0.0, 0.0))  # as published
    config: str = "cones"
    first_id: int = 0


def cones(seed: int = 0) -> Circuit:
    """Two or three laps of 180 to 260 m. On the straights the cones stand evenly, in pairs."""
    rng = np.random.default_rng(seed)
    length = rng.uniform(180.0, 260.0)
    step = length / POINTS
    middle, curvature = _middle(length, rng)
    speeds = _smoothed(np.sqrt(GRIP / np.maximum(curvature, GRIP / TOP_SPEED**2)), 4.0 / step).real
    times = np.append(0.0, np.cumsum(step / speeds))

    spacing, half_width = rng.uniform(2.0, 3.5), rng.uniform(1.75, 2.4)
    rows = np.linspace(0, POINTS, round(length / spacing), endpoint=False)
    by_eye = curvature[rows.astype(int)] > 1.0 / STRAIGHT_RADIUS
    sides = []
    for side in (1j, -1j):
        at = rows + by_eye * rng.uniform(-0.25, 0.25, len(rows)) * spacing / step
        behind, here, before = (np.interp(at + k, np.arange(POINTS), middle, period=POINTS) for k in (-1, 0, 1))
        aside = half_width + np.where(by_eye, 0.15, 0.02) * rng.normal(size=len(rows))
        sides.append(here + side * aside * (before - behind) / np.abs(before - behind))
    spots = np.concatenate(sides)

    def up_to(largest: float) -> float:
        return float(largest * rng.uniform(0.35, 1.0) * rng.choice([-1.0, 1.0]))

    errors = CarErrors(
        speed_scale=up_to(0.03),
        gyro_scale=up_to(0.015),
        gyro_bias=up_to(0.004),
        crab=up_to(0.01),
        swing=up_to(0.3),
        mount_rotation=(0.0, 0.0, up_to(math.radians(0.8))),
        stamp_delay=abs(up_to(0.045)),
    )
    landmarks = np.column_stack([spots.real, spots.imag, np.zeros(len(spots))])
    return Circuit(seed, middle, times, landmarks, errors, float(rng.integers(2, 4) * times[-1]))


def _middle(length: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A polygon with rounded corners, which starts on a straight; and how sharply it bends, in 1/m."""
    while True:
        count = rng.integers(7, 10)
        angles = rng.choice([-1.0, 1.0]) * math.tau * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
        radii = np.append(rng.uniform(0.75, 1.0, count - 1), rng.uniform(0.3, 0.5))  # with one dent
        polygon = _evenly(radii * np.exp(1j * angles), length)
        middle = _evenly(_smoothed(polygon, BEND_LENGTH * POINTS / length), length)
        steps = np.roll(middle, -1) - middle
        leftward = np.angle(steps / np.roll(steps, 1)) * POINTS / length
        curvature, both_ways = np.abs(leftward), min(leftward.max(), -leftward.min()) > 1.0 / BEND_RADIUS
        straight = np.diff(np.flatnonzero(curvature > 1.0 / STRAIGHT_RADIUS)).max() * length / POINTS
        if both_ways and curvature.max() < 1.0 / MIN_RADIUS and straight > MIN_STRAIGHT:
            start = int(_smoothed(curvature, POINTS / 100).real.argmin())
            middle = (middle - middle[start]) * abs(steps[start]) / steps[start]
            return np.roll(middle, -start), np.roll(curvature, -start)


def _evenly(loop: np.ndarray, length: float) -> np.ndarray:
    """Scaled to `length`."""
    closed = np.append(loop, loop[0])
    along = np.append(0.0, np.cumsum(np.abs(np.diff(closed))))
    return np.interp(np.linspace(0.0, along[-1], POINTS, endpoint=False), along, closed) * length / along[-1]


def _smoothed(loop: np.ndarray, sigma: float) -> np.ndarray:
    """By a Gaussian of `sigma` points."""
    return np.fft.ifft(np.fft.fft(loop) * np.exp(-0.5 * (math.tau * np.fft.fftfreq(POINTS) * sigma) ** 2))
