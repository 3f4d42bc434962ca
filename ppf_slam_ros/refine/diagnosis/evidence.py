"""The one test: Bayesian model selection among linear hypotheses.

Every unknown has the narrow prior of a robot that is in order. A hypothesis widens the prior of a few, and its evidence
is the gain in log marginal likelihood. All else is marginalised, so what another unknown explains is no evidence.
"""

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.refine.solver.equations import inverse

LARGEST = 3  # unknowns in one hypothesis
MOST_CHANGES = 24  # to the set of hypotheses, in one search


class Hypothesis(NamedTuple):
    subject: Any
    unknowns: list[int]
    sigma: float  # by which it widens their prior
    penalty: float  # the log odds against it, before any data
    era: int = 0  # from which it holds

    @property
    def key(self) -> Hashable:
        """Of those with one key, at most one is taken."""
        return self.subject, self.era > 0


class Posterior(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


class Evidence:
    def __init__(
        self, information: np.ndarray, pull: np.ndarray, sigmas: np.ndarray, options: list[Hypothesis]
    ) -> None:
        """The log likelihood of x is pullᵀx − ½ xᵀ information x, and its prior has mean zero."""
        self._information, self._pull, self._variances, self.options = information, pull, sigmas**2, options
        self._unknowns, self._widths = np.zeros((len(options), LARGEST), int), np.zeros((len(options), LARGEST))
        for row, option in enumerate(options):
            self._unknowns[row, : len(option.unknowns)] = option.unknowns
            self._widths[row, : len(option.unknowns)] = option.sigma
        self._penalties = np.array([option.penalty for option in options])
        self._known: dict[frozenset[int], tuple[Posterior, np.ndarray]] = {}

    def posterior(self, taken: Collection[int]) -> Posterior:
        return self._given(frozenset(taken))[0]

    def gains(self, taken: Collection[int]) -> np.ndarray:
        """The log odds for each hypothesis, beside those `taken`."""
        return self._given(frozenset(taken))[1]

    def _given(self, taken: frozenset[int]) -> tuple[Posterior, np.ndarray]:
        if taken not in self._known:
            variances, information = self._variances.copy(), self._information
            np.add.at(variances, self._unknowns[list(taken)], self._widths[list(taken)] ** 2)
            covariance = inverse(information + np.diag(1.0 / variances))
            mean, rows, widths = covariance @ self._pull, self._unknowns, self._widths
            # What the data still says of each unknown, once the prior has had its share.
            scores = (mean / variances)[rows] * widths
            left = (np.diag(1.0 / variances) - covariance / np.outer(variances, variances))[
                rows[..., None], rows[:, None]
            ]
            left = left * widths[..., None] * widths[:, None] + np.eye(LARGEST)
            gains = (
                np.sum(scores * np.linalg.solve(left, scores[..., None])[..., 0], axis=1) - np.linalg.slogdet(left)[1]
            )
            self._known[taken] = Posterior(mean, covariance), 0.5 * gains - self._penalties
        return self._known[taken]

    def select(self, allowed: np.ndarray, start: Collection[int] = ()) -> list[int]:
        """Add, drop and exchange hypotheses for as long as the odds rise."""
        taken = list(start)
        for _ in range(MOST_CHANGES):
            best, rise = taken, 0.0
            for out in (None, *taken):
                rest = [each for each in taken if each != out]
                gains, keys = self.gains(rest), {self.options[each].key for each in rest}
                loss = 0.0 if out is None else gains[out]
                gains = np.where(allowed & [option.key not in keys for option in self.options], gains, -np.inf)
                if (own := max(gains.max(), 0.0) - loss) > rise + 1e-6:
                    best, rise = rest + [int(gains.argmax())] * bool(gains.max() > 0.0), own
            if best is taken:
                break
            taken = best
        return taken

    def total(self, taken: Collection[int]) -> float:
        """The log odds for all of `taken` together."""
        order = sorted(taken)
        return float(sum(self.gains(order[:k])[one] for k, one in enumerate(order)))

    def support(self, taken: Collection[int], one: int) -> float:
        """The log odds for one of `taken`, beside the others."""
        return float(self.gains(set(taken) - {one})[one])
