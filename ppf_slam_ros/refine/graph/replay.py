"""Starting a graph again from its own data, after its terms have changed by more than its associations can bear."""

import copy

import numpy as np

from ppf_slam_ros.observer.records import MEASUREMENT, SLIP_TIME, TICK
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.arrays import joined
from ppf_slam_ros.refine.exchange import Batch, Births
from ppf_slam_ros.refine.graph.graph import Graph


def replayed(graph: Graph) -> tuple[Graph, Batch]:
    """An empty graph with the same terms, and the batch that fills it."""
    fresh = Graph(graph.prior)
    fresh.set_terms(copy.deepcopy(graph.terms))
    fresh.register, fresh.sizes, fresh.work = graph.register, graph.sizes, graph.work
    fresh.references, fresh.levers = graph.references, graph.levers
    fresh.variances[:] = np.minimum(graph.variances, graph.terms.configured[1] ** 2)
    fresh.variances[:6], fresh.constants[:6] = graph.settings["bias_sigma"][0] ** 2, 0.0

    nodes, last = graph.nodes, graph.last_tick
    ticks, steps = np.zeros(len(nodes), TICK), nodes["odometer"].copy()
    steps[:, SLIP_TIME] = nodes["duration"] * nodes["slipped"]
    sums, paths = np.cumsum(steps, axis=0), np.cumsum(nodes["joined"] == 0)
    # It ends as the observer's own count does, which the next batch goes on from.
    ticks["odometer"], ticks["placements"] = sums - sums[-1] + last["odometer"], paths - paths[-1] + last["placements"]
    for field in ("position", "attitude"):
        ticks[field] = nodes[field]
    ticks["stamp"], ticks["located"] = nodes["time"], 1
    own = Pose(tuple(last["jumps"][0, :3]), tuple(last["jumps"][0, 3:])).inverse() @ Pose(
        last["position"][0], last["attitude"][0]
    )
    ticks["jumps"] = np.concatenate(Pose(nodes["position"][-1], nodes["attitude"][-1]) @ own.inverse())

    sightings, names = joined(graph.sightings, graph.set_aside), list(MEASUREMENT.names or ())
    measurements = np.zeros(len(sightings), MEASUREMENT)
    measurements[:] = sightings[names]
    ticks = ticks if graph.is_current else joined(ticks, last)
    return fresh, Batch(
        ticks, joined(measurements, graph.waiting), graph.settings, graph.width, [], Births([], 0.0, 0.0, 0)
    )


def unaccounted(graph: Graph) -> int:
    """The sightings that miss their site, or whose site is not their landmark's place."""
    sites = graph.sites[graph.sightings["site"]]
    is_apart = (sites["main"] == 0) & (sites["link"] < 0)
    return int(np.count_nonzero(is_apart | (graph.sightings["misfit"] > graph.settings["gate"][0] ** 2)))
