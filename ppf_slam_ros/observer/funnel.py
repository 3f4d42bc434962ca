"""The prescribed-performance funnel, one axis at a time. Widths are in metres: upper = δ̄ ξ(t), lower = δ̲ ξ(t)."""

import math

from ppf_slam_ros.observer.jit import inlined


@inlined
def width(steady: float, excess: float, decay: float) -> float:
    """δ ξ(t) = δ (ξ⁰ − ξ^∞) exp(−ℓ t) + δ ξ^∞, for decay = exp(−ℓ t)."""
    return excess * decay + steady


@inlined
def transformed_error(error: float, lower: float, upper: float) -> float:
    """E = ½ ln((δ̲ + e/ξ) / (δ̄ − e/ξ))."""
    return 0.5 * math.log((lower + error) / (upper - error))


@inlined
def slope(error: float, lower: float, upper: float) -> float:
    """η = ∂E/∂e = (1/(δ̲ + e/ξ) + 1/(δ̄ − e/ξ)) / 2ξ, an entry of Λ."""
    return 0.5 * (lower + upper) / ((lower + error) * (upper - error))


@inlined
def barrier(error: float, lower: float, upper: float) -> tuple[float, float]:
    """The gradient f = η E of ½ E², which is infinite at the funnel's edge, and ∂f/∂e."""
    eta = slope(error, lower, upper)
    force = eta * transformed_error(error, lower, upper)
    return force, eta * eta + 2.0 * force * eta * (2.0 * error + lower - upper) / (lower + upper)


@inlined
def approach(error: float, wanted: float, lower: float, upper: float) -> float:
    """Newton's damping: go half of the way to the edge freely, and beyond that ever more slowly."""
    step = wanted - error
    edge = upper if step > 0.0 else -lower
    gap = edge - error
    if abs(step) <= 0.5 * abs(gap):
        return wanted
    return edge - math.copysign(max(gap * gap / (4.0 * abs(step)), 1e-10 * abs(edge)), gap)
