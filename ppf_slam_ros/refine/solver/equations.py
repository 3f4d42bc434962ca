"""The whole graph, linearised and factorised. The border holds the present bias and the model's terms."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.spatial.transform import Rotation

from ppf_slam_ros.maps.constraints import linearise
from ppf_slam_ros.maps.value import PINNED_SIGMA
from ppf_slam_ros.observer.lens import geometry_of
from ppf_slam_ros.observer.records import REST_TIME, REST_TURN
from ppf_slam_ros.observer.rest import REST_DENSITY, WARMING
from ppf_slam_ros.observer.terms import (
    FIRST_SENSOR,
    GYRO,
    HEIGHT,
    LOOKS_ALONG_X,
    MAX_SENSORS,
    MOTION_TERMS,
    PER_SENSOR,
    RANGE,
)
from ppf_slam_ros.refine.graph import references
from ppf_slam_ros.refine.graph.chain import MOTION_COLUMNS
from ppf_slam_ros.refine.graph.graph import GUESS_SIGMAS, Graph
from ppf_slam_ros.refine.graph.records import FIXED
from ppf_slam_ros.refine.solver import factors, kernels
from ppf_slam_ros.refine.solver.cholesky import Cholesky, Factors, Pattern, pulls, ties
from ppf_slam_ros.refine.solver.wheelless import Wheelless, trace_wheelless

FIXED_SIGMA = 1e-6  # pose units
# Where constraints or a reference give the frame, a path's first pose was only a place to start from.
OPEN_SIGMAS = np.array([0.05, 0.05, 1.0, 10.0, 10.0, 10.0])
FORCE_DRIFT = 3e-3  # m/s²/√s, the random walk of a MEMS accelerometer's bias
LEAST_BIAS_SIGMA = 1e-6  # twist units
LEAST_EIGENVALUE = 1e-12  # of a matrix with ones on its diagonal; less is rounding error

# The term behind each of a sighting's columns from factors.TERM on, for each sensor and last for none. Entry 0 is a
# bias, and so never a term.
SIGHTING_TERMS = np.array(
    [
        [
            RANGE,
            HEIGHT,
            *range(first, first + PER_SENSOR),
            *range(geometry_of(first), geometry_of(first) + LOOKS_ALONG_X),
        ]
        for first in range(FIRST_SENSOR, FIRST_SENSOR + PER_SENSOR * MAX_SENSORS, PER_SENSOR)
    ]
    + [[RANGE, HEIGHT] + [0] * (PER_SENSOR + LOOKS_ALONG_X)]
)

# Adds columns to the factors of odometry and of sightings, for further unknowns from the given one on. It returns both,
# and how many unknowns it has added.
Extension = Callable[[Factors, Factors, int], tuple[Factors, Factors, int]]


def trace_path(graph: Graph, first: int = 0, reweigh: bool = False, wanted: np.ndarray | None = None) -> Factors:
    """Bring the nodes' poses up to date from keyframe `first` on. Returns the `wanted` columns of the odometry."""
    keyframes, wanted = graph.keyframes[first:], np.empty(0, int) if wanted is None else wanted
    out = np.zeros((2 * len(keyframes), len(wanted), 3)), np.zeros((2 * len(keyframes), 3))
    scratch = np.zeros((2, 6, MOTION_COLUMNS)), np.zeros((6, factors.ODOMETRY_RESIDUAL + 1))
    model = graph.terms.starts, graph.terms.values, graph.odometry_inflation, reweigh
    kernels.linearise_odometry(graph.nodes, keyframes, graph.biases, *model, wanted, *out, *scratch)
    if not len(wanted):
        trace_wheelless(graph, first, reweigh)
    return Factors(wanted, *out)


class Equations:
    """`keyframes`, `sites`, `biases` and `terms` hold the index of each unknown; `terms` is −1 where there is none."""

    def __init__(
        self, graph: Graph, reweigh: bool, pattern: Pattern | None = None, extension: Extension | None = None
    ) -> None:
        self._graph, self.free, self.size = graph, graph.free, 0
        self._sizes: list[np.ndarray] = []
        self.keyframes = self._take(len(graph.keyframes), len(self.free))
        self.sites = self._take(len(graph.sites), 3)
        self.points = self._take(len(graph.inherited.positions) if graph.inherited else 0, 3)
        self.wheelless = Wheelless(graph, self._take) if graph.is_wheelless.any() else None
        self.biases = self._take(len(graph.biases), len(self.free))
        self.split, numbers = int(self.biases[-1, 0]), graph.terms.numbers
        self.terms = np.where(numbers >= 0, self.size + numbers, -1)
        self.size += int(numbers.max()) + 1
        self.learned = slice(len(self.free), self.size - self.split)  # the terms' part of the border
        odometry = self._odometry(reweigh, bool(extension))
        further = (
            list(self.wheelless.factors(self.keyframes, self.biases, self.terms, reweigh)) if self.wheelless else []
        )
        sightings, *of_tags = self._sightings(reweigh, bool(extension))
        if extension:
            odometry, sightings, added = extension(odometry, sightings, self.size)
            self.size += added
        everything = [odometry, sightings, self._anchors(), *self._site_priors(), *self._bias_priors()]
        everything += [*self._inherited(), *self._references(), *further, *of_tags]
        self.cholesky = Cholesky(np.concatenate(self._sizes)[:-1], self.size - self.split, everything, pattern)
        graph.work += (
            1000.0 + 0.3 * len(graph.nodes) + 0.08 * sum(each.unknowns.size for each in (sightings, *further, *of_tags))
        )
        graph.work += 0.0005 * self.cholesky.pattern.operations(self.size - self.split)

        unknown, terms = graph.terms.unknown, graph.terms
        self._weights, self._pull = np.zeros((2, self.size - self.split))
        self._weights[self.learned] = (
            np.where(terms.is_usual, terms.narrowing * terms.sigmas, terms.sigmas)[unknown] ** -2
        )
        self.offsets = (terms.values - terms.means)[unknown]
        self._pull[self.learned] = -self._weights[self.learned] * self.offsets

    def _take(self, count: int, each: int) -> np.ndarray:
        self.size += count * each
        self._sizes.append(np.full(count, each))
        return np.arange(self.size - count * each, self.size, dtype=np.int32).reshape(count, each)

    def _odometry(self, reweigh: bool, all_terms: bool) -> Factors:
        graph, free, keyframes = self._graph, self.free, self._graph.keyframes
        terms = self.terms[:, MOTION_TERMS]
        used = np.flatnonzero((terms >= 0).any(axis=0) | all_terms)
        wanted = np.concatenate([free, factors.NEXT + free, factors.MOTION + free, factors.MOTION + 6 + used])
        found = trace_path(graph, 0, reweigh, wanted)
        eras = graph.terms.era_at(graph.nodes["time"][keyframes["node"]])
        following = np.roll(self.keyframes, -1, axis=0)
        unknowns = np.hstack([self.keyframes, following, self.biases[keyframes["epoch"]], terms[:, used][eras]])
        unknowns[(keyframes["joined"] == 0) | graph.is_wheelless] = unknowns[-1] = -1
        return found._replace(unknowns=np.repeat(unknowns, 2, axis=0))

    def _sightings(self, reweigh: bool, all_terms: bool) -> Iterator[Factors]:
        """Of their positions; and, with no odometry, of the tags' orientations."""
        graph, free, sightings = self._graph, self.free, self._graph.sightings
        terms = self.terms[:, SIGHTING_TERMS]
        used = np.flatnonzero((terms >= 0).any(axis=(0, 1)) | all_terms)
        wanted = np.concatenate([free, factors.NEXT + free, factors.SITE + np.arange(3), factors.TERM + used])
        subjects = [self.sites, self.wheelless.tags] if self.wheelless else [self.sites]
        count = len(subjects) * len(sightings)
        out = np.zeros((count, len(wanted), 3)), np.zeros((count, 3))
        model = graph.terms.starts, graph.terms.values, graph.sighting_inflation, reweigh
        scratch = np.zeros((3, factors.RESIDUAL + 1))
        kernels.linearise_sightings(
            graph.nodes, graph.keyframes, graph.sites, sightings, graph.settings, *model, wanted, *out, scratch
        )
        before, sensors = sightings["keyframe"], np.maximum((sightings["sensor"] - FIRST_SENSOR) // PER_SENSOR, -1)
        own = terms[..., used][graph.terms.era_at(sightings["time"]), sensors]
        for subject, jacobians, residuals in zip(
            subjects, *(np.split(each, len(subjects)) for each in out), strict=True
        ):
            unknowns = np.hstack([self.keyframes[before], self.keyframes[before + 1], subject[sightings["site"]], own])
            unknowns[(before < 0) | (subject is not self.sites) & (sightings["is_rigid"] == 0)] = -1
            yield Factors(unknowns, jacobians, residuals)

    def _anchors(self) -> Factors:
        keyframes = self._graph.keyframes
        held = np.flatnonzero(keyframes["anchor"])
        wanted = keyframes["anchor_pose"][held]
        turn = (Rotation.from_quat(wanted[:, 3:]) * Rotation.from_quat(keyframes["attitude"][held]).inv()).as_rotvec()
        residual = np.hstack([turn, wanted[:, :3] - keyframes["position"][held]])
        sigmas = np.where(keyframes["anchor"][held, None] == FIXED, FIXED_SIGMA, GUESS_SIGMAS)
        levers = [self._graph.levers.get(time, 0.0) for time in self._graph.nodes["time"][keyframes["node"][held]]]
        sigmas[:, 3:] += sigmas[:, 2:3] * np.reshape(levers, (-1, 1))  # the heading's error, over that distance
        if self._graph.inherited or len(self._graph.references) and not self._graph.anchored:
            sigmas = OPEN_SIGMAS * np.ones_like(sigmas)
        anchors = pulls(self.keyframes[held], sigmas[:, self.free] ** -2, residual[:, self.free])
        mount = self.terms[0, FIRST_SENSOR : FIRST_SENSOR + 3]
        if not (self.wheelless and len(self.free) == 6 and (mount >= 0).all()):
            return anchors
        # With no odometry the map hangs on the first view, so it is the sensor that is held: see observer/correct.py.
        graph, entries = self._graph, slice(FIRST_SENSOR, FIRST_SENSOR + 3)
        by_mount = np.zeros_like(anchors.jacobians)
        by_mount[::2] = Rotation.from_quat(keyframes["attitude"][held]).as_matrix().swapaxes(1, 2) / sigmas[:, None, :3]
        by_mount[::2] *= graph.is_wheelless[held, None, None]
        unknowns = np.hstack([anchors.unknowns, np.tile(mount, (len(by_mount), 1))])
        tilt = graph.terms.values[0, entries] - graph.settings["prior"][0, entries]
        return Factors(unknowns, np.hstack([anchors.jacobians, by_mount]), anchors.residuals - tilt @ by_mount)

    def _site_priors(self) -> Iterator[Factors]:
        sites = self._graph.sites
        if len(held := np.flatnonzero(sites["prior_weight"][:, 0])):
            yield pulls(self.sites[held], sites["prior_weight"][held], (sites["prior"] - sites["position"])[held])
        if len(linked := np.flatnonzero(sites["link"] >= 0)):
            older = sites["link"][linked]
            gaps = sites["position"][linked] - sites["position"][older]
            yield ties(self.sites[older], self.sites[linked], sites["link_weight"][linked, None], gaps)

    def _inherited(self) -> Iterator[Factors]:
        inherited, sites = self._graph.inherited, self._graph.sites
        if inherited is None:
            return
        windows = inherited.constraints.windows
        residuals, blocks = linearise(inherited.constraints, inherited.positions)
        unknowns = self.points[windows]
        unknowns[:, 1:][windows[:, 1:] == windows[:, :1]] = -1
        yield Factors(
            unknowns.reshape(len(windows), -1), blocks.swapaxes(2, 3).reshape(len(windows), -1, 3), -residuals
        )
        own, points = inherited.pairs(sites)
        gaps = sites["position"][own] - inherited.positions[points]
        yield ties(self.points[points], self.sites[own], np.array(PINNED_SIGMA**-2), gaps)

    def _references(self) -> Iterator[Factors]:
        """Each point follows the keyframe before it."""
        graph = self._graph
        if not len(graph.references):
            return
        own, nodes, points = references.on_path(graph)
        weights = references.fitting(graph, own, points)
        weights *= (weights >= references.AT_ODDS) | (not graph.anchored)  # a loaded map keeps its own frame
        keyframes, roots = graph.nodes["keyframe"][nodes], np.sqrt(weights)[:, None]
        jacobians = np.zeros((len(own), 6, 3))
        jacobians[:, :3] = np.cross(np.eye(3), (points - graph.keyframes["position"][keyframes])[:, None])
        jacobians[:, 3:] = np.eye(3)
        jacobians *= (roots / own["sigma"] * graph.settings["free_axes"][0, 3:])[:, None]
        yield Factors(
            self.keyframes[keyframes], jacobians[:, self.free], roots * references.misfits(graph, own, points)
        )

    def _bias_priors(self) -> Iterator[Factors]:
        """The bias starts near zero and walks at random. At rest, the gyro measures its own."""
        graph, free, settings = self._graph, self.free, self._graph.settings[0]
        biases, odometer = graph.biases, graph.nodes["odometer"]
        resting = np.flatnonzero(odometer[:, REST_TIME])
        rests = np.zeros((len(biases), 4))
        np.add.at(rests, graph.keyframes["epoch"][graph.nodes["keyframe"][resting]], odometer[resting, REST_TURN:])
        times = rests[:, 3:]
        weights, measured = np.zeros_like(biases), np.zeros_like(biases)
        weights[:, :3] = times / (settings["gyro_noise"] ** 2 + REST_DENSITY)
        gyro_scales = 1.0 + graph.terms.values[graph.terms.era_at(graph.epoch_times), GYRO, None]
        measured[:, :3] = gyro_scales * rests[:, :3] / np.maximum(times, 1e-9)
        yield pulls(self.biases, weights[:, free], (measured - biases)[:, free])

        variances = np.vstack(
            [settings["bias_sigma"] ** 2, np.outer(np.diff(graph.epoch_times), settings["bias_drift"] ** 2)]
        )
        variances[1:, :3] += WARMING**2 * times[:-1]
        if graph.gravity.any():
            variances[:, 3:] = np.r_[settings["force_bias_sigma"] ** 2, FORCE_DRIFT**2 * np.diff(graph.epoch_times)][
                :, None
            ]
        if graph.gyro_epoch >= 0:
            variances[graph.gyro_epoch, :3] = settings["gyro_bias_sigma"] ** 2
        variances, steps = variances[:, free] + LEAST_BIAS_SIGMA**2, np.diff(biases, axis=0)[:, free]
        yield pulls(self.biases[0], 1.0 / variances[0], -biases[0, free])
        weights = 1.0 / (variances[1:] + steps**2 / factors.ODOMETRY_CAUCHY_SCALE)
        yield ties(self.biases[:-1], self.biases[1:], weights, steps)

    @cached_property
    def information(self) -> np.ndarray:
        """Of the border, with the terms' priors."""
        return self.cholesky.information + np.diag(self._weights)

    @cached_property
    def covariance(self) -> np.ndarray:
        return inverse(self.information)

    @property
    def gradient(self) -> np.ndarray:
        return self.cholesky.whole_gradient + np.r_[np.zeros(self.split), self._pull]

    def step(self) -> np.ndarray:
        """That of Gauss–Newton."""
        return self.cholesky.step(self.covariance @ (self.cholesky.gradient + self._pull))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance of all unknowns, times `right`."""
        return self.cholesky.times_covariance(right, self.covariance)

    def sample(self, count: int) -> np.ndarray:
        """Errors of all unknowns for a fixed border, one draw to a column."""
        return self.cholesky.draw(np.zeros((self.size - self.split, count)))

    def draw(self, count: int, rng: np.random.Generator | None = None) -> np.ndarray:
        """The same, with errors drawn for the border too."""
        noise = (rng or np.random.default_rng(1)).standard_normal((self.size - self.split, count))
        return self.cholesky.draw(root(self.covariance) @ noise, rng)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix whose entries differ widely in size."""
    scale = np.abs(np.diag(matrix)) ** -0.5
    scales = np.outer(scale, scale)
    # Cholesky's is ten times as quick, and the same unless an eigenvalue needs the floor, which the trace would show.
    factor, failed = dpotrf(matrix * scales, lower=1)
    if not failed and np.trace(lower := dpotri(factor, lower=1)[0]) < 1.0 / LEAST_EIGENVALUE:
        return (lower + np.tril(lower, -1).T) * scales
    values, vectors = np.linalg.eigh(matrix * scales)
    return (vectors / np.maximum(values, LEAST_EIGENVALUE)) @ vectors.T * scales


def root(covariance: np.ndarray) -> np.ndarray:
    """L, where L Lᵀ = covariance, even if that is singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))
