"""A car's log as it really comes: one twist and one scan at a time, about six times a second, with gaps."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.circuit import Circuit
from ppf_slam_ros.simulation.sample import FALSE, Sample

MEDIAN_PERIOD, PERIOD_SPREAD, PERIOD_LIMITS = 0.14, 0.65, (0.03, 1.1)  # s, log-normal
WEAVE = 0.5  # m; no two laps take the same line
TWIST_NOISE = (0.0, 0.0, 0.015, 0.1, 0.08, 0.0)  # σ of one sample
NEAREST_CONE, FARTHEST_CONE, HALF_SCAN = 2.0, 20.0, 1.0  # m, m, rad
CONE_RANGE_NOISE, CONE_RANGE_NOISE_GROWTH, CONE_BEARING_NOISE = 0.06, 0.0003, 0.008  # m, 1/m, rad
JITTER = 0.01  # s
FAINT_SHARE = 0.05  # of the cones: fallen or dirty, and seldom found
STRAYS, DOUBLED_SHARE = 0.7, 0.01  # false cones in a scan; and true ones found twice, a little apart
_STEP = 0.05  # s, for finite differences


def samples(circuit: Circuit, seed: int) -> Iterator[Sample]:
    """A twist is that of its instant, so holding it until the next one is itself an error."""
    rng, errors = np.random.default_rng([circuit.seed, 1, seed]), circuit.errors
    clarity = np.where(rng.random(len(circuit.landmarks)) < FAINT_SHARE, 0.3, 0.9)
    time = 0.0
    while time <= circuit.duration:
        place, yaw, speed, turn = _state(circuit, time)
        yaw_rate = turn * (1.0 + errors.gyro_scale) + errors.gyro_bias
        twist = (0.0, 0.0, yaw_rate, speed * (1.0 + errors.speed_scale), errors.crab * speed + errors.swing * turn, 0.0)
        ids, points = _scan(circuit, time - rng.normal(errors.stamp_delay, JITTER), clarity, rng)
        truth = Pose.from_euler(place.real, place.imag, 0.0, 0.0, 0.0, yaw)
        yield Sample(round(time * SECOND), truth, rng.normal(twist, TWIST_NOISE).tolist(), ids, points)
        time += float(np.clip(rng.lognormal(math.log(MEDIAN_PERIOD), PERIOD_SPREAD), *PERIOD_LIMITS))


def _state(circuit: Circuit, time: float) -> tuple[complex, float, float, float]:
    """Place, yaw, speed and turn rate."""
    times = time + _STEP * np.arange(-2, 3)
    middle = np.interp(times % circuit.times[-1], circuit.times, np.append(circuit.middle, circuit.middle[0]))
    ahead = middle[2:] - middle[:-2]
    aside = WEAVE * np.sin(0.31 * times[1:-1]) ** 2 * np.sin(0.53 * times[1:-1])
    before, place, after = (middle[1:-1] + 1j * aside * ahead / np.abs(ahead)).tolist()
    turn = cmath.phase((after - place) / (place - before)) / _STEP
    return place, cmath.phase(after - before), abs(after - before) / (2.0 * _STEP), turn


def _scan(
    circuit: Circuit, time: float, clarity: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """True ids, and points in the lidar's frame, nearest first."""
    place, yaw, _, _ = _state(circuit, time)
    rays = (circuit.landmarks @ [1.0, 1j, 0.0] - place) * cmath.rect(1.0, -yaw) - complex(*circuit.mount.position[:2])
    ranges, bearings = np.abs(rays), np.angle(rays) - circuit.errors.mount_rotation[2]
    in_view = (ranges > NEAREST_CONE) & (ranges < FARTHEST_CONE) & (np.abs(bearings) < HALF_SCAN)
    ids = np.flatnonzero(in_view & (rng.random(len(rays)) < clarity * (1.0 - 0.7 * (ranges / FARTHEST_CONE) ** 3)))
    ranges = rng.normal(ranges[ids], CONE_RANGE_NOISE + CONE_RANGE_NOISE_GROWTH * ranges[ids] ** 2)
    found = ranges * np.exp(1j * rng.normal(bearings[ids], CONE_BEARING_NOISE))

    split, strays = found[rng.random(len(found)) < DOUBLED_SHARE], rng.poisson(STRAYS)
    doubles = split + rng.uniform(0.3, 0.7, len(split)) * np.exp(1j * rng.uniform(0.0, math.tau, len(split)))
    others = rng.uniform(NEAREST_CONE, FARTHEST_CONE, strays) * np.exp(1j * rng.uniform(-HALF_SCAN, HALF_SCAN, strays))
    found, ids = np.concatenate([found, doubles, others]), np.append(ids, np.full(len(doubles) + strays, FALSE))
    order = np.argsort(np.abs(found))
    return ids[order], np.column_stack([found.real, found.imag, np.zeros(len(found))])[order]
