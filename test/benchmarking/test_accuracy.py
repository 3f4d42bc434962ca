"""The accuracy that the docs claim, with refinement, as `make accuracy` measures it."""

import numpy as np
import pytest
from support import RUNS, needs_shared

from benchmarks import scoring
from benchmarks.accuracy.runs import rows_of
from benchmarks.observer import by_number, play

pytestmark = [needs_shared, pytest.mark.slow]
# The trajectory RMSE of a calibrating EKF, and the map RMSE of a calibrating smoother.
PEERS_ON_SITES = {
    "office_0": (0.075, 0.050),
    "wheels_0": (0.20, 0.051),
    "ring_0": (1.07, 0.166),
    "warehouse_0": (0.194, 0.147),
}


def scores(part):
    """By a row's title: the mean RMSE of its trajectories, maps and refined trajectories."""

    def score(run):
        trace, (truth, landmarks) = play(run.messages(), run.config), run.truth()
        assert np.all(np.abs(trace.errors) < trace.bounds)
        assert len(trace.errors) >= 0.9 * trace.sightings
        live, refined = (scoring.trajectory_rmse(path, truth) for path in (trace.trajectory, trace.refined))
        return live, scoring.map_rmse(by_number(trace.map), landmarks), refined

    return {title: np.mean(list(map(score, runs)), axis=0) for title, runs in rows_of(part, RUNS.parent).items()}


def test_the_sites_are_near_the_calibrating_peers():
    ratios = [found[:2] / PEERS_ON_SITES[site] for site, found in scores("sites").items()]
    assert np.all(np.mean(ratios, axis=0) <= 1.3)


def test_mrclam():
    (found,) = scores("mrclam").values()
    assert np.all(found <= (0.21, 0.09, 0.16))


@pytest.mark.parametrize(("part", "limit"), [("canterbury", 0.25), ("dlr", 0.6), ("victoria_ids", 2.0)])
def test_the_maps_of_long_and_sparse_recordings(part, limit):
    assert scores(part)[part][1] <= limit
