"""Landmarks with no ids that should have been seen, and were not.

Nobody has said what the sensor can see, or where the walls are. So a miss counts only from about where the landmark
has been seen before, and only by the share of landmarks that this sensor finds at that range and bearing.
"""

from itertools import chain

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.terms import PER_SENSOR
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.tidying.covisibility import Covisibility

SAME_VIEW_SHARE = 0.5  # the robot is within this share of the range from the landmark's viewpoint
BEARINGS, RANGES, SENSORS = 24, 24, 8  # cells in which the sensors' rate of detection is counted
RANGE_STEP, LEAST_RANGE = 1.3, 0.2  # the factor from one cell to the next; m
PRIOR_MISSES = 5.0  # chances that a cell is taken to have had at the start, all missed
PASS_TIME, MOST_PER_PASS = 20.0, 10.0  # s; something may be in the way for the whole of one pass
LEAST_MISSED, MOST_MISSED = 8.0, 18.0  # between these, it takes as many misses as the landmark has had sightings


class MissCounter:
    def __init__(self) -> None:
        self._chances, self._hits = np.zeros((2, SENSORS * RANGES * BEARINGS))

    def find(self, graph: Graph, covisibility: Covisibility, since: float) -> np.ndarray:
        """Count the frames after `since`, and return the sites that have been missed too often."""
        entries, sites = graph.register.entries, graph.sites
        frames = np.flatnonzero(covisibility.times > since)
        judged = np.flatnonzero((sites["main"] != 0) & (entries["unlabelled"][sites["slot"]] != 0))
        if not len(frames) or not len(judged):
            return judged[:0]
        nodes = np.minimum(np.searchsorted(graph.nodes["time"], covisibility.times), len(graph.nodes) - 1)
        robots, slots = graph.nodes["position"][nodes], sites["slot"][judged]
        _note_viewpoints(graph, covisibility, robots, judged[sites["seen"][judged] > since])
        entries["missed"][slots[sites["seen"][judged] > since]] = 0.0

        views = entries["viewpoint"][slots]
        around = cKDTree(robots[frames]).query_ball_point(
            sites["position"][judged] + views, SAME_VIEW_SHARE * np.linalg.norm(views, axis=1)
        )
        site, frame = np.repeat(judged, list(map(len, around))), frames[np.fromiter(chain.from_iterable(around), int)]
        if len(site):
            is_tied = covisibility.were_in_sight(frame, site)  # else the robot may not be where it seems to be
            site, frame = site[is_tied], frame[is_tied]
        if not len(site):
            return judged[:0]
        cells = _cells(
            graph, sites["position"][site], nodes[frame], graph.sightings["sensor"][covisibility.first[frame]]
        )
        np.add.at(self._chances, cells, 1.0)
        np.add.at(self._hits, cells, np.asarray(covisibility.seen[frame, site]).ravel() > 0)
        expected = (
            self._hits[cells]
            / (self._chances[cells] + PRIOR_MISSES)
            * (covisibility.times[frame] > sites["seen"][site])
        )
        _count_misses(entries, slots, np.bincount(site, expected, len(sites))[judged], covisibility.times[-1])
        sightings = np.where(covisibility.is_loaded[judged], MOST_MISSED, sites["sightings"][judged])
        return judged[entries["missed"][slots] >= np.clip(sightings, LEAST_MISSED, MOST_MISSED)]


def _note_viewpoints(graph: Graph, covisibility: Covisibility, robots: np.ndarray, sites: np.ndarray) -> None:
    """That of the middle one of its sightings."""
    order = np.argsort(graph.sightings["site"], kind="stable")
    first, last = (np.searchsorted(graph.sightings["site"][order], sites, side) for side in ("left", "right"))
    sites, middle = sites[last > first], order[((first + last) // 2)[last > first]]
    viewpoints = robots[covisibility.frame_of[middle]] - graph.sites["position"][sites]
    graph.register.entries["viewpoint"][graph.sites["slot"][sites]] = viewpoints


def _cells(graph: Graph, places: np.ndarray, nodes: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    rays = Rotation.from_quat(graph.nodes["attitude"][nodes]).inv().apply(places - graph.nodes["position"][nodes])
    ranges = np.log(np.maximum(np.linalg.norm(rays, axis=1) / LEAST_RANGE, 1.0)) // np.log(RANGE_STEP)
    bearings = np.arctan2(rays[:, 1], rays[:, 0]) // (2.0 * np.pi / BEARINGS) % BEARINGS
    own = sensors // PER_SENSOR % SENSORS
    return ((own * RANGES + np.minimum(ranges, RANGES - 1)) * BEARINGS + bearings).astype(int)


def _count_misses(entries: np.ndarray, slots: np.ndarray, misses: np.ndarray, now: float) -> None:
    slots, misses = slots[misses > 0.0], misses[misses > 0.0]
    begins = slots[now - entries["passed_at"][slots] > PASS_TIME]
    entries["missed_lately"][begins], entries["passed_at"][begins] = 0.0, now
    misses = np.minimum(misses, MOST_PER_PASS - entries["missed_lately"][slots])
    entries["missed_lately"][slots] += misses
    entries["missed"][slots] += misses
