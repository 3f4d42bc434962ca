"""How a map's landmarks hang together: what is kept of a drive's graph, so that a later loop can still bend the map.

Each point has one constraint, which says where it lies given a few others, its parents. No point is its own ancestor,
so together they are a Gaussian over all the points. Near `positions`, each residual

    r = Σ weights[j] · (point j of the window − its position)

is standard normal, and independent of the others. `linearise` extends this to windows that have turned.
"""

from dataclasses import dataclass

import numpy as np

from ppf_slam_ros.registration.rigid import best_quaternions, cross_matrices

# m²; where a window leaves a turn open, as points on a line do, it counts as not having turned.
TURN_STIFFNESS = 0.01


@dataclass(frozen=True, eq=False)
class Constraints:
    ids: list[int | str | None]  # each point's landmark; None for one that is only there to hold the others together
    positions: np.ndarray  # (n, 3), m: where all residuals are zero
    windows: np.ndarray  # (n, w): the point itself, then its parents. Spare places repeat the point, with no weight
    weights: np.ndarray  # (n, w, 3, 3), 1/m
    planar: bool  # windows turn about z alone


def linearise(constraints: Constraints, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whitened residuals (n, 3) with the points at `positions`, and their Jacobian blocks (n, w, 3, 3).

    Block [i, j] is by point `windows[i, j]`. A window's change is split into a rigid motion and what is left in the
    frame that moved with it. Each is weighed as if it were small, so what a loop swings round is not strained.
    """
    weights = constraints.weights
    shares = _shares(constraints.windows)
    old_centres, old = _centred(constraints.positions[constraints.windows], shares)
    centres, new = _centred(positions[constraints.windows], shares)
    rotations, turns, turn_rates, spins = (_yaws if constraints.planar else _rotations)(old, new)
    local = new @ rotations
    changes = local - old + np.cross(turns[:, None], old) + (centres - old_centres)[:, None]
    residuals = np.einsum("nwab,nwb->na", weights, changes)

    back = rotations.transpose(0, 2, 1)
    by_centre = weights.sum(axis=1) @ (np.eye(3) - back)
    by_spin = (weights @ cross_matrices(local)).sum(axis=1) - (weights @ cross_matrices(old)).sum(axis=1) @ turn_rates
    blocks = (weights + by_spin[:, None] @ spins) @ back[:, None] + shares[..., None, None] * by_centre[:, None]
    return residuals, blocks


def point_rotations(constraints: Constraints, positions: np.ndarray) -> np.ndarray:
    """How the map around each point has turned (n, 3, 3), by the smallest window that holds the point."""
    windows = constraints.windows
    shares = _shares(windows)
    old, new = _centred(constraints.positions[windows], shares)[1], _centred(positions[windows], shares)[1]
    rotations = (_yaws if constraints.planar else _rotations)(old, new)[0]
    extents = np.ptp(old, axis=1).sum(axis=1)
    order = np.lexsort([extents, -np.minimum(np.count_nonzero(shares, axis=1), 4)])  # fewer say little of a turn
    _, first = np.unique(windows[order], return_index=True)
    return rotations[order[first // windows.shape[1]]]


def _shares(windows: np.ndarray) -> np.ndarray:
    used = windows != windows[:, :1]
    used[:, 0] = True
    return used / used.sum(axis=1, keepdims=True)


def _centred(points: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centres = np.einsum("nw,nwa->na", shares, points)
    return centres, (points - centres[:, None]) * (shares[..., None] > 0.0)


def _rotations(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rotation R that best takes each window from old to new, and its vector 2 sin(θ/2) · axis.

    Then, with φ a small further turn on R's own axes: ∂vector/∂φ, and ∂φ/∂(Rᵀ point) for each point.
    """
    moments = new.transpose(0, 2, 1) @ old + TURN_STIFFNESS * np.eye(3)
    quaternions = best_quaternions(moments, planar=False)
    crossed, w = cross_matrices(quaternions[:, :3]), quaternions[:, 3, None, None]
    rotations = np.eye(3) + 2.0 * (w * crossed + crossed @ crossed)
    aligned = rotations.transpose(0, 2, 1) @ moments
    stiffness = (1.0 + 1e-12) * np.trace(aligned, axis1=1, axis2=2)[:, None, None] * np.eye(3) - aligned
    spins = np.linalg.inv(stiffness)[:, None] @ cross_matrices(old)
    return rotations, 2.0 * quaternions[:, :3], w * np.eye(3) + crossed, spins


def _yaws(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same about z alone, with the angle itself for a vector."""
    moments = np.sum((new[..., 0] + 1j * new[..., 1]) * (old[..., 0] - 1j * old[..., 1]), axis=1) + TURN_STIFFNESS
    angles, up = np.angle(moments)[:, None, None], np.array([0.0, 0.0, 1.0])
    crossed, about_z = cross_matrices(up), np.diag(up)
    rotations = np.eye(3) + np.sin(angles) * crossed + (1.0 - np.cos(angles)) * (crossed @ crossed)
    spins = about_z @ cross_matrices(old) / (np.abs(moments)[:, None, None, None] + 1e-12)
    return rotations, angles[:, 0] * up, about_z, spins
