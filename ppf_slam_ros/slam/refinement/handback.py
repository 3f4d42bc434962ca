"""The event by which the observer takes over the refiner's map, pose and calibration."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.quaternion import product
from ppf_slam_ros.observer.records import LANDMARK, NEVER, NO_GYRO
from ppf_slam_ros.observer.terms import WIDTH
from ppf_slam_ros.observer.wheelless import GRAVITY_MEMORY
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.exchange import ODOMETRY_SLOT, Refinement
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.recovery.moving import leave_out
from ppf_slam_ros.slam.recovery.slip import ignore_wheels
from ppf_slam_ros.slam.settings import apply_terms

REOPENING_SHARE = 0.25  # funnels reopen if a landmark in view moves against the robot by this share of funnel.bound

Outcome = tuple[np.ndarray, np.ndarray, np.ndarray]  # the slots that changed, their bytes before, and the terms before


class _Changes(NamedTuple):
    rows: np.ndarray  # of the refinement, whose landmarks are taken over
    newest: np.ndarray  # slots that reached the refiner too late. They go with the pose from which they were placed
    leaving: np.ndarray  # as in Refinement.retired, of those that are still in the map
    cleared: np.ndarray  # slots that count as moving no longer
    retracted: set[int]  # slots, and perhaps ODOMETRY_SLOT

    def touched(self, refined: Refinement) -> np.ndarray:
        others = np.array([*self.retracted, *self.leaving.ravel().tolist(), *self.cleared.tolist()], int)
        return np.concatenate([refined.slots[self.rows], self.newest, others[others >= 0]])


class HandBackEvent:
    def __init__(self, belief: Belief, refile: Callable[[np.ndarray], None]) -> None:
        self._belief, self._refile = belief, refile
        self._bytes = belief.store.records.view(np.uint8).reshape(-1, LANDMARK.itemsize)

    def apply(self, stamp: float, refined: Refinement) -> Outcome | None:
        belief, state, records = self._belief, self._belief.state, self._belief.store.records
        pose = Pose(tuple(refined.pose[:3].tolist()), tuple(refined.pose[3:].tolist()))
        if not state["located"]:
            if belief.settings["frozen"] or belief.settings["unlabelled"]:
                return None
            belief.place(pose, refined.pose_covariance, np.zeros((6, WIDTH)))
        applied, width = belief.settings["applied"].copy(), min(len(refined.covariance), int(state["width"]))
        if belief.settings["frozen"]:  # the observer's own pose is as good, and it finds a lost one sooner
            self._adopt_constants(refined, width)
            return np.empty(0, int), self._bytes[:0], applied
        changes = self._changes(stamp, refined)
        touched = changes.touched(refined)
        backup = self._bytes[touched]
        self._retire(changes.leaving)
        records["moving"][changes.cleared] = 0
        self._add(refined, changes.rows[records["sightings"][refined.slots[changes.rows]] == 0])
        self._adopt_map_and_pose(stamp, refined, changes, pose, width)
        for slot in sorted(changes.retracted):
            if slot != ODOMETRY_SLOT:
                leave_out(belief, slot)
            elif not belief.slip:
                ignore_wheels(belief, stamp)
        if belief.settings["unlabelled"]:
            self._refile(touched)
        return touched, backup, applied

    def _changes(self, stamp: float, refined: Refinement) -> _Changes:
        belief, records = self._belief, self._belief.store.records
        leaving = refined.retired[records["sightings"][refined.retired[:, 0]] > 0]
        cleared = refined.cleared[records["moving"][refined.cleared] != 0]
        is_mapped = (records["sightings"][refined.slots] > 0) | np.isin(refined.slots, np.r_[leaving[:, 1], cleared])
        if not belief.settings["unlabelled"]:  # those of a drive that was in a frame of its own
            is_mapped |= records["moving"][refined.slots] == 0
        rows = np.flatnonzero(is_mapped & (records["pinned"][refined.slots] == 0))
        newest = np.setdiff1d(np.concatenate([[-1], *(own["slot"] for _, own in belief.recent_frames)]), refined.slots)
        newest = newest[(newest >= 0) & (records["first_frame"][newest] > 0) & (records["sightings"][newest] > 0)]
        # What was found out after this moment has shaped the refiner's answer, so it must hold from here on.
        moving = set(refined.diagnosis.moving if refined.diagnosis else ()) - set(refined.slots.tolist())
        return _Changes(rows, newest, leaving, cleared, belief.retracted_at(stamp) | moving)

    def _adopt_map_and_pose(self, stamp: float, refined: Refinement, changes: _Changes, pose: Pose, width: int) -> None:
        belief, state, store = self._belief, self._belief.state, self._belief.store
        motion, newest, bound = pose @ belief.pose.inverse(), changes.newest, belief.settings["bound"]
        in_view = refined.slots[stamp - store.records["used_at"][refined.slots] <= belief.settings["reopen_after"]]
        carried, placed = motion.transform(store.positions(in_view)), motion.transform(store.positions(newest))
        self._adopt_landmarks(refined, changes, motion, width)
        self._adopt_constants(refined, width)  # this moves every landmark by its sensitivity
        store.records["position"][newest] += placed - store.positions(newest)
        state["map_sensitivity"][:, :width] = refined.map_sensitivity[:, :width]
        state["map_centre"], state["map_covariance"] = refined.centre, refined.pose_covariance
        state["sensitivity"][:6, :width] = refined.sensitivity[:, :width]
        if math.dist(pose.position, belief.pose.position) > bound:
            belief.outliers = {}
        belief.carry_along(motion)
        belief.jump_to(pose)
        if np.abs(store.positions(in_view) - carried).max(initial=0.0) > REOPENING_SHARE * bound:
            state["recovered_in_frame"] = state["frame"]

    def _adopt_landmarks(self, refined: Refinement, changes: _Changes, motion: Pose, width: int) -> None:
        store, records, rows = self._belief.store, self._belief.store.records, changes.rows
        slots, sensitivities = refined.slots[rows], refined.sensitivities[rows, :, :width]
        records["position"][slots], records["sensitivity"][slots, :, :width] = refined.positions[rows], sensitivities
        records["settled"][slots] = sensitivities @ refined.constants[:width]
        records["global_covariance"][slots] = refined.global_covariances[rows]
        records["sigma"][slots], records["size"][slots] = refined.sigmas[rows], 0.0
        records["size"][list(refined.sizes)] = list(refined.sizes.values())
        known = np.isfinite(refined.orientations[rows, 0])
        for slot in (*slots[~known].tolist(), *changes.newest.tolist()) if self._belief.state["missing"] else ():
            records["attitude"][slot] = product(motion.orientation, records["attitude"][slot].tolist())
        store.orientations[slots[known]] = refined.orientations[rows[known]]
        known = refined.viewpoints[rows].any(axis=1)
        store.viewpoints[slots[known]] = refined.viewpoints[rows[known]]

    def _add(self, refined: Refinement, rows: np.ndarray) -> None:
        """Landmarks that the refiner has and the observer has not."""
        records, slots = self._belief.store.records, refined.slots[rows]
        records["sightings"][slots] = np.maximum(refined.sightings[rows], 1)
        records["covariance"][slots] = refined.covariances[rows]
        records["used_at"][slots] = records["born_at"][slots] = NEVER
        self._belief.state["mapped"] += len(slots)

    def _retire(self, leaving: np.ndarray) -> None:
        belief, records = self._belief, self._belief.store.records
        for slot, heir in leaving.tolist():
            if heir >= 0 and not records["sightings"][heir]:  # a replay made the same landmark in another slot
                self._bytes[heir] = self._bytes[slot]
                belief.state["mapped"] += 1
            elif heir >= 0:
                records["sightings"][heir] += records["sightings"][slot]
                records["used_after"][heir] = max(records["used_after"][heir], records["used_after"][slot])
            records["sightings"][slot] = 0
            belief.state["mapped"] -= 1
            belief.outliers = {other: track for other, track in belief.outliers.items() if other != slot}

    def _adopt_constants(self, refined: Refinement, width: int) -> None:
        """c's bias becomes that of this moment, so P holds none of the bias's drift."""
        state = self._belief.state
        # Where b̂ stands in for the twist, it is no part of c.
        biases = 0 if state["missing"] & NO_GYRO else 3 if state["missing"] else 6
        state["constants"][:width], state["bias"][:biases] = refined.constants[:width], refined.constants[:biases]
        if state["gravity"].any() and refined.gravity.any():
            state["gravity"], state["force_time"] = refined.gravity, GRAVITY_MEMORY
        self._belief.calibration.refined_sigmas = refined.term_sigmas
        known = self._belief.calibration.of_sensors_from(refined.width)
        apply_terms(self._belief.settings, np.where(known, self._belief.settings["applied"], refined.constants))
        covariance = state["constants_covariance"]
        covariance[:width] = covariance[:, :width] = 0.0
        covariance[:width, :width] = refined.covariance[:width, :width]
        rows = slice(6, 6 + biases)
        state["riccati"][rows] = state["riccati"][:, rows] = state["sensitivity"][rows] = 0.0
        state["sensitivity"][rows, :biases] = np.eye(biases)

    def undo(self, outcome: Outcome) -> None:
        self._bytes[outcome[0]] = outcome[1]
        apply_terms(self._belief.settings, outcome[2])
        if self._belief.settings["unlabelled"]:
            self._refile(outcome[0])
