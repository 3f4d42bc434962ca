"""The unknowns and the measurements, and how new data joins them."""

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.maps.value import LEAST_SIGMA, PINNED_SIGMA
from ppf_slam_ros.observer.records import (
    ADDED_VARIANCE,
    FORCE_TIME,
    GYRO_TIME,
    LINEAR_BIAS_TIME,
    MEASUREMENT,
    MOVED,
    NEVER,
    SETTINGS,
    SLIP_TIME,
    TICK,
)
from ppf_slam_ros.observer.terms import DELAY, FIRST_SENSOR, PER_SENSOR, TERMS
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.arrays import chosen, joined
from ppf_slam_ros.refine.exchange import REFERENCE, Batch, Prior, Retraction
from ppf_slam_ros.refine.graph import kernels
from ppf_slam_ros.refine.graph.follow import STILL
from ppf_slam_ros.refine.graph.inherited import LOOSE_WEIGHT, Inherited
from ppf_slam_ros.refine.graph.records import FIXED, FOLLOWER, GUESSED, KEYFRAME, NODE, SIGHTING, SITE
from ppf_slam_ros.refine.graph.register import Register
from ppf_slam_ros.refine.graph.retractions import Retractions, covered
from ppf_slam_ros.refine.graph.terms import Terms
from ppf_slam_ros.refine.graph.wheelless_nodes import is_wheelless, mean_gravity, own_steps, take_in_wheelless
from ppf_slam_ros.refine.loops.relearning import YOUNG

EPOCH = 30.0  # s for which the bias is taken as constant
GUESS_SIGMAS = np.array([0.05, 0.05, 0.26, 0.5, 0.5, 0.5])  # of a pose that was given or found, in pose units
DELAY_STEP, DELAY_STEP_SIGMAS = 0.015, 2.5  # s, σ
STILL_TICK = 5.0  # s between the nodes of a robot at rest
MOST_SET_ASIDE = 4_000  # sightings


class Graph:
    def __init__(self, prior: Prior) -> None:
        self.nodes, self.keyframes = np.zeros(0, NODE), np.zeros(0, KEYFRAME)
        self.sightings, self.sites = np.zeros(0, SIGHTING), np.zeros(0, SITE)
        self.biases = np.zeros((0, 6))  # one for each epoch, in twist units
        self.epoch_times = np.zeros(0)  # s, their starts
        self.gyro_epoch = -1  # the first whose angular bias is a gyro's
        self.terms, self.variances = Terms(), np.zeros(TERMS)  # the latest era's, with the last epoch's bias
        self.width = 0  # the sensors' first terms lie below this
        self.exposed_by = np.zeros((1, TERMS))  # the terms, as of the last time that the exposures were set
        self.sizes: dict[int, float] = {}  # by slot, as in LANDMARK
        self.sighting_inflation = self.odometry_inflation = 1.0  # on the noise figures' variances
        self.set_aside = np.zeros(0, SIGHTING)  # of landmarks that were taken to be moving
        self.work = 0.0  # of all solving so far, in about microseconds; counted, since a clock would not repeat
        self.settings = np.zeros(1, SETTINGS)
        self.by_slot = np.full((0, 2), -1, np.int32)  # each id's newest site and its main one
        # Loaded landmarks become sites only once they are seen, so that a large map costs nothing.
        self.prior = self.unseen = prior
        self.anchored = len(prior.slots) > 0
        self._follower = np.zeros(1, FOLLOWER)
        self.last_tick = np.zeros(0, TICK)
        self.waiting = np.zeros(0, MEASUREMENT)
        self.retractions, self.register = Retractions(), Register(prior)
        self.references = np.zeros(0, REFERENCE)
        self.levers: dict[float, float] = {}  # by a path's first time: m from there to where its pose was found
        self._has_wheelless = False
        self.gravity = np.zeros(3)  # m/s² [map]; zero unless an accelerometer has been in use
        self.inherited = Inherited(prior.constraints) if prior.constraints else None
        if self.inherited:  # a loop may move any of these, seen or not
            self.admit(self.inherited.slots)
            tied = self.inherited.pairs(self.sites)[0]
            loose = tied[self.sites["pinned"][tied] == 0]
            # These were mapped, not surveyed. So one that was hardly seen may be a misread id, as in its own drive.
            counts = prior.sightings[np.searchsorted(prior.slots, self.sites["slot"][loose])]
            self.sites["prior_weight"][loose], self.sites["sightings"][loose] = LOOSE_WEIGHT, counts.clip(max=YOUNG + 1)

    @property
    def is_held(self) -> np.ndarray:
        """For each site, whether a prior of its own holds it in place."""
        return self.sites["prior_weight"][:, 0] > LOOSE_WEIGHT

    @property
    def free(self) -> np.ndarray:
        """The axes of the pose that may change."""
        return np.flatnonzero(self.settings["free_axes"][0])

    @property
    def is_wheelless(self) -> np.ndarray:
        """For each keyframe, whether the way to the next has no odometry."""
        if not self._has_wheelless:
            return np.zeros(len(self.keyframes), bool)
        after = np.minimum(self.keyframes["node"] + 1, len(self.nodes) - 1)
        return (self.keyframes["joined"] != 0) & is_wheelless(self.nodes)[after]

    @property
    def is_current(self) -> bool:
        """False while the robot has no pose."""
        return bool(len(self.keyframes) and self.last_tick["located"][0])

    @property
    def constants(self) -> np.ndarray:
        """The terms of the latest era."""
        return self.terms.values[-1]

    def extend(self, batch: Batch) -> None:
        self.settings, self.width, new = batch.settings, batch.width, self.terms.follow(batch.settings[0])
        self.variances[new], self.exposed_by[:, new] = self.terms.sigmas[-1, new] ** 2, self.constants[new]
        self.waiting = joined(self.waiting, batch.measurements)
        self.retract(batch.retractions)
        if not len(batch.ticks):
            return
        ticks, earlier = joined(self.last_tick, batch.ticks), len(self.last_tick)
        self.last_tick = ticks[-1:].copy()
        breaks = np.flatnonzero(np.diff(ticks["placements"]) | np.diff(ticks["located"])) + 1
        for number, path in enumerate(np.split(ticks, breaks)):
            if not path["located"][0]:
                continue
            if number or not earlier:
                self._start_path(path[0])
            if len(path) > 1:
                self._follow(_nodes(path))

    def retract(self, retractions: list[Retraction]) -> None:
        if not (retractions := self.retractions.add(retractions)):
            return
        slipped, moving = covered(self.nodes, retractions), covered(self.sightings, retractions)
        self.nodes["slipped"] |= slipped
        self.keyframes["weight"][self.nodes["keyframe"][slipped]] = 1.0
        if self._has_wheelless and slipped.any():
            take_in_wheelless(self.sightings, self.nodes, self.settings[0])
        np.subtract.at(self.sites["sightings"], self.sightings["site"][moving], 1)
        self.sightings = self._set_aside(self.sightings, moving)
        gone = np.bincount(self.sightings["site"], minlength=len(self.sites)) == 0
        gone &= np.isin(self.sites["slot"], [each.slot for each in retractions]) & (
            self.sites["prior_weight"][:, 0] == 0.0
        )
        self.keep_sites(np.where(gone, -1, np.arange(len(gone))))

    def _set_aside(self, sightings: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Returns the rest."""
        if not which.any():
            return sightings
        self.set_aside = joined(self.set_aside, chosen(sightings, which))[-MOST_SET_ASIDE:]
        self.set_aside["site"], self.set_aside["moving"] = -1, 1
        return chosen(sightings, ~which)

    def _start_path(self, tick: np.ndarray) -> None:
        node, keyframe = np.zeros(1, NODE), np.zeros(1, KEYFRAME)
        node["time"], node["keyframe"] = tick["stamp"], len(self.keyframes)
        keyframe["position"], keyframe["attitude"] = tick["position"], tick["attitude"]
        keyframe["anchor_pose"] = (*tick["position"], *tick["attitude"])
        # With no landmarks yet, this pose is what defines the map's frame.
        is_origin = not (self.anchored or len(self.sites))
        keyframe["anchor"], keyframe["node"] = FIXED if is_origin else GUESSED, len(self.nodes)
        keyframe["slack"] = keyframe["weight"] = 1.0
        follower = self._follower[0]
        follower["covariance"] = 0.0 if is_origin else np.diag((GUESS_SIGMAS * self.settings["free_axes"][0]) ** 2)
        follower["moved_at"] = tick["stamp"]
        self.nodes, self.keyframes = joined(self.nodes, node), joined(self.keyframes, keyframe)
        self._assign_epochs(len(self.keyframes) - 1)

    def _follow(self, nodes: np.ndarray) -> None:
        sightings = self._take_sightings(nodes["time"][-1])
        sightings["slot"] = self.register.heirs_of(sightings["slot"])
        sightings, retractions = (
            chosen(sightings, sightings["slot"] >= 0),
            self.retractions.since(nodes["time"][0] - 1.0),
        )
        sightings = self._set_aside(sightings, covered(sightings, retractions) | (sightings["moving"] != 0))
        nodes["slipped"] = covered(nodes, retractions) | (nodes["odometer"][:, SLIP_TIME] > 1e-6)
        self._has_wheelless |= bool(is_wheelless(nodes).any())
        if self._has_wheelless:
            take_in_wheelless(sightings, nodes, self.settings[0])
        self.admit(sightings["slot"])
        first_node, first_keyframe, follower = len(self.nodes), len(self.keyframes), self._follower[0]
        if self.gyro_epoch < 0 and nodes["odometer"][:, GYRO_TIME].any():
            self.variances[:3] += self.settings["gyro_bias_sigma"][0] ** 2
        follower["keyframes"], follower["sites"] = first_keyframe, len(self.sites)
        self.nodes = joined(self.nodes, nodes)
        keyframes = joined(self.keyframes, np.zeros(len(nodes), KEYFRAME))
        sites = joined(self.sites, np.zeros(len(sightings), SITE))
        kernels.follow(
            *(self._follower, self.nodes, first_node, keyframes, sightings, sites, self.by_slot),
            *(self.terms.starts, self.terms.values, self.variances, self.settings["free_axes"][0]),
        )
        self.keyframes, self.sites = keyframes[: follower["keyframes"]], sites[: follower["sites"]]
        self.sightings = joined(self.sightings, chosen(sightings, sightings["site"] >= 0))
        self._assign_epochs(first_keyframe - 1)
        if not self.gravity.any() and nodes["odometer"][:, FORCE_TIME].any():
            self.gravity = mean_gravity(self.nodes[first_node:])
            self.variances[3:6] += self.settings["force_bias_sigma"][0] ** 2

    def move(self, motion: Pose) -> None:
        """As a rigid whole. The graph must not hang on a loaded map."""
        turn, rotation, anchors = Rotation.from_quat(motion.orientation), motion.rotation, self.keyframes["anchor_pose"]
        places = (self.nodes["position"], self.keyframes["position"], self.sites["position"], self.sites["prior"])
        for positions in (*places, anchors[:, :3]):
            positions[:] = positions @ rotation.T + motion.position
        for attitudes in (self.nodes["attitude"], self.keyframes["attitude"], self.sites["attitude"], anchors[:, 3:]):
            if (given := attitudes.any(axis=1)).any():
                attitudes[given] = (turn * Rotation.from_quat(attitudes[given])).as_quat()
        self.gravity = rotation @ self.gravity
        for name in ("covariance", "noise"):
            self.sites[name] = rotation @ self.sites[name] @ rotation.T
        self.register.entries["viewpoint"] = self.register.entries["viewpoint"] @ rotation.T

    def exposures(self, sightings: np.ndarray) -> np.ndarray:
        delays = self.exposed_by[self.terms.era_at(sightings["time"]), sightings["sensor"] + DELAY]
        return sightings["time"] - np.where(sightings["sensor"] >= 0, delays, 0.0)

    def recentre_delays(self) -> bool:
        """Move the sightings along the path, if a sensor's delay has clearly changed. True if so."""
        delays = slice(FIRST_SENSOR + DELAY, self.width, PER_SENSOR)
        limits = np.maximum(DELAY_STEP, DELAY_STEP_SIGMAS * np.sqrt(self.variances[delays]))
        moved = np.abs(self.terms.values - self.exposed_by)[:, delays] > limits
        if moved.any():
            np.copyto(self.exposed_by[:, delays], self.terms.values[:, delays], where=moved)
            self._expose()
        return bool(moved.any())

    def set_terms(self, terms: Terms) -> None:
        self.terms, self.exposed_by = terms, terms.values.copy()
        self._expose()

    def _expose(self) -> None:
        for sightings in (self.sightings, self.set_aside):
            sightings["exposure"] = np.where(sightings["is_untimed"], sightings["time"], self.exposures(sightings))

    def _take_sightings(self, until: float) -> np.ndarray:
        """Those exposed up to `until`, in that order."""
        waiting = self.waiting
        exposures = self.exposures(waiting)
        order = np.argsort(exposures, kind="stable")
        count = np.searchsorted(exposures[order], until, "right")
        sightings = np.zeros(count, SIGHTING)
        sightings[list(MEASUREMENT.names or ())] = waiting[order[:count]]
        sightings["exposure"] = exposures[order[:count]]
        for slot, size in self.sizes.items():
            sightings["size"][sightings["slot"] == slot] = size
        self.waiting = chosen(waiting, order[count:])
        return sightings

    def admit(self, slots: np.ndarray) -> None:
        """Make room for these ids, and make sites of those that a loaded map has."""
        missing = int(slots.max(initial=-1)) + 1 - len(self.by_slot)
        if missing > 0:
            self.by_slot = np.concatenate([self.by_slot, np.full((missing, 2), -1, np.int32)])
        found = np.isin(self.unseen.slots, slots[self.by_slot[slots, 0] < 0])
        if not found.any():
            return
        (slots, positions, sigmas, pinned, *_), self.unseen = self.unseen.only(found), self.unseen.only(~found)
        sites = np.zeros(len(slots), SITE)
        sigmas = np.maximum(sigmas, LEAST_SIGMA)
        sites["position"] = sites["prior"] = positions
        sites["covariance"] = sites["noise"] = sigmas[:, :, None] ** 2 * np.eye(3)
        sites["prior_weight"] = np.where(pinned[:, None], PINNED_SIGMA, sigmas) ** -2
        sites["born"] = sites["seen"] = sites["kept"] = sites["returned"] = NEVER
        sites["slot"], sites["pinned"], sites["main"], sites["older"], sites["link"] = slots, pinned, 1, -1, -1
        self.by_slot[slots] = len(self.sites) + np.arange(len(slots))[:, None]
        self.sites = joined(self.sites, sites)

    def _assign_epochs(self, first: int) -> None:
        keyframes, nodes = self.keyframes[first:], self.nodes
        starts, times = keyframes["node"], self.epoch_times.tolist()
        gyro_from = np.inf
        if self.gyro_epoch < 0 and (led := np.flatnonzero(nodes["odometer"][starts[0] :, GYRO_TIME])).size:
            gyro_from = nodes["keyframe"][starts[0] + led[0]] - first
        for k, time in enumerate(nodes["time"][starts].tolist()):
            if not times or time - times[-1] >= EPOCH or k == gyro_from and time > times[-1]:
                times.append(time)
            if k == gyro_from:
                self.gyro_epoch = len(times) - 1
            keyframes["epoch"][k] = len(times) - 1
        self.biases = np.vstack([self.biases, np.tile(self.constants[:6], (len(times) - len(self.biases), 1))])
        self.epoch_times = np.array(times)

    def keep_sites(self, successor: np.ndarray) -> None:
        """Replace each site by its `successor`: itself, an older site of its id, or −1 if it has no sightings left."""
        sites, kept = self.sites, successor == np.arange(len(successor))
        while (further := (successor >= 0) & ~kept[successor]).any():
            successor[further] = successor[successor[further]]
        for index in np.flatnonzero(~kept & (successor >= 0)).tolist():
            site, heir = sites[index], sites[successor[index]]
            heir["sightings"] += site["sightings"]
            heir["main"] |= site["main"]
            if site["seen"] > heir["seen"]:
                heir["seen"], heir["returned"], heir["kept"] = site["seen"], site["returned"], site["kept"]
        new_index = np.where(successor >= 0, (np.cumsum(kept) - 1)[successor], -1).astype(np.int32)
        self.sightings["site"] = new_index[self.sightings["site"]]
        self.sites = sites = chosen(sites, kept)
        sites["link"] = np.where(sites["link"] >= 0, new_index[sites["link"]], -1)
        self.index_sites()

    def index_sites(self) -> None:
        sites = self.sites
        order = np.argsort(sites["slot"], kind="stable")
        same = np.diff(sites["slot"][order]) == 0
        sites["older"] = -1
        sites["older"][order[1:][same]] = order[:-1][same]
        sites["open"] &= sites["older"] >= 0
        self.by_slot[:] = -1
        self.by_slot[sites["slot"][order], 0] = order
        main = np.flatnonzero(sites["main"])
        self.by_slot[sites["slot"][main], 1] = main
        heirs = self.by_slot[(self.by_slot[:, 0] >= 0) & (self.by_slot[:, 1] < 0), 0]
        sites["main"][heirs], self.by_slot[sites["slot"][heirs], 1] = 1, heirs


def is_still(changes: np.ndarray) -> np.ndarray:
    """For each change of the odometer, whether the robot surely stood."""
    moved, variance = np.abs(changes[:, MOVED : MOVED + 6]), changes[:, ADDED_VARIANCE : ADDED_VARIANCE + 6]
    return (moved.sum(axis=1) <= STILL) & (changes[:, LINEAR_BIAS_TIME] <= 1e-9) & (variance.sum(axis=1) <= 1e-3)


def _nodes(ticks: np.ndarray) -> np.ndarray:
    """One for each tick but the first. Most of those in a rest are left out."""
    times, odometer = ticks["stamp"], ticks["odometer"]
    still = is_still(np.diff(odometer, axis=0))
    kept = np.ones(len(ticks), bool)
    kept[1:-1] = ~(still[:-1] & still[1:]) | (np.diff(times[:-1] // STILL_TICK) != 0)
    nodes = np.zeros(np.count_nonzero(kept) - 1, NODE)
    nodes["time"], nodes["duration"] = times[kept][1:], np.diff(times[kept])
    nodes["odometer"], nodes["joined"] = np.diff(odometer[kept], axis=0), 1
    if is_wheelless(nodes).any():
        nodes["position"], nodes["attitude"] = own_steps(chosen(ticks, kept))
    return nodes
