"""A dense error-state EKF on an IMU and the corners of tags. It is causal, and each update is iterated.

The state is the IMU's attitude, position and velocity, its angular rate, both biases, and each tag's pose. Rotation
errors are on the world's axes. With no accelerometer the velocity is a random walk, and with no gyro so is the rate.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.transform import Rotation

from ppf_slam_ros.simulation.flight import GRAVITY
from ppf_slam_ros.simulation.pnp import UNIT_SQUARE, solve_square

from ..inertial import Corners, InertialRecording
from .driver import Result
from .se3 import rotation_and_jacobian, skew

Sensors = Literal["imu", "gyro", "camera"]
ATTITUDE, POSITION, VELOCITY, RATE, GYRO_BIAS, FORCE_BIAS = (slice(k, k + 3) for k in range(0, 18, 3))
BODY = 18  # entries ahead of the first tag's, which are its attitude and its position
START_SIGMAS = (
    0.1,
    0.0,
    0.5,
    0.5,
    0.1,
    0.2,
)  # of those six; the attitude's is of roll and pitch, with an accelerometer
NEW_TAG_SIGMAS = (0.5, 1.0)  # rad and m about its first PnP, whose corners then correct it
FREE_ACCELERATION, FREE_TURNING = 1.0, 1.0  # m/s²/√Hz and rad/s²/√Hz, for what no sensor measures
BIAS_DRIFT = (2e-5, 3e-3)  # rad/s/√s and m/s²/√s
TAG_WALK = 0.01  # rad at each sighting, by which a tag that began flipped can turn back
FAR_OFF = 0.2  # rad; with corners further than this from where they should be, an update starts from a PnP
CORNER_NOISE = 0.5  # px
LEVELLING = 0.1  # s of the accelerometer, from which the first attitude is taken
ITERATIONS, SETTLED = 8, 1e-3  # at most, and the step in m or rad at which they end


class ImuNoise(NamedTuple):
    gyro: float = 5e-4  # rad/s/√Hz
    accelerometer: float = 0.01  # m/s²/√Hz


class InertialEkf:
    def __init__(self, recording: InertialRecording, sensors: Sensors, noise: ImuNoise) -> None:
        self._sensors, self._side = sensors, recording.tag_size
        self._sigma = CORNER_NOISE / recording.focal_length
        self._camera, self._base = recording.imu_mount.inverse() @ recording.mount, recording.imu_mount.inverse()
        self._axes, self._values = np.eye(3)[None], np.zeros(BODY)  # the body's axes come first, then each tag's
        self._slots: dict[int, int] = {}
        variances = np.repeat(START_SIGMAS, 3) ** 2
        variances[2 if sensors == "imu" else ATTITUDE] = 0.0
        self._covariance = np.diag(variances)
        turning = (0.0, FREE_TURNING) if sensors == "camera" else (noise.gyro, 0.0)
        pushing = noise.accelerometer if sensors == "imu" else FREE_ACCELERATION
        self._densities = np.diag(np.repeat([turning[0], 0.0, pushing, turning[1], *BIAS_DRIFT], 3) ** 2)

    def level(self, force: np.ndarray) -> None:
        self._axes[0] = Rotation.align_vectors([GRAVITY], [force])[0].as_matrix()

    def position(self) -> np.ndarray:
        """The base's."""
        return self._values[POSITION] + self._axes[0] @ self._base.position

    def landmarks(self) -> dict[int, np.ndarray]:
        return {key: self._values[BODY:].reshape(-1, 6)[slot, 3:] for key, slot in self._slots.items()}

    def propagate(self, seconds: float, reading: np.ndarray) -> None:
        """`reading` is the angular rate and the specific force, of which only the chosen sensors' are used."""
        values, axes, slopes, acceleration = self._values, self._axes[0], np.zeros((BODY, BODY)), np.zeros(3)
        slopes[POSITION, VELOCITY] = np.eye(3)
        if self._sensors == "camera":
            rate, slopes[ATTITUDE, RATE] = values[RATE], axes
        else:
            rate, slopes[ATTITUDE, GYRO_BIAS] = reading[:3] - values[GYRO_BIAS], -axes
        half = rotation_and_jacobian(0.5 * seconds * rate)[0]
        if self._sensors == "imu":
            force = axes @ half @ (reading[3:] - values[FORCE_BIAS])
            acceleration, slopes[VELOCITY, ATTITUDE], slopes[VELOCITY, FORCE_BIAS] = (
                force - GRAVITY,
                -skew(force),
                -axes,
            )
        values[POSITION] += seconds * (values[VELOCITY] + 0.5 * seconds * acceleration)
        values[VELOCITY] += seconds * acceleration
        self._axes[0] = axes @ half @ half

        slopes *= seconds
        change, spread = np.eye(BODY) + slopes + 0.5 * slopes @ slopes, slopes @ self._densities
        covariance = self._covariance
        covariance[:BODY] = change @ covariance[:BODY]
        covariance[:, :BODY] = covariance[:, :BODY] @ change.T
        covariance[:BODY, :BODY] += seconds * (self._densities + (spread + spread.T) / 2 + spread @ slopes.T / 3)

    def add_frame(self, frame: Corners) -> None:
        is_known = np.isin(frame.ids, list(self._slots))
        if is_known.any():
            self._correct(frame.ids[is_known], frame.corners[is_known])
        if not is_known.all():
            self._add(frame.ids[~is_known], frame.corners[~is_known])
            self._correct(frame.ids[~is_known], frame.corners[~is_known])

    def _add(self, ids: np.ndarray, corners: np.ndarray) -> None:
        """Each is tied to the body's pose, but loosely."""
        points, turns = solve_square(corners, self._side)
        arms = (points @ self._camera.rotation.T + self._camera.position) @ self._axes[0].T
        self._slots |= {key: slot for slot, key in enumerate(ids.tolist(), len(self._slots))}
        self._axes = np.concatenate([self._axes, self._axes[0] @ self._camera.rotation @ turns.as_matrix()])
        self._values = np.append(self._values, np.hstack([0.0 * arms, self._values[POSITION] + arms]))
        by_pose = np.tile(np.eye(6), (len(ids), 1, 1))
        by_pose[:, 3:, :3] = [-skew(arm) for arm in arms]
        by_pose = by_pose.reshape(-1, 6)
        shared = by_pose @ self._covariance[:6]
        own = shared[:, :6] @ by_pose.T + np.diag(np.tile(np.repeat(NEW_TAG_SIGMAS, 3) ** 2, len(ids)))
        self._covariance = np.block([[self._covariance, shared.T], [shared, own]])

    def _moved(self, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turns = np.vstack([error[ATTITUDE], error[BODY:].reshape(-1, 6)[:, :3]])
        return Rotation.from_rotvec(turns).as_matrix() @ self._axes, self._values + error

    def _project(self, slots: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners as they should be seen, and their Jacobian by the body's pose and then by each tag's."""
        axes, values = self._moved(error)
        arms = self._side * UNIT_SQUARE @ axes[1 + slots].transpose(0, 2, 1)
        rays = values[BODY:].reshape(-1, 6)[slots, None, 3:] + arms - values[POSITION]
        points = (rays @ axes[0] - self._camera.position) @ self._camera.rotation
        seen = points[..., :2] / points[..., 2:]
        by_point = (np.eye(2, 3) - seen[..., None] * [0, 0, 1]) / points[..., 2:, None]
        by_ray = by_point @ (axes[0] @ self._camera.rotation).T
        count, jacobian = len(slots), np.zeros((len(slots), 8, 1 + len(slots), 6))
        jacobian[:, :, 0] = -np.concatenate([np.cross(rays[:, :, None], by_ray), by_ray], axis=3).reshape(-1, 8, 6)
        by_tag = np.concatenate([np.cross(arms[:, :, None], by_ray), by_ray], axis=3).reshape(-1, 8, 6)
        jacobian[np.arange(count), :, 1 + np.arange(count)] = by_tag
        return seen.ravel(), jacobian.reshape(8 * count, -1)

    def _first_guess(self, slots: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """No error, unless the prediction is too far off to linearise about. Then the largest tag gives the pose."""
        error = np.zeros(len(self._values))
        if np.abs(corners.ravel() - self._project(slots, error)[0]).max() > FAR_OFF:
            k = int(np.ptp(corners, axis=1).prod(axis=1).argmax())
            (point,), turn = solve_square(corners[k : k + 1], self._side)
            axes = self._axes[1 + slots[k]] @ (self._camera.rotation @ turn.as_matrix()[0]).T
            arm = axes @ (self._camera.rotation @ point + self._camera.position)
            error[ATTITUDE] = Rotation.from_matrix(axes @ self._axes[0].T).as_rotvec()
            error[POSITION] = self._values[BODY:].reshape(-1, 6)[slots[k], 3:] - arm - self._values[POSITION]
        return error

    def _correct(self, ids: np.ndarray, corners: np.ndarray) -> None:
        slots = np.array([self._slots[key] for key in ids.tolist()])
        columns = (np.append(0, BODY + 6 * slots)[:, None] + np.arange(6)).ravel()
        attitudes = columns.reshape(-1, 6)[1:, :3].ravel()
        self._covariance[attitudes, attitudes] += TAG_WALK**2
        rows, error = self._covariance[columns], self._first_guess(slots, corners)
        for _ in range(ITERATIONS):
            seen, jacobian = self._project(slots, error)
            factor = cho_factor(jacobian @ rows[:, columns] @ jacobian.T + self._sigma**2 * np.eye(len(seen)))
            innovation = corners.ravel() - seen + jacobian @ error[columns]
            before, error = error, rows.T @ (jacobian.T @ cho_solve(factor, innovation))
            if np.abs(error - before)[columns].max() < SETTLED:
                break
        self._axes, self._values = self._moved(error)
        shared = jacobian @ rows
        self._covariance -= shared.T @ cho_solve(factor, shared)
        self._covariance = (self._covariance + self._covariance.T) / 2


def run_inertial(recording: InertialRecording, sensors: Sensors, noise: ImuNoise) -> Result:
    """From the first frame. A reading holds until the next one, and the trajectory has a row for each input."""
    ekf, now = InertialEkf(recording, sensors, noise), recording.frames[0].stamp
    imu = recording.imu if sensors != "camera" else np.array([[now, *np.zeros(6)]])
    if sensors == "imu":
        ekf.level(imu[np.abs(imu[:, 0] - now) <= max(LEVELLING, np.abs(imu[:, 0] - now).min()), 4:].mean(axis=0))
    reading, track = imu[max(0, np.searchsorted(imu[:, 0], now) - 1), 1:], {}
    inputs = [*((row[0], row[1:]) for row in imu[imu[:, 0] >= now]), *((each.stamp, each) for each in recording.frames)]
    for stamp, data in sorted(inputs, key=lambda entry: entry[0]):
        if stamp > now:
            ekf.propagate(stamp - now, reading)
        if isinstance(data, Corners):
            ekf.add_frame(data)
        else:
            reading = data
        now, track[stamp] = stamp, ekf.position()
    return Result(np.column_stack([list(track), list(track.values())]), ekf.landmarks(), np.empty(0))
