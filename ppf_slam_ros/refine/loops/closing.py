"""Closing loops: solve, judge the links between sites, and again until the map has settled."""

import numpy as np

from ppf_slam_ros.refine.graph import references
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.loops.links import link_sites
from ppf_slam_ros.refine.loops.sites import Event
from ppf_slam_ros.refine.solver.equations import Equations
from ppf_slam_ros.refine.solver.gauss_newton import optimise
from ppf_slam_ros.refine.solver.narrowing import narrow_priors

UPDATE_PASSES, CLOSING_PASSES = 3, 20  # of Gauss–Newton: after new data, and after a loop has closed
LEAST_COST_GAIN = 6.0  # χ²; a pass that gains less is the last
LINEAR_TURN = 0.03  # rad; a pass that turns less needs no second, since the next solve goes on from it
MOST_ROUNDS, LEAST_MAP_SHIFT = 6, 0.02  # links are judged again while they move the map by this many metres
REPORTED_GAP, REPORTED_ABSENCE = 0.5, 10.0  # m and s, from which a landmark's return is told as a loop


def update(graph: Graph, reweigh: bool = True) -> Equations:
    """A few passes, for a graph that is nearly right."""
    return optimise(graph, UPDATE_PASSES, LEAST_COST_GAIN, reweigh, LINEAR_TURN)


def straighten(graph: Graph) -> Equations:
    """After a loop has closed. The weights stay until the map has followed, or what lags would count as outliers."""
    return optimise(graph, CLOSING_PASSES, LEAST_COST_GAIN, reweigh=False, linear=LINEAR_TURN)


def close_loops(graph: Graph, events: list[Event]) -> Equations:
    equations = update(graph)
    if len(graph.references) and not graph.anchored and references.move_to_reference(graph):
        equations = update(graph)
    narrow_priors(graph, equations)
    before, was_linked = graph.sites["position"].copy(), graph.sites["link"] >= 0
    for _ in range(MOST_ROUNDS):
        positions = graph.sites["position"].copy()
        if not link_sites(graph, equations):
            break
        equations = straighten(graph)
        if np.abs(graph.sites["position"] - positions)[graph.sites["main"] != 0].mean() < LEAST_MAP_SHIFT:
            break
    is_new = (graph.sites["link"] >= 0) & ~was_linked
    closed = graph.sites[is_new]
    gaps = np.linalg.norm(before[is_new] - before[closed["link"]], axis=1)
    gaps *= closed["born"] - closed["rival_seen"] > REPORTED_ABSENCE
    gaps *= graph.register.entries["unlabelled"][closed["slot"]] == 0  # the observer had closed those itself
    if gaps.max(initial=0.0) > REPORTED_GAP:
        site = closed[gaps.argmax()]
        events.append(("loop closed", float(site["returned"]), int(site["slot"]), float(gaps.max())))
    return equations
