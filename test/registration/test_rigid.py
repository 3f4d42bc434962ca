"""Rigid fits, against SciPy's, and with wrong pairs among the right ones."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ppf_slam_ros.registration.rigid import align, align_robustly
from ppf_slam_ros.registration.verification import fit_motion

pytestmark = pytest.mark.parametrize("seed", range(10))


def scene(seed, planar=False):
    rng = np.random.default_rng(seed)
    turn = Rotation.from_euler("z", rng.uniform(-3, 3)) if planar else Rotation.from_quat(rng.normal(size=4))
    seen, shift = 4 * rng.normal(size=(8, 3)), rng.normal(size=3)
    return rng, turn, shift, seen, turn.apply(seen) + shift


def test_the_fit_is_the_weighted_least_squares_one(seed):
    rng, _, _, seen, mapped = scene(seed)
    mapped, weights = mapped + rng.normal(size=mapped.shape), rng.uniform(0.1, 1.0, len(seen))
    here, there = (np.average(points, 0, weights) for points in (seen, mapped))
    best = Rotation.align_vectors(mapped - there, seen - here, weights)[0]
    assert align(seen, mapped, weights, planar=False).transform(seen) == pytest.approx(best.apply(seen - here) + there)


@pytest.mark.parametrize("planar", [False, True])
def test_wrong_pairs_are_left_out(seed, planar):
    rng, turn, shift, seen, mapped = scene(seed, planar)
    mapped[:2] += 3 * rng.normal(size=(2, 3))
    fit = fit_motion(seen, mapped, np.full(8, 0.01), np.zeros(3), planar, needed=3)
    assert fit.inliers.tolist() == [2, 3, 4, 5, 6, 7]
    for motion in (fit.motion, align_robustly(seen, mapped, planar, 0.01)):
        assert motion.rotation == pytest.approx(turn.as_matrix(), abs=1e-3)
        assert motion.position == pytest.approx(shift, abs=1e-3)
