"""What is left when no fault explains the data: where it shows, and how far it may put the map wrong."""

import numpy as np

from ppf_slam_ros.refine.diagnosis.faults import Misfit
from ppf_slam_ros.refine.diagnosis.fit import POOR, Fit, cost
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.residuals import axes_of

SHARED = 0.5  # the correlation between two sightings' errors, from which they are no noise
LEAST_SIGMAS, FEWEST_PAIRS = 2.0, 30
WITHIN_NOISE = 1.5  # the mean cost of a sighting
WORST = (0.1, 0.9)  # the quantiles of the misfit over time, between which it is said to lie


def in_sigmas(sightings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals (n, 3) in range, bearing and elevation: in metres, and in the config's σ."""
    axes = axes_of(sightings)
    metres = (axes @ sightings["residual"][..., None])[..., 0]
    return metres, metres / np.sqrt(np.sum(axes @ sightings["noise"] * axes, axis=2))


def by_probes(best: Fit, taken: list[int]) -> Misfit | None:
    """`taken` are the hypotheses that the data needs, with the probes among the choices."""
    test, equations = best.test, best.equations
    row = max((row for row in taken if not test.is_fault[row]), key=lambda row: test.support(taken, row), default=None)
    if row is None or cost(best.graph) > POOR and _is_white(best.graph):
        return None
    if equations.wheelless and cost(best.graph) < WITHIN_NOISE:  # so free a path lets a probe fit by chance
        return None
    (quantity, sensor, feature), mean = test.options[row].subject, test.posterior(taken).mean
    moved = equations.cholesky.response((test.to_border @ (mean - test.posterior(best.taken).mean))[:, None])
    spread = float(np.sqrt(np.mean(np.sum(moved[equations.sites, 0] ** 2, axis=1))))
    size = abs(float(mean[test.options[row].unknowns[0]]))
    return Misfit(quantity, sensor, feature.rstrip("²³⁻¹"), *_when(best.graph), size, spread)


def excess_cost(graph: Graph) -> float:
    """The log odds that a bad fit leaves unexplained, unless that is noise. No fault with less support is named."""
    excess = 0.5 * (cost(graph) - POOR) * len(graph.sightings)
    return excess if excess > 0.0 and not _is_white(graph) else 0.0


def shared_error(graph: Graph) -> Misfit | None:
    """Errors beyond the noise figures that all sightings of a frame have alike, as from a mount that shakes."""
    found = []
    for sensor in np.unique(graph.sightings["sensor"]).tolist():
        sightings = graph.sightings[graph.sightings["sensor"] == sensor]
        (metres, errors), pairs = in_sigmas(sightings), np.flatnonzero(np.diff(sightings["time"]) == 0.0)
        sizes, spreads = (1.5 * np.median(np.abs(each), axis=0) for each in (errors, metres))
        k = int(sizes.argmax())
        if len(pairs) >= FEWEST_PAIRS and sizes[k] > LEAST_SIGMAS and _correlation(errors[:, k], pairs) > SHARED:
            found.append(Misfit(("range", "bearing", "elevation")[k], sensor, "", *_when(graph), sizes[k], spreads[k]))
    return max(found, key=lambda misfit: misfit.sigmas, default=None)


def _is_white(graph: Graph) -> bool:
    """Whether a sighting's error says little of its landmark's next. Wild noise makes probes fit by chance."""
    sightings = graph.sightings[np.lexsort((graph.sightings["time"], graph.sightings["site"]))]
    return _correlation(in_sigmas(sightings)[1], np.arange(len(sightings) - 1)) < SHARED


def _correlation(errors: np.ndarray, rows: np.ndarray) -> float:
    """Between these rows and the next ones. The wildest errors count no more than large ones."""
    limit = np.quantile(np.abs(errors), 0.9)
    errors = np.clip(errors, -limit, limit)
    return float(np.mean(errors[rows] * errors[rows + 1]) / (np.mean(errors**2) + 1e-30))


def _when(graph: Graph) -> tuple[float, float]:
    running = np.cumsum(np.log1p(graph.sightings["misfit"]) ** 2)
    start, end = graph.sightings["time"][np.searchsorted(running, running[-1] * np.array(WORST))].tolist()
    return start, end
