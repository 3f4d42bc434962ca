"""Is this a robot that somebody has calibrated? Then learning its terms afresh would only add noise.

The terms that are soon seen tell, and so narrow the prior of those that are not.
"""

import numpy as np

from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.equations import Equations
from ppf_slam_ros.refine.solver.residuals import USUAL_MISFIT

SPREADS = np.array([0.05, 1.0])  # of the usual σ: a robot that is calibrated, and any other
SHARES = np.array([0.1, 0.9])  # of all robots
STANDS_OUT = 2.0  # d² from zero
LEAST_VARIANCE_FACTOR = 0.01  # the first few sightings fit exactly, whatever their noise


def narrow_priors(graph: Graph, equations: Equations) -> None:
    """To the mean variance over SPREADS, each weighed by its marginal likelihood; but for a term that stands out."""
    if not len(graph.sightings):
        return
    terms, unknown, first = graph.terms, graph.terms.unknown, equations.learned.start
    sigmas, is_usual = (
        np.r_[np.ones(first), terms.sigmas[unknown]],
        np.r_[np.zeros(first, bool), terms.is_usual[unknown]],
    )
    # By noise figures that are too wide, any robot would pass for a calibrated one.
    variance_factor = np.clip(np.median(graph.sightings["misfit"]) / USUAL_MISFIT, LEAST_VARIANCE_FACTOR, 1.0)
    information = equations.cholesky.information / variance_factor
    pull = equations.cholesky.gradient / variance_factor + information[:, first:] @ equations.offsets
    widths = np.where(is_usual, SPREADS[:, None] * sigmas, sigmas)
    spans, scores = widths[:, :, None] * information * widths[:, None] + np.eye(len(sigmas)), widths * pull
    means = np.linalg.solve(spans, scores[..., None])[..., 0]
    odds = 0.5 * (np.sum(scores * means, axis=1) - np.linalg.slogdet(spans)[1])
    weights = SHARES * np.exp(odds - odds.max())
    own = np.maximum(means[-1] ** 2 - STANDS_OUT * np.diag(np.linalg.inv(spans[-1])), 0.0)[first:]
    terms.narrowing[np.nonzero(unknown)[1]] = np.sqrt(np.minimum(weights @ SPREADS**2 / weights.sum() + own, 1.0))
