"""The simulated detector's planar PnP, against the poses that made the corners and against SciPy's least squares."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ppf_slam_ros.simulation.pnp import UNIT_SQUARE, solve_square

SIDE = 0.16


def project(position, orientation):
    points = position + orientation.apply(SIDE * UNIT_SQUARE)
    return points[:, :2] / points[:, 2:]


def tags(count, depth, rng):
    positions = depth * np.column_stack([rng.uniform(-0.6, 0.6, (count, 2)), np.ones(count)])
    orientations = Rotation.from_euler("ZYX", rng.uniform(-1, 1, (count, 3)) * [3, 0.5, 0.5] + [0, 0, np.pi])
    return positions, orientations, np.array(list(map(project, positions, orientations)))


def test_exact_corners_give_the_exact_pose():
    positions, orientations, corners = tags(200, 2.0, np.random.default_rng(0))
    found, turned = solve_square(corners, SIDE)
    assert np.abs(found - positions).max() < 1e-8
    assert (turned * orientations.inv()).magnitude().max() < 1e-6


def test_noisy_corners_are_fitted_as_well_as_from_the_true_pose_and_far_tags_flip():
    rng = np.random.default_rng(1)
    positions, orientations, corners = tags(40, 5.0, rng)
    corners += rng.normal(0.0, 0.3 / 460, corners.shape)
    found, turned = solve_square(corners, SIDE)
    for k, seen in enumerate(corners):
        start = [*positions[k], *orientations[k].as_rotvec()]
        best = least_squares(lambda x, c=seen: 460 * (project(x[:3], Rotation.from_rotvec(x[3:])) - c).ravel(), start)
        assert np.sum((460 * (project(found[k], turned[k]) - seen)) ** 2) / 2 < best.cost + 0.01
    assert 0.05 < np.mean((turned * orientations.inv()).magnitude() > 0.5) < 0.5
