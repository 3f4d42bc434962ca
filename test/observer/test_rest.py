"""A robot that stands still stays still, and learns its gyro's bias."""

import numpy as np
import pytest
from support.drive import CIRCLE, Drive, everything
from support.tour import Errors, Tour


@pytest.mark.parametrize("blind", [False, True])
def test_hours_at_rest_move_nothing(blind):
    tour = Tour(Errors(gyro=1.0), reach=4.5).go(10).rest(5)
    slam, rng, before = tour.slam, np.random.default_rng(0), tour.slam.estimate()
    point = tour.seen(0)[:1]
    for k in range(1, 3 * 3600 * 2):
        bias = tour.gyro_bias + 0.004 * k / 21_600
        slam.add_gyro(tour.time + 0.5 * k, bias + 0.001 * rng.normal(size=3))
        slam.add_twist(tour.time + 0.5 * k, (0, 0, 0), (0, 0, 0))
        if not blind and k % 4 == 0:
            slam.add_sightings(
                tour.time + 0.5 * k, [0], point + 0.01 * rng.normal(size=3), mount=tour.mounts[0], sensor="front"
            )
    for _ in range(2):
        assert np.linalg.norm(slam.estimate().position - before.position) < 0.02
        assert np.abs(slam.estimate().orientation - before.orientation).max() < 0.003
        assert slam.estimate().bias[2] == pytest.approx(bias, abs=5e-4)
        slam.refine()


def test_a_turn_by_hand_is_not_taken_for_bias():
    tour = Tour(Errors(gyro=1.0)).rest(5, blind=True)
    tour.go(4, lambda time: np.array([0, 0, 0.2, 0, 0, 0]), blind=True, wheels=lambda twist: 0 * twist).rest(
        3, blind=True
    )
    assert 2 * np.arcsin(tour.slam.estimate().orientation[2]) == pytest.approx(0.8, abs=0.02)
    assert tour.slam.estimate().bias[2] == pytest.approx(tour.gyro_bias, abs=1e-3)


def test_a_creep_below_the_threshold_is_not_lost():
    tour = Tour(Errors()).rest(100, blind=True, wheels=lambda twist: np.array([0, 0, 0, 0.001, 0, 0]))
    assert tour.slam.estimate().position[0] == pytest.approx(0.1, abs=1e-3)


def test_landmarks_alone_still_move_a_robot_whose_twist_is_always_zero():
    drive = Drive().go(1, np.zeros(6), everything)
    drive.bias, drive.noise = -0.4 * CIRCLE, 0.0
    assert drive.go(20, 0.4 * CIRCLE, everything).error < 0.1
    assert drive.used_share(100) > 0.9
