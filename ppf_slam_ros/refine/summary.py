"""What is kept of the graph for later drives."""

import numpy as np

from ppf_slam_ros.maps.constraints import Constraints
from ppf_slam_ros.maps.vecchia import fit_constraints
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.equations import Equations


def summarise(graph: Graph, equations: Equations) -> Constraints | None:
    """The landmarks' marginal, with slots for ids. None if there is none, and the map then keeps what it had."""
    main = np.flatnonzero(graph.sites["main"])
    rows = equations.sites[main].ravel()

    def covariance_times(columns: np.ndarray) -> np.ndarray:
        right = np.zeros((equations.size, columns.shape[1]))
        right[rows] = columns
        return equations.solve(right)[rows]

    try:
        return fit_constraints(
            graph.sites["slot"][main].tolist(),
            graph.sites["position"][main],
            len(graph.free) < 6,
            covariance_times,
            lambda count, rng: equations.draw(count, rng)[rows],
        )
    except ArithmeticError:
        return None
