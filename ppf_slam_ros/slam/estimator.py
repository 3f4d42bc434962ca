"""What both the Python API and the message pipeline drive: it checks input, puts it in order, and answers queries."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.mapfile import Id, Map, read_map
from ppf_slam_ros.observer import kernels
from ppf_slam_ros.observer.algebra import ZERO, Vec
from ppf_slam_ros.observer.records import (
    IMU,
    LINEAR,
    MOVED,
    NEVER,
    NO_GYRO,
    NO_ODOMETRY,
    ODOMETRY,
    STATE,
    UNTIMELY_IMU,
    WORKSPACE,
)
from ppf_slam_ros.observer.terms import DELAY, FIRST_SENSOR
from ppf_slam_ros.observer.wheelless import IMU_TIMEOUT
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.association.statistics import FrameStatistics
from ppf_slam_ros.slam.belief import Belief, new_record
from ppf_slam_ros.slam.checks import class_names, frame_arrays, id_list, motion_sample
from ppf_slam_ros.slam.events import NO_SAMPLE, MotionEvent, PoseEvent
from ppf_slam_ros.slam.frame import FrameEvent
from ppf_slam_ros.slam.news import NewsLog
from ppf_slam_ros.slam.recovery.review import overrules
from ppf_slam_ros.slam.refinement.handback import HandBackEvent
from ppf_slam_ros.slam.refinement.link import RefinerLink
from ppf_slam_ros.slam.refinement.recorder import Recorder
from ppf_slam_ros.slam.refinement.unjoined import FRAME
from ppf_slam_ros.slam.results import Estimate, Sightings
from ppf_slam_ros.slam.settings import fill_settings
from ppf_slam_ros.slam.timeline import Timeline
from ppf_slam_ros.slam.tracking import TRACKING_TIME, tracking_state

LEAST_IMU_LAG = 0.005  # s; less is not worth a further step for each pose
LONGEST_HOLD = 0.3  # s; the mean twist of a longer step says little about the way within it
BRIDGE_STEP, BRIDGE_SLIP = 0.1, 0.5  # s between the samples that fill a gap; and their noise in 1/√Hz
BRIDGE_TURN = 0.1  # rad/s by which the robot may have turned to and fro in it
# The covariance of a pose that is given by hand: RViz's figures, rotation first.
GIVEN_POSE_COVARIANCE = np.diag([0.05**2, 0.05**2, 0.26**2, 0.5**2, 0.5**2, 0.5**2])


def load_map(config: Config) -> Map | None:
    if config["map.localize"] and not config["map.load"]:
        raise SlamError("there is no map to localise in: set map.load (--map) as well as map.localize (--localize)")
    loaded = read_map(Path(config["map.load"]).expanduser()) if config["map.load"] else None
    if loaded and len(loaded.ids) == 1 and loaded.orientations is None and config["initial_pose"] == "auto":
        raise SlamError(f"map {config['map.load']}: one landmark with no orientation gives no pose; set initial_pose")
    return loaded


class Estimator:
    def __init__(self, config: Config, loaded: Map | None, report: Callable[[str, str], None]) -> None:
        self._belief = belief = Belief(config, loaded, report)
        refines = config["refinement.enabled"] and config["observer.gains"] != "paper"
        if config["reference.source"] and not refines:
            raise SlamError("reference.source needs the refiner: set refinement.enabled, and not the paper's gains")
        self._news = news = NewsLog(report, lambda: self._timeline.newest, config["observer.history"])
        self.news = news.entries
        self._motion, self._pose, self._frame = MotionEvent(belief), PoseEvent(belief), FrameEvent(belief, news.report)
        self.recorder = Recorder(belief, self._frame) if refines else None
        self._timeline: Timeline = Timeline(belief, config["observer.history"], self.recorder)
        self.refinement = RefinerLink(belief, self._timeline, HandBackEvent(belief, self._frame.associator.file), news)
        self._statistics = FrameStatistics(belief.store)
        self._scratch_memory, self._scratch = new_record(STATE)
        self._workspaces = np.zeros(1, WORKSPACE)
        self._last_mount: tuple[Any, ...] = (None, None, None)
        if config["initial_pose"] != "auto":
            self.set_pose(Pose.from_euler(*config["initial_pose"]))
        elif belief.store.ids:
            belief.lose_pose()
        elif config["reference.source"] and not loaded:
            self.refinement.awaits_reference = True

    def add_motion(
        self,
        stamp: float,
        angular: Sequence[float],
        linear: Sequence[float] | None,
        variance: Sequence[float] | None = None,
        lever: Sequence[float] = ZERO,
    ) -> None:
        """A twist on the base frame's axes, measured at `lever`; or, with no `linear`, a gyro's reading."""
        self._timeline.check(stamp)
        sample = motion_sample(angular, ZERO if linear is None else linear, variance, lever)
        # A frame with the first twist's stamp must see that twist, or the map would depend on which came first.
        is_first = linear is not None and self._belief.state["twist_stamp"] == NEVER
        self._timeline.insert(stamp, self._motion, (sample, IMU if linear is None else ODOMETRY), is_first)

    def add_imu(
        self,
        stamp: float,
        angular: Sequence[float],
        force: Vec,
        variance: Sequence[float] | None,
        position: Vec,
        is_timely: bool = True,
    ) -> None:
        """A gyro's reading with an accelerometer's, which sits at `position`. That is used until odometry comes."""
        belief, timeline = self._belief, self._timeline
        if self.has_odometry:
            force = ZERO
        timeline.check(stamp)
        sample = motion_sample(angular, ZERO, variance, ZERO)
        sample[LINEAR : LINEAR + 3], belief.settings["imu_position"] = force, position
        arguments = sample, IMU if is_timely else UNTIMELY_IMU
        if belief.state["gyro_stamp"] == NEVER and timeline.oldest <= timeline.first <= stamp and belief.state["frame"]:
            timeline.insert(timeline.first, self._motion, arguments, True)  # so that the map begins level
        timeline.insert(stamp, self._motion, arguments)

    def expect_odometry(self) -> None:
        """Frames that come just ahead of it are then not taken for those of a robot with none."""
        self._belief.state["has_odometry"] = 1

    @property
    def imu_lag(self) -> float:
        """With no odometry, by how many seconds the state trails its stamps. No camera's stamps come early."""
        state = self._belief.state
        if not self._belief.lacks_odometry or state["missing"] != NO_ODOMETRY:
            return 0.0
        lag = -float(state["constants"][FIRST_SENSOR + DELAY])
        return min(lag, IMU_TIMEOUT) if lag > LEAST_IMU_LAG else 0.0

    @property
    def follows_frames(self) -> bool:
        """Whether the landmarks alone give the pose at present."""
        state = self._belief.state
        return bool(state["missing"] & NO_GYRO and self._timeline.newest - state["used_at"] <= TRACKING_TIME)

    @property
    def has_odometry(self) -> bool:
        return bool(self._belief.state["has_odometry"])

    @property
    def is_wheelless(self) -> bool:
        """Whether the pose goes on with no odometry."""
        return self._belief.lacks_odometry

    def can_bridge(self, stamp: float) -> bool:
        """Whether a twist can still be put there. While the odometry is silent, that is longer than the history."""
        return stamp >= self._timeline.oldest or stamp >= self._timeline.silent_since()

    def bridge(
        self, start: float, end: float, angular: Sequence[float], linear: Sequence[float], lever: Sequence[float]
    ) -> None:
        """Fill a gap in the odometry with its mean twist."""
        turn, speed = math.hypot(*angular) + BRIDGE_TURN, math.hypot(*linear)
        rates = [turn] * 3 + [speed + speed * turn * (end - start)] * 3
        sample = motion_sample(angular, linear, [(BRIDGE_SLIP * rate) ** 2 / BRIDGE_STEP for rate in rates], lever)
        self._belief.settings["last_twist"], times = NEVER, np.arange(start, end, BRIDGE_STEP).tolist()
        self._timeline.insert_all([(stamp, self._motion, (sample, ODOMETRY)) for stamp in times])

    def add_frame(
        self,
        stamp: float,
        ids: Any,
        points: Any,
        covariances: Any = None,
        mount: Pose = IDENTITY,
        sensor: str | None = None,
        orientations: Any = None,
        classes: Any = None,
        mount_twist: tuple[float, ...] = ZERO + ZERO,
    ) -> Sightings:
        """`points` (n, 3) and `covariances` (n, 3, 3) are in the frame of a sensor at `mount` on the base."""
        self._timeline.check(stamp)
        store = self._belief.store
        points, covariances, orientations = frame_arrays(points, covariances, orientations, labelled=ids is not None)
        slots: Any
        if ids is None:
            slots = self._statistics.note(points, None if classes is None else class_names(classes, len(points)))
            self._belief.settings["unlabelled"] = 1
        else:
            slots = store.slots_in_frame(ids := id_list(ids, len(points)))
        if store.full:
            self._news.report("map full", None, f"it has {len(store.ids)} landmarks, the limit; new ones are ignored")
        last_pose, last_sensor, place = self._last_mount
        if mount is not last_pose or sensor != last_sensor:
            self._last_mount = mount, sensor, (place := self._belief.calibration.mount(sensor, mount, mount_twist))
            self._belief.fit_snapshots()
        rows = self._timeline.insert(stamp, self._frame, (slots, points, covariances, place, orientations))[0]
        if self._belief.lacks_odometry:
            self._take_back_last_twist()
        return Sightings(rows, ids, store.ids)

    def _take_back_last_twist(self) -> None:
        """It was held until the timeout, as if it were measured. Apply that time again without it."""
        stamp, settings = self._timeline.silent_since(), self._belief.settings
        if stamp != settings["last_twist"] and self.refinement.recorded_until <= stamp < self._timeline.newest:
            settings["last_twist"] = stamp
            self._timeline.insert(stamp, self._motion, (NO_SAMPLE, ODOMETRY))

    def set_pose(self, pose: Pose, covariance: np.ndarray = GIVEN_POSE_COVARIANCE) -> bool:
        """Say where the robot is now. `covariance` is (6, 6), rotation first. False if the landmarks overrule it."""
        belief = self._belief
        if self._timeline.newest == NEVER:
            belief.place(pose, covariance)
        elif overrules(belief, self._timeline.newest, pose):
            gap = math.dist(pose.position, belief.pose.position)
            self._news.log("pose overruled", f"the landmarks in view put the robot {gap:.2f} m from the pose given")
            return False
        else:
            self._timeline.insert(self._timeline.newest, self._pose, (pose, covariance))
        return True

    def restart_clock(self, keep_pose: bool) -> None:
        """Stamps are about to start again from an earlier time. The map is kept."""
        self._timeline.record(wait=False)
        self._timeline.clear()
        if self.recorder:
            self.recorder.restart_clock()
        self._belief.restart_clock()
        if not keep_pose and self.landmark_count >= 2:
            self._belief.lose_pose()

    def calibration(self) -> dict[str, Any]:
        return self._belief.calibration.describe(self._belief.state)

    @property
    def terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The model's terms as they stand, their σ, and their values by the config."""
        return *self._belief.calibration.terms(self._belief.state), self._belief.settings["stated"]

    @property
    def first_stamp(self) -> float:
        return self._timeline.first

    @property
    def speed(self) -> float:
        """By the odometry."""
        return math.hypot(*self._belief.state["smooth_wheels"][3:])

    @property
    def sensors(self) -> dict[int, str]:
        """The name of each, by its first term."""
        return {first: name for name, (first, _) in self._belief.calibration.sensors.items()}

    @property
    def longest_mount(self) -> float:
        return self._belief.calibration.longest_mount

    def known_calibration(self) -> dict[str, Any]:
        return self._belief.calibration.as_parameters(self._belief.state)

    def retune(self, config: Config) -> None:
        self._belief.config = config
        fill_settings(self._belief.settings, config)

    @property
    def oldest_stamp(self) -> float:
        """Anything stamped before this is too late."""
        return self._timeline.oldest

    @property
    def located(self) -> bool:
        return self.refinement.located

    @property
    def landmark_count(self) -> int:
        return int(self._belief.state["mapped"])

    def estimate(self, stamp: float | None = None) -> Estimate | None:
        """The state at `stamp`, from the data up to it; by default at the newest stamp. None with no pose."""
        if self.refinement.awaits_reference:
            return None
        state, settings, newest = self._belief.states, self._belief.all_settings, self._timeline.newest
        if stamp is None or stamp == newest:
            stamp, is_newest = 0.0 if newest == NEVER else newest, True
        else:
            self._timeline.check(stamp)
            is_newest = False
        if (lag := self.imu_lag) or not is_newest:
            before, state = self._timeline.state_before(stamp), self._scratch
            self._scratch_memory[: len(before)] = before
            kernels.apply_motion(state, settings, stamp + lag, NO_SAMPLE, 0)
        values = np.empty(kernels.FORCE_BIAS.stop)
        return Estimate(stamp, values) if kernels.read_estimate(state, settings, self._workspaces, values) else None

    @property
    def odometer(self) -> np.ndarray:
        """The sum of the twist as measured, in pose units on the base frame's axes."""
        return self._belief.state["odometer"][MOVED : MOVED + 6]

    def tracking_state(self) -> str:
        return tracking_state(self._belief, self._timeline.newest, self.estimate())

    def landmark_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The slots that hold landmarks, and their positions (n, 3). `names` has the id of each slot."""
        slots = self._belief.store.mapped_slots()
        return slots, self._belief.store.positions(slots)

    def landmark_sigmas(self) -> tuple[np.ndarray, np.ndarray]:
        """The same slots, and the largest σ of each in the map as a whole."""
        slots = self._belief.store.mapped_slots()
        covariances = self._belief.store.records["global_covariance"][slots]
        return slots, np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).max(axis=1))

    @property
    def odometry_silence(self) -> float:
        """For how many seconds a robot with odometry has gone on without it."""
        state = self._belief.state
        return self._timeline.newest - float(state["twist_stamp"]) if state["missing"] and self.has_odometry else 0.0

    @property
    def names(self) -> list[Id]:
        return self._belief.store.ids

    def to_map(self) -> Map:
        return self._belief.store.to_map(
            FRAME if self.refinement.awaits_reference else self._belief.config["map_frame"]
        )
