"""Keeps the graph's size to the area mapped: long rests shrink to a point, and the oldest passes of a place go."""

from collections import Counter

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ppf_slam_ros.observer.records import REST_TURN
from ppf_slam_ros.refine.arrays import chosen
from ppf_slam_ros.refine.graph.graph import Graph, is_still
from ppf_slam_ros.refine.graph.records import GUESSED
from ppf_slam_ros.refine.loops.relearning import STRAY

ALWAYS_KEPT = 60  # epochs; so small a graph is cheap, and all of its data helps
MOST_PER_LANDMARK = 2  # further epochs, whatever is lost by it
PASSES_KEPT = 6  # epochs that cross each cell, and that see each landmark
CELL, RARE_CELLS = 2.0, 0.15  # m; and the share of an epoch's cells that may be less covered, since paths wander
RECENT = 4  # epochs that are left alone
FRAME_SITES = 4  # the first epochs define the map's frame, and stay until they have seen this many landmarks
ORPHAN_SIGMA = 0.1  # m, with which a landmark is held once its last sighting has gone


def prune(graph: Graph) -> np.ndarray:
    """Returns the nodes that went, for whoever wants the whole path."""
    _collapse_rests(graph)
    dropped = _redundant_epochs(graph)[graph.keyframes["epoch"]]
    if not dropped.any():
        return graph.nodes[:0]
    nodes, keyframes = graph.nodes, graph.keyframes
    ends_kept_interval = dropped & np.r_[False, ~dropped[:-1] & (keyframes["joined"][:-1] != 0)]
    lost_steps, whole = dropped[nodes["keyframe"]], nodes.copy()
    steps = np.minimum(np.searchsorted(nodes["time"], graph.sightings["exposure"]), len(nodes) - 1)
    graph.sightings = chosen(graph.sightings, ~lost_steps[steps])
    nodes["joined"][lost_steps], nodes["odometer"][lost_steps], keyframes["joined"][dropped] = 0, 0.0, 0
    keyframes["epoch"][ends_kept_interval] = keyframes["epoch"][np.flatnonzero(ends_kept_interval) - 1]
    kept_nodes, kept_keyframes = ~lost_steps, ~dropped | ends_kept_interval
    kept_nodes[keyframes["node"][kept_keyframes]] = True
    keep(graph, kept_nodes, kept_keyframes)
    _hold_orphans(graph)
    return chosen(whole, ~kept_nodes)


def keep(graph: Graph, nodes: np.ndarray, keyframes: np.ndarray) -> None:
    graph.keyframes["node"] = (np.cumsum(nodes) - 1)[graph.keyframes["node"]]
    graph.nodes, graph.keyframes = chosen(graph.nodes, nodes), chosen(graph.keyframes, keyframes)
    starts = np.searchsorted(graph.keyframes["node"], np.arange(len(graph.nodes)), "left")
    graph.nodes["keyframe"] = starts - (graph.nodes["joined"] != 0)
    epochs, graph.keyframes["epoch"] = np.unique(graph.keyframes["epoch"], return_inverse=True)
    graph.biases, graph.epoch_times = graph.biases[epochs], graph.epoch_times[epochs]
    if graph.gyro_epoch >= 0:
        graph.gyro_epoch = int(np.searchsorted(epochs, graph.gyro_epoch))


def _collapse_rests(graph: Graph) -> None:
    nodes, keyframes = graph.nodes, graph.keyframes
    still = (
        is_still(nodes["odometer"])
        & (nodes["joined"] > nodes["slipped"])
        & (keyframes["slack"][nodes["keyframe"]] == 1.0)
    )
    still &= keyframes["epoch"][nodes["keyframe"]] < len(graph.biases) - RECENT
    kept = np.r_[~(still[:-1] & still[1:]), True]
    # A keyframe at each end keeps the rest an interval of its own, with its own bias.
    at_rest = np.logical_and.reduceat(np.r_[still[1:], False], keyframes["node"])
    kept_keyframes = np.r_[True, ~(at_rest[:-1] & at_rest[1:])]
    kept[keyframes["node"][kept_keyframes]] = True
    starts, merged = np.r_[0, np.flatnonzero(kept)[:-1] + 1], kept & np.r_[False, ~kept[:-1]]
    for field in ("duration", "odometer"):
        nodes[field][kept] = np.add.reduceat(nodes[field], starts)
    nodes["odometer"][merged, REST_TURN:] = 0.0  # a mean over hours is no bias of any one time
    keep(graph, kept, kept_keyframes)


def _redundant_epochs(graph: Graph) -> np.ndarray:
    count, sites, keyframes = len(graph.biases), graph.sites, graph.keyframes
    sightings = chosen(graph.sightings, graph.sightings["weight"] > 0.05)
    seen_in = np.maximum(np.searchsorted(graph.epoch_times, sightings["time"], "right") - 1, 0)
    seen: list[set[int]] = [set() for _ in range(count)]
    for epoch, site in set(zip(seen_in.tolist(), sightings["site"].tolist(), strict=True)):
        seen[epoch].add(site)
    founding, first = set[int](), 0
    while not graph.anchored and first < min(count, ALWAYS_KEPT // 2) and len(founding) < FRAME_SITES:
        founding, first = founding | seen[first], first + 1
    wanted = founding | set(np.flatnonzero((sites["main"] != 0) & (sites["sightings"] >= STRAY)).tolist())
    seen = [epoch & wanted for epoch in seen]
    crossed: list[set[tuple[float, ...]]] = [set() for _ in range(count)]
    for epoch, cell in zip(keyframes["epoch"].tolist(), (keyframes["position"] // CELL).tolist(), strict=True):
        crossed[epoch].add(tuple(cell))
    views, passes = (Counter(item for epoch in sets for item in epoch) for sets in (seen, crossed))

    dropped, surplus = np.zeros(count, bool), count - ALWAYS_KEPT
    for epoch in range(first, count - RECENT):
        rare = sum(passes[cell] <= PASSES_KEPT for cell in crossed[epoch])
        covered = rare <= RARE_CELLS * len(crossed[epoch]) and all(views[site] > PASSES_KEPT for site in seen[epoch])
        if covered and surplus > 0:
            dropped[epoch], surplus = True, surplus - 1
            views.subtract(seen[epoch])
            passes.subtract(crossed[epoch])
    oldest = first + np.flatnonzero(~dropped[first : count - RECENT])
    dropped[oldest[: max(0, surplus - MOST_PER_LANDMARK * len(wanted))]] = True
    return dropped


def _hold_orphans(graph: Graph) -> None:
    """Whatever nothing ties to the map's frame any more stays where it is."""
    sites = graph.sites
    unseen = np.bincount(graph.sightings["site"], minlength=len(sites)) == 0
    held = unseen & (sites["prior_weight"][:, 0] == 0.0)
    sites["prior"][held], sites["prior_weight"][held] = sites["position"][held], ORPHAN_SIGMA**-2
    graph.keep_sites(np.where(unseen & (sites["main"] == 0), -1, np.arange(len(sites))))

    keyframes, sites, count = graph.keyframes, graph.sites, len(graph.keyframes)
    steps = np.minimum(np.searchsorted(graph.nodes["time"], graph.sightings["exposure"]), len(graph.nodes) - 1)
    onward = np.flatnonzero(keyframes["joined"])
    rows = np.r_[onward, graph.nodes["keyframe"][steps]]
    columns = np.r_[onward + 1, count + graph.sightings["site"]]
    groups = connected_components(coo_matrix((np.ones(len(rows)), (rows, columns)), (count + len(sites),) * 2), False)[
        1
    ]
    anchored = groups[np.r_[keyframes["anchor"] != 0, sites["prior_weight"][:, 0] > 0.0]]
    names, firsts = np.unique(groups[:count], return_index=True)
    loose = firsts[~np.isin(names, anchored)]
    keyframes["anchor"][loose] = GUESSED
    keyframes["anchor_pose"][loose] = np.hstack([keyframes["position"][loose], keyframes["attitude"][loose]])
