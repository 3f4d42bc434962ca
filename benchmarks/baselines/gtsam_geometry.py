"""GTSAM's types for a 6-DoF body and for a planar one, behind the same few functions.

A ground robot gets Pose2, as a GTSAM user would give it: the graph is smaller and so faster.
"""

import gtsam
import numpy as np

from ..datasets import Noise
from .sighting_model import CAUCHY_SCALE_SQUARED, range_sigma

_CAUCHY = gtsam.noiseModel.mEstimator.Cauchy.Create(CAUCHY_SCALE_SQUARED**0.5)


class Spatial:
    axes = [0, 1, 2, 3, 4, 5]  # where the pose's tangent lies in (rotation, translation)
    Between = gtsam.BetweenFactorPose3
    Prior = gtsam.PriorFactorPose3

    @staticmethod
    def pose(matrix: np.ndarray) -> gtsam.Pose3:
        return gtsam.Pose3(matrix)

    @staticmethod
    def estimated_pose(isam: gtsam.ISAM2, key: int) -> np.ndarray:
        return isam.calculateEstimatePose3(key).matrix()

    @staticmethod
    def insert_point(values: gtsam.Values, key: int, point: np.ndarray) -> None:
        values.insertPoint3(key, point)

    @staticmethod
    def point_at(values: gtsam.Values, key: int) -> np.ndarray:
        return values.atPoint3(key)

    @staticmethod
    def sighting(pose_key: int, point_key: int, ray: np.ndarray, noise: Noise) -> gtsam.NonlinearFactor:
        distance = float(np.linalg.norm(ray))
        model = _robust([noise.c, noise.c, range_sigma(noise, distance)])
        return gtsam.BearingRangeFactor3D(pose_key, point_key, gtsam.Unit3(ray), distance, model)


class Planar:
    axes = [3, 4, 2]  # x, y, yaw
    Between = gtsam.BetweenFactorPose2
    Prior = gtsam.PriorFactorPose2

    @staticmethod
    def pose(matrix: np.ndarray) -> gtsam.Pose2:
        return gtsam.Pose2(matrix[0, 3], matrix[1, 3], np.arctan2(matrix[1, 0], matrix[0, 0]))

    @staticmethod
    def estimated_pose(isam: gtsam.ISAM2, key: int) -> np.ndarray:
        return gtsam.Pose3(isam.calculateEstimatePose2(key)).matrix()

    @staticmethod
    def insert_point(values: gtsam.Values, key: int, point: np.ndarray) -> None:
        values.insert(key, point[:2])

    @staticmethod
    def point_at(values: gtsam.Values, key: int) -> np.ndarray:
        return np.append(values.atPoint2(key), 0.0)

    @staticmethod
    def sighting(pose_key: int, point_key: int, ray: np.ndarray, noise: Noise) -> gtsam.NonlinearFactor:
        distance = float(np.hypot(ray[0], ray[1]))
        model = _robust([noise.c, range_sigma(noise, distance)])
        return gtsam.BearingRangeFactor2D(pose_key, point_key, gtsam.Rot2.atan2(ray[1], ray[0]), distance, model)


def _robust(sigmas: list[float]) -> gtsam.noiseModel.Base:
    return gtsam.noiseModel.Robust.Create(_CAUCHY, gtsam.noiseModel.Diagonal.Sigmas(np.array(sigmas)))
