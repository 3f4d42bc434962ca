"""Landmarks with no ids that were mapped twice: those side by side, and whole stretches that drift has set apart."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.tidying.covisibility import Covisibility
from ppf_slam_ros.registration.pattern import Field, Placements, Points, clear_winner, may_match, together

NEAR, MOST_NEAR, NEAR_SIGMAS = 0.45, 0.5, 3.0  # of the spacing; or, up to this share of the usual gap, so many σ
SURE = 1 / 8  # of the usual gap: a gap whose σ is below this hides no loop
CAUTION = 3.0  # on the graph's σ: real errors are not independent, and noise figures may be too small
GATE, RIVAL_GATE = 12.0, 36.0  # d². A pattern that repeats must meet its rival, even just beyond the gate
SLIP = 0.7  # of the spacing: the σ by which odometry may have failed, whatever its noise figures
# Landmarks stand in rows, so a wrong placement is far likelier to fit than among random points. Its chances count as
# their number to this power.
ORDERLINESS = 3
SMALL_PATTERN = 6  # in a small map, a large one would hold both halves of the doubles
PATTERN, STRIDE, MOST_WINDOWS, ANCHORS, MOST_TRIED = 20, 10, 12, 8, 200


class Doubles(NamedTuple):
    newer: np.ndarray  # sites
    older: np.ndarray


def _removable(graph: Graph, sites: np.ndarray) -> np.ndarray:
    return graph.register.entries["unlabelled"][graph.sites["slot"][sites]] != 0


def _kinds(graph: Graph, sites: np.ndarray) -> np.ndarray:
    return graph.register.entries["kind"][graph.sites["slot"][sites]]


def neighbouring_doubles(graph: Graph, covisibility: Covisibility, errors: np.ndarray, spacing: float) -> Doubles:
    """`errors` (sites, 3, draws) are drawn from the graph's covariance."""
    sites, main = graph.sites, np.flatnonzero(graph.sites["main"])
    pairs = main[
        cKDTree(sites["position"][main]).query_pairs(MOST_NEAR * graph.register.usual_gap, output_type="ndarray")
    ]
    pairs = pairs[_removable(graph, pairs).any(axis=1) & may_match(*_kinds(graph, pairs).T)]
    if not len(pairs):
        return Doubles(*pairs.T)
    one, other = pairs.T
    gaps = sites["position"][one] - sites["position"][other]
    distances = np.linalg.norm(gaps, axis=1)
    in_sigmas = np.sum(gaps * np.linalg.solve(sites["noise"][one] + sites["noise"][other], gaps[..., None])[..., 0], 1)
    is_sure = (
        CAUTION**2 * np.mean((errors[one] - errors[other]) ** 2, axis=2).sum(axis=1)
        <= (SURE * graph.register.usual_gap) ** 2
    )
    are_one = ((distances <= NEAR * spacing) | (in_sigmas <= NEAR_SIGMAS**2)) & ~covisibility.are_distinct(one, other)
    are_one &= is_sure | covisibility.have_a_neighbour(one, other)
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


def distant_doubles(
    graph: Graph, covisibility: Covisibility, errors: np.ndarray, spacing: float, since: float
) -> Doubles | None:
    """Look for the pattern of the sites seen `since` then in the rest of the map."""
    main = np.flatnonzero(graph.sites["main"])
    recent = main[_removable(graph, main) & ~covisibility.is_loaded[main]]
    recent = recent[np.argsort(-graph.sites["seen"][recent], kind="stable")]
    fresh = np.count_nonzero(graph.sites["seen"][recent] >= since)
    windows = [recent[start : start + PATTERN] for start in range(0, fresh, STRIDE)[:MOST_WINDOWS]]
    for window in (*windows, recent[:SMALL_PATTERN]):
        if len(window) >= 4 and (
            found := _place(graph, covisibility, errors, spacing, window, np.setdiff1d(main, window))
        ):
            return found
    return None


def _moves(pattern: Points, placements: Placements) -> np.ndarray:
    return np.abs((placements.turns[:, None] - 1.0) * pattern.places + placements.shifts[:, None]).mean(axis=1)


def _place(
    graph: Graph, covisibility: Covisibility, errors: np.ndarray, spacing: float, window: np.ndarray, others: np.ndarray
) -> Doubles | None:
    positions = graph.sites["position"]
    flat = errors[:, :2]
    reach = CAUTION * np.sqrt(RIVAL_GATE * np.mean((flat[others] - flat[window].mean(axis=0)) ** 2, axis=2).sum(axis=1))
    extent = np.linalg.norm(positions[window] - positions[window].mean(axis=0), axis=1).max() + 5.0 * spacing
    others = others[np.linalg.norm(positions[others] - positions[window].mean(axis=0), axis=1) <= reach + extent]
    if len(others) < 4:
        return None
    gaps = positions[others, :2] - positions[window, None, :2]
    drawn = CAUTION * (flat[window, None] - flat[others]) / math.sqrt(errors.shape[2])
    spreads = drawn @ drawn.swapaxes(2, 3) + (SLIP * spacing) ** 2 * np.eye(2)
    distances = np.sum(gaps * np.linalg.solve(spreads, gaps[..., None])[..., 0], axis=2)
    barred = (distances > RIVAL_GATE) | (covisibility.shared[window][:, others].toarray() > 0)
    graph.work += 300.0 + distances.size
    anchors = np.flatnonzero((~barred & (distances <= GATE)).any(axis=1))
    if len(anchors) < 4:
        return None
    pattern = Points.of(positions[window], _kinds(graph, window))
    field = Field(Points.of(positions[others], _kinds(graph, others)))
    tried = []
    for anchor in anchors[:: 1 + (len(anchors) - 1) // ANCHORS].tolist():
        likeliest = np.argsort(distances[anchor])[:MOST_TRIED]
        tried.append(field.placements(pattern, anchor, likeliest[~barred[anchor, likeliest]], spacing))
    placements = together(tried)
    graph.work += 2000.0 + 20.0 * len(placements.turns)
    scored = field.score(pattern, placements, spacing, barred)
    matched = scored.targets >= 0
    unlikely = np.sum(distances[np.arange(len(window)), scored.targets] * matched, axis=1) / np.maximum(
        matched.sum(1), 1
    )
    if not len(unlikely):
        return None
    scored = scored._replace(odds=scored.odds - 0.5 * unlikely)
    # A pattern that hardly has to move has had few chances to fit by luck.
    is_near = _moves(pattern, scored.placements)[scored.odds.argmax()] <= graph.register.usual_gap / 2.0
    chances = np.count_nonzero(_moves(pattern, placements) <= (graph.register.usual_gap if is_near else np.inf))
    best = clear_winner(scored, float(chances) ** ORDERLINESS)
    if best is None or unlikely[best] > GATE:
        return None
    return _one_each(graph, np.column_stack([window[matched[best]], others[scored.targets[best, matched[best]]]]))
