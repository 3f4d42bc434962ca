"""A tag's orientation as a measurement, against a least-squares fit of its corners."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.tag import compare_tag
from ppf_slam_ros.simulation.pnp import UNIT_SQUARE, solve_square

SIDE, CORNER_NOISE, FACING = 0.2, 1e-3, Rotation.from_euler("x", np.pi)


def sightings(tilt, distance, count=1500):
    true, centre = Rotation.from_rotvec([0.0, tilt, 0.0]) * FACING, np.array([0.0, 0.0, distance])
    corners = centre + true.apply(SIDE * UNIT_SQUARE)
    noise = np.random.default_rng(0).normal(0.0, CORNER_NOISE, (count, 4, 2))
    points, turns = solve_square(corners[:, :2] / corners[:, 2:] + noise, SIDE)
    covariance = tuple(map(tuple, (CORNER_NOISE / SIDE * distance**2) ** 2 * np.eye(3)))
    found = [
        compare_tag(tuple(true.as_quat()), tuple(turn), tuple(point), covariance, SIDE, 0.0)
        for point, turn in zip(points, turns.as_quat(), strict=True)
    ]
    return np.linalg.norm(points, axis=1), (turns * true.inv()).magnitude(), found


@pytest.mark.parametrize(("tilt", "distance"), [(0.0, 3.0), (0.5, 1.0), (0.5, 5.0), (1.0, 3.0)])
def test_the_covariance_is_honest(tilt, distance):
    found = sightings(tilt, distance)[2]
    squares = [each.wanted @ np.linalg.solve(each.covariance, each.wanted) for each in found]
    assert 1.0 < np.mean(squares) < 4.5


def test_a_flip_is_no_outlier_and_shows_in_the_vote():
    _, errors, found = sightings(0.5, 5.0)
    flipped = errors > 0.7
    assert 0.1 < flipped.mean() < 0.5
    assert np.median([each.misfit for each, is_flipped in zip(found, flipped, strict=True) if is_flipped]) < 6.0
    assert np.mean([each.agreement < 0.0 for each in found] == flipped) > 0.99


def test_rescaling_takes_the_bias_out_of_a_head_on_range():
    ranges, _, found = sightings(0.0, 4.0)
    assert ranges.mean() < 4.0 - 0.04
    assert np.mean(ranges * [each.stretch for each in found]) == pytest.approx(4.0, abs=0.01)
