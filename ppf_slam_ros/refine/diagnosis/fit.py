"""Fit a window with the faults that its data needs: linearise, select, step, and again."""

from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.judge import CAUCHY_SCALE
from ppf_slam_ros.refine.diagnosis.faults import KINDS, Fault
from ppf_slam_ros.refine.diagnosis.hypotheses import FaultTest
from ppf_slam_ros.refine.diagnosis.probes import Columns
from ppf_slam_ros.refine.diagnosis.window import passed_twice
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.equations import Equations
from ppf_slam_ros.refine.solver.factors import ODOMETRY_CAUCHY_SCALE
from ppf_slam_ros.refine.solver.gauss_newton import LEAST_FACTOR, take_step
from ppf_slam_ros.refine.solver.residuals import USUAL_MISFIT

ERAS, SHORTEST_ERA = 8, 6.0  # tried at once; s
NEW_SUSPECTS = 8  # tags whose size is tested at once
MOST_PASSES, LEAST_COST_GAIN = 16, 10.0  # and the χ² that a pass must gain, for each thousand sightings
MOST_INFLATION = 25.0  # on a variance; with more, wild sightings would draw the landmarks after them
POOR = 3.0  # the mean cost of a sighting, from which a fit is bad


class Fit(NamedTuple):
    """The graph has the faults' values. The rest is of its last linearisation."""

    graph: Graph
    equations: Equations
    test: FaultTest
    taken: list[int]  # of the test's options


def cost(graph: Graph) -> float:
    """The robust χ² for each sighting, by the config's own noise figures."""
    sightings = graph.sightings["misfit"] * graph.sighting_inflation
    odometry = graph.keyframes["misfit"][graph.keyframes["joined"] != 0] * graph.odometry_inflation
    total = CAUCHY_SCALE * np.log1p(sightings / CAUCHY_SCALE).sum()
    return float(total + ODOMETRY_CAUCHY_SCALE * np.log1p(odometry / ODOMETRY_CAUCHY_SCALE).sum()) / len(sightings)


def fit(graph: Graph, faults: list[Fault], with_onsets: bool = True) -> Fit:
    """Onsets are first tried all over the window, and then closely around those that the data needs."""
    start, end = graph.nodes["time"][[0, -1]] + (SHORTEST_ERA, -SHORTEST_ERA)
    if not with_onsets or end <= start:
        return _converge(graph, faults, np.empty(0))
    best = _converge(graph, faults, np.linspace(start, end, ERAS - 1))
    for spacing in (end - start) / (ERAS - 2) / np.array([1.0, 0.5 * ERAS]):
        needed = graph.terms.starts[sorted({best.test.options[row].era for row in best.taken} - {0})]
        if not len(needed) or spacing < 1.0:
            break
        around = np.linspace(-spacing, spacing, max(3, ERAS // len(needed) | 1))
        best = _converge(graph, faults, np.unique(np.clip(needed[:, None] + around, start, end).round(3)))
    return best


def _converge(graph: Graph, faults: list[Fault], onsets: np.ndarray) -> Fit:
    terms = graph.terms.divided(np.r_[graph.nodes["time"][0], onsets])
    terms.sigmas[:], terms.changes[1:] = 0.0, False
    for fault in faults:
        terms.sigmas[:, fault.entries] = KINDS[fault.kind].ordinary
        terms.changes[1:, fault.entries] = KINDS[fault.kind].can_begin
    terms.values[:] = np.where(terms.changes[-1], terms.values, terms.values[-1])
    graph.set_terms(terms)
    graph.variances[:] = 0.0  # so that the exposures follow every change of a delay
    resized, pattern = np.unique(graph.sightings["slot"][graph.sightings["size"] != 0.0]).tolist(), None
    for _ in range(MOST_PASSES):
        columns = Columns(graph, _suspects(graph, faults, resized))
        equations = Equations(graph, True, pattern, columns)
        test, pattern = FaultTest(graph, equations, faults, columns), equations.cholesky.pattern
        taken = test.select(test.is_fault)
        gain = _step(graph, equations, test, taken, columns)
        subjects = [test.options[row].subject for row in taken]
        resized = [fault.subject for fault in subjects if fault.kind == "size"]
        if _anneal(graph) and gain < LEAST_COST_GAIN * (1.0 + len(graph.sightings) / 1000):
            break
    return Fit(graph, equations, test, taken)


def _step(graph: Graph, equations: Equations, test: FaultTest, taken: list[int], columns: Columns) -> float:
    """To the most likely values under these hypotheses. Returns the χ² that is gained."""
    change = test.posterior(taken).mean - test.present
    change[test.probe_unknowns] = 0.0
    step = equations.cholesky.step(test.to_border @ change)
    gain = abs(step @ equations.cholesky.whole_gradient)
    take_step(graph, equations, step)
    sizes = columns.sizes + step[equations.split + equations.learned.stop :][: len(columns.suspects)]
    for slot, size in zip(columns.suspects.tolist(), sizes.tolist(), strict=True):
        graph.sightings["size"][graph.sightings["slot"] == slot] = max(size, LEAST_FACTOR - 1.0)
    graph.recentre_delays()
    return float(gain)


def _suspects(graph: Graph, faults: list[Fault], kept: list[int]) -> np.ndarray:
    """Those `kept`, and the tags that fit worst. Any other goes back to its usual size."""
    sightings, cameras = graph.sightings, [fault.subject for fault in faults if fault.kind == "focal"]
    are_tags = np.isin(sightings["sensor"], cameras) & (graph.register.entries["unlabelled"][sightings["slot"]] == 0)
    are_tags &= np.isin(sightings["slot"], passed_twice(sightings))
    slots, own, counts = np.unique(sightings["slot"][are_tags], return_inverse=True, return_counts=True)
    scores = np.bincount(own, np.log1p(sightings["misfit"][are_tags]), len(slots)) / (counts + 5.0)
    suspects = np.union1d(slots[np.argsort(-scores, kind="stable")[: NEW_SUSPECTS + len(kept)]], kept).astype(int)
    sightings["size"] *= np.isin(sightings["slot"], suspects)
    return suspects


def _anneal(graph: Graph) -> bool:
    """Scale the noise to the residuals, so that a gross fault is not written off as outliers. True if settled."""
    before = np.array([graph.sighting_inflation, graph.odometry_inflation])
    misfits = np.median(graph.sightings["misfit"]), np.median(graph.keyframes["misfit"][graph.keyframes["joined"] != 0])
    after = np.clip(before * np.maximum(np.divide(misfits, USUAL_MISFIT), 0.1), 1.0, MOST_INFLATION)
    graph.sighting_inflation, graph.odometry_inflation = after.tolist()
    return bool(np.abs(np.log(after / before)).max() < 0.3)
