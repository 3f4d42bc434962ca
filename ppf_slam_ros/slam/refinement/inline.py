"""Refinement in the caller's own thread, for the Python API and for bags. The node uses background.py instead."""

import numpy as np

from ppf_slam_ros.refine.refiner import Refiner
from ppf_slam_ros.slam.estimator import Estimator


class InlineRefiner:
    def __init__(self, estimator: Estimator, keeps_path: bool = False) -> None:
        self._link, self.refiner = estimator.refinement, Refiner(keeps_path)

    def when_due(self) -> None:
        """Call this a few times a second of the data's time. The result depends on the data alone."""
        self._link.expect(True)
        self.refiner.add(self._link.take_batch())
        if self.refiner.is_due:
            self._solve(thoroughly=False)

    def now(self) -> None:
        """With all the data so far, to convergence."""
        self.refiner.add(self._link.take_batch(wait=False))
        self._solve(thoroughly=True)

    def _solve(self, thoroughly: bool) -> None:
        try:
            refined = self.refiner.solve(thoroughly)
        except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:  # SuperLU raises RuntimeError
            self._link.restart(str(error))
        else:
            self._link.unjoined.update(self.refiner.take_unjoined())
            if refined:
                self._link.adopt(refined)
