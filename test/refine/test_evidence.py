"""The test of evidence against SciPy's densities, and the lens against a pinhole camera with Brown's distortion."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from ppf_slam_ros.observer import terms
from ppf_slam_ros.observer.lens import geometry_of, undistorted
from ppf_slam_ros.refine.diagnosis.evidence import Evidence, Hypothesis

GROUPS, ORDINARY, WIDE, PENALTY = ([0], [1, 2], [3, 4, 5], [6]), 0.05, 2.0, 3.0


def evidence_of(design, data):
    options = [Hypothesis(k, group, WIDE, PENALTY) for k, group in enumerate(GROUPS)]
    return Evidence(design.T @ design, design.T @ data, np.full(7, ORDINARY), options)


@pytest.mark.parametrize("seed", range(5))
def test_the_odds_are_ratios_of_marginal_likelihoods(seed):
    rng = np.random.default_rng(seed)
    design, data = rng.normal(size=(12, 7)), 2.0 * rng.normal(size=12)

    def log_odds(taken):
        variances = np.full(7, ORDINARY**2)
        for k in taken:
            variances[GROUPS[k]] += WIDE**2
        covariance = design * variances @ design.T + np.eye(12)
        return multivariate_normal(cov=covariance).logpdf(data) - PENALTY * len(taken)

    evidence = evidence_of(design, data)
    assert evidence.gains([2])[[0, 1, 3]] == pytest.approx([log_odds([2, k]) - log_odds([2]) for k in (0, 1, 3)])
    assert evidence.total([0, 1, 3]) == pytest.approx(log_odds([0, 1, 3]) - log_odds([]))


@pytest.mark.parametrize("seed", range(5))
def test_it_takes_what_the_data_needs_and_not_what_only_resembles_that(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(200, 7))
    design[:, 6] = design[:, 0] + 0.5 * rng.normal(size=200)
    data = design @ [1.0, 1.0, 0, 0, 0, 0, 0] + rng.normal(size=200)
    assert sorted(evidence_of(design, data).select(np.ones(4, bool))) == [0, 1]
    assert evidence_of(design, rng.normal(size=200)).select(np.ones(4, bool)) == []


@pytest.mark.parametrize("along_x", [False, True])
@pytest.mark.parametrize("focal, k1", [(0.0, -0.25), (0.0, 0.2), (-0.2, 0.0), (0.1, -0.1)])
def test_the_lens_model_undoes_a_camera_s_projection(focal, k1, along_x):
    true, first, order = (
        np.array([1.2, -0.5, 2.5]),
        geometry_of(terms.FIRST_SENSOR),
        [2, 0, 1] if along_x else [0, 1, 2],
    )
    widening = 1.0 + k1 * np.sum((true[:2] / true[2]) ** 2)
    reported = tuple(np.r_[true[:2] * widening, true[2] / (1.0 + focal)][order])
    values = np.zeros(terms.TERMS)
    values[first + np.array([terms.FOCAL, terms.DISTORTION, terms.LOOKS_ALONG_X])] = focal, k1, along_x
    assert undistorted(values, first, reported)[0] == pytest.approx(true[order], abs=1e-6)

    values[first + terms.RANGE_DISTORTION] = 0.1
    point, *derivatives = undistorted(values, first, reported)
    for entry, derivative in zip((terms.FOCAL, terms.DISTORTION, terms.RANGE_DISTORTION), derivatives, strict=True):
        moved = undistorted(values + 1e-6 * (np.arange(terms.TERMS) == first + entry), first, reported)[0]
        assert np.subtract(moved, point) / 1e-6 == pytest.approx(derivative, abs=1e-3)
