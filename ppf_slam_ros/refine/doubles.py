"""Landmarks with no ids that were mapped twice: those side by side, and whole stretches that drift has set apart."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ppf_slam_ros.refine.company import Company
from ppf_slam_ros.refine.graph import Graph
from ppf_slam_ros.refine.pattern import Field, Placements, Points, clear_winner, may_match, together

import sys
DEBUG="-d" in sys.argv
NEAR, MOST_NEAR, NEAR_SIGMAS = 1 / 3, 0.6, 3.0  # of the spacing; or, up to the second, so many σ of a sighting
SURE = 1 / 8  # of the spacing: a gap whose σ is below this hides no loop
CAUTION = 3.0  # on the graph's σ: real errors are not independent, and noise figures may be too small
GATE = 36.0  # d². It is wide, since a placement also pays for its d²
SLIP = 0.7  # of the spacing: the σ by which odometry may have failed, whatever its noise figures
# Landmarks stand in rows, so a wrong placement is far likelier to fit than among random points. Its chances count as
# their number to this power.
ORDERLINESS = 3
PATTERN, STRIDE, MOST_WINDOWS, ANCHORS, MOST_TRIED = 20, 10, 12, 8, 200


class Doubles(NamedTuple):
    newer: np.ndarray  # sites
    older: np.ndarray


def _removable(graph: Graph, sites: np.ndarray) -> np.ndarray:
    return graph.register.entries["unlabelled"][graph.sites["slot"][sites]] != 0


def _kinds(graph: Graph, sites: np.ndarray) -> np.ndarray:
    return graph.register.entries["kind"][graph.sites["slot"][sites]]


def neighbouring_doubles(graph: Graph, company: Company, errors: np.ndarray, spacing: float) -> Doubles:
    """`errors` (sites, 3, draws) are drawn from the graph's covariance."""
    sites, main = graph.sites, np.flatnonzero(graph.sites["main"])
    pairs = main[cKDTree(sites["position"][main]).query_pairs(MOST_NEAR * spacing, output_type="ndarray")]
    pairs = pairs[_removable(graph, pairs).any(axis=1) & may_match(*_kinds(graph, pairs).T)]
    if not len(pairs):
        return Doubles(*pairs.T)
    one, other = pairs.T
    gaps = sites["position"][one] - sites["position"][other]
    distances = np.linalg.norm(gaps, axis=1)
    in_sigmas = np.sum(gaps * np.linalg.solve(sites["noise"][one] + sites["noise"][other], gaps[..., None])[..., 0], 1)
    is_sure = CAUTION**2 * np.mean((errors[one] - errors[other]) ** 2, axis=2).sum(axis=1) <= (SURE * spacing) ** 2
    are_one = ((distances <= NEAR * spacing) | (in_sigmas <= NEAR_SIGMAS**2)) & ~company.are_distinct(one, other)
    are_one &= is_sure | company.have_a_neighbour(one, other)
    return _one_each(graph, pairs[are_one][np.argsort(distances[are_one])])


def _one_each(graph: Graph, pairs: np.ndarray) -> Doubles:
    """No site twice. The one that stays is that with an id or a pin, or else the older."""
    taken, kept = set[int](), []
    for pair in pairs.tolist():
        if taken.isdisjoint(pair):
            taken.update(pair)
            kept.append(
                sorted(pair, key=lambda site: (_removable(graph, site), graph.sites["born"][site]), reverse=True)
            )
    return Doubles(*np.array(kept, int).reshape(-1, 2).T)


def distant_doubles(graph: Graph, company: Company, errors: np.ndarray, spacing: float, since: float) -> Doubles | None:
    """Look for the pattern of the sites seen `since` then in the rest of the map."""
    main = np.flatnonzero(graph.sites["main"])
    recent = main[_removable(graph, main) & ~company.is_loaded[main]]
    recent = recent[np.argsort(-graph.sites["seen"][recent], kind="stable")]
    fresh = np.count_nonzero(graph.sites["seen"][recent] >= since)
    for start in range(0, fresh, STRIDE)[:MOST_WINDOWS]:
        window = recent[start : start + PATTERN]
        if len(window) >= 4 and (found := _place(graph, company, errors, spacing, window, np.setdiff1d(main, window))):
            return found
    return None


def _place(
    graph: Graph, company: Company, errors: np.ndarray, spacing: float, window: np.ndarray, others: np.ndarray
) -> Doubles | None:
    positions = graph.sites["position"]
    flat = errors[:, :2]
    reach = CAUTION * np.sqrt(GATE * np.mean((flat[others] - flat[window].mean(axis=0)) ** 2, axis=2).sum(axis=1))
    extent = np.linalg.norm(positions[window] - positions[window].mean(axis=0), axis=1).max() + 5.0 * spacing
    others = others[np.linalg.norm(positions[others] - positions[window].mean(axis=0), axis=1) <= reach + extent]
    if len(others) < 4:
        return None
    gaps = positions[others, :2] - positions[window, None, :2]
    drawn = CAUTION * (flat[window, None] - flat[others]) / math.sqrt(errors.shape[2])
    spreads = drawn @ drawn.swapaxes(2, 3) + (SLIP * spacing) ** 2 * np.eye(2)
    distances = np.sum(gaps * np.linalg.solve(spreads, gaps[..., None])[..., 0], axis=2)
    barred = (distances > GATE) | (company.shared[window][:, others].toarray() > 0)
    graph.work += 300.0 + distances.size
    anchors = np.flatnonzero(~barred.all(axis=1))
    if len(anchors) < 4:
        return None
    pattern = Points.of(positions[window], _kinds(graph, window))
    field = Field(Points.of(positions[others], _kinds(graph, others)))
    tried = []
    for anchor in anchors[:: 1 + (len(anchors) - 1) // ANCHORS].tolist():
        likeliest = np.argsort(distances[anchor])[:MOST_TRIED]
        tried.append(field.placements(pattern, anchor, likeliest[~barred[anchor, likeliest]], spacing))
    placements: Placements = together(tried)
    graph.work += 2000.0 + 20.0 * len(placements.turns)
    scored = field.score(pattern, placements, spacing, barred)
    matched = scored.targets >= 0
    unlikely = np.sum(distances[np.arange(len(window)), scored.targets] * matched, axis=1) / np.maximum(
        matched.sum(1), 1
    )
    best = clear_winner(scored._replace(odds=scored.odds - 0.5 * unlikely), len(placements.turns) ** ORDERLINESS)
    if DEBUG:
        o=np.argsort(-scored.odds+.5*unlikely)[:3]; print(f"   t {graph.nodes['time'][-1]:.1f} n {len(placements.turns)}",[(round(scored.odds[k]),int(matched[k].sum()),round(unlikely[k],1), round(abs(scored.placements.turns[k]*pattern.places.mean()+scored.placements.shifts[k]-pattern.places.mean()),1)) for k in o],best)
    if best is None:
        return None
    return _one_each(graph, np.column_stack([window[matched[best]], others[scored.targets[best, matched[best]]]]))
