"""Odometry and IMU samples on their way to the estimator: which source is used, and what the guards let through."""

import math
from collections.abc import Callable
from functools import partial

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.guards.gyro import GyroGuard, View
from ppf_slam_ros.inputs.guards.jumps import Jumps
from ppf_slam_ros.inputs.guards.odometry import OdometryReader
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.motion import Motion, variances
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.inputs.tf_input import TF_ODOMETRY
from ppf_slam_ros.limits import MAX_ANGULAR_RATE
from ppf_slam_ros.observer.algebra import ZERO, Vec
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.estimator import LONGEST_HOLD, Estimator
from ppf_slam_ros.slam.imu.guard import ImuGuard

UNMEASURED_VARIANCE = 10.0  # (rad/s)², for an angular rate that nothing has measured


class MotionInput:
    """Call `start` before the first message."""

    def __init__(self, config: Config, notices: Notices, tell: Callable[[str, str], None]) -> None:
        self.config, self._notices, self._tell = config, notices, tell
        self.on_twist: Callable[[float, Vec, Vec | None], None] = lambda stamp, angular, linear: None  # on the base
        self.sources, self._linear_sources = roles.motion_sources(config), roles.linear_sources(config)
        self._angular_source, self._timeout = config["motion.angular_source"], config["motion.timeout"]
        self._heard: dict[str, int] = {}  # each source's last stamp
        self._moving_at = math.inf  # the stamp of the last twist, if that was not zero

    def start(self, estimator: Estimator) -> None:
        """Feed this estimator from now on, with new guards."""
        self._estimator = estimator
        if self._heard.keys() & self._linear_sources:
            estimator.expect_odometry()
        self._gyro, self._tf_jumps = GyroGuard(self.config, self._tell), Jumps(TF_ODOMETRY, self._tell)
        self._imu = ImuGuard(self.config, self._tell, partial(self._notices.warn, "imu bursts", "", level="info"))
        self._odometry: OdometryReader | None = None

    def restart_clock(self) -> None:
        self._heard.clear()
        self._moving_at = math.inf
        self._gyro.restart_clock()
        self._tf_jumps = Jumps(TF_ODOMETRY, self._tell)
        if self._odometry:
            self._odometry.restart_clock()

    def wants_tf(self, stamp: int) -> bool:
        return "tf" in self.sources and (self._angular_source == "tf" or self._is_best_linear("tf", stamp))

    def note_arrival(self, role: str) -> None:
        """A message has come, though it may yet wait for the clock or for tf."""
        if role in self._linear_sources and not self._heard:
            self._estimator.expect_odometry()

    def note_view(self, view: View) -> None:
        if self._gyro.has_samples:
            self._gyro.note_view(view)
            self._correct_gyro()

    def use(self, role: str, topic: str, data: Motion, mount: Pose) -> bool:
        """False if it added nothing."""
        if role == "odom":
            if self._odometry is None:
                self._odometry = OdometryReader(self.config, topic, self._tell, self._notices.log)
            parts = self._odometry.read(data, mount)
        else:
            parts = self._tf_jumps.screen(data) if role == "tf" else [data]
        for part in parts[:-1]:  # corrections, as far back as the history goes
            if self._estimator.can_bridge((part.began or part.stamp) / SECOND):
                self._add(role, part, mount)
        if not (parts and self._add(role, parts[-1], mount)):
            return False
        self._heard[role] = data.stamp
        return True

    def _is_best_linear(self, role: str, stamp: int) -> bool:
        for source in self._linear_sources:
            if source == role:
                return True
            if source in self._heard and stamp - self._heard[source] <= self._timeout * SECOND:
                return False
        return False

    def _add(self, role: str, data: Motion, mount: Pose) -> bool:
        """False if this source is not wanted at present."""
        estimator, turned = self._estimator, mount.orientation != IDENTITY.orientation
        angular = mount.rotate(data.angular) if turned else data.angular
        covariance = data.covariance if self.config["motion.use_covariance"] else None
        variance = variances(covariance, mount if turned else None)
        stamp = data.stamp / SECOND
        began = data.began / SECOND if data.began and estimator.can_bridge(data.began / SECOND) else stamp
        if data.linear is not None and self._is_best_linear(role, data.stamp):
            linear = mount.rotate(data.linear) if turned else data.linear
            self._add_odometry(role, began, stamp, angular, linear, variance, mount.position)
        elif role == "imu":
            self._gyro.note_gyro(began, angular)
            if not estimator.has_odometry:
                force = self._imu.screen(stamp, mount.rotate(data.force))
                estimator.add_imu(stamp, angular, force, variance, mount.position, not self._imu.is_bursty)
            elif not self._gyro.is_set_aside:
                self._add_turn(began, angular, variance)
        elif role == self._angular_source:
            self._add_turn(max(began, estimator.oldest_stamp), angular, variance)
        else:
            return False
        return True

    def _add_odometry(
        self, role: str, began: float, stamp: float, angular: Vec, linear: Vec, variance: list[float] | None, lever: Vec
    ) -> None:
        used = angular
        if self._angular_source not in ("auto", role):
            used, variance = ZERO, [UNMEASURED_VARIANCE] * 3 + (variance or [0.0] * 6)[3:]
        if stamp - began > LONGEST_HOLD or began < min(stamp, self._estimator.oldest_stamp):
            self._estimator.bridge(began, stamp, used, linear, lever)
        else:
            self._estimator.add_motion(began, used, linear, variance, lever)
        self.on_twist(began, used, linear)
        self._note_gap(role, began, stamp, linear != ZERO or used != ZERO)
        if self._gyro.has_samples and stamp - began <= LONGEST_HOLD:
            self._gyro.note_wheels(began, angular, linear)
            self._correct_gyro()

    def _note_gap(self, role: str, began: float, stamp: float, is_moving: bool) -> None:
        """Some drivers fall silent at rest, which loses nothing."""
        if stamp - began > self._timeout and is_moving:
            text = f"nothing came for {stamp - began:.1f} s; its poses fill that in"
            self._notices.repair("odometry gap", role, text)
        elif is_moving and (gap := began - self._moving_at) > self._timeout:
            text = f"nothing came for {gap:.1f} s while the robot moved, so only the landmarks tell what it drove"
            self._notices.repair("odometry gap", role, text)
            cure = "check the driver and its link, or have it fill in its poses"
            self._tell("odometry_gap", f"on {role}, {text}: {cure}")
        self._moving_at = stamp if is_moving else math.inf

    def _add_turn(self, stamp: float, angular: Vec, variance: list[float] | None = None) -> None:
        self._estimator.add_motion(stamp, angular, None, variance)
        self.on_twist(stamp, angular, None)

    def _correct_gyro(self) -> None:
        """A sample takes the place of an earlier one with its stamp."""
        samples = self._gyro.corrections(self._estimator.oldest_stamp)
        for stamp, angular in samples:
            if math.hypot(*angular) <= MAX_ANGULAR_RATE:
                self._add_turn(stamp, angular)
        if samples and self._gyro.is_set_aside:  # the last one holds for a while, and must not be relied on
            self._add_turn(samples[-1][0] + 1e-3, samples[-1][1], [UNMEASURED_VARIANCE] * 6)
