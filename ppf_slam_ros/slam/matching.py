"""From what each sighting of a frame might be, to what it is."""

from typing import NamedTuple

import numpy as np

from ppf_slam_ros.slam import kernels
from ppf_slam_ros.slam.joint import FEWEST_FOR_SLIP, HYPOTHESIS, MOST_HYPOTHESES, VERDICT
from ppf_slam_ros.slam.store import NO_SLOT

UNLIKELY = 4.0  # d²


class Match(NamedTuple):
    targets: np.ndarray  # (n,) each sighting's, or NO_SLOT
    distances: np.ndarray  # (n, OPTIONS) d², with the pose where the match puts it
    step: np.ndarray  # (6,) to that pose: θ and δ [map]
    covariance: np.ndarray  # (6, 6) of that pose
    support: int  # the matches that it rests on
    is_rivalled: bool
    surprise: float  # d² of the step


def match_frame(options: np.ndarray, ranges: np.ndarray, prior: np.ndarray, gate: float, spacing: float) -> Match:
    """`options` is (n, OPTIONS), and `prior` the covariance of the pose, and perhaps of c after it."""
    rows = np.flatnonzero(options["target"][:, 0] >= 0)
    order, distances = rows[np.argsort(ranges[rows])], np.full(options.shape, np.inf)
    verdicts, hypotheses = np.empty(1, VERDICT), np.empty(MOST_HYPOTHESES, HYPOTHESIS)
    kernels.match(options, order, prior, gate, 0.5 * spacing, verdicts, hypotheses, distances)
    verdict = verdicts[0]
    targets, count, surprise = (
        _one_to_one(options["target"], distances, gate),
        int(verdict["matches"]),
        float(verdict["surprise"]),
    )
    is_rivalled = bool(verdict["rivalled"]) and count > 1
    if count < FEWEST_FOR_SLIP and surprise > UNLIKELY:  # a new landmark beside an old one would look the same
        gaps = np.linalg.norm(
            options["error"][(options["target"] == targets[:, None]) & (targets[:, None] >= 0)], axis=1
        )
        is_rivalled |= gaps.min(initial=np.inf) > spacing / 3.0
    return Match(
        targets,
        distances,
        verdict["step"][:6],
        verdict["covariance"][:6, :6],
        count,
        is_rivalled,
        surprise,
    )


def _one_to_one(targets: np.ndarray, distances: np.ndarray, gate: float) -> np.ndarray:
    """Give each row one of its `targets` (n, k), the closest pairs first, and no target twice."""
    chosen, taken = [NO_SLOT] * len(targets), set()
    rows, columns = np.nonzero(distances <= gate)
    for _, row, target in sorted(
        zip(distances[rows, columns].tolist(), rows.tolist(), targets[rows, columns].tolist(), strict=True)
    ):
        if chosen[row] == NO_SLOT and target not in taken:
            chosen[row] = target
            taken.add(target)
    return np.array(chosen, np.int64)


def moved(points: np.ndarray, centre: np.ndarray, step: np.ndarray) -> np.ndarray:
    """`points` after a small step (θ, δ) about `centre`."""
    x, y, z = step[:3].tolist()
    turn = np.array([[0.0, z, -y], [-z, 0.0, x], [y, -x, 0.0]])
    return points + (points - centre) @ (turn + 0.5 * turn @ turn) + step[3:]
