"""A robot driven through the Python API. Its truth comes from SciPy's matrix exponential."""

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from ppf_slam_ros import Slam

RING = np.array([[5 * np.cos(a), 2 + 5 * np.sin(a), 1 + 0.5 * np.cos(5 * a)] for a in np.arange(16) * np.pi / 8])
CIRCLE = np.array([0, 0, 0.25, 0.5, 0, 0])
SENSORS = {
    "motion.angular_noise": 0.005,
    "motion.linear_noise": 0.005,
    "motion.angular_slip": 0,
    "motion.linear_slip": 0,
    "sighting.range_noise": 0.02,
    "sighting.range_noise_growth": 0,
    "sighting.bearing_noise": 0.005,
}


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def wedge(twist):
    return np.block([[skew(twist[:3]), np.reshape(twist[3:], (3, 1))], [np.zeros((1, 4))]])


def transform(position, rotation_vector=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(rotation_vector).as_matrix(), position
    return matrix


class Drive:
    def __init__(self, config=None, landmarks=RING, start=None, seed=0, bias=0.0, noise=0.01):
        self.slam = Slam({**SENSORS, **(config or {})})
        self.landmarks = np.array(landmarks, float)
        self.truth = np.eye(4) if start is None else start
        self.rng, self.bias, self.noise = np.random.default_rng(seed), bias, noise
        self.time = 100.0
        self.frames = []

    def seen(self):
        return (self.landmarks - self.truth[:3, 3]) @ self.truth[:3, :3]

    def ahead(self, points):
        return np.flatnonzero(points[:, 0] > np.abs(points[:, 1]))

    def go(self, seconds, twist=CIRCLE, visible=None, edit=None, step=0.1):
        """`visible(points)` picks the ids in view, and `edit(ids, points)` may spoil a frame."""
        motion = expm(step * wedge(twist))
        for _ in range(round(seconds / step)):
            measured = twist + self.bias + self.noise * self.rng.normal(size=6)
            self.slam.add_twist(self.time, measured[:3], measured[3:])
            self.truth, self.time = self.truth @ motion, self.time + step
            points = self.seen() + self.noise * self.rng.normal(size=self.landmarks.shape)
            ids = np.array((visible or self.ahead)(points), int)
            frame = self.slam.add_sightings(self.time, *(edit or (lambda *same: same))(ids, points[ids]))
            assert np.all(np.abs(frame.error[frame.used]) < frame.bound[frame.used])
            self.frames.append(frame)
        return self

    @property
    def error(self):
        return np.linalg.norm(self.slam.estimate().position - self.truth[:3, 3])

    def landmark_error(self, number):
        return np.linalg.norm(self.slam.landmarks()[number] - self.landmarks[number])

    @property
    def map_error(self):
        return max(map(self.landmark_error, self.slam.landmarks()))

    def used_share(self, last):
        return np.concatenate([frame.used for frame in self.frames[-last:]]).mean()


def everything(points):
    return range(len(points))


def nothing(points):
    return []
