"""Drive a scenario, and give what its sensors measure, as numbers or as serialized messages."""

import math
from collections.abc import Iterator

import numpy as np

from ppf_slam_ros.inputs import motion
from ppf_slam_ros.inputs.cloud import POINT_CLOUD
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.observer.algebra import scale, vec
from ppf_slam_ros.observer.quaternion import arc, exp
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.simulation import building_sensors, circuit_sensors, flight_sensors
from ppf_slam_ros.simulation.buildings import Building
from ppf_slam_ros.simulation.circuit import Circuit
from ppf_slam_ros.simulation.flight import Flight
from ppf_slam_ros.simulation.sample import BASE, SENSOR, Sample
from ppf_slam_ros.simulation.scenarios import AnyScenario, Scenario

POSE = "geometry_msgs/msg/PoseStamped"

_UNLABELLED = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4")])
_LABELLED = np.dtype([*_UNLABELLED.descr, ("id", "<i4")])


def samples(scenario: AnyScenario, seed: int = 0) -> Iterator[Sample]:
    """In bounded memory, whatever the duration. `seed` is for the noise."""
    if isinstance(scenario, Building):
        return building_sensors.samples(scenario, seed)
    if isinstance(scenario, Circuit):
        return circuit_sensors.samples(scenario, seed)
    if isinstance(scenario, Flight):
        return flight_sensors.samples(scenario, seed)
    return _samples(scenario, seed)


def _samples(scenario: Scenario, seed: int) -> Iterator[Sample]:
    rng = np.random.default_rng(seed)
    pose, frames = scenario.start, 0
    bias, noise = np.array(scenario.bias), np.array(scenario.noise)
    for k in range(round(scenario.duration * scenario.rate) + 1):
        twist = scenario.twist(k / scenario.rate)
        ids = points = None
        if k * scenario.detections_per_second >= frames * scenario.rate:
            ids, points = _detect(scenario, pose, rng)
            frames += 1
        yield Sample(
            k * SECOND // scenario.rate, pose, (twist + bias + noise * rng.normal(size=6)).tolist(), ids, points
        )
        pose = advanced(pose, twist, 1.0 / scenario.rate)


def advanced(pose: Pose, twist: tuple[float, ...] | list[float], duration: float) -> Pose:
    turn = scale(duration, vec(twist))
    return pose @ Pose(arc(turn, scale(duration, vec(twist[3:]))), exp(turn))


def _detect(scenario: Scenario, pose: Pose, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The sensor looks along the base's x axis."""
    rays = (scenario.landmarks - pose.position) @ pose.rotation - scenario.mount.position
    ranges = np.linalg.norm(rays, axis=1)
    ids = np.flatnonzero(
        (ranges <= scenario.reach) & (np.abs(np.arctan2(rays[:, 1], rays[:, 0])) <= scenario.half_view)
    )
    rays, ranges = rays[ids], ranges[ids, None]
    a, b, c = scenario.sighting_noise
    noise = rng.normal(size=rays.shape)
    along = np.sum(noise * rays, axis=1, keepdims=True) * rays / ranges**2
    rays = rays + (a + b * ranges**2) * along + c * ranges * (noise - along)
    return ids + scenario.first_id, rays @ scenario.mount.rotation


def topics(scenario: AnyScenario) -> dict[str, str]:
    if isinstance(scenario, Building):
        gyro = {"imu": motion.IMU} if scenario.gyro else {}
        return {"/tf_static": TF, **gyro, "odom": motion.ODOMETRY, "/tf": TF, "ground_truth": POSE}
    if isinstance(scenario, Flight):
        imu = {} if scenario.imu == "none" else {"imu": motion.IMU}
        return {"/tf_static": TF, **imu, "/tf": TF, "ground_truth": POSE}
    wheeled = isinstance(scenario, Scenario) and scenario.odometry_every
    moving = {"imu": motion.IMU, "odom": motion.ODOMETRY, "/tf": TF} if wheeled else {"twist": motion.TWIST}
    return {"/tf_static": TF, **moving, "landmarks": POINT_CLOUD, "ground_truth": POSE}


def messages(scenario: AnyScenario, start: int, seed: int = 0) -> Iterator[tuple[str, int, bytes]]:
    """(topic, time of arrival, CDR bytes), in order. Only tags on tf arrive later than their stamps."""
    if isinstance(scenario, Building):
        return building_sensors.publish(scenario, samples(scenario, seed), start)
    if isinstance(scenario, Circuit):
        return _circuit_messages(scenario, start, seed)
    if isinstance(scenario, Flight):
        return flight_sensors.messages(scenario, start, seed)
    return _messages(scenario, start, seed)


def _circuit_messages(circuit: Circuit, start: int, seed: int) -> Iterator[tuple[str, int, bytes]]:
    yield "/tf_static", start, encode.transforms(start, [(BASE, SENSOR, circuit.mount)])
    for sample in samples(circuit, seed):
        stamp, truth = start + sample.time, sample.truth
        yield "twist", stamp, encode.twist_stamped(stamp, BASE, sample.twist)
        if sample.points is not None:
            yield "landmarks", stamp, landmark_cloud(stamp, SENSOR, None, sample.points)
        yield "ground_truth", stamp, encode.stamped(stamp, "map", (*truth.position, *truth.orientation))


def _messages(scenario: Scenario, start: int, seed: int) -> Iterator[tuple[str, int, bytes]]:
    yield "/tf_static", start, encode.transforms(start, [(BASE, SENSOR, scenario.mount)])
    wheels, every = IDENTITY, scenario.odometry_every
    for k, sample in enumerate(samples(scenario, seed)):
        stamp, twist = start + sample.time, sample.twist
        if not every:
            yield "twist", stamp, encode.twist_stamped(stamp, BASE, twist)
        else:
            yield "imu", stamp, encode.imu(stamp, BASE, twist[:3])
        if every and k % every == 0:
            level = [0.0, 0.0, *twist[2:]]
            yield "/tf", stamp, encode.transforms(stamp, [("odom", BASE, wheels)])
            yield "odom", stamp, encode.odometry(stamp, "odom", BASE, (*wheels.position, *wheels.orientation), level)
            wheels = advanced(wheels, level, every / scenario.rate)
        if sample.ids is not None and sample.points is not None:
            yield (
                "landmarks",
                stamp,
                landmark_cloud(stamp, SENSOR, sample.ids, sample.points),
            )
        if k % math.ceil(scenario.rate / 50) == 0:
            yield (
                "ground_truth",
                stamp,
                encode.stamped(stamp, "map", (*sample.truth.position, *sample.truth.orientation)),
            )


def landmark_cloud(stamp: int, frame: str, ids: np.ndarray | None, points: np.ndarray) -> bytes:
    cloud = np.empty(len(points), _UNLABELLED if ids is None else _LABELLED)
    cloud["x"], cloud["y"], cloud["z"] = points.T
    if ids is not None:
        cloud["id"] = ids
    return encode.cloud(stamp, frame, cloud)
