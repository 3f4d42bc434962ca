"""The graph that is tested: the latest data, with all that the observer and the refiner had set aside as wrong.

A fault makes sightings miss their landmark, and the graph then splits it into several sites, which hides the fault. So
here an id that stays in view is one site, whatever the model says.
"""

import copy

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.refine.arrays import chosen, joined
from ppf_slam_ros.refine.graph import kernels
from ppf_slam_ros.refine.graph.follow import VISIT_GAP
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.prune import keep
from ppf_slam_ros.refine.graph.records import FIXED, SITE
from ppf_slam_ros.refine.solver.equations import trace_path

ANOTHER_PASS = 10.0  # s out of view
MOST_KEYFRAMES, MOST_SIGHTINGS = 1_200, 4_000  # so that a review's cost does not grow with the map


def window_start(graph: Graph) -> float:
    return (
        NEVER
        if len(graph.keyframes) <= MOST_KEYFRAMES
        else graph.nodes["time"][graph.keyframes["node"][-MOST_KEYFRAMES]]
    )


def window_of(graph: Graph, since: float) -> Graph:
    trace_path(graph)
    window, keyframes = duplicate(graph), graph.nodes["time"][graph.keyframes["node"]] >= since
    first = graph.keyframes["node"][keyframes.argmax()]
    window.nodes["joined"][first], window.nodes["slipped"] = 0, 0
    keep(window, np.arange(len(graph.nodes)) >= first, keyframes)
    sightings = joined(graph.sightings, graph.set_aside)
    sightings = chosen(sightings, np.lexsort((sightings["time"], sightings["slot"])))
    sightings = chosen(sightings, sightings["exposure"] >= window.nodes["time"][0])
    sightings["slot"] = graph.register.heirs_of(sightings["slot"])
    sightings = chosen(sightings, (sightings["slot"] >= 0) & ~_is_repeat(window, sightings))
    visits, count = _visits(sightings), len(graph.sites)

    bound, linked = np.flatnonzero(sightings["site"] >= 0), np.flatnonzero(graph.sites["link"] >= 0)
    ends = np.r_[sightings["site"][bound], linked], np.r_[count + visits[bound], graph.sites["link"][linked]]
    groups = connected_components(coo_matrix((np.ones(len(ends[0])), ends), (count + len(sightings),) * 2), False)[1]
    sightings["site"] = groups[count + visits]
    sightings = chosen(sightings, slice(None, None, 1 + len(sightings) // MOST_SIGHTINGS))
    window.sightings = chosen(sightings, np.argsort(sightings["exposure"], kind="stable"))
    names = _make_sites(window)
    held = np.flatnonzero(graph.is_held & np.isin(groups[:count], names))
    for field in ("prior", "prior_weight"):
        window.sites[field][np.searchsorted(names, groups[held])] = graph.sites[field][held]
    window.sites["position"][np.searchsorted(names, groups[held])] = graph.sites["position"][held]
    if not len(held):
        _hold(window, np.zeros(1, int))
    return window


def dead_reckoned(window: Graph) -> Graph:
    """A start that owes nothing to the estimate so far: the odometry's path, and a site for each visit."""
    fresh = duplicate(window)
    kernels.dead_reckon(fresh.nodes, fresh.terms.starts, fresh.terms.values)
    for field in ("position", "attitude"):
        fresh.keyframes[field] = fresh.nodes[field][fresh.keyframes["node"]]
    fresh.keyframes["slack"] = 1.0
    fresh.keyframes["weight"], fresh.keyframes["anchor"], fresh.biases[:] = 1.0, 0, fresh.constants[:6]
    _hold(fresh, np.flatnonzero(fresh.nodes["joined"][fresh.keyframes["node"]] == 0))
    order = np.lexsort((fresh.sightings["time"], fresh.sightings["slot"]))
    fresh.sightings["site"][order] = _visits(chosen(fresh.sightings, order))
    _make_sites(fresh)
    return fresh


def duplicate(graph: Graph) -> Graph:
    """One that can be solved without changing `graph`."""
    twin = copy.copy(graph)
    twin.inherited, twin.references = None, graph.references[:0]  # others' errors are no fault of this robot
    for name in ("nodes", "keyframes", "sightings", "sites", "set_aside"):
        setattr(twin, name, joined(getattr(graph, name)))
    for name in ("terms", "biases", "variances", "settings", "exposed_by", "gravity"):
        setattr(twin, name, copy.deepcopy(getattr(graph, name)))
    return twin


def seen_at(graph: Graph, sightings: np.ndarray) -> np.ndarray:
    """Where each sighting puts its landmark; NaN if it lies off the path."""
    places = np.full((len(sightings), 3), np.nan)
    kernels.place_sightings(graph.nodes, sightings, graph.terms.starts, graph.terms.values, places)
    return places


def add_visits(graph: Graph, sightings: np.ndarray) -> None:
    """Put these into the graph, with a new site for each visit."""
    sightings = chosen(sightings, np.lexsort((sightings["time"], sightings["slot"])))
    sightings["exposure"] = graph.exposures(sightings)
    places = seen_at(graph, sightings)
    sightings, places = chosen(sightings, np.isfinite(places[:, 0])), places[np.isfinite(places[:, 0])]
    visits = _visits(sightings)
    sites = np.zeros(visits.max(initial=-1) + 1, SITE)
    for k, site in enumerate(sites):
        own = sightings[visits == k]
        site["position"], site["sightings"], site["slot"] = (
            np.median(places[visits == k], axis=0),
            len(own),
            own["slot"][0],
        )
        site["covariance"] = site["noise"] = np.trace(own["noise"], axis1=1, axis2=2).min() * np.eye(3)
        site["born"] = site["returned"] = site["rival_seen"] = own["time"][0]
        site["seen"] = site["kept"] = own["time"][-1]
    sites["link"], sites["open"] = -1, 1
    sightings["site"], sightings["weight"], sightings["moving"] = len(graph.sites) + visits, 1.0, 0
    graph.sites, everything = joined(graph.sites, sites), joined(graph.sightings, sightings)
    graph.sightings = chosen(everything, np.argsort(everything["exposure"], kind="stable"))


def passed_twice(sightings: np.ndarray) -> np.ndarray:
    """The slots of the landmarks that have come back. On one pass, a vehicle ahead looks like a tag of another size."""
    order = np.lexsort((sightings["time"], sightings["slot"]))
    slots, times = sightings["slot"][order], sightings["time"][order]
    return np.unique(slots[1:][(np.diff(slots) == 0) & (np.diff(times) > ANOTHER_PASS)])


def _is_repeat(graph: Graph, sightings: np.ndarray) -> np.ndarray:
    """Whether an earlier path had the very same sighting, as in a bag that loops. Its noise is no new evidence.

    Each id's `sightings` are in order of time.
    """
    paths = np.searchsorted(graph.nodes["time"][graph.nodes["joined"] == 0], sightings["time"], "right")
    if not len(paths) or paths.min() == paths.max():
        return np.zeros(len(paths), bool)
    keys = np.column_stack([sightings["slot"], sightings["point"]])
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return paths != paths[first][same.ravel()]


def _visits(sightings: np.ndarray) -> np.ndarray:
    """A number for each unbroken run of one id. `sightings` are ordered by id, then by time."""
    begins = (np.diff(sightings["slot"], prepend=-1) != 0) | (np.diff(sightings["time"], prepend=NEVER) > VISIT_GAP)
    return np.cumsum(begins) - 1


def _make_sites(graph: Graph) -> np.ndarray:
    """One for each number in the sightings' `site`, where its nearer sightings put it. Returns those numbers."""
    places = seen_at(graph, graph.sightings)
    on_path = np.isfinite(places[:, 0])
    graph.sightings = sightings = chosen(graph.sightings, on_path)
    names, sightings["site"] = np.unique(sightings["site"], return_inverse=True)
    weights = np.sum(sightings["point"] ** 2, axis=1) ** -1.0
    graph.sites = sites = np.zeros(len(names), SITE)
    for axis in range(3):
        sites["position"][:, axis] = np.bincount(sightings["site"], weights * places[on_path, axis], len(names))
    sites["position"] /= np.bincount(sightings["site"], weights, len(names))[:, None]
    sites["link"], sites["slot"][sightings["site"]] = -1, sightings["slot"]
    return names


def _hold(graph: Graph, rows: np.ndarray) -> None:
    keyframes = graph.keyframes
    keyframes["anchor"][rows] = FIXED
    keyframes["anchor_pose"][rows] = np.hstack([keyframes["position"][rows], keyframes["attitude"][rows]])
