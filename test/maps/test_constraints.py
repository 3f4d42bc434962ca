"""What constraints keep of a posterior, against the whole graph's own covariance."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import flat_graph
from support.flat_graph import constraints_of, implied_covariance, sigma_ratios

from ppf_slam_ros.maps import vecchia
from ppf_slam_ros.maps.constraints import linearise, point_rotations

RING = (0, 0), (40, 0), (40, 25), (0, 25), (0, 0)
ROUTES = {
    "open ring": (*RING[:-1], (0, 10)),
    "closed ring": (*RING, (15, 0)),
    "two loops": (*RING, (20, 0), (20, 25), (30, 25)),
}


def posterior(name):
    rng, path = np.random.default_rng(0), flat_graph.route(*ROUTES[name])
    tags = flat_graph.tags_along(path, rng)
    solution = flat_graph.solve([flat_graph.drive(path, tags, rng)], [path], tags)
    return solution.ids, solution.positions, flat_graph.covariance(solution)


def random_walk(positions, step=0.02):
    """The covariance of points that each are placed from the one before."""
    order = np.arange(1, len(positions) + 1)
    order, axes = np.repeat(order, 3), np.tile(np.arange(3), len(order))
    return step**2 * np.minimum.outer(order, order) * np.equal.outer(axes, axes)


@pytest.mark.parametrize("name", ROUTES)
def test_thirty_generations_keep_the_graph_s_covariance(name):
    (ids, positions, true), rng = posterior(name), np.random.default_rng(1)
    whole, overalls = true, []
    for generation in range(30):
        moved = positions + 0.02 * rng.normal(size=positions.shape)
        whole = implied_covariance(constraints_of(ids, moved, whole))
        least, most, overall = sigma_ratios(whole, true)
        assert least > 0.6 and most < 2.5 and overall == pytest.approx(1.0, abs=0.1), generation
        overalls.append(overall)
    assert np.ptp(overalls) < 0.03


def test_a_large_map_s_draws_do_not_make_it_ever_surer(monkeypatch):
    monkeypatch.setattr(vecchia, "MOST_EXACT", 0)
    ids, positions, true = posterior("closed ring")
    whole = implied_covariance(constraints_of(ids, positions, true))
    least, most, overall = sigma_ratios(whole, true)
    assert least > 0.55 and most < 2.0 and overall == pytest.approx(1.0, abs=0.15)
    for _ in range(29):
        whole = implied_covariance(constraints_of(ids, positions, whole))
    least, _, overall = sigma_ratios(whole, true)
    assert least > 0.2 and 0.7 < overall < 4.0


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize("spread", [1.0, 0.0], ids=["on both walls", "on a line"])
def test_the_jacobian_is_that_of_the_residuals(planar, spread):
    rng = np.random.default_rng(2)
    positions = np.outer(3.0 * np.arange(14), (1, 0, 0)) + spread * rng.normal(size=(14, 3))
    constraints = constraints_of(range(14), positions, random_walk(positions), planar)
    assert np.abs(linearise(constraints, positions)[0]).max() < 1e-6
    bent = Rotation.from_rotvec(np.outer(np.arange(14), (0.01, -0.01, 0.03))).apply(positions) + (1, 2, 0.3)
    blocks, direction = linearise(constraints, bent)[1], rng.normal(size=bent.shape)
    slopes = (
        linearise(constraints, bent + 1e-6 * direction)[0] - linearise(constraints, bent - 1e-6 * direction)[0]
    ) / 2e-6
    assert np.einsum("nwab,nwb->na", blocks, direction[constraints.windows]) == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize("planar", [True, False])
def test_a_map_that_is_free_to_turn_is_not_strained_by_turning(planar):
    _, positions, whole = posterior("open ring")
    axes = np.eye(3)[2:] if planar else np.eye(3)
    free = np.hstack(
        [np.cross(axes[:, None], positions).reshape(len(axes), -1).T, np.tile(np.eye(3), (len(positions), 1))]
    )
    whole = whole[: len(free), : len(free)] + free @ free.T
    constraints = constraints_of(range(len(positions)), positions, whole, planar)
    turn = Rotation.from_rotvec((0.0, 0.0, 0.5) if planar else (0.2, -0.2, 0.4))
    turned = turn.apply(positions)
    as_if_small = np.einsum("nwab,nwb->na", constraints.weights, (turned - positions)[constraints.windows])
    assert np.sum(linearise(constraints, turned)[0] ** 2) < 10.0 < 30.0 < np.sum(as_if_small**2)
    assert np.abs(point_rotations(constraints, turned) - turn.as_matrix()).max() < 0.01


@pytest.mark.parametrize("count", [0, 1, 2, 3])
@pytest.mark.parametrize("planar", [True, False])
def test_a_tiny_map_is_kept_exactly(count, planar):
    positions = np.outer(np.arange(count), (0.0, 0.0, 1.0))  # one above the other
    constraints = constraints_of(range(count), positions, random_walk(positions), planar)
    residuals, blocks = linearise(constraints, positions + 0.02)
    assert np.isfinite(blocks).all() and np.sum(residuals**2) == pytest.approx(3 * min(count, 1), rel=1e-3)
    if count:
        assert implied_covariance(constraints) == pytest.approx(random_walk(positions), abs=1e-7)


def test_pins_hold_and_parts_that_never_met_stay_apart():
    """Two corridors through the same space, far from the origin. One has two pins, and the other no place at all."""
    corridor = np.outer(np.arange(30), (2.0, 0.0, 0.0)) + (5e5, 5e6, 0.0)
    positions, walk = np.vstack([corridor, corridor + (0.5, 1.0, 0.0)]), random_walk(corridor)
    pinned = np.linalg.inv(np.linalg.inv(walk) + np.diag(np.repeat(np.isin(range(30), (10, 29)), 3) * 1e6))
    true = np.block([[pinned, 0.0 * walk], [0.0 * walk, walk + 1e4 * np.kron(np.ones((30, 30)), np.eye(3))]])
    least, most, _ = sigma_ratios(implied_covariance(constraints_of(range(60), positions, true)), true)
    assert least > 0.9 and most < 1.1


@pytest.mark.parametrize("entry", [np.nan, -1.0])
def test_what_is_no_covariance_is_refused(entry):
    with pytest.raises(ArithmeticError, match="covariance is not"):
        vecchia.fit_constraints([1, 2], np.eye(2, 3), True, lambda right: entry * right, None)
