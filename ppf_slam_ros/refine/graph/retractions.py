"""Taking back data that the observer has since found to be wrong: slipping wheels, and moving landmarks."""

from typing import TYPE_CHECKING

import numpy as np

from ppf_slam_ros.observer.records import ADDED_VARIANCE, GYRO_TIME, NEVER, RANGE, SPEED
from ppf_slam_ros.refine.arrays import chosen
from ppf_slam_ros.refine.exchange import Retraction

if TYPE_CHECKING:
    from ppf_slam_ros.refine.graph.graph import Graph

DOUBTED_DENSITY = 0.05  # pose units²/s
FAR_SIGMAS, FEW_SITES = 2.5, 15  # a scale this far from its prior, in a map this small, may be one landmark's doing


class Retractions:
    def __init__(self) -> None:
        self._open: list[Retraction] = []  # those that reach into data still to come
        self.is_unsettled = False  # whether the graph's weights are those of a solution that has been given up

    def add(self, graph: "Graph", retractions: list[Retraction]) -> None:
        now = graph.nodes["time"][-1] if len(graph.nodes) else NEVER
        self._open = [each for each in self._open if each.end > now - 1.0]
        for retraction in sorted(set(retractions) - set(self._open)):
            self._open.append(retraction)
            if retraction.slot >= 0:
                _forget_sightings(graph, retraction)
            else:
                _doubt_odometry(graph.nodes, retraction)
                graph.keyframes["weight"][graph.nodes["keyframe"][_during(graph.nodes, retraction)]] = 1.0
                self._doubt_scale(graph, retraction.end)

    def apply_to_new(self, nodes: np.ndarray, sightings: np.ndarray) -> np.ndarray:
        """Returns which of the sightings stand."""
        standing = np.ones(len(sightings), bool)
        for retraction in self._open:
            if retraction.slot < 0:
                _doubt_odometry(nodes, retraction)
            else:
                standing &= ~_during(sightings, retraction) | (sightings["slot"] != retraction.slot)
        return standing

    def _doubt_scale(self, graph: "Graph", until: float) -> None:
        """A lone landmark that drives ahead looks like a wrong scale, and all that stand still then look like slip."""
        settings, scales, sites = graph.settings[0], [SPEED, RANGE], graph.sites
        is_far = np.abs(graph.constants - settings["prior"])[scales] > FAR_SIGMAS * settings["prior_sigma"][scales]
        if not (is_far.any() and 0 < len(sites) < FEW_SITES):
            return
        teacher = Retraction(NEVER, until, int(sites["slot"][sites["sightings"].argmax()]))
        self._open.append(teacher)
        _forget_sightings(graph, teacher)
        graph.keyframes["weight"] = graph.sightings["weight"] = 1.0
        self.is_unsettled = True


def _during(records: np.ndarray, retraction: Retraction) -> np.ndarray:
    return (records["time"] >= retraction.start) & (records["time"] <= retraction.end)


def _forget_sightings(graph: "Graph", retraction: Retraction) -> None:
    retracted = _during(graph.sightings, retraction) & (graph.sightings["slot"] == retraction.slot)
    sites = graph.sites
    np.subtract.at(sites["sightings"], graph.sightings["site"][retracted], 1)
    graph.sightings = chosen(graph.sightings, ~retracted)
    unseen = np.bincount(graph.sightings["site"], minlength=len(sites)) == 0
    gone = unseen & (sites["slot"] == retraction.slot) & (sites["prior_weight"][:, 0] == 0.0)
    graph.keep_sites(np.where(gone, -1, np.arange(len(gone))))


def _doubt_odometry(nodes: np.ndarray, retraction: Retraction) -> None:
    """A gyro does not slip."""
    doubted, variances = _during(nodes, retraction), slice(ADDED_VARIANCE, ADDED_VARIANCE + 6)
    odometer, least = nodes["odometer"][doubted], DOUBTED_DENSITY * nodes["duration"][doubted, None] * np.ones(6)
    least[:, :3] *= odometer[:, GYRO_TIME, None] == 0.0
    nodes["odometer"][doubted, variances] = np.maximum(odometer[:, variances], least * (odometer[:, variances] > 0.0))
