"""Keeps a map of landmarks with no ids clean: closes its loops, merges duplicates, and removes what is gone."""

import numpy as np
from scipy.spatial import cKDTree

from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.refine.arrays import chosen
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.loops.closing import LEAST_COST_GAIN, MOST_ROUNDS, straighten, update
from ppf_slam_ros.refine.loops.sites import Event
from ppf_slam_ros.refine.outcome import ERROR_DRAWS
from ppf_slam_ros.refine.solver.equations import Equations
from ppf_slam_ros.refine.solver.gauss_newton import optimise
from ppf_slam_ros.refine.tidying.covisibility import Covisibility
from ppf_slam_ros.refine.tidying.duplicates import far_duplicates, near_duplicates
from ppf_slam_ros.refine.tidying.misses import MissCounter

LOADED_REACH = 2.0  # loaded landmarks within this many of the longest range are taken into the graph
MOST_SPACING = 8.0  # m; sparser landmarks are no less sharp


class Tidier:
    def __init__(self) -> None:
        self._misses, self._done_until = MissCounter(), NEVER

    def admit_loaded(self, graph: Graph) -> None:
        """Those near the new stretch of the path, which may have duplicates or be gone."""
        fresh = chosen(graph.sightings, graph.sightings["time"] > self._done_until)
        if len(fresh) and len(graph.unseen.slots):
            reach = LOADED_REACH * np.linalg.norm(fresh["point"], axis=1).max()
            seen = cKDTree(graph.sites["position"][np.unique(fresh["site"])])
            graph.admit(graph.unseen.slots[seen.query(graph.unseen.positions, distance_upper_bound=reach)[0] <= reach])

    def tidy(self, graph: Graph, equations: Equations, events: list[Event]) -> Equations:
        """Returns the equations of the graph as it leaves it."""
        spacing = min(graph.register.spacing, MOST_SPACING)
        for _ in range(MOST_ROUNDS):
            covisibility, errors = Covisibility(graph), equations.draw(ERROR_DRAWS)[equations.sites]
            graph.work += 2000.0 + 0.3 * len(graph.sightings)
            near = near_duplicates(graph, covisibility, errors, spacing)
            far = None if len(near.newer) else far_duplicates(graph, covisibility, errors, spacing, self._done_until)
            if far:
                gaps = np.linalg.norm(graph.sites["position"][far.newer] - graph.sites["position"][far.older], axis=1)
                slot = int(graph.sites["slot"][far.older[gaps.argmax()]])
                events.append(("loop closed", float(graph.nodes["time"][-1]), slot, float(gaps.max())))
                _retire(graph, *far)
                equations = straighten(graph)
            elif len(near.newer):
                _retire(graph, *near)
                equations = update(graph, reweigh=False)
            else:
                break
        else:
            covisibility = Covisibility(graph)
        missing = self._misses.find(graph, covisibility, self._done_until)
        self._done_until = covisibility.times.max(initial=NEVER)
        if len(missing):
            _retire(graph, missing, np.full(len(missing), -1))
            equations = optimise(graph, 1, LEAST_COST_GAIN)
        return equations


def _retire(graph: Graph, sites: np.ndarray, heirs: np.ndarray) -> None:
    """Give the sightings of each site's landmark to its heir, a site; or, where that is −1, drop them."""
    slots = graph.sites["slot"]
    graph.register.retire(slots[sites], np.where(heirs >= 0, slots[heirs], -1))
    heir_of = dict(zip(slots[sites].tolist(), heirs.tolist(), strict=True))
    successors = np.array([heir_of.get(slot, site) for site, slot in enumerate(slots.tolist())])
    graph.sightings = chosen(graph.sightings, successors[graph.sightings["site"]] >= 0)
    graph.sightings["slot"] = graph.register.heirs_of(graph.sightings["slot"])
    graph.keep_sites(successors)
