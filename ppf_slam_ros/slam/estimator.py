"""What both the Python API and the message pipeline drive: it checks input, puts it in order, and answers queries."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage, SlamError
from ppf_slam_ros.limits import MAX_UNLABELLED_SIGHTINGS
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
from ppf_slam_ros.refine.diagnosis.faults import Diagnosis
from ppf_slam_ros.refine.exchange import Batch, Refinement
from ppf_slam_ros.slam import results
from ppf_slam_ros.slam.association.statistics import FrameStatistics
from ppf_slam_ros.slam.belief import Belief, new_record
from ppf_slam_ros.slam.checks import check_frame_size, class_names, motion_sample, unit_rows
from ppf_slam_ros.slam.events import NO_SAMPLE, MotionEvent, PoseEvent
from ppf_slam_ros.slam.frame import FrameEvent
from ppf_slam_ros.slam.recovery.review import is_contradicted, overrules
from ppf_slam_ros.slam.refinement.handback import HandBackEvent
from ppf_slam_ros.slam.refinement.recorder import Recorder
from ppf_slam_ros.slam.refinement.unjoined import FRAME, UnjoinedDrives
from ppf_slam_ros.slam.results import Estimate, News, Sightings
from ppf_slam_ros.slam.settings import fill_settings, forget_stamps
from ppf_slam_ros.slam.timeline import Timeline

MOST_NEWS = 1_000
RECENT = 1.0  # s for which a sighting still counts toward the tracking state
LEAST_IMU_LAG = 0.005  # s; less is not worth a further step for each pose
LOST_SIGMA = 1.0  # m, from which a robot with no odometry is lost
LONGEST_REPLAY = 2.0  # s by which an answer of the refiner's usually reaches back beyond the history
LONGEST_REFERENCE_LAG = 10.0  # s
LONGEST_HOLD = 0.3  # s; the mean twist of a longer step says little about the way within it
BRIDGE_STEP, BRIDGE_SLIP = 0.1, 0.5  # s between the samples that fill a gap; and their noise in 1/√Hz
BRIDGE_TURN = 0.1  # rad/s by which the robot may have turned to and fro in it
# How sure a pose given by hand is taken to be: RViz's figures. Rotation first.
GIVEN_POSE_COVARIANCE = np.diag([0.05**2, 0.05**2, 0.26**2, 0.5**2, 0.5**2, 0.5**2])

_NO_COVARIANCES, _NO_ORIENTATIONS = np.empty((0, 3, 3)), np.empty((0, 4))
_REFINER_NEWS = {
    "loop closed": "landmark {name} came back {gap:.2f} m from its place, and the map was straightened",
    "relearned": "landmark {name} is seen {gap:.2f} m from its place in the map, and is mapped anew",
}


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
        self._report, self._reported = report, dict[tuple[str, Id | None], float]()
        self._motion, self._pose, self._frame = (
            MotionEvent(belief),
            PoseEvent(belief),
            FrameEvent(belief, self._report_once),
        )
        self._hand_back, self._statistics = (
            HandBackEvent(belief, self._frame.associator.file),
            FrameStatistics(belief.store),
        )
        refines = config["refinement.enabled"] and config["observer.gains"] != "paper"
        self.recorder = Recorder(belief, self._frame) if refines else None
        self._timeline = Timeline(belief, config["observer.history"], self.recorder)
        self._scratch_memory, self._scratch = new_record(STATE)
        self._workspaces = np.zeros(1, WORKSPACE)
        self.news: deque[News] = deque(maxlen=MOST_NEWS)  # for whoever wants to empty it
        self.diagnosis: Diagnosis | None = None  # the refiner's latest, with stamps for times
        self._has_refiner, self.unjoined = False, UnjoinedDrives(belief.store)
        self.refinements, self.refined_path = 0, np.empty((0, 7))
        self._last_mount: tuple[Any, ...] = (None, None, None)
        if config["reference.source"] and not refines:
            raise SlamError("reference.source needs the refiner: set refinement.enabled, and not the paper's gains")
        # Until then the observer maps in a frame of its own, which nobody is told of.
        self.awaits_reference = bool(config["reference.source"]) and not loaded and config["initial_pose"] == "auto"
        self.at_odds = 0.0  # as in Refinement
        if config["initial_pose"] != "auto":
            self.set_pose(Pose.from_euler(*config["initial_pose"]))
        elif belief.store.ids:
            belief.lose_pose()

    def _report_once(self, kind: str, name: Id | None, text: str) -> None:
        """A replay comes to the same conclusions again, which are no news."""
        now, subject = self._timeline.newest, (kind, name)
        window = self._belief.config["observer.history"] + LONGEST_REPLAY
        self._reported = {key: stamp for key, stamp in self._reported.items() if 0.0 <= now - stamp <= window}
        if subject not in self._reported:
            self._reported[subject] = now
            self.news.append(News(now, kind, name, text))
            self._report(kind, text)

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
        if state["missing"] != NO_ODOMETRY:
            return 0.0
        lag = -float(state["constants"][FIRST_SENSOR + DELAY])
        return min(lag, IMU_TIMEOUT) if lag > LEAST_IMU_LAG else 0.0

    @property
    def follows_frames(self) -> bool:
        """Whether the landmarks alone give the pose at present."""
        state = self._belief.state
        return bool(state["missing"] & NO_GYRO and self._timeline.newest - state["used_at"] <= RECENT)

    @property
    def has_odometry(self) -> bool:
        return bool(self._belief.state["has_odometry"])

    @property
    def is_wheelless(self) -> bool:
        """Whether the pose goes on with no odometry."""
        return bool(self._belief.state["missing"])

    def can_bridge(self, stamp: float) -> bool:
        """Whether a twist can still be put there. While the odometry is silent, that is longer than the history."""
        return stamp >= self._timeline.oldest or stamp >= self._timeline.silent_since()

    def bridge(
        self, start: float, end: float, angular: Sequence[float], linear: Sequence[float], lever: Sequence[float]
    ) -> None:
        """Fill a gap in the odometry with its mean twist."""
        turn, speed, times = (
            math.hypot(*angular) + BRIDGE_TURN,
            math.hypot(*linear),
            np.arange(start, end, BRIDGE_STEP).tolist(),
        )
        variance = [
            (BRIDGE_SLIP * rate) ** 2 / BRIDGE_STEP
            for rate in (turn, speed + speed * turn * (end - start))
            for _ in range(3)
        ]
        sample, self._belief.settings["last_twist"] = motion_sample(angular, linear, variance, lever), NEVER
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
        try:  # copies, since a replay reads them again
            points = np.array(points, float, order="C")
            covariances = _NO_COVARIANCES if covariances is None else np.array(covariances, float, order="C")
        except (TypeError, ValueError, OverflowError):
            raise BadMessage("invalid points", "points must be numbers in the shape (n, 3)") from None
        n = len(points) if points.ndim else -1
        if points.shape != (n, 3):
            if n != 0:
                raise BadMessage("invalid points", f"points must have the shape (n, 3), not {points.shape}")
            points = points.reshape(0, 3)
        if n > MAX_UNLABELLED_SIGHTINGS:
            check_frame_size(n, ids is not None)
        if covariances is not _NO_COVARIANCES and covariances.shape != (n, 3, 3):
            raise BadMessage("invalid points", f"covariances must have the shape {(n, 3, 3)}, not {covariances.shape}")
        orientations = _NO_ORIENTATIONS if orientations is None else unit_rows(orientations, n)
        slots: Any
        if ids is None:
            slots = self._statistics.note(points, None if classes is None else class_names(classes, n))
            self._belief.settings["unlabelled"] = 1
        else:
            try:
                ids = ids.tolist() if isinstance(ids, np.ndarray) and ids.ndim else list(ids)
            except TypeError:
                raise BadMessage("invalid id", f"ids must be a list or None, not {ids!r:.40}") from None
            if len(ids) != n:
                raise BadMessage("invalid points", f"there are {len(ids)} ids for {n} points")
            slots = store.slots_in_frame(ids)
        if store.full:
            self._report_once("map full", None, f"it has {len(store.ids)} landmarks, the limit; new ones are ignored")
        last_pose, last_sensor, place = self._last_mount
        if mount is not last_pose or sensor != last_sensor:
            self._last_mount = mount, sensor, (place := self._belief.calibration.mount(sensor, mount, mount_twist))
            self._belief.fit_snapshots()
        rows = self._timeline.insert(stamp, self._frame, (slots, points, covariances, place, orientations))[0]
        if self._belief.state["missing"]:
            self._take_back_last_twist()
        return Sightings(rows, ids, store.ids)

    def _take_back_last_twist(self) -> None:
        """It was held until the timeout, as if it were measured. Apply that time again without it."""
        stamp, settings = self._timeline.silent_since(), self._belief.settings
        if stamp != settings["last_twist"] and self.recorded_until <= stamp < self._timeline.newest:
            settings["last_twist"] = stamp
            self._timeline.insert(stamp, self._motion, (NO_SAMPLE, ODOMETRY))

    def set_pose(self, pose: Pose, covariance: np.ndarray = GIVEN_POSE_COVARIANCE) -> bool:
        """Say where the robot is now. `covariance` is (6, 6), rotation first. False if the landmarks overrule it."""
        belief = self._belief
        if self._timeline.newest == NEVER:
            belief.place(pose, covariance)
        elif overrules(belief, self._timeline.newest, pose):
            gap = math.dist(pose.position, belief.pose.position)
            self._report("pose overruled", f"the landmarks in view put the robot {gap:.2f} m from the pose given")
            return False
        else:
            self._timeline.insert(self._timeline.newest, self._pose, (pose, covariance))
        return True

    def add_references(self, references: np.ndarray) -> None:
        """Rows of REFERENCE, of one stamp."""
        if not (self.recorder and len(references)) or self._belief.settings["frozen"] or self._timeline.newest == NEVER:
            return
        if not abs(gap := references["time"][0] - self._timeline.newest) <= LONGEST_REFERENCE_LAG:
            raise BadMessage("other clock", f"the reference's stamp is {gap:+.1f} s from the odometry's")
        self.recorder.record_references(references)

    def restart_clock(self, keep_pose: bool) -> None:
        """Stamps are about to start again from an earlier time. The map is kept."""
        self._timeline.record(wait=False)
        self._timeline.clear()
        if self.recorder:
            self.recorder.restart_clock()
        belief, had_gyro = self._belief, self._belief.state["gyro_stamp"] != NEVER
        forget_stamps(belief.state)
        belief.retractions.clear()
        belief.settings["last_twist"] = NEVER
        if had_gyro:
            belief.state["gyro_stamp"] = 0.5 * NEVER  # long ago, but not never: its bias still holds
        belief.disputes, belief.candidates, belief.guesses, belief.slip, belief.recent_frames = {}, None, (), None, ()
        if not keep_pose and belief.state["mapped"] >= 2:
            belief.lose_pose()

    def take_batch(self, wait: bool = True) -> Batch:
        """What the refiner has not had yet. Unless `wait`, the latest data too, which late messages may yet change."""
        assert self.recorder
        self._belief.is_tidied = not self._belief.settings["frozen"]
        self._timeline.record(wait)
        return self.recorder.take()

    @property
    def recorded_until(self) -> float:
        return self.recorder.until if self.recorder else NEVER

    def restart_refinement(self, cause: str) -> None:
        assert self.recorder
        self.recorder.start_afresh()
        self._report("refiner restarted", f"{cause}; it goes on from the map as it is")

    def expect_refinements(self, expected: bool, since: float = -NEVER) -> None:
        """Say whether a refiner is at work, and the earliest stamp for which it may still answer."""
        self._has_refiner = expected
        self._belief.is_refined = expected and not self._belief.settings["frozen"]
        self._timeline.keep_from = since

    def adopt(self, refined: Refinement) -> bool:
        """Take over the refiner's result at its own time. False if that is too long ago."""
        for kind, _, slot, gap in () if self._belief.settings["frozen"] else refined.events:
            self._report_once(kind, self.names[slot], _REFINER_NEWS[kind].format(name=self.names[slot], gap=gap))
        if self.recorder and refined.diagnosis:
            self.diagnosis = self.recorder.in_stamps(refined.diagnosis)
        stamp = self.recorder.stamp_of(refined.time) if self.recorder else NEVER
        if not max(self._timeline.forgotten, 0.5 * NEVER) <= stamp <= self._timeline.newest:
            return False
        was_located = self.located
        self._timeline.insert(stamp, self._hand_back, (refined,))
        self._belief.store.constraints = refined.constraints or self._belief.store.constraints
        self.awaits_reference, self.at_odds = self.awaits_reference and not refined.is_referenced, refined.at_odds
        if self.located and not was_located:
            x, y, z = self._belief.pose.position
            text = f"the drive so far has joined the map, and the robot is at ({x:.2f}, {y:.2f}, {z:.2f})"
            self._report_once("localised", None, text)
        self.refinements, self.refined_path = self.refinements + 1, refined.path
        return True

    def calibration(self) -> dict[str, Any]:
        return self._belief.calibration.describe(self._belief.state)

    @property
    def terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The model's terms as they stand, their σ, and their values by the config."""
        return *self._belief.calibration.terms(self._belief.state), self._belief.settings["stated"]

    @property
    def is_diagnosed(self) -> bool:
        """Whether a refiner is there to test for faults."""
        return self._has_refiner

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
        return bool(self._belief.state["located"]) and not self.awaits_reference

    @property
    def landmark_count(self) -> int:
        return int(self._belief.state["mapped"])

    def estimate(self, stamp: float | None = None) -> Estimate | None:
        """The state at `stamp`, from the data up to it; by default at the newest stamp. None with no pose."""
        if self.awaits_reference:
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
        state, now = self._belief.state, self._timeline.newest
        last_motion = max(state["twist_stamp"], state["gyro_stamp"])
        is_waiting = now - last_motion > self._belief.config["motion.timeout"] and state["has_odometry"]
        if now == NEVER or is_waiting and not state["missing"]:
            return results.WAITING
        if state["missing"] and np.diag(state["riccati"][:6, :6] + state["map_covariance"])[3:].max() > LOST_SIGMA**2:
            return results.LOST
        if not self.located or is_contradicted(self._belief, now):
            return results.LOST
        if now - state["plane_seen_at"] <= RECENT:
            return results.TRACKING
        return results.FEW_LANDMARKS if now - state["used_at"] <= RECENT else results.DEAD_RECKONING

    def landmark_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The slots that hold landmarks, and their positions (n, 3). `names` has the id of each slot."""
        slots = self._belief.store.mapped_slots()
        return slots, self._belief.store.positions(slots)

    def landmark_sigmas(self) -> tuple[np.ndarray, np.ndarray]:
        """The same slots, and the largest σ of each in the map as a whole."""
        slots = self._belief.store.mapped_slots()
        return slots, np.sqrt(
            np.diagonal(self._belief.store.records["global_covariance"][slots], axis1=1, axis2=2).max(axis=1)
        )

    @property
    def odometry_silence(self) -> float:
        """For how many seconds a robot with odometry has gone on without it."""
        state = self._belief.state
        return self._timeline.newest - float(state["twist_stamp"]) if state["missing"] and self.has_odometry else 0.0

    @property
    def names(self) -> list[Id]:
        return self._belief.store.ids

    def to_map(self) -> Map:
        return self._belief.store.to_map(FRAME if self.awaits_reference else self._belief.config["map_frame"])
