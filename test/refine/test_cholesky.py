"""The sparse factorisation, against NumPy's dense solves."""

import numpy as np
import pytest

from ppf_slam_ros.refine.solver.cholesky import Cholesky, Factors, pulls, ties


def problem(seed):
    """Random factors among blocks of three and six, each on part of the border too."""
    rng = np.random.default_rng(seed)
    sizes, border = rng.choice([3, 6], rng.integers(1, 40)), int(rng.integers(1, 9))
    starts, size = np.cumsum(sizes) - sizes, sizes.sum() + border
    unknowns = np.full((4 * len(sizes), 21), -1)
    for row in unknowns:
        for k, block in enumerate(rng.choice(len(sizes), min(len(sizes), rng.integers(1, 4)), replace=False)):
            row[6 * k : 6 * k + sizes[block]] = starts[block] + np.arange(sizes[block])
        row[18 : 18 + min(3, border)] = sizes.sum() + rng.permutation(border)[:3]
    factors = [
        Factors(unknowns, rng.normal(size=(*unknowns.shape, 3)), rng.normal(size=(len(unknowns), 3))),
        pulls(np.arange(sizes.sum()), np.array(0.1), rng.normal(size=sizes.sum())),
    ]
    rows = []
    for each in factors:
        for own, jacobian, residual in zip(*each, strict=True):
            rows.append(np.zeros((3, size + 1)))
            rows[-1][:, own[own >= 0]], rows[-1][:, -1] = jacobian[own >= 0].T, residual
    dense = np.vstack(rows)
    return Cholesky(sizes, border, factors, None), dense[:, :-1].T @ dense[:, :-1], dense[:, :-1].T @ dense[:, -1]


@pytest.mark.parametrize("seed", range(20))
def test_steps_and_covariances_are_those_of_the_dense_equations(seed):
    cholesky, information, gradient = problem(seed)
    split, prior = cholesky.split, np.eye(cholesky.size - cholesky.split)
    information[split:, split:] += prior
    of_border, covariance = np.linalg.inv(cholesky.information + prior), np.linalg.inv(information)
    assert cholesky.whole_gradient == pytest.approx(gradient)
    assert of_border == pytest.approx(covariance[split:, split:], abs=1e-6)
    assert cholesky.step(of_border @ cholesky.gradient) == pytest.approx(covariance @ gradient, abs=1e-5)
    assert cholesky.times_covariance(np.eye(cholesky.size), of_border) == pytest.approx(covariance, abs=1e-5)
    sums = np.diff(np.eye(cholesky.size), axis=1)[:, ::5]
    assert cholesky.covariance_of(sums, of_border) == pytest.approx(sums.T @ covariance @ sums, abs=1e-5)
    assert cholesky.response(of_border) == pytest.approx(covariance[:, split:], abs=1e-6)


@pytest.mark.parametrize(
    "first, second, is_reused", [([0, 1], [1, 2], True), ([0], [1], True), ([0, 0], [1, 3], False)]
)
def test_an_earlier_pattern_is_used_only_if_it_has_room(first, second, is_reused):
    blocks, sizes = np.arange(12).reshape(4, 3), np.full(4, 3)
    priors = pulls(blocks, np.array(1.0), np.arange(12.0))

    def factorised(first, second, pattern):
        tied = ties(blocks[first], blocks[second], np.array(4.0), np.ones((len(first), 3)))
        return Cholesky(sizes, 1, [priors, tied], pattern)

    earlier = factorised([0, 1], [1, 2], None).pattern
    again, fresh = factorised(first, second, earlier), factorised(first, second, None)
    assert (again.pattern is earlier) == is_reused
    assert again.step(np.zeros(1)) == pytest.approx(fresh.step(np.zeros(1)))
