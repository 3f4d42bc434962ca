"""From what each sighting of a frame might be, to what it is."""

from typing import NamedTuple

import numpy as np

from ppf_slam_ros.slam.association import kernels
from ppf_slam_ros.slam.association.joint import HYPOTHESIS, MOST_HYPOTHESES, SOLUTION


class Match(NamedTuple):
    targets: np.ndarray  # (n,) each sighting's; or −1, or TAIL
    step: np.ndarray  # (6,) to the pose that it implies: θ and δ [map]
    covariance: np.ndarray  # (6, 6) of that pose
    support: int  # the matches that it rests on
    is_ambiguous: bool
    step_distance: float  # d² of the step
    loose: int  # as in SOLUTION


class Matcher:
    def __init__(self) -> None:
        self._solutions, self._hypotheses = np.zeros(1, SOLUTION), np.zeros(MOST_HYPOTHESES, HYPOTHESIS)
        self._step, self._covariance = self._solutions["step"][0, :6], self._solutions["covariance"][0, :6, :6]
        self._figures = self._solutions[["matches", "ambiguous", "step_distance", "loose"]]

    def match(
        self, options: np.ndarray, places: np.ndarray, robot: np.ndarray, prior: np.ndarray, gate: float, spacing: float
    ) -> Match:
        """`options` is (n, OPTIONS), and `prior` the covariance of the pose, and perhaps of c after it."""
        out = np.empty((2, len(options)), np.int64)
        kernels.match(options, places, robot, prior, gate, 0.5 * spacing, self._solutions, self._hypotheses, out)
        return Match(out[0], self._step.copy(), self._covariance.copy(), *self._figures.item())


def moved(points: np.ndarray, centre: np.ndarray, step: np.ndarray) -> np.ndarray:
    """`points` after a small step (θ, δ) about `centre`."""
    x, y, z = step[:3].tolist()
    turn = np.array([[0.0, z, -y], [-z, 0.0, x], [y, -x, 0.0]])
    return points + (points - centre) @ (turn + 0.5 * turn @ turn) + step[3:]
