"""Unit quaternions (x, y, z, w), as in the paper's appendix, and the exponential of SE(3)."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import Mat, Vec, add, cross, dot, scale
from ppf_slam_ros.observer.jit import inlined

Quat = tuple[float, float, float, float]


@inlined
def quat(values: Any) -> Quat:
    return (values[0], values[1], values[2], values[3])


@inlined
def put_unit(target: Any, q: Quat) -> None:
    k = 1.0 / math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    target[0], target[1], target[2], target[3] = k * q[0], k * q[1], k * q[2], k * q[3]


@inlined
def product(a: Quat, b: Quat) -> Quat:
    """Q₁ ⊙ Q₂ = (q₀₁ q₂ + q₀₂ q₁ + q₁ × q₂, q₀₁ q₀₂ − q₁ᵀ q₂)."""
    return (
        a[3] * b[0] + b[3] * a[0] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] + b[3] * a[1] + a[2] * b[0] - a[0] * b[2],
        a[3] * b[2] + b[3] * a[2] + a[0] * b[1] - a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@inlined
def matrix(q: Quat) -> Mat:
    """R_Q = (q₀² − ‖q‖²) I + 2 q qᵀ + 2 q₀ [q]×."""
    x, y, z, w = q
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - w * z), 2.0 * (x * z + w * y)),
        (2.0 * (x * y + w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - w * x)),
        (2.0 * (x * z - w * y), 2.0 * (y * z + w * x), 1.0 - 2.0 * (x * x + y * y)),
    )


@inlined
def exp(turn: Vec) -> Quat:
    """The solution of Q̇ = ½ Q ⊙ (χ, 0) over a step h, for turn = h χ."""
    angle = math.sqrt(dot(turn, turn))
    k = math.sin(0.5 * angle) / angle if angle > 1e-9 else 0.5
    return (k * turn[0], k * turn[1], k * turn[2], math.cos(0.5 * angle))


@inlined
def conjugate(q: Quat) -> Quat:
    return (-q[0], -q[1], -q[2], q[3])


@inlined
def log(q: Quat) -> Vec:
    """The shortest turn whose exp is q."""
    sine = math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2])
    k = math.copysign(2.0 * math.atan2(sine, abs(q[3])) / sine if sine > 1e-12 else 2.0, q[3])
    return (k * q[0], k * q[1], k * q[2])


@inlined
def arc(turn: Vec, travel: Vec) -> Vec:
    """Where `travel` ends when the body turns on the way: the translation of exp([turn; travel]∧)."""
    squared = dot(turn, turn)
    if squared < 1e-4:
        first, second = 0.5 - squared / 24.0, 1.0 / 6.0 - squared / 120.0
    else:
        angle = math.sqrt(squared)
        first, second = (1.0 - math.cos(angle)) / squared, (angle - math.sin(angle)) / (angle * squared)
    sideways = cross(turn, travel)
    return add(travel, add(scale(first, sideways), scale(second, cross(turn, sideways))))
