"""From the point that a detector reports to the true one, for a wrong lens model and for a scanner's sweep.

With depth z along the lens's axis, the part l across it, and ρ = |l| / z, the detector is taken to report:

- a depth of z / (1 + FOCAL), since the true focal length is 1 + FOCAL times the one that it assumes;
- a direction of ρ (1 + DISTORTION ρ²), which is Brown's k₁;
- a whole point that is nearer by the factor 1 + RANGE_DISTORTION ρ², as the tag's image is stretched too.
"""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import ZERO, Vec, add, dot, scale, sub
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.terms import (
    DISTORTION,
    FIRST_GEOMETRY,
    FIRST_SENSOR,
    FOCAL,
    LOOKS_ALONG_X,
    PER_GEOMETRY,
    PER_SENSOR,
    RANGE_DISTORTION,
    SEAM,
    SWEEP,
)

WIDEST = 3.0  # ρ, which is 72° off the axis; no pinhole model reaches further
LEAST_SLOPE = 0.2  # of the distortion's curve, which turns back where that is zero


@inlined
def geometry_of(sensor: int) -> int:
    return FIRST_GEOMETRY + (sensor - FIRST_SENSOR) // PER_SENSOR * PER_GEOMETRY


@inner
def undistorted(terms: Any, first: int, point: Vec) -> tuple[Vec, Vec, Vec, Vec]:
    """The true point, and its derivatives by FOCAL, DISTORTION and RANGE_DISTORTION. `first` is from `geometry_of`."""
    axis = (1.0, 0.0, 0.0) if terms[first + LOOKS_ALONG_X] else (0.0, 0.0, 1.0)
    along = scale(dot(axis, point), axis)
    across, depth = sub(point, along), (1.0 + terms[first + FOCAL]) * dot(axis, point)
    if not dot(across, across) < (WIDEST * depth) ** 2 or depth <= 0.0:
        return point, ZERO, ZERO, ZERO
    seen, k = dot(across, across) / depth**2, terms[first + DISTORTION]
    widening, slope = 1.0, 1.0  # the true ρ over the one seen: Newton's method on w (1 + k w² seen) = 1
    for _ in range(4):
        slope = max(1.0 + 3.0 * k * seen * widening**2, LEAST_SLOPE)
        widening = min(widening - (widening * (1.0 + k * seen * widening**2) - 1.0) / slope, 1.5)
    stretch = max(1.0 + terms[first + RANGE_DISTORTION] * seen, LEAST_SLOPE)
    true = add(scale(widening, across), scale(1.0 + terms[first + FOCAL], along))
    by_distortion, by_stretch = scale(-stretch * seen * widening**3 / slope, across), scale(seen, true)
    by_seen = add(scale(k, by_distortion), scale(terms[first + RANGE_DISTORTION], by_stretch))
    by_focal = sub(scale(stretch, along), scale(2.0 / (1.0 + terms[first + FOCAL]), by_seen))
    return scale(stretch, true), by_focal, by_distortion, by_stretch


@inlined
def sweep_shares(point: Vec) -> tuple[float, float]:
    """What SWEEP and SEAM are multiplied by. With a SEAM of −SWEEP, the scan starts ahead instead of behind."""
    return math.atan2(point[1], point[0]) / math.tau, math.copysign(0.5, point[1])


@inlined
def sweep_time(terms: Any, first: int, point: Vec) -> float:
    """How many seconds after the middle of its scan a point was measured."""
    if terms[first + SWEEP] == 0.0 and terms[first + SEAM] == 0.0:
        return 0.0
    of_sweep, of_seam = sweep_shares(point)
    return terms[first + SWEEP] * of_sweep + terms[first + SEAM] * of_seam
