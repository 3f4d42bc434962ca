"""Refinement in the caller's own thread, for the Python API and for bags. The node uses background.py instead."""

import numpy as np

from ppf_slam_ros.refine.refiner import Refiner
from ppf_slam_ros.slam.engine import Engine


class InlineRefiner:
    def __init__(self, engine: Engine, keeps_path: bool = False) -> None:
        self._engine, self.refiner = engine, Refiner(keeps_path)

    def when_due(self) -> None:
        """Call this a few times a second of the data's time. The result depends on the data alone."""
        self._engine.expect_refinements(True)
        self.refiner.add(self._engine.take_batch())
        if self.refiner.is_due:
            self._solve(thoroughly=False)

    def now(self) -> None:
        """With all the data so far, to convergence."""
        self.refiner.add(self._engine.take_batch(wait=False))
        self._solve(thoroughly=True)

    def _solve(self, thoroughly: bool) -> None:
        try:
            refined = self.refiner.solve(thoroughly)
        except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:  # SuperLU raises RuntimeError
            self._engine.restart_refinement(str(error))
        else:
            if refined:
                self._engine.adopt(refined)
