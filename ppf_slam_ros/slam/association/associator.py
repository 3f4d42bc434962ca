"""Sightings with no ids: which landmark each one is, and which are new."""

import math

import numpy as np

from ppf_slam_ros.limits import MAX_LANDMARKS
from ppf_slam_ros.observer.records import ADDED_VARIANCE
from ppf_slam_ros.observer.terms import WIDTH
from ppf_slam_ros.registration.verification import DRIFT_RATE
from ppf_slam_ros.slam.association import kernels
from ppf_slam_ros.slam.association.candidates import CANDIDATE, follow_candidates, pass_quietly
from ppf_slam_ros.slam.association.grid import BUCKETS
from ppf_slam_ros.slam.association.joint import FEWEST_FOR_SLIP, OPTION, OPTIONS
from ppf_slam_ros.slam.association.matching import Match, Matcher, moved
from ppf_slam_ros.slam.association.statistics import Unlabelled
from ppf_slam_ros.slam.belief import Belief, MatchContext
from ppf_slam_ros.slam.store import NO_SLOT, reserve

# Landmarks out of view move as c is learned, so every frame refiles a few of them in turn.
REFILED_PER_FRAME = 16
# Noise figures are seldom right, and both too wide and too narrow a gate spoil the map. So for matching they are scaled
# to what the matches show, with room left for heavy tails.
NOISE_SCALE_STEP, NOISE_SCALE_LIMITS = 0.1, (0.04, 100.0)  # in its log for each frame; on the variance
LEAST_GATE = 1 / 8  # of the spacing: a sighting this near can be that landmark, whatever the noise figures say
SLIP_GATE = 25.0  # d² of a step that the odometry's noise does not explain


class Associator:
    def __init__(self, belief: Belief) -> None:
        self._belief, self._coupling = belief, np.zeros((3, WIDTH))
        self._born_after = belief.store.records["born_after"]
        links = reserve(2 * MAX_LANDMARKS, np.int32).reshape(-1, 2)
        self._grid = (reserve(BUCKETS, np.int32), links, belief.config["association.radius"])
        self._matcher, self._filed = Matcher(), 0
        self._file_new_slots()

    def file(self, slots: np.ndarray) -> None:
        kernels.file_landmarks(self._belief.states, self._belief.store.records, *self._grid, slots)

    def _file_new_slots(self) -> None:
        count, first = len(self._belief.store.ids), int(self._belief.state["frame"]) * REFILED_PER_FRAME
        in_turn = [slot % count for slot in range(first, first + min(count, REFILED_PER_FRAME))]
        self.file(np.array([*range(self._filed, count), *in_turn], np.int64))
        self._filed = count

    def associate(
        self, given: Unlabelled, points: np.ndarray, covariances: np.ndarray, mount: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Each point's slot; and whether landmarks were near that only the refiner can judge.

        The state must be at the frame's stamp.
        """
        belief, n, sigmas = self._belief, len(points), self._belief.config["association.sigmas"]
        store, robot = belief.store, belief.state["position"]
        self._file_new_slots()
        seen_at, noises, options = np.full((n, 3), np.nan), np.empty((n, 3, 3)), np.empty((n, OPTIONS), OPTION)
        passed_over = kernels.find_options(
            *(belief.states, belief.all_settings, store.records, *self._grid, store.kinds, store.classes.heard),
            *(self._horizon(given.usual_gap), belief.match_context.noise_scale, LEAST_GATE * given.spacing / sigmas),
            *(points, covariances, mount, given.classes, seen_at, noises, options, self._coupling),
        )
        match = self._matcher.match(options, seen_at, robot, self._prior(), sigmas**2, given.spacing)
        # Better mapped twice, and merged when the pattern is clear.
        waits = match.is_ambiguous and (belief.is_tidied or belief.settings["frozen"])
        slots, is_fixed = np.maximum(match.targets, NO_SLOT), bool(match.support and not waits)
        if is_fixed:
            self._admit(match, slots[slots >= 0])
        elif waits:
            slots[:] = NO_SLOT
        given.tracks.fill(-1)
        is_left = (match.targets if is_fixed else slots) == NO_SLOT
        if is_left.any() or not pass_quietly(belief):
            rows = np.flatnonzero(is_left & ~np.isnan(seen_at[:, 0]))
            places = moved(seen_at[rows], robot, match.step) if is_fixed else seen_at[rows]
            slots[rows] = self._follow(given, rows, places, noises[rows], match.covariance if is_fixed else None)
            if not is_fixed and (slots != NO_SLOT).any() and self._is_adrift(match, given.usual_gap):
                now = float(belief.state["distance"])
                belief.match_context = MatchContext(now, now, now, belief.match_context.noise_scale)
        return slots, passed_over > 0

    def _follow(
        self, given: Unlabelled, rows: np.ndarray, places: np.ndarray, noises: np.ndarray, covariance: np.ndarray | None
    ) -> np.ndarray:
        """For the rows that matched no landmark: the slot of each that now becomes one."""
        belief, new, slots = self._belief, np.empty(len(rows), CANDIDATE), np.full(len(rows), NO_SLOT)
        new["position"], new["noise"], new["kind"] = places, noises, given.classes[rows]
        new["hits"], new["stamp"], new["frame"] = 1, belief.state["stamp"], belief.state["frame"]
        new["track"] = given.first_track + rows
        for k in np.flatnonzero(follow_candidates(belief, self._matcher, new, covariance, given.spacing)).tolist():
            viewpoint = belief.state["position"] - places[k]
            slots[k] = belief.store.take_unnamed(int(new["track"][k]), int(new["kind"][k]), viewpoint)
        given.tracks[rows] = new["track"]
        return slots

    def _is_adrift(self, match: Match, usual_gap: float) -> bool:
        """Landmarks that are made now may be duplicates. Matched beside the originals, they would mix two maps."""
        spread = math.sqrt(np.trace(self._belief.state["riccati"][3:6, 3:6]))
        return match.support >= FEWEST_FOR_SLIP or spread > 0.5 * usual_gap > 0.0

    def _prior(self) -> np.ndarray:
        state, width = self._belief.state, int(self._belief.state["width"])
        prior = np.zeros((6 + width, 6 + width))
        prior[:6, :6], prior[6:, 6:] = state["riccati"][:6, :6], state["constants_covariance"][:width, :width]
        return prior

    def _admit(self, match: Match, slots: np.ndarray) -> None:
        """Note the oldest landmark that the pose now depends on.

        If the odometry has failed, let the observer and the refiner follow.
        """
        belief, context, is_firm = self._belief, self._belief.match_context, match.support >= FEWEST_FOR_SLIP
        oldest = min([context.oldest, *self._born_after[slots].tolist()])
        scale = context.noise_scale * math.exp(is_firm * NOISE_SCALE_STEP * match.loose / match.support)
        scale = min(max(scale, NOISE_SCALE_LIMITS[0]), NOISE_SCALE_LIMITS[1])
        belief.match_context = MatchContext(context.began, oldest, context.oldest_before, scale)
        if is_firm and match.step_distance > SLIP_GATE:
            belief.state["riccati"][:6, :6] += np.outer(match.step, match.step)
            in_base = match.step.reshape(2, 3) @ belief.pose.rotation
            belief.state["odometer"][ADDED_VARIANCE : ADDED_VARIANCE + 6] += in_base.ravel() ** 2

    def _horizon(self, usual_gap: float) -> float:
        """A landmark last seen before this distance may have drifted by half a gap against the robot."""
        belief, context, now = self._belief, self._belief.match_context, float(self._belief.state["distance"])
        if now - context.began > 0.25 * (usual_gap or self._grid[2]) / DRIFT_RATE:
            # With nothing in view the covariance holds all of the drift, so the last stretch stands.
            before = context.oldest if context.oldest < math.inf else context.oldest_before
            belief.match_context = context = context._replace(began=now, oldest=math.inf, oldest_before=before)
        return min(context.oldest, context.oldest_before) if belief.is_tidied else -math.inf
