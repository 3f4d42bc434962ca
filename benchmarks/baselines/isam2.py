"""GTSAM's iSAM2 (Kaess and others) as a causal landmark SLAM: one pose and one update per frame.

Sightings are GTSAM's own bearing-range factors under a Cauchy kernel. GTSAM has no factor for a biased twist,
which leaves a choice:

- `estimate_bias=True` adds one constant bias variable. Its odometry factor calls back into Python, so this is
  the set-up for accuracy; its run time overstates iSAM2's.
- `estimate_bias=False` does not estimate biases. Every factor is C++, so this is the set-up for timing.
"""

from time import perf_counter

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, L, X

from ..datasets import Noise
from . import se3
from .gtsam_geometry import Planar, Spatial
from .preintegration import Preintegrator

_FIXED_SIGMA = 1e-6  # stands in for zero, which would need constrained elimination


class Isam2:
    """The graph's poses sit at the sensor, with the body's axes, because that is where the rays start.

    `update_seconds` holds the time inside `ISAM2.update` alone for each frame. Building the factors and reading
    the new pose back come on top.
    """

    def __init__(self, noise: Noise, sensor_origin: np.ndarray, estimate_bias: bool = True) -> None:
        self.update_seconds: list[float] = []
        self.bias = np.zeros(6)
        self._noise = noise
        self._estimate_bias = estimate_bias
        self._geometry = Planar if noise.planar else Spatial
        self._body_from_sensor = se3.exp(np.array([0.0, 0.0, 0.0, *sensor_origin]))
        if noise.planar:
            self._body_from_sensor[2, 3] = 0.0
        self._sensor_from_body = np.linalg.inv(self._body_from_sensor)
        self._odometry = Preintegrator(noise)
        self._pose = np.eye(4)  # the body's, at the latest frame
        self._index = 0  # of that frame's pose in the graph
        self._ids: set[int] = set()
        self._isam = gtsam.ISAM2()  # its defaults: relinearising at every update was slower and no more accurate
        self._isam.update(*self._priors())

    def add_twist(self, stamp: float, twist: np.ndarray) -> None:
        self._odometry.add_twist(stamp, twist)

    def add_frame(self, stamp: float, ids: np.ndarray, points: np.ndarray) -> None:
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._odometry.advance(stamp)
        if self._odometry.duration > 0:
            self._add_pose(factors, values)
        self._add_sightings(factors, values, ids, points)

        start = perf_counter()
        self._isam.update(factors, values)
        self.update_seconds.append(perf_counter() - start)

        self._pose = self._geometry.estimated_pose(self._isam, X(self._index)) @ self._sensor_from_body
        if self._estimate_bias:
            self.bias[self._geometry.axes] = self._isam.calculateEstimateVector(B(0))
        self._odometry.restart(self.bias)

    def position(self) -> np.ndarray:
        return se3.transform(self._pose, self._odometry.motion[:3, 3])

    def landmarks(self) -> dict[int, np.ndarray]:
        values = self._isam.calculateEstimate()
        return {key: self._geometry.point_at(values, L(key)) for key in self._ids}

    def _priors(self) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        axes, start = self._geometry.axes, self._geometry.pose(self._body_from_sensor)
        factors.add(self._geometry.Prior(X(0), start, gtsam.noiseModel.Isotropic.Sigma(len(axes), _FIXED_SIGMA)))
        values.insert(X(0), start)
        if self._estimate_bias:
            sigmas = np.maximum([*self._noise.angular_bias, *self._noise.linear_bias], _FIXED_SIGMA)[axes]
            factors.add(gtsam.PriorFactorVector(B(0), self.bias[axes], gtsam.noiseModel.Diagonal.Sigmas(sigmas)))
            values.insert(B(0), self.bias[axes])
        return factors, values

    def _add_pose(self, factors: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> None:
        self._pose = self._pose @ self._odometry.motion
        self._index += 1
        values.insert(X(self._index), self._geometry.pose(self._pose @ self._body_from_sensor))
        factors.add(self._odometry_factor(X(self._index - 1), X(self._index)))

    def _odometry_factor(self, before: int, after: int) -> gtsam.NonlinearFactor:
        geometry, odometry, axes = self._geometry, self._odometry, self._geometry.axes
        to_sensor = se3.adjoint(self._sensor_from_body)[axes]
        motion = geometry.pose(self._sensor_from_body @ odometry.motion @ self._body_from_sensor)
        model = gtsam.noiseModel.Gaussian.Covariance(to_sensor @ odometry.covariance @ to_sensor.T)
        if not self._estimate_bias:
            return geometry.Between(before, after, motion, model)

        unbiased = geometry.Between(before, after, motion, gtsam.noiseModel.Unit.Create(len(axes)))
        bias_jacobian, assumed_bias = to_sensor @ odometry.bias_jacobian[:, axes], odometry.bias[axes]

        def error(_: gtsam.CustomFactor, values: gtsam.Values, jacobians: list[np.ndarray] | None) -> np.ndarray:
            matrix, negated_error = unbiased.linearize(values).jacobian()
            if jacobians is not None:
                jacobians[0], jacobians[1] = matrix[:, : len(axes)], matrix[:, len(axes) :]
                jacobians[2] = -bias_jacobian
            return -negated_error - bias_jacobian @ (values.atVector(B(0)) - assumed_bias)

        return gtsam.CustomFactor(model, [before, after, B(0)], error)

    def _add_sightings(
        self, factors: gtsam.NonlinearFactorGraph, values: gtsam.Values, ids: np.ndarray, points: np.ndarray
    ) -> None:
        for key, point in zip(ids.tolist(), points, strict=True):
            if key not in self._ids:
                self._ids.add(key)
                self._geometry.insert_point(values, L(key), se3.transform(self._pose, point))
            ray = point - self._body_from_sensor[:3, 3]
            factors.add(self._geometry.sighting(X(self._index), L(key), ray, self._noise))
