"""What is believed of the robot and the map: all that an event changes, in a form that is quick to save and restore."""

import math
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.maps.value import Id, Map
from ppf_slam_ros.observer.records import NEVER, SETTINGS, STATE, Settings, State
from ppf_slam_ros.observer.terms import HEIGHT, WIDTH
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.exchange import ODOMETRY_SLOT, Retraction
from ppf_slam_ros.slam.calibration.figures import Calibration
from ppf_slam_ros.slam.calibration.file import saved_calibration
from ppf_slam_ros.slam.settings import fill_initial_state, fill_settings, forget_stamps
from ppf_slam_ros.slam.store import Store

if TYPE_CHECKING:
    from ppf_slam_ros.slam.association.candidates import Candidates
    from ppf_slam_ros.slam.recovery.by_orientation import TurnSample
    from ppf_slam_ros.slam.recovery.outliers import OutlierTrack
    from ppf_slam_ros.slam.recovery.slip import Slip

Snapshot = tuple[bytes, Any, Any, Any, Any, Any, Any]
Report = Callable[[str, Id | None, str], None]  # (kind, the landmark concerned, one line for the log)

SETTLING_FRAMES = 10  # after a jump, in which residuals may be left over from the rough pose
ONSET_TIME = 2.0  # s by which a fault may have begun before it showed
RECENT_RETRACTIONS = 50  # more than a replay reaches back to
HEIGHT_SIGMA = 0.15  # m; a survey's zero may be the floor, and base_link the axle
TYPICAL_RANGE = 5.0  # m, at which a map's error is taken to turn the robot


class MatchContext(NamedTuple):
    """What data association remembers. Distances are in metres driven."""

    began: float = 0.0  # the present stretch of the way
    oldest: float = 0.0  # when the oldest landmark matched on it was mapped
    oldest_before: float = 0.0  # the same for the last stretch that had any
    noise_scale: float = 1.0  # on the sightings' stated variance


def new_record(dtype: np.dtype) -> tuple[bytearray, np.ndarray]:
    """An array of one record, and its bytes. Copying the bytes is many times faster than copying the record."""
    memory = bytearray(dtype.itemsize)
    return memory, np.frombuffer(memory, dtype)


class Belief:
    def __init__(self, config: Config, loaded: Map | None, report: Callable[[str, str], None]) -> None:
        self.config = config
        self.memory, self.states = new_record(STATE)
        self.all_settings = np.zeros(1, SETTINGS)
        # Kernels take the arrays; Python reads and writes their one record.
        self.state: State = self.states[0]
        self.settings: Settings = self.all_settings[0]
        # Every message reads this field, which through the record takes 0.5 µs.
        self._missing = memoryview(self.memory)[cast(Any, STATE.fields)["missing"][1] :].cast("q")
        fill_settings(self.settings, config)
        self.calibration = Calibration(config, saved_calibration(config), self.settings, report)
        if loaded and config["motion.planar"] and not self.settings["paper"]:
            self.settings["prior_sigma"][HEIGHT] = HEIGHT_SIGMA
        self.settings["levels"] = not (loaded or config["motion.planar"])
        self.fit_snapshots()
        self.is_refined = False  # whether a refiner will settle what one landmark cannot
        self.is_tidied = False  # whether one will, sooner or later, merge what was mapped twice
        fill_initial_state(self.state, self.settings)
        self.store = Store(self.states, loaded, frozen=config["map.localize"])
        self.state["mapped"] = len(self.store.ids)
        if loaded and len(loaded.ids):
            turn_sigma = np.median(self.store.records["sigma"][: len(loaded.ids)]) / TYPICAL_RANGE
            self.state["map_covariance"][:3, :3] = np.diag(turn_sigma**2 * self.settings["free_axes"][:3])
        # These are replaced, never edited, so that a snapshot needs only a reference to each.
        self.outliers: dict[int, OutlierTrack] = {}  # by slot
        self.candidates: Candidates | None = None
        self.turn_samples: tuple[TurnSample, ...] = ()
        self.slip: Slip | None = None  # while the wheels are ignored
        self.recent_frames: tuple[tuple[float, np.ndarray], ...] = ()  # stamp and rows, the newest first
        self.match_context = MatchContext()
        # These outlast a replay. The recorder empties the second.
        self._retractions: deque[Retraction] = deque(maxlen=RECENT_RETRACTIONS)
        self.unrecorded_retractions: deque[Retraction] = deque(maxlen=RECENT_RETRACTIONS)

    def fit_snapshots(self) -> None:
        """Leave out the rows of Cov(c) that no sensor uses."""
        self._in_use = memoryview(self.memory)[: STATE.itemsize - 8 * WIDTH * max(0, WIDTH - self.calibration.width)]

    def snapshot(self) -> Snapshot:
        """All but the landmarks: a frame keeps its own backup of the few that it touches."""
        memory, context = self._in_use.tobytes(), self.match_context
        return memory, self.outliers, self.candidates, self.turn_samples, self.slip, self.recent_frames, context

    def restore(self, snapshot: Snapshot) -> None:
        memory, self.outliers, self.candidates, self.turn_samples = snapshot[:4]
        self.slip, self.recent_frames, self.match_context = snapshot[4:]
        self.memory[: len(memory)] = memory

    @property
    def lacks_odometry(self) -> bool:
        return self._missing[0] != 0

    @property
    def pose(self) -> Pose:
        return Pose(tuple(self.state["position"].tolist()), tuple(self.state["attitude"].tolist()))

    def jump_to(self, pose: Pose) -> None:
        """Set the pose, as opposed to moving the robot there."""
        state = self.state
        earlier = Pose(tuple(state["jumps"][:3].tolist()), tuple(state["jumps"][3:].tolist()))
        jumps = pose @ self.pose.inverse() @ earlier
        state["jumps"] = *jumps.position, *np.divide(jumps.orientation, math.hypot(*jumps.orientation))
        state["position"], state["attitude"] = pose

    def place(self, pose: Pose, covariance: np.ndarray, sensitivity: np.ndarray | None = None) -> None:
        """Put the robot at `pose`, with a (6, 6) covariance of (θ, δ), and reopen every funnel.

        A `sensitivity` (6, WIDTH) marks a pose that the observer found by itself. While mapping, the refiner is not
        told of those, and judges the same evidence in its own way.
        """
        state, is_given = self.state, sensitivity is None
        self.jump_to(pose)
        self.settings["levels"] &= not is_given
        if not self.settings["paper"]:
            free = self.settings["free_axes"]
            state["riccati"][:6] = state["riccati"][:, :6] = state["view_covariance"] = 0.0
            state["riccati"][:6, :6] = covariance * np.outer(free, free)
            state["sensitivity"][:6] = 0.0 if sensitivity is None else free[:, None] * sensitivity
        state["placements"] += state["located"] and (is_given or bool(self.settings["frozen"]))
        state["located"], state["recovered_in_frame"] = 1, state["frame"]
        state["settled_in_frame"] = state["frame"] + SETTLING_FRAMES * (state["mapped"] > 0)
        if state["frame"] and not self.settings["frozen"]:
            state["closed_at"] = state["stamp"]  # what is left of the jump says nothing about the bias: see closure.py
        self._forget_unused_sightings()
        self.match_context = MatchContext(float(state["distance"]), noise_scale=self.match_context.noise_scale)

    def carry_along(self, motion: Pose) -> None:
        """Move the sightings that are remembered with the pose from which they were placed."""
        self.outliers = {slot: track.transformed(motion) for slot, track in self.outliers.items()}
        self.slip = self.slip and self.slip._replace(pose=motion @ self.slip.pose)
        if self.candidates is not None:
            rows = self.candidates.rows.copy()
            rows["position"] = motion.transform(rows["position"])
            self.candidates = self.candidates._replace(rows=rows)

    def retract(self, since: float, stamp: float, slot: int = ODOMETRY_SLOT) -> None:
        """Have the refiner drop what a landmark or the odometry said, from shortly before a fault showed until now."""
        if (retraction := Retraction(since - ONSET_TIME, stamp, slot)) not in self._retractions:
            self._retractions.append(retraction)
            self.unrecorded_retractions.append(retraction)

    def retracted_at(self, stamp: float) -> set[int]:
        """The slots whose data of that time is retracted. A replay meets these before it has found them out."""
        return {each.slot for each in self._retractions if each.start <= stamp <= each.end}

    def restart_clock(self) -> None:
        """Forget all that has a stamp."""
        had_gyro = self.state["gyro_stamp"] != NEVER
        forget_stamps(self.state)
        if had_gyro:
            self.state["gyro_stamp"] = 0.5 * NEVER  # long ago, but not never: its bias still holds
        self.settings["last_twist"], self.slip, self.recent_frames = NEVER, None, ()
        self._retractions.clear()
        self._forget_unused_sightings()

    def lose_pose(self) -> None:
        self.state["located"] = 0
        self.state["placements"] += 1  # even if it is found again before the refiner's next tick
        self._forget_unused_sightings()

    def _forget_unused_sightings(self) -> None:
        self.outliers, self.candidates, self.turn_samples = {}, None, ()
