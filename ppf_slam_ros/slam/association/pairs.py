"""Once a hypothesis has fixed the pose: each sighting's own target, one to one."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import norm, vec
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.slam.association.joint import FEWEST_FOR_SLIP, OPTIONS, distance

TAIL = -2  # in place of a target: it is near one that nothing took, so more likely that one's tail than a new landmark
TAIL_GATES = 1.5  # a sighting within so many gates of a free landmark is its tail
MEDIAN_DISTANCE = 0.35  # d²; noise figures are scaled until half of the matches lie within this
UNLIKELY_STEP, BESIDE_SHARE = 4.0, 2.0 / 3.0  # d² of the step, and a share of the leap: see the end of `pair_up`


@inner
def _take_closest(options: Any, order: Any, gate: float, targets: Any) -> tuple[int, int, float]:
    """The row, or −1; the option; and its d². No other row can have that target afterwards."""
    least, best = gate, (-1, -1)
    for i in order:
        for k in range(OPTIONS * (targets[i] < 0)):
            if options[i, k].distance < least:
                least, best = options[i, k].distance, (i, k)
    if best[0] >= 0:
        target = targets[best[0]] = options[best].target
        for i in order:
            for k in range(OPTIONS):
                if options[i, k].target == target:
                    options[i, k].distance = math.inf
    return best[0], best[1], least


@inner
def pair_up(options: Any, order: Any, size: int, gate: float, leap: float, solution: Any, targets: Any) -> None:
    """`targets` starts at −1. The closest pairs come first."""
    for i in order:
        for option in options[i]:
            option.distance = distance(option, solution, size) if option.target >= 0 else math.inf
    solution.loose, nearest = 0, math.inf
    for _ in range(len(order)):
        row, choice, fit = _take_closest(options, order, gate, targets)
        if row < 0:
            break
        solution.loose += 1 if fit > MEDIAN_DISTANCE else -1
        nearest = min(nearest, norm(vec(options[row, choice].error)))
    for i in order:
        for k in range(OPTIONS * (targets[i] < 0)):
            if options[i, k].distance <= TAIL_GATES**2 * gate:
                targets[i] = TAIL
    # With so few matches, a new landmark beside an old one would look the same.
    is_far = solution.step_distance > UNLIKELY_STEP and nearest > BESIDE_SHARE * leap
    is_unlikely = solution.matches < FEWEST_FOR_SLIP and is_far
    solution.ambiguous = is_unlikely or solution.ambiguous and solution.matches > 1
