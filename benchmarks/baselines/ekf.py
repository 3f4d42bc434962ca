"""Right-invariant EKF-SLAM (after Barrau and Bonnabel), with constant twist biases in the state.

The error state is rotation θ, position, six biases, then three entries per landmark. A true point, be it the
body's position or a landmark, is exp(θ) times its estimate plus its error. A sighting turned into map axes
then depends on the landmark's error minus the position's and on nothing else, so H is only ±I.

The covariance is dense. Only its lower triangle is kept, in Fortran order, so that a frame costs two in-place
symmetric BLAS updates: O(n²), with no n×n temporary unless the map changes size.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular

from ..datasets import Noise
from . import se3, sighting_model
from .preintegration import Preintegrator

_ROTATION, _POSITION = slice(0, 3), slice(3, 6)
_POSE = 6  # entries ahead of the constants


class InvariantEkf:
    """With `max_landmarks`, those unseen for longest leave the state; `landmarks` keeps their last estimate."""

    PREINTEGRATOR = Preintegrator

    def __init__(
        self, noise: Noise, sensor_origin: np.ndarray, max_landmarks: int | None = None, priors: Sequence[float] = ()
    ) -> None:
        """`priors` are σ of a subclass's further constants, which follow the biases."""
        self._noise = noise
        self._sensor_origin = np.array(sensor_origin, float)
        self._max_landmarks = max_landmarks
        self._odometry = self.PREINTEGRATOR(noise)
        self._pose = np.eye(4)  # at the latest frame
        self._constants = np.zeros(6 + len(priors))
        self._belief = _POSE + len(self._constants)  # entries ahead of the first landmark
        self._points = np.empty((0, 3))
        self._last_seen = np.empty(0)
        self._slots: dict[int, int] = {}  # in slot order
        self._retired: dict[int, np.ndarray] = {}
        sigmas = np.array([0.0] * _POSE + [*noise.angular_bias, *noise.linear_bias, *priors])
        self._covariance = np.asfortranarray(np.diag(sigmas**2))

    @property
    def bias(self) -> np.ndarray:
        return self._constants[:6]

    def add_twist(self, stamp: float, twist: np.ndarray) -> None:
        self._odometry.add_twist(stamp, twist)

    def add_frame(self, stamp: float, ids: np.ndarray, points: np.ndarray) -> None:
        self._odometry.advance(stamp)
        self._propagate()
        slots = np.array([self._slots.get(key, -1) for key in ids.tolist()], int)
        known = slots >= 0
        if known.any():
            self._correct(slots[known], points[known])
            self._last_seen[slots[known]] = stamp
        if not known.all():
            self._extend(stamp, ids[~known], points[~known])
            self._retire_excess()
        self._odometry.restart(self._constants[: self._odometry.PARAMETERS])

    def position(self) -> np.ndarray:
        return se3.transform(self._pose, self._odometry.motion[:3, 3])

    def landmarks(self) -> dict[int, np.ndarray]:
        return self._retired | dict(zip(self._slots, self._points.copy(), strict=True))

    def _propagate(self) -> None:
        """The error gains G (J δb + n), which changes the covariance by G Mᵀ + M Gᵀ with M only six wide."""
        odometry = self._odometry
        if odometry.duration == 0:
            return
        self._pose = self._pose @ odometry.motion
        spread = np.zeros((len(self._covariance), 6), order="F")  # G
        spread[:6] = se3.adjoint(self._pose)
        turned = np.cross(self._points[:, None, :], self._pose[:3, :3].T)  # the columns of [p]× R
        spread[self._belief :, _ROTATION] = turned.transpose(0, 2, 1).reshape(-1, 3)
        of_twist = _POSE + np.arange(odometry.PARAMETERS)
        cross = self._columns(of_twist) @ odometry.bias_jacobian.T
        motion_covariance = odometry.bias_jacobian @ cross[of_twist] + odometry.covariance
        mixed = cross + 0.5 * spread @ motion_covariance  # M
        self._covariance = blas.dsyr2k(1.0, spread, mixed, beta=1.0, c=self._covariance, lower=1, overwrite_c=1)

    def _place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where the sightings put their landmarks, their rays in map axes, and the places' derivative (M, 3, core)."""
        rays = (points - self._sensor_origin) @ self._pose[:3, :3].T
        return se3.transform(self._pose, points), rays, self._position_jacobian(len(points))

    def _position_jacobian(self, count: int) -> np.ndarray:
        jacobian = np.zeros((count, 3, self._belief))
        jacobian[:, :, _POSITION] = np.eye(3)
        return jacobian

    def _correct(self, slots: np.ndarray, points: np.ndarray) -> None:
        count, rows = len(slots), self._rows(slots)
        places, rays, jacobian = self._place(points)
        innovation, jacobian = places - self._points[slots], jacobian.reshape(-1, self._belief)
        gain = self._columns(rows) - self._columns(np.arange(self._belief)) @ jacobian.T  # P Hᵀ
        innovation_covariance = gain[rows] - jacobian @ gain[: self._belief]
        blocks, each = innovation_covariance.reshape(count, 3, count, 3), np.arange(count)
        blocks[each, :, each] += _robust(
            sighting_model.covariances(self._noise, rays), blocks[each, :, each], innovation
        )

        root = cholesky(blocks.reshape(3 * count, -1), lower=True, check_finite=False)
        whitened = blas.dtrsm(1.0, root, gain, side=1, lower=1, trans_a=1)
        self._covariance = blas.dsyrk(-1.0, whitened, beta=1.0, c=self._covariance, lower=1, overwrite_c=1)
        self._retract(whitened @ solve_triangular(root, innovation.ravel(), lower=True, check_finite=False))

    def _retract(self, error: np.ndarray) -> None:
        rotation, jacobian = se3.rotation_and_jacobian(error[_ROTATION])
        self._pose = se3.exp(error[:6]) @ self._pose
        self._constants = self._constants + error[_POSE : self._belief]
        self._points = self._points @ rotation.T + error[self._belief :].reshape(-1, 3) @ jacobian.T

    def _extend(self, stamp: float, ids: np.ndarray, points: np.ndarray) -> None:
        """A new landmark's error is that of where it was placed from, plus its sighting's."""
        ids, first = np.unique(ids, return_index=True)  # a misread can put one id in a frame twice
        points, count, old = points[first], len(ids), len(self._covariance)
        places, rays, jacobian = self._place(points)
        jacobian = jacobian.reshape(-1, self._belief)
        grown = np.zeros((old + 3 * count,) * 2, order="F")
        grown[:old, :old] = self._covariance
        grown[old:, :old] = jacobian @ self._columns(np.arange(self._belief)).T
        grown[old:, old:] = grown[old:, : self._belief] @ jacobian.T
        rows = old + np.arange(3 * count).reshape(count, 3)
        grown[rows[:, :, None], rows[:, None, :]] += sighting_model.covariances(self._noise, rays)
        self._covariance = grown
        self._slots |= {key: slot for slot, key in enumerate(ids.tolist(), len(self._slots))}
        self._points = np.vstack([self._points, places])
        self._last_seen = np.append(self._last_seen, np.full(count, stamp))

    def _retire_excess(self) -> None:
        if self._max_landmarks is None or len(self._slots) <= self._max_landmarks:
            return
        by_recency = np.argsort(-self._last_seen, kind="stable")  # ties favour the longer track
        kept = np.sort(by_recency[: self._max_landmarks])  # in order, so the lower triangle stays the lower
        ids = list(self._slots)
        self._retired |= {ids[slot]: self._points[slot].copy() for slot in by_recency[self._max_landmarks :]}
        self._slots = {ids[slot]: index for index, slot in enumerate(kept)}
        self._points, self._last_seen = self._points[kept], self._last_seen[kept]
        rows = np.concatenate([np.arange(self._belief), self._rows(kept)])
        self._covariance = np.asfortranarray(self._covariance[np.ix_(rows, rows)])

    def _rows(self, slots: np.ndarray) -> np.ndarray:
        return (self._belief + 3 * slots[:, None] + np.arange(3)).ravel()

    def _columns(self, indices: np.ndarray) -> np.ndarray:
        """Whole columns of the symmetric covariance, from its lower triangle."""
        below = np.arange(len(self._covariance))[:, None] >= indices
        return np.where(below, self._covariance[:, indices], self._covariance[indices].T)


def _robust(sighting: np.ndarray, predicted: np.ndarray, innovation: np.ndarray) -> np.ndarray:
    """Sighting covariances (M, 3, 3) divided by their Cauchy weights.

    The distance includes the prediction's uncertainty, so that closing a loop is not taken for an outlier.
    """
    scaled = np.linalg.solve(sighting + predicted, innovation[:, :, None])[:, :, 0]
    squared_distance = (innovation * scaled).sum(axis=1)
    return sighting * (1 + squared_distance / sighting_model.CAUCHY_SCALE_SQUARED)[:, None, None]
