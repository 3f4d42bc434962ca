"""The same question for a stretch of time, or for one landmark: does it still not fit, with the faults mended?"""

import numpy as np
from scipy.ndimage import median_filter

from ppf_slam_ros.observer.terms import TERMS
from ppf_slam_ros.refine.arrays import chosen
from ppf_slam_ros.refine.diagnosis.faults import Displaced
from ppf_slam_ros.refine.diagnosis.window import add_visits, duplicate, passed_twice
from ppf_slam_ros.refine.exchange import Retraction
from ppf_slam_ros.refine.graph.follow import VISIT_GAP
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.retractions import covered
from ppf_slam_ros.refine.loops.links import inliers_since
from ppf_slam_ros.refine.loops.relearning import YOUNG
from ppf_slam_ros.refine.loops.sites import coincide, is_established
from ppf_slam_ros.refine.solver.gauss_newton import optimise

OUTLIER_GATE = 16.0  # d²; three axes pass it once in a thousand times
LEAST_WATCHED = 4.0  # s of data from its start, before an incident is judged
DOMINANT = 0.3  # of all sightings
RUN = 7  # sightings in a row, most of which must be outliers: single ones are no incident
WORSE = 1.5  # times the usual d²
APART = 6.0  # σ of one sighting, between two places of an id


def fits_worse_since(graph: Graph, time: float) -> bool:
    """Whether a fault may have begun."""
    misfits = np.minimum(graph.sightings["misfit"], OUTLIER_GATE), np.minimum(graph.keyframes["misfit"], OUTLIER_GATE)
    for own, times in zip(
        misfits, (graph.sightings["time"], graph.nodes["time"][graph.keyframes["node"]]), strict=True
    ):
        first = np.count_nonzero(times < time)
        if first and np.sum(own[first:] - WORSE * own[:first].mean()) > OUTLIER_GATE:
            return True
    return False


def proposed(graph: Graph, since: float) -> list[Retraction]:
    """The stretches of odometry, and the landmarks, that the graph has set aside since then."""
    slipped = np.r_[0, graph.nodes["slipped"], 0]
    starts, ends = graph.nodes["time"][np.diff(slipped)[:-1] > 0], graph.nodes["time"][np.diff(slipped)[1:] < 0]
    stretches = [Retraction(start, end) for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
    slots, times = graph.set_aside["slot"], graph.set_aside["time"]
    stretches += [
        Retraction(times[slots == slot].min(), times[slots == slot].max(), slot) for slot in np.unique(slots).tolist()
    ]
    return [each for each in stretches if each.end >= since]


def can_be_judged(window: Graph, stretch: Retraction) -> bool:
    return bool(window.nodes["time"][0] <= stretch.start <= window.nodes["time"][-1] - LEAST_WATCHED)


def is_at_an_onset(start: float, end: float, onsets: np.ndarray) -> bool:
    """What happens then is the fault's own beginning, whose time is not known so exactly."""
    return bool(np.any((onsets >= start - LEAST_WATCHED) & (onsets <= end + LEAST_WATCHED)))


def fits(window: Graph, stretch: Retraction) -> bool:
    """Slip may show in the sightings, and a moving landmark in the odometry, so both must fit."""
    sightings, nodes = window.sightings, window.nodes
    during = (sightings["time"] >= stretch.start) & (sightings["time"] <= stretch.end)
    if stretch.slot >= 0:
        during &= sightings["slot"] == stretch.slot
    intervals = window.keyframes[np.unique(nodes["keyframe"][covered(nodes, [stretch._replace(slot=-1)])])]
    strain = np.sum(np.maximum(intervals["misfit"] - len(window.free), 0.0))
    if not during.any() or strain > OUTLIER_GATE:
        return False
    return bool(median_filter(sightings["misfit"][during], RUN, mode="mirror").max() <= window.settings["gate"][0] ** 2)


def suspects(window: Graph, proposed: list[Retraction]) -> list[Retraction]:
    """The landmarks that no fault may rest on: those that seem to move, and one that most of the data is of.

    A vehicle that drives ahead would pass for a wrong scale. But if most seem to move, it is not they that do.
    """
    sightings, found = (
        window.sightings,
        [each for each in proposed if each.slot >= 0 and each.slot not in passed_twice(window.sightings)],
    )
    slots, counts = np.unique(sightings["slot"], return_counts=True)
    is_dominant = counts.max() > DOMINANT * len(sightings) and not window.is_wheelless.any()
    if is_dominant and slots[counts.argmax()] not in [each.slot for each in found]:
        found.append(Retraction(sightings["time"].min(), sightings["time"].max(), int(slots[counts.argmax()])))
    rest = sightings["slot"][~covered(sightings, found)]
    return found if len(rest) > len(slots) and 2 * len(np.unique(rest)) >= len(slots) else []


def without(window: Graph, stretches: list[Retraction]) -> Graph:
    rest = duplicate(window)
    rest.nodes["slipped"] = covered(rest.nodes, stretches)
    rest.sightings = chosen(rest.sightings, ~covered(rest.sightings, stretches))
    return rest


def put_back(fitted: Graph, window: Graph, landmarks: list[Retraction]) -> Graph:
    """The fitted graph with those landmarks' sightings, solved with its terms free only to an ordinary extent."""
    if not landmarks:
        return fitted
    whole = duplicate(fitted)
    add_visits(whole, chosen(window.sightings, covered(window.sightings, landmarks)))
    whole.terms.means[:], whole.terms.narrowing = whole.terms.values, np.ones(TERMS)
    optimise(whole, 3, 0.0)
    return whole


def restore(graph: Graph, withdrawn: list[Retraction]) -> None:
    """Sightings come back with sites of their own, which are joined to any others as in a loop."""
    graph.retractions.withdraw(withdrawn)
    graph.nodes["slipped"][covered(graph.nodes, withdrawn)] = 0
    is_back = covered(graph.set_aside, withdrawn)
    sightings, graph.set_aside = chosen(graph.set_aside, is_back), chosen(graph.set_aside, ~is_back)
    graph.admit(sightings["slot"])
    add_visits(graph, sightings)
    graph.index_sites()


def _was_lost(graph: Graph, index: int) -> bool:
    """Whether no older landmark fitted from this site's birth until the pose had to be found anew."""
    site, starts, sightings = graph.sites[index], graph.nodes["time"][graph.nodes["joined"] == 0], graph.sightings
    restart = starts[starts > site["born"]].min(initial=np.inf)
    if not site["seen"] <= restart < np.inf:
        return False
    is_older = (graph.sites["main"] != 0) & (graph.sites["born"] < site["born"])
    meanwhile = (sightings["time"] > site["born"] + VISIT_GAP) & (sightings["time"] < restart - VISIT_GAP)
    return not is_older[sightings["site"][meanwhile]].any()


def displaced(graph: Graph) -> list[Displaced]:
    """Ids with a second site that other landmarks bear out, so that it is no loop waiting to be closed."""
    sites, found = graph.sites, dict[int, Displaced]()
    is_second = is_established(sites) & (sites["main"] == 0) & (sites["link"] < 0)
    for index in np.flatnonzero(is_second & (graph.register.entries["unlabelled"][sites["slot"]] == 0)).tolist():
        main = int(graph.by_slot[sites["slot"][index], 1])
        older, newer = sorted((index, main))
        if (
            not is_established(sites[main])
            or _was_lost(graph, index)
            or is_at_an_onset(sites["born"][newer], sites["born"][newer], graph.terms.starts[1:])
            or coincide(sites, index, main, APART)
            or sites["open"][newer]
            and not inliers_since(sites, newer)
        ):
            continue
        others = np.flatnonzero((sites["main"] != 0) & (sites["slot"] != sites["slot"][index]))
        twins = [*others[coincide(sites, index, others)], *others[coincide(sites, main, others)]]
        slot, gap = int(sites["slot"][index]), float(np.linalg.norm(sites["position"][index] - sites["position"][main]))
        is_fixed = bool(sites["pinned"][main] or graph.settings["frozen"][0])
        comes_back = bool(sites["seen"][older] > sites["born"][newer] and sites["sightings"][older] > YOUNG)
        found[slot] = Displaced(slot, gap, is_fixed, comes_back, int(sites["slot"][twins[0]]) if twins else -1)
    return list(found.values())
