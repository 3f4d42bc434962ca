"""A race car between cones, with a spinning lidar whose sweep is not deskewed."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.cdr import Cdr
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.simulation.circuit import cones
from ppf_slam_ros.simulation.sample import BASE
from ppf_slam_ros.simulation.sensors import advanced

from .run import START, Run, Sent, received

RATE, SCAN_PERIOD = 50, 0.1  # Hz of the odometry, and s
GRIP, ACCELERATION = 10.0, 3.0  # m/s², across and along
MOUNT, REACH, HALF_VIEW = 1.5, 18.0, math.pi / 2  # m ahead of the base, m, rad
FOUND_SHARE, PLACE_NOISE = 0.9, 0.04  # of the cones in view; and m, σ on each axis
TWIST_NOISE = (0.0, 0.0, 0.01, 0.05, 0.0, 0.0)  # σ of one sample
LATENCY = 0.02  # s from the end of a sweep to its arrival


def race(seed: int = 0, size: float = 0.1, speed: float = 10.0, stamp_at: float = 0.0, laps: int = 3) -> Run:
    """A turn of the lidar takes `size` s, clockwise if that is positive, and begins behind the car.

    It is stamped at the share `stamp_at` of the turn.
    """
    circuit, rng = cones(seed), np.random.default_rng([seed, 7])
    times, places, yaws = _drive(circuit.middle, speed, laps)
    twists = np.zeros((len(times), 6))
    twists[:-1, 2], twists[:-1, 3] = RATE * np.diff(yaws), RATE * np.abs(np.diff(places))
    twists = rng.normal(
        twists * [1, 1, 1 + circuit.errors.gyro_scale, 1 + circuit.errors.speed_scale, 1, 1], TWIST_NOISE
    )
    spots = circuit.landmarks @ [1.0, 1j, 0.0]

    def rays(at: np.ndarray) -> np.ndarray:
        return (spots - np.interp(at, times, places)) * np.exp(-1j * np.interp(at, times, yaws)) - MOUNT

    sent = [(0, "tf_static", encode.transforms(START, [(BASE, "lidar", Pose((MOUNT, 0.0, 0.0)))])), *_odometry(twists)]
    for began in np.arange(0.0, times[-1] - abs(size), SCAN_PERIOD):
        found = rays(began + abs(size) / 2)
        for _ in range(2):  # when the beam meets a cone depends on where the cone is by then
            found = rays(began + abs(size) / 2 - size * np.angle(found) / math.tau)
        found = found[(np.abs(found) < REACH) & (np.abs(np.angle(found)) < HALF_VIEW)]
        found = found[rng.random(len(found)) < FOUND_SHARE]
        cdr = Cdr().header(START + round((began + stamp_at * abs(size)) * SECOND), "lidar").words("I", len(found))
        for x, y in rng.normal([found.real, found.imag], PLACE_NOISE).T.tolist():
            cdr.doubles(x, y, 0.0, *IDENTITY.orientation)
        sent.append((round((began + abs(size) + LATENCY) * SECOND), "landmarks", cdr.done()))
    truth = np.zeros((len(times), 8))
    truth[:, [0, 1, 2, 6, 7]] = np.column_stack([times, places.real, places.imag, np.sin(yaws / 2), np.cos(yaws / 2)])
    landmarks = {f"cone{k}": position for k, position in enumerate(circuit.landmarks)}
    return Run(received(sent), truth, landmarks, config="cones", has_ids=False)


def _drive(middle: np.ndarray, top_speed: float, laps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, places and yaws, from rest. The car slows where a bend needs more than its grip."""
    step = abs(middle[1] - middle[0])
    along = step * np.arange(len(middle) + 1)
    line = CubicSpline(along, np.append(middle, middle[0]), bc_type="periodic")
    bends = gaussian_filter1d(np.abs(line(along, 2)), 1.0 / step, mode="wrap")
    allowed = minimum_filter1d(np.sqrt(GRIP / np.maximum(bends, GRIP / top_speed**2)), round(10.0 / step), mode="wrap")
    allowed = gaussian_filter1d(allowed, 3.0 / step, mode="wrap")
    reached, speed = [0.0], 0.0
    while reached[-1] < laps * along[-1]:
        speed = min(speed + ACCELERATION / RATE, allowed[int(reached[-1] / step) % len(middle)])
        reached.append(reached[-1] + speed / RATE)
    return np.arange(len(reached)) / RATE, line(reached), np.unwrap(np.angle(line(reached, 1)))


def _odometry(twists: np.ndarray) -> Iterator[Sent]:
    pose = IDENTITY
    for k, twist in enumerate(twists[:-1].tolist()):
        time = k * SECOND // RATE
        yield time, "odom", encode.odometry(START + time, "odom", BASE, (*pose.position, *pose.orientation), twist)
        pose = advanced(pose, twist, 1.0 / RATE)
