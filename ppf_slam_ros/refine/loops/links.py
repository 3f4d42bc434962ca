"""Which sites of an id are one landmark. Saying that two are closes a loop; saying it wrongly would fold the map.

So two sites are first only linked, and every link is judged again, beside all other open ones, until other landmarks
have confirmed it.
"""

import numpy as np

from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.inherited import LOOSE_WEIGHT
from ppf_slam_ros.refine.loops.jumps import overrule_odometry
from ppf_slam_ros.refine.loops.relearning import SMALL_GAP, STRAY
from ppf_slam_ros.refine.solver.equations import Equations

MOST_JUDGED = 24  # open sites at a time; the cost is cubic in them
LINK_GATE = 20.0  # d² of a gap, given the other links
LINK_INFLATION = 2.0  # on the graph's covariance: real errors are not independent
LINEARISATION_SHARE = 0.15  # of a gap that the linearisation may have wrong
SPARE_SEEDS = 6  # links outside the best set, after which no further set is grown
LINK_SHARE, LEAST_LINK_SIGMA = 0.01, 0.003  # a link's σ as a share of its gap's; m


def link_sites(graph: Graph, equations: Equations) -> bool:
    """Link the open sites that agree best with the odometry and with each other. True if any link changed."""
    sites = graph.sites
    judged = np.flatnonzero(sites["open"])
    if not len(judged):
        return False
    order = np.lexsort(
        (-sites["seen"][judged], -np.minimum(sites["sightings"][judged], STRAY), sites["link"][judged] < 0)
    )
    judged = judged[order[:MOST_JUDGED]]
    older = np.array([_partner(sites, index) for index in judged.tolist()])
    was_linked = sites["link"][judged] >= 0
    present = sites["position"][judged] - sites["position"][older]
    gaps, covariance = _unlinked_gaps(equations, judged, older, present, sites["link_weight"][judged] * was_linked)
    own = sites["noise"][judged] + sites["noise"][older]
    untried = sites["refusals"][judged] < 2
    own += (LINEARISATION_SHARE * untried * np.linalg.norm(present, axis=1))[:, None, None] ** 2 * np.eye(3)
    covariance *= LINK_INFLATION
    each = np.arange(len(judged))
    covariance.reshape(len(judged), 3, len(judged), 3)[each, :, each] += own
    support = np.minimum(_support(sites[judged]), _support(sites[older]))
    may_stand_alone = (support >= STRAY) | (np.linalg.norm(gaps, axis=1) <= SMALL_GAP)
    linked = _best_set(gaps, covariance, sites["slot"][judged], may_stand_alone, was_linked)
    spreads = np.sqrt(np.abs(np.diag(covariance)).reshape(-1, 3).sum(axis=1))
    sites["link_weight"][judged[~was_linked]] = _link_weights(spreads[~was_linked])
    sites["link"][judged] = np.where(linked, older, -1)
    sites["refusals"][judged] += np.where(sites["sightings"][judged] < STRAY, 2, 1) * (was_linked & ~linked)
    if (linked != was_linked).any():
        return True
    unexplained = ~linked & (support >= min(STRAY, np.median(sites["sightings"][sites["main"] != 0])))
    # With no id, the match itself may be wrong.
    unexplained &= graph.register.entries["unlabelled"][sites["slot"][judged]] == 0
    return _link_across_a_jump(graph, judged[unexplained], older[unexplained])


def _link_weights(spreads: np.ndarray) -> np.ndarray:
    """Far stiffer than the gap's own σ, but not so stiff that rounding hides what the gap would be without it."""
    return np.maximum(LINK_SHARE * spreads, LEAST_LINK_SIGMA) ** -2


def _support(sites: np.ndarray) -> np.ndarray:
    return sites["sightings"] + STRAY * (sites["prior_weight"][..., 0] > LOOSE_WEIGHT)


def _partner(sites: np.ndarray, index: int) -> int:
    """The older site of the same id that this one most likely is."""
    if sites["link"][index] >= 0:
        return int(sites["link"][index])
    candidates = np.flatnonzero(sites["slot"][:index] == sites["slot"][index])
    distances = np.linalg.norm(sites["position"][candidates] - sites["position"][index], axis=1)
    is_stray = (_support(sites[candidates]) < STRAY) & (sites["main"][candidates] == 0)
    return int(candidates[np.lexsort((distances, is_stray))[0]])


def _unlinked_gaps(
    equations: Equations, judged: np.ndarray, older: np.ndarray, gaps: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gaps (n, 3) and their joint covariance as they would be with none of these links."""
    ahead, behind = equations.sites[judged].ravel(), equations.sites[older].ravel()
    right = np.zeros((equations.size, len(ahead)))
    right[ahead, np.arange(len(ahead))], right[behind, np.arange(len(ahead))] = 1.0, -1.0
    covariance = equations.cholesky.covariance_of(right, equations.covariance)
    # Taking a link out is a Kalman update with a negative variance.
    held = np.flatnonzero(np.repeat(weights, 3))
    roots = np.sqrt(np.repeat(weights, 3)[held])
    values, vectors = np.linalg.eigh(np.eye(len(held)) - np.outer(roots, roots) * covariance[np.ix_(held, held)])
    gain = (covariance[:, held] * roots) @ (vectors / np.maximum(values, 1e-7)) @ vectors.T * roots
    covariance = covariance + gain @ covariance[held]
    return gaps + (gain @ gaps.ravel()[held]).reshape(-1, 3), 0.5 * (covariance + covariance.T)


def _best_set(
    gaps: np.ndarray, covariance: np.ndarray, slots: np.ndarray, may_stand_alone: np.ndarray, favoured: np.ndarray
) -> np.ndarray:
    """The links that fit together best, grown greedily from each of the likeliest few."""
    best, best_score = np.zeros(len(gaps), bool), 0.0
    covered = best.copy()
    alone = _distances(gaps, covariance)
    for seed in np.argsort(alone)[: np.count_nonzero(alone < LINK_GATE)].tolist():
        if covered[seed] or np.count_nonzero(covered) > SPARE_SEEDS + np.count_nonzero(best):
            continue
        taken, score, left, spread, distances = np.zeros(len(gaps), bool), 0.0, gaps, covariance, alone
        while distances[seed] < LINK_GATE:
            taken[seed], score = True, score + LINK_GATE - 0.5 * distances[seed] + favoured[seed]
            own = slice(3 * seed, 3 * seed + 3)
            gain = np.linalg.solve(spread[own, own], spread[own]).T
            left, spread = left - (gain @ left[seed]).reshape(-1, 3), spread - gain @ spread[own]
            distances = np.full(len(gaps), np.inf)
            distances[~taken] = _distances(left, spread, ~taken)
            seed = int(distances.argmin())
        covered |= taken
        weak = np.flatnonzero(taken & ~may_stand_alone).tolist()
        strays = [k for k in weak if not _is_confirmed(gaps, covariance, k, taken & (slots != slots[k]))]
        taken[strays], score = False, score - LINK_GATE * len(strays)
        if score > best_score and taken.any():
            best, best_score = taken, score
    return best


def _is_confirmed(gaps: np.ndarray, covariance: np.ndarray, link: int, others: np.ndarray) -> bool:
    """Whether the other links predict most of this one's gap. Those of another loop merely do not contradict it."""
    rows = np.flatnonzero(np.repeat(others, 3))
    weighted = np.linalg.solve(covariance[np.ix_(rows, rows)], gaps.ravel()[rows])
    left = gaps[link] - covariance[3 * link : 3 * link + 3, rows] @ weighted
    return bool(np.linalg.norm(left) <= max(SMALL_GAP, 0.5 * float(np.linalg.norm(gaps[link]))))


def _distances(gaps: np.ndarray, covariance: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
    each = np.arange(len(gaps))[which]
    blocks = covariance.reshape(len(gaps), 3, len(gaps), 3)[each, :, each]
    return np.abs(np.sum(gaps[each] * np.linalg.solve(blocks, gaps[each, :, None])[..., 0], axis=1))


def inliers_since(sites: np.ndarray, index: int) -> int:
    """How many other landmarks have fitted since this site came into view.

    Only those count that were mapped before its id was last seen elsewhere: later ones share the pose's drift.
    """
    site, place = sites[index], np.where(sites["link"] >= 0, sites["link"], np.arange(len(sites)))
    counts = (sites["born"][place] <= site["rival_seen"]) & (sites["seen"] >= site["returned"])
    counts &= (sites["slot"] != site["slot"]) & (sites["main"][place] != 0)
    return len(set(sites["slot"][counts].tolist()))


def _link_across_a_jump(graph: Graph, newer: np.ndarray, older: np.ndarray) -> bool:
    """Of these pairs, which the odometry cannot explain, link those that one jump of the robot does."""
    sites = graph.sites
    latest = {sites["slot"][newer[k]]: k for k in np.argsort(sites["seen"][newer]).tolist()}
    rows = np.array([k for k in latest.values() if not inliers_since(sites, newer[k])], int)
    gaps = np.linalg.norm(sites["position"][newer] - sites["position"][older], axis=1)
    rows = rows[overrule_odometry(graph, newer[rows], older[rows])]
    sites["link"][newer[rows]], sites["link_weight"][newer[rows]] = older[rows], _link_weights(gaps[rows])
    return len(rows) > 0
