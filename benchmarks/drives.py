"""A simulated building, driven in several goes. The truth of each is in the building's frame."""

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.offline.bags.writer import BagWriter
from ppf_slam_ros.offline.simulate import START
from ppf_slam_ros.simulation import building_sensors, sensors
from ppf_slam_ros.simulation.buildings import Building
from ppf_slam_ros.simulation.driving import STRETCH_TIME, Stretch
from ppf_slam_ros.simulation.robot_errors import RobotErrors
from ppf_slam_ros.simulation.sample import Sample

DAY = 86_400 * SECOND
FIRST_SHARE = 0.6  # of the tour, so that the first drive leaves a ring open
SHORT_DRIVE = (60.0, 150.0)  # s


class Drive(NamedTuple):
    robot: Building
    samples: list[Sample]  # from time zero, and from the origin of the odometry
    day: int = 0

    @property
    def landmarks(self) -> dict[int, np.ndarray]:
        """Those that were seen."""
        return {k: self.robot.landmarks[k] for s in self.samples if s.tags for k in s.tags.true_ids.tolist()}

    def messages(self) -> Iterator[tuple[str, int, bytes]]:
        return building_sensors.publish(self.robot, self.samples, START + self.day * DAY)

    def write_bag(self, path: Path) -> Path:
        types = sensors.topics(self.robot)
        with BagWriter(path) as bag:
            for topic, arrival, message in self.messages():
                bag.write(f"/{topic.lstrip('/')}", types[topic], arrival, message)
        return path


def one_drive(building: Building) -> Drive:
    return Drive(building, list(sensors.samples(building)))


def two_drives(whole: Drive, anywhere: bool = False, other_robot: bool = False) -> tuple[Drive, Drive]:
    """With neither option they are the very data of `whole`, and the second starts where the first ended."""
    building, rng = whole.robot, np.random.default_rng([whole.robot.seed, 10])
    steps = np.linalg.norm(np.diff([sample.truth.position for sample in whole.samples], axis=0), axis=1)
    seconds = int(np.searchsorted(np.cumsum(steps), FIRST_SHARE * building.plan.length)) // building.rate
    first, rest = whole.samples[: seconds * building.rate], whole.samples[seconds * building.rate :]
    if anywhere or other_robot:
        robot = another_robot(building, rng) if other_robot else building
        start = seconds + anywhere * rng.uniform(0.0, seconds / FIRST_SHARE)
        return Drive(building, first), part_of_tour(robot, start, building.duration - seconds, day=1)
    began, back = rest[0].time, rest[0].wheels.pose.inverse()
    second = [
        s._replace(time=s.time - began, wheels=s.wheels and s.wheels._replace(pose=back @ s.wheels.pose)) for s in rest
    ]
    return Drive(building, first), Drive(building, second, day=1)


def another_robot(building: Building, rng: np.random.Generator) -> Building:
    """With errors of its own, and a gyro if the first has none."""
    return dataclasses.replace(building, errors=RobotErrors.drawn(rng), gyro=not building.gyro)


def part_of_tour(robot: Building, start: float, seconds: float, day: int) -> Drive:
    """The noise follows the day."""
    first, last = round(start) * robot.rate, (round(start) + round(seconds)) * robot.rate
    stretches = itertools.islice(building_sensors.tour(robot), last // (STRETCH_TIME * robot.rate) + 1)
    stretch = Stretch(*(np.vstack(parts)[first:last] for parts in zip(*stretches, strict=True)))
    return Drive(robot, list(building_sensors.measure(robot, [stretch], day)), day)


def days_of(building: Building, count: int = 30) -> Iterator[Drive]:
    """A full drive, then a short one each day from anywhere on the tour."""
    rng = np.random.default_rng([building.seed, 11])
    yield one_drive(building)
    for day in range(1, count):
        yield part_of_tour(building, rng.uniform(0.0, building.duration), rng.uniform(*SHORT_DRIVE), day)
