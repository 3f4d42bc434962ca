"""Quaternions, poses and the funnel's functions, against SciPy and finite differences."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation, Slerp
from support.drive import transform, wedge

from ppf_slam_ros import Slam
from ppf_slam_ros.observer import funnel
from ppf_slam_ros.pose import Pose

SEEDS = range(10)


def as_matrix(pose):
    return transform(pose.position, Rotation.from_quat(pose.orientation).as_rotvec())


def random_pose(rng):
    return Pose.checked(rng.normal(size=3) * 5, rng.normal(size=4))


@pytest.mark.parametrize("size", [0.0, 1e-9, 1e-3, 1.0, 3.0])
@pytest.mark.parametrize("step", [0.001, 0.005, 1.0])
def test_a_held_twist_moves_the_robot_by_its_exact_exponential(size, step):
    twist = np.random.default_rng(0).normal(size=6) * [size, size, size, 1, 1, 1]
    slam = Slam({"observer.step": step})
    slam.add_twist(5.0, twist[:3], twist[3:])
    slam.add_twist(5.8123, (0, 0, 0), (0, 0, 0))
    assert as_matrix(slam.estimate()) == pytest.approx(expm(0.8123 * wedge(twist)), abs=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_poses_act_like_matrices(seed):
    rng = np.random.default_rng(seed)
    a, b = random_pose(rng), random_pose(rng)
    assert as_matrix(a @ b.inverse()) == pytest.approx(as_matrix(a) @ np.linalg.inv(as_matrix(b)))
    assert expm(wedge(np.concatenate(a.log()))) == pytest.approx(as_matrix(a))
    between = Slerp([0, 1], Rotation.from_quat([a.orientation, b.orientation]))(0.3)
    assert a.toward(b, 0.3).rotation == pytest.approx(between.as_matrix())
    angles = rng.uniform(-1.5, 1.5, 3)
    assert Pose.from_euler(0, 0, 0, *angles).rotation == pytest.approx(Rotation.from_euler("xyz", angles).as_matrix())


@pytest.mark.parametrize("seed", SEEDS)
def test_funnel_functions_with_unequal_sides(seed):
    rng = np.random.default_rng(seed)
    lower, upper = rng.uniform(0.5, 3, 2)
    error, h = rng.uniform(-0.9 * lower, 0.9 * upper), 1e-6
    big_e = funnel.transformed_error(error, lower, upper)
    assert (upper * np.exp(big_e) - lower * np.exp(-big_e)) / (2 * np.cosh(big_e)) == pytest.approx(error)

    def derivative(function):
        return (function(error + h) - function(error - h)) / (2 * h)

    force, stiffness = funnel.barrier(error, lower, upper)
    assert force == pytest.approx(derivative(lambda e: 0.5 * funnel.transformed_error(e, lower, upper) ** 2), rel=1e-5)
    assert stiffness == pytest.approx(derivative(lambda e: funnel.barrier(e, lower, upper)[0]), rel=1e-5)
    for wanted in (1e300, -1e300, upper, -lower):
        assert -lower < funnel.approach(error, wanted, lower, upper) < upper
