"""A tag as a rigid body: what its measured orientation says, and what that in turn says of its range.

A detector sees the tag's two axes foreshortened, and divided by the range. So their parts across the line of sight are
measured well. Their parts along it show only in the perspective, and change sign when the pose flips. With noise of
that shape, a flip is no large error, and a tag that is seen head-on says next to nothing of its tilt.
"""

from typing import NamedTuple

from ppf_slam_ros.observer.algebra import (
    ONES,
    ZERO,
    Mat,
    Vec,
    add,
    cross,
    diagonal,
    dot,
    inverse,
    mat_add,
    mat_scale,
    outer,
    scale,
    sub,
    times,
    transposed,
)
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.quaternion import Quat, matrix

LEAST_INFORMATION = 1.0  # 1/rad²
LEAST_AGREEMENT = 0.2**2  # rad²; smaller tilts cannot be told from their mirror images
MOST_RESCALING = 1.25  # beyond this, the tag is turned otherwise than expected, and not at another range


class Turn(NamedTuple):
    """On the map's axes."""

    wanted: Vec  # rad by which the sighting would turn the tag
    covariance: Mat
    misfit: float  # d² of both axes
    stretch: float  # the range that suits the tag's expected orientation, over the measured one
    agreement: float  # the product of the two tilts: negative if the measured one is the mirror image


@inner
def compare_tag(tag: Quat, seen: Quat, ray: Vec, noise: Mat, side: float, tilt_variance: float) -> Turn:
    """`tag` is expected and `seen` is measured, at the end of `ray` and with this `noise` in its position."""
    squared = dot(ray, ray)
    n = scale(squared**-0.5, ray)
    # An axis's image gives the range too, so the two are equally noisy. Foreshortening is quadratic in a small tilt.
    variance = dot(n, times(noise, n)) / squared
    across, along = 1.0 / (variance + 0.5 * tilt_variance**2), 1.0 / (variance * (1.0 + 4.0 * squared / side**2))
    expected, measured = transposed(matrix(tag)), transposed(matrix(seen))
    overlap, size, agreement, by_scale = 0.0, 0.0, 0.0, ZERO
    for k in range(2):
        flat = sub(expected[k], scale(dot(n, expected[k]), n))
        overlap, size = overlap + dot(flat, measured[k]), size + dot(flat, flat)
        agreement, by_scale = (
            agreement + dot(n, expected[k]) * dot(n, measured[k]),
            add(by_scale, cross(expected[k], flat)),
        )
    stretch = min(size / max(overlap, size / MOST_RESCALING), MOST_RESCALING)
    stretch = max(stretch, 1.0 / MOST_RESCALING)
    information = mat_add(
        diagonal(scale(LEAST_INFORMATION, ONES)), mat_scale(-across / size, outer(by_scale, by_scale))
    )
    gradient, misfit = ZERO, 0.0
    for k in range(2):
        axis, tipping = expected[k], cross(expected[k], n)
        gap = sub(scale(stretch, measured[k]), axis)
        gap, depth = sub(gap, scale(dot(n, gap), n)), dot(n, sub(measured[k], axis))
        gradient = add(gradient, add(scale(across, cross(axis, gap)), scale(along * depth, tipping)))
        misfit += across * dot(gap, gap) + along * depth * depth
        own = mat_add(diagonal(scale(across, ONES)), mat_scale(-across, outer(axis, axis)))
        information = mat_add(information, mat_add(own, mat_scale(along - across, outer(tipping, tipping))))
    covariance = inverse(information)
    return Turn(times(covariance, gradient), covariance, misfit, stretch, agreement)
