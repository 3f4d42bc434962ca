"""What a drone's IMU and camera measure, as numbers and as the messages of their drivers and of apriltag_ros."""

import heapq
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.buildings import tag_name
from ppf_slam_ros.simulation.corner_camera import View
from ppf_slam_ros.simulation.flight import GRAVITY, Flight
from ppf_slam_ros.simulation.odometry import Wander
from ppf_slam_ros.simulation.sample import BASE, SENSOR, Sample, Tags

IMU_FRAME = "imu_link"
FLIGHT_STRETCH_TIME, IMU_DIFFERENCE_STEP = 5, 0.002  # s simulated at once, and s for finite differences
# Three figures for the gyro in rad/s, then three for the accelerometer in m/s².
IMU_NOISE = np.repeat([3e-4, 3e-3], 3)  # per √Hz
WANDER, WANDER_TIME = np.repeat([5e-4, 0.02], 3), 200.0  # σ of the biases' drift, and its s
VIBRATION = np.array([0.01, 0.03, 0.015, 0.7, 0.4, 0.7])  # the amplitude of each rotor's, as on EuRoC's drone
ROTORS = np.array([71.0, 78.0, 83.0, 91.0])  # Hz
LATENCY, FLIGHT_TRUTH_PERIOD = SECOND // 25, SECOND // 50
BURST_PERIOD, BURST_STEP = SECOND // 30, SECOND // 10_000  # between bursts, and between the stamps within one
STALL, STALL_SHARE = SECOND // 5, 0.05  # a longer wait, and the share of bursts that have it


def samples(flight: Flight, seed: int) -> Iterator[Sample]:
    """The IMU's readings are those of their instant, on its own axes. `seed` changes the noise."""
    imu_rng, camera_rng = (np.random.default_rng([flight.seed, k, seed]) for k in (1, 2))
    rate, count = flight.rate, round(flight.duration * flight.rate) + 1
    wanders = [Wander(sigma, WANDER_TIME, imu_rng) for sigma in WANDER]
    phases = imu_rng.uniform(0.0, math.tau, (len(ROTORS), 6))
    for first in range(0, count, FLIGHT_STRETCH_TIME * rate):
        numbers = np.arange(first, min(count, first + FLIGHT_STRETCH_TIME * rate))
        times = numbers / rate
        readings, upward = _ideal_imu(flight, times)
        readings += (*flight.errors.gyro_bias, *flight.errors.accelerometer_bias)
        readings += np.column_stack([wander.over(np.full(len(times), 1.0 / rate)) for wander in wanders])
        readings += imu_rng.normal(0.0, IMU_NOISE * math.sqrt(rate), readings.shape)
        if not flight.in_hand:
            readings += VIBRATION * np.sin(math.tau * np.outer(times, ROTORS)[..., None] + phases).sum(axis=1)
        force = readings[:, 3:]
        force = {"right": force, "in_g": force / GRAVITY[2], "no_gravity": force - upward}[flight.accelerometer]
        frames, (positions, axes) = _frames(flight, numbers, camera_rng), flight.poses(times)
        truths = map(Pose, map(tuple, positions.tolist()), map(tuple, axes.as_quat().tolist()))
        for k, truth, rates, felt in zip(
            numbers.tolist(), truths, readings[:, :3].tolist(), force.tolist(), strict=True
        ):
            ids, points, tags = frames.get(k, (None, None, None))
            yield Sample(k * SECOND // rate, truth, [*rates, 0.0, 0.0, 0.0], ids, points, None, tags, felt)


def _ideal_imu(flight: Flight, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of angular rate and specific force; and gravity's part of the latter."""
    mount = Rotation.from_rotvec(flight.errors.imu_rotation) * Rotation.from_quat(flight.imu_mount.orientation)
    poses = [flight.poses(times + k * IMU_DIFFERENCE_STEP) for k in (-1, 0, 1)]
    before, now, after = (positions + axes.apply(flight.imu_mount.position) for positions, axes in poses)
    earlier, axes, later = (axes * mount for _, axes in poses)
    force = axes.inv().apply((before - 2.0 * now + after) / IMU_DIFFERENCE_STEP**2 + GRAVITY)
    return np.hstack([(earlier.inv() * later).as_rotvec() / (2.0 * IMU_DIFFERENCE_STEP), force]), axes.inv().apply(
        GRAVITY
    )


def _frames(
    flight: Flight, numbers: np.ndarray, rng: np.random.Generator
) -> dict[int, tuple[np.ndarray, np.ndarray, Tags]]:
    """By the number of the sample whose time is their stamp."""

    def view(times: np.ndarray) -> View:
        positions, axes = flight.poses(times)
        eyes, optical = (
            positions + axes.apply(flight.mount.position),
            axes * Rotation.from_quat(flight.mount.orientation),
        )
        return View(eyes, optical.as_matrix(), *np.zeros((4, len(times))))

    per_second = flight.detections_per_second
    numbers = numbers[numbers * per_second // flight.rate > (numbers - 1) * per_second // flight.rate]
    if not len(numbers):
        return {}
    found = flight.camera.look(flight.plan, numbers / flight.rate - flight.errors.stamp_delay, view, rng)
    ends = np.searchsorted(found.frames, np.arange(len(numbers) + 1)).tolist()
    return {
        k: (found.ids[rows], found.points[rows], Tags(found.orientations[rows], found.true_ids[rows], LATENCY))
        for k, rows in zip(numbers.tolist(), map(slice, ends, ends[1:]), strict=True)
    }


def messages(flight: Flight, start: int, seed: int) -> Iterator[tuple[str, int, bytes]]:
    """(topic, time of arrival, CDR bytes), in order."""
    mounts = [(BASE, SENSOR, flight.mount), (BASE, IMU_FRAME, flight.imu_mount)]
    yield "/tf_static", start, encode.transforms(start, mounts[: 1 + (flight.imu != "none")])
    for_imu, for_tags, for_truth = itertools.tee(samples(flight, seed), 3)
    truths = (
        (
            "ground_truth",
            start + s.time,
            encode.stamped(start + s.time, "map", (*s.truth.position, *s.truth.orientation)),
        )
        for s in for_truth
        if s.time % FLIGHT_TRUTH_PERIOD == 0
    )
    imu = _imu(flight, for_imu, start, np.random.default_rng([flight.seed, 3, seed]))
    yield from heapq.merge(imu, _tags(for_tags, start), truths, key=lambda message: message[1])


def _imu(
    flight: Flight, run: Iterator[Sample], start: int, rng: np.random.Generator
) -> Iterator[tuple[str, int, bytes]]:
    burst = stamp = start - BURST_STEP
    for sample in run if flight.imu != "none" else ():
        taken = start + sample.time
        while flight.bursts and burst < taken:
            burst += STALL if rng.random() < STALL_SHARE else BURST_PERIOD
        stamp = max(burst, stamp + BURST_STEP) if flight.bursts else taken
        yield (
            "imu",
            stamp,
            encode.imu(stamp, IMU_FRAME, sample.twist[:3], sample.force if flight.imu == "full" else None),
        )


def _tags(run: Iterator[Sample], start: int) -> Iterator[tuple[str, int, bytes]]:
    for sample in run:
        if sample.tags and sample.ids is not None and sample.points is not None and len(sample.ids):
            poses = map(Pose, sample.points.tolist(), sample.tags.orientations.tolist())
            links = [(SENSOR, tag_name(number), pose) for number, pose in zip(sample.ids, poses, strict=True)]
            yield "/tf", start + sample.time + sample.tags.latency, encode.transforms(start + sample.time, links)
