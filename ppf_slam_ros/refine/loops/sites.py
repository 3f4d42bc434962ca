"""Settling the sites of an id: merging those that are one, and choosing which of the rest is in the map."""

import numpy as np

from ppf_slam_ros.refine.graph.follow import VISIT_GAP
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.inherited import LOOSE_WEIGHT
from ppf_slam_ros.refine.loops.links import MOST_JUDGED, inliers_since
from ppf_slam_ros.refine.loops.relearning import STRAY, YOUNG, extra_wait

Event = tuple[str, float, int, float]  # as in Refinement.events

SAME_SIGMAS = 2.0  # two sites this near, in σ of one sighting, are one with no link
STRAY_LIFE = 60.0  # s for which a stray site waits for more sightings
DECIDING_INLIERS = 2  # other landmarks that must have fitted since a site came into view, before it is settled


def settle_sites(graph: Graph) -> list[Event]:
    """Each open site is merged, becomes the main one, is an outlier, is closed as a second place, or stays open."""
    sites, now, events = graph.sites, graph.nodes["time"][-1], []
    successor = np.arange(len(sites))
    still_open = np.flatnonzero(sites["open"])
    overdue = set(still_open[np.argsort(-sites["seen"][still_open], kind="stable")][MOST_JUDGED:].tolist())
    for index in still_open.tolist():
        site, main = sites[index], int(graph.by_slot[sites["slot"][index], 1])
        inliers = inliers_since(sites, index)
        is_decided = inliers >= DECIDING_INLIERS or index in overdue
        if site["link"] >= 0:
            if is_decided:
                successor[index] = site["link"]
        elif main < index and coincide(sites, index, main):
            successor[index] = main
        elif main != index and _replaces(graph, index, main, inliers):
            sites["main"][main], site["main"], graph.by_slot[site["slot"], 1] = 0, 1, index
            if is_established(sites[main]) and not graph.register.entries["unlabelled"][site["slot"]]:
                events.append(("relearned", float(now), int(site["slot"]), _gap(sites, index, main)))
        elif site["sightings"] < STRAY and main < index and (is_decided or now - site["seen"] > STRAY_LIFE):
            # An outlier, which the Cauchy weight can hold off from here on.
            graph.sightings["weight"][graph.sightings["site"] == index] = 1e-6
            successor[index], site["sightings"], site["seen"] = main, 0, sites["seen"][main]
        elif is_decided and now - site["seen"] > VISIT_GAP:
            site["open"] = 0
    if (successor != np.arange(len(sites))).any():
        graph.keep_sites(successor)
    return events


def is_established(sites: np.ndarray) -> np.ndarray:
    return (sites["prior_weight"][..., 0] > LOOSE_WEIGHT) | (sites["sightings"] > YOUNG)


def _gap(sites: np.ndarray, a: int, b: int) -> float:
    return float(np.linalg.norm(sites["position"][a] - sites["position"][b]))


def coincide(sites: np.ndarray, index: int, others: np.ndarray | int, sigmas: float = SAME_SIGMAS) -> np.ndarray:
    gaps = (sites["position"][others] - sites["position"][index])[..., None]
    return np.sum(gaps * np.linalg.solve(sites["noise"][others] + sites["noise"][index], gaps), (-2, -1)) < sigmas**2


def _replaces(graph: Graph, index: int, main: int, inliers: int) -> bool:
    """Whether the landmark has been moved here, or was first mapped from a misread frame."""
    sites, settings = graph.sites, graph.settings[0]
    site, old = sites[index], sites[main]
    if old["pinned"] or settings["frozen"]:
        return False
    pose_holds = inliers or site["returned"] - site["rival_seen"] <= VISIT_GAP or old["sightings"] < STRAY
    if pose_holds and not is_established(old) and site["sightings"] > max(old["sightings"], STRAY):
        return True
    # Where the robot has been before, any other tag that this might be is in the map, and is looked for below.
    returned = (sites["returned"] > sites["born"]) & (sites["seen"] >= site["returned"])
    returned &= sites["slot"] != site["slot"]
    needed = settings["relearn_after"] + (0.0 if returned.any() else extra_wait(_gap(sites, index, main)))
    if not inliers or site["unopposed"] < needed:
        return False
    # Where another landmark is, this is more likely that one misread.
    others = np.flatnonzero((sites["main"] != 0) & (sites["slot"] != site["slot"]) & (sites["seen"] < site["returned"]))
    return not coincide(sites, index, others).any()
