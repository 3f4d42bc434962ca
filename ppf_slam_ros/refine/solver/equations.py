"""The normal equations of the whole graph, assembled and factorised.

[A  B] [x]   [g]      x: keyframes, sites and earlier biases. A is sparse.
[Bᵀ C] [c] = [h]      c: the present bias and the calibration, on which nearly everything depends.
"""

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.records import GYRO, REST_TIME, REST_TURN
from ppf_slam_ros.observer.rest import REST_DENSITY, WARMING
from ppf_slam_ros.refine.graph.graph import GUESS_SIGMAS, Graph
from ppf_slam_ros.refine.graph.records import FIXED, KEYFRAME_BLOCKS, MOTION_CONSTANTS, PAIR_BLOCK
from ppf_slam_ros.refine.solver import kernels
from ppf_slam_ros.refine.solver.factors import ODOMETRY_CAUCHY_SCALE, ODOMETRY_RESIDUAL, RESIDUAL

FIXED_SIGMA = 1e-6  # pose units
DAMPING = 1e-8  # 1/pose units²; holds what nothing else does, such as a site whose sightings all lie off the path
LEAST_BIAS_SIGMA = 1e-6  # twist units


def trace_path(graph: Graph, reweigh: bool = False, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Bring the nodes' poses up to date from keyframe `first` on. Returns the odometry's blocks."""
    keyframes = graph.keyframes[first:]
    blocks = np.zeros(len(keyframes), KEYFRAME_BLOCKS)
    by_epoch = np.zeros((len(graph.biases), MOTION_CONSTANTS, MOTION_CONSTANTS + 1))
    scratch = np.zeros((2, 6, MOTION_CONSTANTS)), np.zeros((6, ODOMETRY_RESIDUAL + 1))
    kernels.linearise_odometry(
        graph.nodes, keyframes, graph.biases, graph.constants, reweigh, blocks, by_epoch, *scratch
    )
    return blocks, by_epoch


class Equations:
    """`keyframes`, `sites`, `biases` and `calibration` hold the index of each unknown."""

    def __init__(self, graph: Graph, reweigh: bool) -> None:
        self._graph, self.free = graph, graph.free
        self.learned = 6 + np.flatnonzero(graph.settings["prior_sigma"][0, 6 : graph.width])
        self.size = 0
        self.keyframes = self._take(len(graph.keyframes), len(self.free))
        self.sites = self._take(len(graph.sites), 3)
        self.biases = self._take(len(graph.biases), len(self.free))
        self.calibration = self._take(1, len(self.learned))[0]
        self.split = int(self.biases[-1, 0])
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._border = np.zeros((self.size, len(self.learned)))
        self.gradient = np.zeros(self.size)

        blocks, by_epoch = trace_path(graph, reweigh)
        self._add_sightings(blocks, reweigh)
        self._add_odometry(blocks, by_epoch)
        self._pull(np.arange(self.biases[0, 0]), np.array(DAMPING), np.zeros(1))
        self._add_anchors()
        self._add_site_priors()
        self._add_bias_priors()
        self._factorise()

    def _take(self, count: int, each: int) -> np.ndarray:
        self.size += count * each
        return np.arange(self.size - count * each, self.size, dtype=np.int32).reshape(count, each)

    def _add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, mirror: bool = False) -> None:
        """Blocks (n, a, b) at `rows` (n, a) and `columns` (n, b); if `mirror`, their transposes too."""
        i, j = np.repeat(rows, columns.shape[1]), np.tile(columns, rows.shape[1]).ravel()
        self._entries += [(i, j, values.ravel())] + [(j, i, values.ravel())] * mirror

    def _pull(self, unknowns: np.ndarray, weight: np.ndarray, residual: np.ndarray) -> None:
        """Each of `unknowns` should change by its `residual`."""
        weight = np.broadcast_to(weight, unknowns.shape)
        self._entries.append((unknowns.ravel(), unknowns.ravel(), weight.ravel()))
        np.add.at(self.gradient, unknowns, weight * residual)

    def _tie(self, first: np.ndarray, second: np.ndarray, weight: np.ndarray, gap: np.ndarray) -> None:
        """`second` is `gap` above `first`, and should equal it."""
        weight = np.broadcast_to(weight, first.shape)
        self._pull(first, weight, gap)
        self._pull(second, weight, -gap)
        self._add(first.reshape(-1, 1), second.reshape(-1, 1), -weight, mirror=True)

    def _add_sightings(self, blocks: np.ndarray, reweigh: bool) -> None:
        graph, free, wide = self._graph, self.free, self._graph.width + 1
        sites, pairs = len(graph.sites), np.zeros(2 * len(graph.sightings), PAIR_BLOCK)
        site_blocks, site_borders = np.zeros((sites, 3, 3)), np.zeros((sites, 3, wide))
        keyframe_borders, corner = np.zeros((len(blocks), 6, wide)), np.zeros((graph.width, wide))
        count = kernels.linearise_sightings(
            *(graph.nodes, graph.keyframes, graph.sites, graph.sightings, graph.constants, reweigh, blocks, pairs),
            *(
                np.full((sites, 2), -1),
                site_blocks,
                keyframe_borders,
                site_borders,
                corner,
                np.zeros((3, RESIDUAL + 1)),
            ),
        )
        pairs = pairs[:count]
        self._add(self.keyframes[pairs["keyframe"]], self.sites[pairs["site"]], pairs["block"][:, free], mirror=True)
        self._add(self.sites, self.sites, site_blocks)
        for unknowns, border in (
            (self.keyframes, keyframe_borders[:, free]),
            (self.sites, site_borders),
            (self.calibration, corner[self.learned]),
        ):
            self._border[unknowns] += border[..., self.learned]
            self.gradient[unknowns] += border[..., -1]

    def _add_odometry(self, blocks: np.ndarray, by_epoch: np.ndarray) -> None:
        free, keyframes = self.free, self.keyframes
        self._add(keyframes, keyframes, blocks["own"][:, free[:, None], free])
        self._add(keyframes[:-1], keyframes[1:], blocks["with_next"][:-1, free[:, None], free], mirror=True)
        self.gradient[keyframes] += blocks["gradient"][:, free]
        moving = self.learned[self.learned < MOTION_CONSTANTS]
        first, biases = slice(len(moving)), self.biases[self._graph.keyframes["epoch"][:-1]]
        for unknowns, name in ((keyframes[:-1], "with_motion"), (keyframes[1:], "next_with_motion")):
            block = blocks[name][:-1, free]
            self._add(unknowns, biases, block[..., free], mirror=True)
            self._border[unknowns, first] += block[..., moving]
        self._add(self.biases, self.biases, by_epoch[:, free[:, None], free])
        for unknowns, block in (
            (self.biases, by_epoch[:, free]),
            (self.calibration[first], by_epoch[:, moving].sum(0)),
        ):
            self._border[unknowns, first] += block[..., moving]
            self.gradient[unknowns] += block[..., -1]

    def _add_anchors(self) -> None:
        keyframes, settings = self._graph.keyframes, self._graph.settings[0]
        held = np.flatnonzero(keyframes["anchor"])
        wanted = keyframes["anchor_pose"][held]
        turn = (Rotation.from_quat(wanted[:, 3:]) * Rotation.from_quat(keyframes["attitude"][held]).inv()).as_rotvec()
        residual = np.hstack([turn, wanted[:, :3] - keyframes["position"][held]])
        sigmas = np.where(keyframes["anchor"][held, None] == FIXED, FIXED_SIGMA, GUESS_SIGMAS)
        self._pull(self.keyframes[held], sigmas[:, self.free] ** -2, residual[:, self.free])
        weights = settings["prior_sigma"][self.learned] ** -2
        self._border[self.calibration] += np.diag(weights)
        self.gradient[self.calibration] += weights * (settings["prior"] - self._graph.constants)[self.learned]

    def _add_site_priors(self) -> None:
        sites = self._graph.sites
        self._pull(self.sites, sites["prior_weight"], sites["prior"] - sites["position"])
        linked = np.flatnonzero(sites["link"] >= 0)
        older = sites["link"][linked]
        gaps = sites["position"][linked] - sites["position"][older]
        self._tie(self.sites[older], self.sites[linked], sites["link_weight"][linked, None], gaps)

    def _add_bias_priors(self) -> None:
        """The bias starts near zero and walks at random. At rest, the gyro measures its own."""
        graph, free, settings = self._graph, self.free, self._graph.settings[0]
        biases, odometer = graph.biases, graph.nodes["odometer"]
        resting = np.flatnonzero(odometer[:, REST_TIME])
        rests = np.zeros((len(biases), 4))
        np.add.at(rests, graph.keyframes["epoch"][graph.nodes["keyframe"][resting]], odometer[resting, REST_TURN:])
        times = rests[:, 3:]
        weights, measured = np.zeros_like(biases), np.zeros_like(biases)
        weights[:, :3] = times / (settings["gyro_noise"] ** 2 + REST_DENSITY)
        measured[:, :3] = (1.0 + graph.constants[GYRO]) * rests[:, :3] / np.maximum(times, 1e-9)
        self._pull(self.biases, weights[:, free], (measured - biases)[:, free])

        variances = np.vstack(
            [settings["bias_sigma"] ** 2, np.outer(np.diff(graph.epoch_times), settings["bias_drift"] ** 2)]
        )
        variances[1:, :3] += WARMING**2 * times[:-1]
        if graph.gyro_epoch >= 0:
            variances[graph.gyro_epoch, :3] = settings["gyro_bias_sigma"] ** 2
        variances, steps = variances[:, free] + LEAST_BIAS_SIGMA**2, np.diff(biases, axis=0)[:, free]
        self._pull(self.biases[0], 1.0 / variances[0], -biases[0, free])
        self._tie(self.biases[:-1], self.biases[1:], 1.0 / (variances[1:] + steps**2 / ODOMETRY_CAUCHY_SCALE), steps)

    def _factorise(self) -> None:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        self._entries.clear()
        split, sparse_size = self.split, self.size - len(self.learned)
        matrix = csc_matrix((values, (rows, columns)), (sparse_size, sparse_size))
        matrix.eliminate_zeros()
        border = np.zeros((self.size, self.size - split))
        border[:sparse_size, : len(self.free)] = matrix[:, split:].toarray()
        border[:, len(self.free) :] = self._border
        border[sparse_size:, : len(self.free)] = self._border[split:sparse_size].T
        self._lu = splu(matrix[:split, :split], "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        self._graph.work += (
            3000.0 + 0.3 * len(self._graph.nodes) + 0.6 * len(self._graph.sightings) + 0.1 * self._lu.nnz
        )
        self.sensitivity = -self._lu.solve(border[:split])  # ∂x/∂c = −A⁻¹B
        self.covariance = _inverse(border[split:] + border[:split].T @ self.sensitivity)  # Cov(c)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance of all unknowns, times `right`."""
        constants = self.covariance @ (right[self.split :] + self.sensitivity.T @ right[: self.split])
        return np.concatenate([self._lu.solve(right[: self.split]) + self.sensitivity @ constants, constants])

    def sample(self, count: int) -> np.ndarray:
        """Errors of x drawn from N(0, A⁻¹), one to a column. With A = L D Lᵀ, A⁻¹ L √D z has that covariance."""
        noise = np.random.default_rng(0).standard_normal((self.split, count))
        coloured = self._lu.L @ (np.sqrt(np.abs(self._lu.U.diagonal()))[:, None] * noise)
        return self._lu.solve(coloured[self._lu.perm_r])

    def draw(self, count: int) -> np.ndarray:
        """The same, with errors drawn for c too."""
        values, vectors = np.linalg.eigh(self.covariance)
        noise = np.random.default_rng(1).standard_normal((len(values), count))
        return self.sample(count) + self.sensitivity @ (vectors * np.sqrt(np.abs(values))) @ noise


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix whose entries differ widely in size."""
    scale = np.abs(np.diag(matrix)) ** -0.5
    values, vectors = np.linalg.eigh(0.5 * (matrix + matrix.T) * np.outer(scale, scale))
    return (vectors / np.maximum(values, 1e-12)) @ vectors.T * np.outer(scale, scale)
