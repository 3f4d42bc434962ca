"""The further unknowns of a graph with no odometry: velocities, the tags' orientations, and gravity."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.terms import GYRO
from ppf_slam_ros.observer.wheelless import GRAVITY
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.graph import wheelless
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver import kernels
from ppf_slam_ros.refine.solver.cholesky import Factors, pulls

FIRST_SPEED_SIGMA = 3.0  # m/s
GRAVITY_SIGMAS = (0.03, 3.0)  # m/s²: its strength varies so much over the Earth; and a step across it, in one pass
MOST_TILT, UNNOTICED_SHIFT = np.radians(2.0), 0.005  # rad, m
TAG_STEP_SIGMA = 0.3  # rad, in one pass; the tilt of a tag that is seen head-on would swing to and fro


def trace_wheelless(graph: Graph, first: int, reweigh: bool) -> tuple[np.ndarray, np.ndarray]:
    """Bring those nodes' poses up to date. Returns the keyframes with such a way to the next, and their Jacobians."""
    rows = first + np.flatnonzero(graph.is_wheelless[first:])
    jacobians, scratch = np.zeros((len(rows), 9, wheelless.RESIDUAL + 1)), np.zeros((2, 9, 9))
    if len(rows):
        model = graph.terms.starts, graph.terms.values, graph.odometry_inflation, reweigh
        kernels.linearise_wheelless(
            graph.nodes, graph.keyframes, rows, graph.biases, graph.gravity, graph.settings, *model, jacobians, scratch
        )
    return rows, jacobians


def levelling(gravity: np.ndarray) -> Rotation:
    """The shortest turn that makes it point down. Before SciPy 1.12, align_vectors would add any heading."""
    x, y, z = gravity
    bearing = np.arctan2(y, x)
    return Rotation.from_rotvec(np.arctan2(np.hypot(x, y), -z) * np.array([-np.sin(bearing), np.cos(bearing), 0.0]))


def level(graph: Graph, exactly: bool) -> bool:
    """Turn the graph about its origin until z is up, unless that is fixed otherwise. True if it was turned.

    Each turn moves the frame under the poses that are already out, so a small tilt is left until the end.
    """
    if not (graph.gravity.any() and graph.settings["levels"][0]) or graph.anchored or len(graph.references):
        return False
    turn = levelling(graph.gravity)
    reach = np.linalg.norm(graph.keyframes["position"], axis=1).max()
    if not exactly and turn.magnitude() < MOST_TILT and turn.magnitude() * reach > UNNOTICED_SHIFT:
        return False
    graph.move(Pose(orientation=tuple(turn.as_quat().tolist())))
    return True


class Wheelless:
    """`velocities`, `tags` and `gravity` hold the index of each unknown, as in Equations."""

    def __init__(self, graph: Graph, take: Callable[[int, int], np.ndarray]) -> None:
        self._graph, leaves = graph, graph.is_wheelless
        moves = leaves | np.roll(leaves, 1)
        self.velocities = np.full((len(leaves), 3), -1, np.int32)
        self.velocities[moves] = take(int(moves.sum()), 3)
        links = graph.sites["link"]
        self._own = np.where(links >= 0, links, np.arange(len(links)))  # two sites that are linked are one tag
        self._tags = take(len(links), 3)
        self.tags, self.gravity = self._tags[self._own], take(1, 3)
        self._firsts = leaves & ~np.roll(leaves, 1)

    def factors(self, poses: np.ndarray, biases: np.ndarray, terms: np.ndarray, reweigh: bool) -> Iterator[Factors]:
        graph, free = self._graph, self._graph.free
        rows, jacobians = trace_wheelless(graph, 0, reweigh)
        keyframes = graph.keyframes[rows]
        eras = graph.terms.era_at(graph.nodes["time"][keyframes["node"]])
        columns = np.r_[
            free,
            wheelless.NEXT + free,
            wheelless.VELOCITY : wheelless.BIAS,
            wheelless.BIAS + free,
            wheelless.GRAVITY : wheelless.RESIDUAL,
        ]
        unknowns = np.hstack(
            [
                *(each[rows + k] for each in (poses, self.velocities) for k in (0, 1)),
                biases[keyframes["epoch"]],
                np.repeat(self.gravity, len(rows), axis=0),
                terms[eras, GYRO, None],
            ]
        )
        thirds = jacobians.reshape(-1, 3, wheelless.RESIDUAL + 1)
        yield Factors(np.repeat(unknowns, 3, axis=0), thirds[..., columns].swapaxes(1, 2), thirds[..., -1])
        firsts = self._firsts
        yield pulls(self.velocities[firsts], np.array(FIRST_SPEED_SIGMA**-2), -graph.keyframes["velocity"][firsts])
        yield pulls(self._tags, np.array(TAG_STEP_SIGMA**-2), np.zeros(self._tags.shape))
        strength = float(np.linalg.norm(graph.gravity))
        down = graph.gravity / strength if strength else np.zeros(3)
        root = (
            np.outer(down, down) * (1.0 / GRAVITY_SIGMAS[0] - 1.0 / GRAVITY_SIGMAS[1]) + np.eye(3) / GRAVITY_SIGMAS[1]
        )
        yield Factors(self.gravity, root[None], (root @ down * (GRAVITY - strength))[None])

    def take_step(self, step: np.ndarray) -> None:
        graph, sites = self._graph, self._graph.sites
        graph.keyframes["velocity"] += np.r_[step, 0.0][self.velocities]
        graph.keyframes["is_guess"] = 0
        if strength := np.linalg.norm(graph.gravity):
            moved = graph.gravity + step[self.gravity[0]]
            graph.gravity = moved * (moved @ graph.gravity / strength / np.linalg.norm(moved))
        if len(known := np.flatnonzero(sites["attitude"][self._own].any(axis=1))):
            turned = Rotation.from_rotvec(step[self.tags[known]]) * Rotation.from_quat(
                sites["attitude"][self._own[known]]
            )
            sites["attitude"][known] = turned.as_quat()
