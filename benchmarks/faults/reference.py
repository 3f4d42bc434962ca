"""Another localiser beside the robot, such as AMCL or a GPS, whose frame the truth is in."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ppf_slam_ros.inputs import motion
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.cdr import Cdr
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.odometry import Wander
from ppf_slam_ros.simulation.sample import BASE, Sample

from .run import POSE_WITH_COVARIANCE, START, Sent
from .scene import Scene

ROLE = "reference"  # and the topic
PERIOD, LATENCY, TOLERANCE = SECOND // 5, SECOND // 20, SECOND // 5  # map → odom is dated ahead by the last
SIGMAS, MEMORY = (0.02, 0.02, 0.005), 2.0  # m, m, rad; and the s over which those errors change
UNKNOWN = 1e6  # the variance of a GPS's heading

Mistake = tuple[float, float, float]  # start, seconds, and metres off


def pose_with_covariance(stamp: int, pose: Pose, variances: Sequence[float]) -> bytes:
    """In the map's frame. The variances are of x, y and yaw."""
    return Cdr().header(stamp, "map").doubles(*pose.position, *pose.orientation).array(_covariance(variances)).done()


def _covariance(variances: Sequence[float]) -> np.ndarray:
    return np.diag([*variances[:2], 0.0, 0.0, 0.0, variances[2]]).ravel()


def add_reference(scene: Scene, form: str = "tf", mistakes: Sequence[Mistake] = ()) -> None:
    """`form` is tf, pose, odometry, or gps: Odometry with no heading. In a mistake it is as sure of itself as ever."""
    scene.options["reference.source"] = "tf" if form == "tf" else ROLE
    scene.types[ROLE] = {"tf": "", "pose": POSE_WITH_COVARIANCE, "odometry": motion.ODOMETRY, "gps": motion.ODOMETRY}[
        form
    ]

    def estimates(samples: list[Sample]) -> Iterator[Sent]:
        rng, variances = np.random.default_rng([scene.seed, 8]), np.square(SIGMAS)
        samples = [sample for sample in samples if sample.wheels and sample.time % PERIOD == 0]
        times, steps = np.array([s.time for s in samples]) / SECOND, np.full(len(samples), PERIOD / SECOND)
        errors = np.column_stack([Wander(sigma, MEMORY, rng).over(steps) for sigma in SIGMAS])
        for start, seconds, size in mistakes:
            way = rng.uniform(0.0, math.tau)
            errors[(times >= start) & (times < start + seconds)] += size * np.array([math.cos(way), math.sin(way), 0.1])
        for sample, (x, y, yaw) in zip(samples, errors.tolist(), strict=True):
            pose = Pose((x, y, 0.0)) @ scene.origin @ sample.truth @ Pose.from_euler(0, 0, 0, 0, 0, yaw)
            stamp, arrival = START + sample.time, sample.time + LATENCY
            if form == "tf":
                link = ("map", "odom", pose @ sample.wheels.pose.inverse())
                yield arrival, "tf", encode.transforms(stamp + TOLERANCE, [link])
            elif form == "pose":
                yield arrival, ROLE, pose_with_covariance(stamp, pose, variances)
            else:
                pose, last = (Pose(pose.position), UNKNOWN) if form == "gps" else (pose, variances[2])
                values, covariance = (*pose.position, *pose.orientation), _covariance([*variances[:2], last])
                yield arrival, ROLE, encode.odometry(stamp, "map", BASE, values, [0.0] * 6, covariance)

    scene.send(estimates)
