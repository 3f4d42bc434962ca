"""Other starts for a fit that ends badly, since a fault may be too large for Gauss–Newton to reach."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.terms import DELAY, GYRO, RANGE, SPEED, TURN
from ppf_slam_ros.refine.arrays import chosen
from ppf_slam_ros.refine.diagnosis.window import dead_reckoned, duplicate, seen_at
from ppf_slam_ros.refine.graph import kernels
from ppf_slam_ros.refine.graph.graph import Graph

QUARTER_TURNS = Rotation.create_group("O").as_rotvec()  # the 24 ways to mistake one set of axes for another
DELAYS = np.arange(-1.0, 1.01, 0.2)  # s
FACTORS = (-1.0, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0)
BETTER = 0.9  # the share of the scatter that another start must get below
FAR_BETTER = 0.6  # and of the cost that its fit must, since that has more freedom
COARSE_SIGHTINGS = 1_000  # enough to rank the starts
TYPICAL_SCATTER = 0.02  # of a sighting's range


def searched(window: Graph) -> Graph:
    """From the config's terms, with each replaced in turn by the value that makes the landmarks stand most still."""
    trial = duplicate(window)
    terms = trial.terms.divided(np.zeros(1))
    terms.values[0] = np.where(terms.sigmas[0], trial.settings["stated"][0], terms.values[0])
    trial.set_terms(terms)
    trial.sightings["size"] = 0.0
    coarse = dead_reckoned(trial)
    coarse.sightings = chosen(coarse.sightings, slice(None, None, 1 + len(coarse.sightings) // COARSE_SIGHTINGS))
    values, least = coarse.terms.values[0], _scatter(coarse)
    for entries, options in _options(coarse):
        best, scatters = values[entries].copy(), []
        for option in options:
            values[entries] = option
            scatters.append(_scatter(coarse))
        if min(scatters) < BETTER * least:  # of those that fit alike, the first is the plainest fault
            first = next(k for k, scatter in enumerate(scatters) if scatter <= min(scatters) / BETTER**0.5)
            best, least = options[first], scatters[first]
        values[entries] = best
    trial.set_terms(coarse.terms)
    trial.work, trial.sighting_inflation, trial.odometry_inflation = coarse.work, 1.0, 1.0
    return dead_reckoned(trial)


def _options(graph: Graph) -> Iterator[tuple[list[int], list]]:
    sensors = np.unique(graph.sightings["sensor"][graph.sightings["sensor"] >= 0]).tolist()
    size = RANGE if graph.settings["scale_from_odometry"][0] else SPEED
    for _ in range(2):
        for entry in (size, GYRO if graph.gyro_epoch >= 0 else TURN):
            yield [entry], [factor - 1.0 for factor in FACTORS[entry == RANGE :]]
        for sensor in sensors:
            yield [sensor, sensor + 1, sensor + 2], sorted(QUARTER_TURNS, key=np.linalg.norm)
            yield [sensor + DELAY], sorted(DELAYS, key=abs)


def _scatter(graph: Graph) -> float:
    """How far the sightings of each visit lie from their mean, along the odometry's path."""
    graph.set_terms(graph.terms)
    kernels.dead_reckon(graph.nodes, graph.terms.starts, graph.terms.values)
    graph.work += 300.0 + 0.1 * len(graph.nodes) + 0.5 * len(graph.sightings)
    places, points = seen_at(graph, graph.sightings), graph.sightings["point"]
    sites = graph.sightings["site"][on_path := np.isfinite(places[:, 0])]
    if not len(sites):
        return np.inf
    places, counts = places[on_path], np.maximum(np.bincount(sites), 1)
    gaps = places - np.column_stack([np.bincount(sites, axis) / counts for axis in places.T])[sites]
    ranges = np.sum(points[on_path] ** 2, axis=1) * (1.0 + graph.constants[RANGE]) ** 2
    return float(np.mean(np.log1p(np.sum(gaps**2, axis=1) / ranges / TYPICAL_SCATTER**2)))
