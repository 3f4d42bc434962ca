"""What a robot in a building measures, as numbers and as the messages of its drivers and of apriltag_ros."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.observer.algebra import vec
from ppf_slam_ros.observer.quaternion import exp, product
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.buildings import Building, tag_name
from ppf_slam_ros.simulation.driving import Stretch, drive
from ppf_slam_ros.simulation.odometry import Encoders, Gyro
from ppf_slam_ros.simulation.sample import BASE, SENSOR, Sample, Tags, Wheels
from ppf_slam_ros.simulation.tag_camera import TagCamera

TRUTH_PERIOD = SECOND // 10


def tour(building: Building) -> Iterator[Stretch]:
    return drive(building.plan.tour, building.speed, building.rate, np.random.default_rng([building.seed, 1]))


def samples(building: Building, seed: int) -> Iterator[Sample]:
    """`seed` changes the noise, and not the route."""
    return itertools.islice(measure(building, tour(building), seed), round(building.duration * building.rate) + 1)


def true_mount(building: Building) -> Pose:
    return Pose(building.mount.position, product(exp(vec(building.errors.mount_rotation)), building.mount.orientation))


def measure(building: Building, stretches: Iterable[Stretch], seed: int) -> Iterator[Sample]:
    """Any true motion, through the building's robot."""
    wheel_rng, gyro_rng, camera_rng = (np.random.default_rng([building.seed, 2 + k, seed]) for k in range(3))
    rate, every = building.rate, building.odometry_every
    encoders = Encoders(building.errors, every / rate, wheel_rng)
    gyro = Gyro(building.errors, 1.0 / rate, gyro_rng)
    camera = TagCamera(building.plan, true_mount(building), building.detector, camera_rng)
    for first, stretch, around in _with_neighbours(stretches):
        numbers = first + np.arange(len(stretch.poses))
        if len(numbers) % every:
            raise ValueError(f"a stretch of {len(numbers)} samples is no whole number of odometry periods")
        places, wheel_twists = encoders.read(stretch.twists.reshape(-1, every, 6).mean(axis=1))
        odometry = _poses(np.insert(places, [2, 2, 2], 0.0, axis=1))
        wheels = dict(zip(numbers[::every].tolist(), map(Wheels, odometry, wheel_twists.tolist()), strict=True))
        twists = np.repeat(wheel_twists, every, axis=0)
        if building.gyro:
            twists[:, :3] = gyro.read(stretch.twists[:, :3])
        frames = _frames(building, camera, numbers, around, camera_rng)
        for k, truth, twist in zip(numbers.tolist(), _poses(stretch.poses), twists.tolist(), strict=True):
            ids, points, tags = frames.get(k, (None, None, None))
            yield Sample(k * SECOND // rate, truth, twist, ids, points, wheels.get(k), tags)


def _with_neighbours(stretches: Iterable[Stretch]) -> Iterator[tuple[int, Stretch, np.ndarray]]:
    """Each with the number of its first sample, and rows of (number, pose) that reach past both of its ends."""
    first, before = 0, np.empty((0, 6))
    for stretch, following in itertools.pairwise(itertools.chain(stretches, [Stretch(before, before)])):
        poses = np.vstack([before, stretch.poses, following.poses])
        yield first, stretch, np.column_stack([first - len(before) + np.arange(len(poses)), poses])
        first, before = first + len(stretch.poses), stretch.poses


def _poses(rows: np.ndarray) -> list[Pose]:
    orientations = Rotation.from_euler("xyz", rows[:, 3:]).as_quat().tolist()
    return [Pose(tuple(p), tuple(q)) for p, q in zip(rows[:, :3].tolist(), orientations, strict=True)]


def _frames(
    building: Building, camera: TagCamera, numbers: np.ndarray, around: np.ndarray, rng: np.random.Generator
) -> dict[int, tuple[np.ndarray, np.ndarray, Tags]]:
    """By the number of the sample whose time is their stamp. The exposure was earlier, by the delay and the jitter."""
    per_second, rate, detector = building.detections_per_second, building.rate, building.detector
    numbers = numbers[numbers * per_second // rate > (numbers - 1) * per_second // rate]
    if not len(numbers):
        return {}
    exposures = numbers - rate * rng.normal(building.errors.stamp_delay, detector.jitter, len(numbers))
    found = camera.look(np.column_stack([np.interp(exposures, around[:, 0], column) for column in around[:, 1:].T]))
    latencies = SECOND * detector.latency * (0.75 + rng.exponential(0.25, len(numbers)))
    ends = np.searchsorted(found.frames, np.arange(len(numbers) + 1)).tolist()
    return {
        k: (found.ids[rows], found.points[rows], Tags(found.orientations[rows], found.true_ids[rows], round(latency)))
        for k, rows, latency in zip(numbers.tolist(), map(slice, ends, ends[1:]), latencies.tolist(), strict=True)
    }


def publish(building: Building, run: Iterable[Sample], start: int) -> Iterator[tuple[str, int, bytes]]:
    """(topic, time of arrival, CDR bytes). Tags arrive late, and in the order in which they were seen."""
    yield "/tf_static", start, encode.transforms(start, [(BASE, SENSOR, building.mount)])
    on_the_way: deque[tuple[str, int, bytes]] = deque()
    arrival = start
    for sample in run:
        stamp = start + sample.time
        while on_the_way and on_the_way[0][1] <= stamp:
            yield on_the_way.popleft()
        if building.gyro:
            yield "imu", stamp, encode.imu(stamp, BASE, sample.twist[:3])
        if sample.wheels:
            pose, twist = sample.wheels
            yield "/tf", stamp, encode.transforms(stamp, [("odom", BASE, pose)])
            yield "odom", stamp, encode.odometry(stamp, "odom", BASE, (*pose.position, *pose.orientation), twist)
        if sample.tags and sample.ids is not None and sample.points is not None and len(sample.ids):
            poses = map(Pose, sample.points.tolist(), sample.tags.orientations.tolist())
            links = [(SENSOR, tag_name(number), pose) for number, pose in zip(sample.ids, poses, strict=True)]
            arrival = max(arrival, stamp + sample.tags.latency)
            on_the_way.append(("/tf", arrival, encode.transforms(stamp, links)))
        if sample.time % TRUTH_PERIOD == 0:
            truth = (*sample.truth.position, *sample.truth.orientation)
            yield "ground_truth", stamp, encode.stamped(stamp, "map", truth)
    yield from on_the_way
