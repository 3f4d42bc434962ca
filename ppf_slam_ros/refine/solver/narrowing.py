"""Is this a robot that somebody has calibrated? Then learning its terms afresh would only add noise.

The terms that are soon seen tell, and so narrow the prior of those that are not.
"""

import numpy as np

from ppf_slam_ros.refine.graph.terms import Terms
from ppf_slam_ros.refine.solver.equations import Equations

SPREADS = np.array([0.05, 1.0])  # of the usual σ: a robot that is calibrated, and any other
SHARES = np.array([0.1, 0.9])  # of all robots
STANDS_OUT = 2.0  # d² from zero


def narrow_priors(terms: Terms, equations: Equations) -> None:
    """To the mean variance over SPREADS, each weighed by its marginal likelihood; but for a term that stands out."""
    unknown, first = terms.unknown, equations.learned.start
    sigmas, is_usual = (
        np.r_[np.ones(first), terms.sigmas[unknown]],
        np.r_[np.zeros(first, bool), terms.is_usual[unknown]],
    )
    information = equations.cholesky.information
    pull = equations.cholesky.gradient + information[:, first:] @ equations.offsets
    widths = np.where(is_usual, SPREADS[:, None] * sigmas, sigmas)
    spans, scores = widths[:, :, None] * information * widths[:, None] + np.eye(len(sigmas)), widths * pull
    means = np.linalg.solve(spans, scores[..., None])[..., 0]
    odds = 0.5 * (np.sum(scores * means, axis=1) - np.linalg.slogdet(spans)[1])
    weights = SHARES * np.exp(odds - odds.max())
    own = np.maximum(means[-1] ** 2 - STANDS_OUT * np.diag(np.linalg.inv(spans[-1])), 0.0)[first:]
    terms.narrowing[np.nonzero(unknown)[1]] = np.sqrt(np.minimum(weights @ SPREADS**2 / weights.sum() + own, 1.0))
