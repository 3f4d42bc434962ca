"""Landmarks with no ids that were mapped twice: those side by side, and whole stretches that drift has set apart."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.tidying.covisibility import Covisibility
from ppf_slam_ros.registration.pattern import (
    FEWEST_MATCHES,
    Field,
    Placements,
    Points,
    clear_winner,
    may_match,
    together,
)

# Neighbours are one within this share of the spacing; or, up to this share of the usual gap, within so many σ.
NEIGHBOUR_SHARE, MOST_NEIGHBOUR_SHARE, NEIGHBOUR_SIGMAS = 0.45, 0.5, 3.0
DRIFT_FREE_SHARE = 1 / 8  # of the usual gap: a gap whose σ is below this hides no loop
SIGMA_INFLATION = 3.0  # on the graph's σ: real errors are not independent, and noise figures may be too small
PAIR_GATE, RIVAL_GATE = 12.0, 36.0  # d². A pattern that repeats must meet its rival, even just beyond the gate
SLIP_SHARE = 0.7  # of the spacing: the σ by which odometry may have failed, whatever its noise figures
# Landmarks stand in rows, so a wrong placement is far likelier to fit than among random points. Its chances count as
# their number to this power.
CHANCES_EXPONENT = 3
PATTERN_SIZE, MOST_PATTERNS = 20, 12  # sites in a pattern; and the patterns tried, which overlap by half
SMALL_PATTERN_SIZE = 6  # in a small map, a large one would hold both halves of the duplicates
ANCHORS_PER_PATTERN, TRIES_PER_ANCHOR = 8, 200  # sites of a pattern, and the older ones that each is laid on


class Duplicates(NamedTuple):
    newer: np.ndarray  # sites
    older: np.ndarray


def _removable(graph: Graph, sites: np.ndarray) -> np.ndarray:
    return graph.register.entries["unlabelled"][graph.sites["slot"][sites]] != 0


def _kinds(graph: Graph, sites: np.ndarray) -> np.ndarray:
    return graph.register.entries["kind"][graph.sites["slot"][sites]]


def near_duplicates(graph: Graph, covisibility: Covisibility, errors: np.ndarray, spacing: float) -> Duplicates:
    """`errors` (sites, 3, draws) are drawn from the graph's covariance."""
    sites, main = graph.sites, np.flatnonzero(graph.sites["main"])
    reach = MOST_NEIGHBOUR_SHARE * graph.register.usual_gap
    pairs = main[cKDTree(sites["position"][main]).query_pairs(reach, output_type="ndarray")]
    pairs = pairs[_removable(graph, pairs).any(axis=1) & may_match(*_kinds(graph, pairs).T)]
    if not len(pairs):
        return Duplicates(*pairs.T)
    one, other = pairs.T
    gaps = sites["position"][one] - sites["position"][other]
    distances = np.linalg.norm(gaps, axis=1)
    in_sigmas = np.sum(gaps * np.linalg.solve(sites["noise"][one] + sites["noise"][other], gaps[..., None])[..., 0], 1)
    variances = SIGMA_INFLATION**2 * np.mean((errors[one] - errors[other]) ** 2, axis=2).sum(axis=1)
    is_drift_free = variances <= (DRIFT_FREE_SHARE * graph.register.usual_gap) ** 2
    are_one = (distances <= NEIGHBOUR_SHARE * spacing) | (in_sigmas <= NEIGHBOUR_SIGMAS**2)
    are_one &= ~covisibility.are_distinct(one, other) & (is_drift_free | covisibility.have_a_neighbour(one, other))
    return _one_each(graph, pairs[are_one][np.argsort(distances[are_one])])


def _one_each(graph: Graph, pairs: np.ndarray) -> Duplicates:
    """No site twice. The one that stays is that with an id or a pin, or else the older."""
    taken, kept = set[int](), []
    for pair in pairs.tolist():
        if taken.isdisjoint(pair):
            taken.update(pair)
            kept.append(
                sorted(pair, key=lambda site: (_removable(graph, site), graph.sites["born"][site]), reverse=True)
            )
    return Duplicates(*np.array(kept, int).reshape(-1, 2).T)


def far_duplicates(
    graph: Graph, covisibility: Covisibility, errors: np.ndarray, spacing: float, since: float
) -> Duplicates | None:
    """Look for the pattern of the sites seen `since` then in the rest of the map."""
    main = np.flatnonzero(graph.sites["main"])
    recent = main[_removable(graph, main) & ~covisibility.is_loaded[main]]
    recent = recent[np.argsort(-graph.sites["seen"][recent], kind="stable")]
    fresh = np.count_nonzero(graph.sites["seen"][recent] >= since)
    starts = range(0, fresh, PATTERN_SIZE // 2)[:MOST_PATTERNS]
    for window in (*(recent[start : start + PATTERN_SIZE] for start in starts), recent[:SMALL_PATTERN_SIZE]):
        if len(window) < FEWEST_MATCHES:
            continue
        if found := _place(graph, covisibility, errors, spacing, window, np.setdiff1d(main, window)):
            return found
    return None


def _moves(pattern: Points, placements: Placements) -> np.ndarray:
    return np.abs((placements.turns[:, None] - 1.0) * pattern.places + placements.shifts[:, None]).mean(axis=1)


def _within_reach(
    graph: Graph, errors: np.ndarray, spacing: float, window: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """A cheap first cut of the `others`. `errors` are in x and y."""
    positions, centre = graph.sites["position"], graph.sites["position"][window].mean(axis=0)
    variances = np.mean((errors[others] - errors[window].mean(axis=0)) ** 2, axis=2).sum(axis=1)
    extent = np.linalg.norm(positions[window] - centre, axis=1).max() + 5.0 * spacing
    reach = SIGMA_INFLATION * np.sqrt(RIVAL_GATE * variances) + extent
    return others[np.linalg.norm(positions[others] - centre, axis=1) <= reach]


def _pair_distances(
    graph: Graph, errors: np.ndarray, spacing: float, window: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """d² (window, others) of the gap between each two. `errors` are in x and y."""
    gaps = graph.sites["position"][others, :2] - graph.sites["position"][window, None, :2]
    drawn = SIGMA_INFLATION * (errors[window, None] - errors[others]) / math.sqrt(errors.shape[2])
    covariances = drawn @ drawn.swapaxes(2, 3) + (SLIP_SHARE * spacing) ** 2 * np.eye(2)
    return np.sum(gaps * np.linalg.solve(covariances, gaps[..., None])[..., 0], axis=2)


def _place(
    graph: Graph, covisibility: Covisibility, errors: np.ndarray, spacing: float, window: np.ndarray, others: np.ndarray
) -> Duplicates | None:
    """Lay the pattern of the sites `window` on the `others`, within what the graph's covariance allows."""
    positions, others = graph.sites["position"], _within_reach(graph, errors[:, :2], spacing, window, others)
    if len(others) < FEWEST_MATCHES:
        return None
    distances = _pair_distances(graph, errors[:, :2], spacing, window, others)
    barred = (distances > RIVAL_GATE) | (covisibility.shared[window][:, others].toarray() > 0)
    graph.work += 300.0 + distances.size
    anchors = np.flatnonzero((~barred & (distances <= PAIR_GATE)).any(axis=1))
    if len(anchors) < FEWEST_MATCHES:
        return None
    pattern = Points.of(positions[window], _kinds(graph, window))
    field = Field(Points.of(positions[others], _kinds(graph, others)))
    tried = []
    for anchor in anchors[:: 1 + (len(anchors) - 1) // ANCHORS_PER_PATTERN].tolist():
        likeliest = np.argsort(distances[anchor])[:TRIES_PER_ANCHOR]
        tried.append(field.placements(pattern, anchor, likeliest[~barred[anchor, likeliest]], spacing))
    placements = together(tried)
    graph.work += 2000.0 + 20.0 * len(placements.turns)
    scored = field.score(pattern, placements, spacing, barred)
    matched = scored.targets >= 0
    totals = np.sum(distances[np.arange(len(window)), scored.targets] * matched, axis=1)
    unlikely = totals / np.maximum(matched.sum(1), 1)  # each placement's mean d²
    if not len(unlikely):
        return None
    scored = scored._replace(odds=scored.odds - 0.5 * unlikely)
    # A pattern that hardly has to move has had few chances to fit by chance.
    is_near = _moves(pattern, scored.placements)[scored.odds.argmax()] <= graph.register.usual_gap / 2.0
    chances = np.count_nonzero(_moves(pattern, placements) <= (graph.register.usual_gap if is_near else np.inf))
    best = clear_winner(scored, float(chances) ** CHANCES_EXPONENT)
    if best is None or unlikely[best] > PAIR_GATE:
        return None
    return _one_each(graph, np.column_stack([window[matched[best]], others[scored.targets[best, matched[best]]]]))
