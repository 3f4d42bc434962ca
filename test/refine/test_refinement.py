"""The smoother: its mathematics against SciPy's, loops, and what must never fold a map."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from support import write_survey
from support.drive import RING, Drive
from support.tour import CORRIDOR, LAP, Errors, Tour, corridor, round_the_corridor, shape_error

from benchmarks.scoring import aligned_rmse
from ppf_slam_ros import Config, Slam
from ppf_slam_ros.refine import mapper
from ppf_slam_ros.refine.graph import prune
from ppf_slam_ros.refine.solver.equations import Equations
from ppf_slam_ros.simulation import buildings, sensors
from ppf_slam_ros.slam.refinement.inline import InlineRefiner


def graph_of(slam):
    return slam._refiner.refiner.graph


@pytest.mark.parametrize("planar", [False, True])
def test_it_finds_the_optimum_of_an_independent_least_squares(planar):
    """Each step is a keyframe, so the two minimise the same sum."""
    noise = {
        "motion.angular_noise": 0.05,
        "motion.linear_noise": 0.05,
        "motion.angular_slip": 0,
        "motion.linear_slip": 0,
    }
    fixed = {f"motion.{kind}_{name}": 0 for kind in ("angular", "linear") for name in ("bias", "bias_drift")}
    slam, rng = Slam({**noise, **fixed, "calibration.learn": False, "motion.planar": planar}), np.random.default_rng(1)
    free, count, tags = np.array([0, 0, 1, 1, 1, 0] if planar else [1] * 6), 8, RING[:4]
    twists = (np.array([0, 0, 0.1, 0.3, 0, 0]) + 0.03 * rng.normal(size=(count, 6))) * free
    seen = [tags - [0.03 * k, 0, 0] + 0.004 * rng.normal(size=tags.shape) for k in range(count)]
    seen = [Rotation.from_euler("z", -0.01 * k).apply(points) for k, points in enumerate(seen)]
    for k in range(count):
        slam.add_twist(0.1 * k, twists[k, :3], twists[k, 3:])
        slam.add_sightings(0.1 * k, range(4), seen[k], covariances=[0.01**2 * np.eye(3)] * 4)
    slam.refine()

    def residuals(x):
        poses, points = np.vstack([np.zeros(6), x[:-12].reshape(-1, 6) * free]), x[-12:].reshape(4, 3)
        turns, rows = Rotation.from_rotvec(poses[:, :3]), []
        for k in range(count - 1):
            step = np.r_[
                (turns[k].inv() * turns[k + 1]).as_rotvec(), turns[k].inv().apply(poses[k + 1, 3:] - poses[k, 3:])
            ]
            step[3:] -= 0.5 * np.cross(step[:3], step[3:])
            rows.append((step - 0.1 * twists[k]) / (0.05 * 0.1**0.5))
        for k in range(count):
            errors = (turns[k].inv().apply(points - poses[k, 3:]) - seen[k]) / 0.01
            squares = np.sum(errors**2, axis=1, keepdims=True)
            rows.append((errors * np.sqrt(5.0 * np.log1p(squares / 5.0) / squares)).ravel())
        return np.concatenate(rows)

    best = least_squares(residuals, np.r_[np.zeros(6 * (count - 1)), tags.ravel() + 0.001]).x
    assert len(graph_of(slam).keyframes) == count
    assert np.array(list(slam.landmarks().values())) == pytest.approx(best[-12:].reshape(4, 3), abs=3e-4)
    assert slam.estimate().position == pytest.approx((best[-18:-12] * free)[3:], abs=3e-4)


def test_drawn_errors_have_the_covariance_that_the_equations_give():
    tour = Tour(Errors(), {"calibration.learn": False, "motion.angular_bias": 0, "motion.linear_bias": 0}).go(6)
    tour.slam.refine()
    equations = Equations(graph_of(tour.slam), reweigh=False)
    rows = np.r_[equations.sites[0], equations.keyframes[-1]]
    exact = equations.solve(np.eye(equations.size)[:, rows])[rows]
    scale = np.outer(*[np.sqrt(np.diag(exact))] * 2)
    assert np.cov(equations.sample(4000)[rows]) / scale == pytest.approx(exact / scale, abs=0.07)


def error_beside(tour, number):
    """Of the robot's distance to a landmark nearby."""
    found = np.linalg.norm(tour.slam.estimate().position - tour.slam.landmarks()[number])
    return abs(found - np.linalg.norm(tour.truth[:3, 3] - tour.landmarks[number]))


@pytest.mark.parametrize(("seed", "missed"), [(0, 0.0), (2, 0.0), (0, 0.25), (1, -0.4)])
def test_a_loop_closes_with_one_tag_in_view(seed, missed, caplog):
    """For two blind seconds the wheels miss a turn of `missed` rad/s, far beyond their noise."""
    caplog.set_level("INFO")
    tour = corridor(seed).go(0.5 * LAP, round_the_corridor)
    tour.go(2, round_the_corridor, blind=True, wheels=lambda twist: twist - [0, 0, missed, 0, 0, 0])
    tour.go(0.5 * LAP - 4, round_the_corridor)
    assert tour.error > 60 * abs(missed)
    tour.go(12, round_the_corridor).slam.refine()
    assert max(error_beside(tour, 4), error_beside(tour, 5)) < 0.15
    assert "loop closed" in caplog.text
    tour.go(LAP, round_the_corridor).slam.refine()
    assert shape_error(tour.slam, CORRIDOR) < 0.25


@pytest.mark.parametrize("read_as", [1, 8, 13, 29])
def test_a_tag_that_is_misread_on_every_pass_does_not_fold_the_map(read_as):
    tour = corridor().go(2.2 * LAP, round_the_corridor, edit=lambda ids, p: (np.where(ids == 15, read_as, ids), p))
    tour.slam.refine()
    assert shape_error(tour.slam, CORRIDOR, leave_out=[read_as]) < 0.2
    assert tour.error < 0.15


@pytest.mark.parametrize("shift", [1.0, -2.5])
def test_a_moved_tag_that_is_the_first_to_close_the_loop_is_outvoted(shift):
    errors = []
    for moved in (0.0, shift):
        tour = corridor().go(0.5 * LAP, round_the_corridor)
        tour.landmarks[1, 0] += moved
        tour.go(0.5 * LAP - 1, round_the_corridor)
        for _ in range(6):
            tour.go(2, round_the_corridor).slam.refine()
        errors.append(shape_error(tour.slam, CORRIDOR, leave_out=[1]))
    assert errors[1] < errors[0] + 0.03
    assert error_beside(tour, 4) < 0.1


def test_pinned_landmarks_hold_and_a_loaded_map_is_extended(tmp_path):
    survey = write_survey(tmp_path / "map.yaml", CORRIDOR[:10], pinned=range(0, 10, 3))
    tour = corridor(config={"map.load": survey, "initial_pose": [0, 0, 0]}, errors=Errors(speed=1.03, turn=1.05))
    tour.go(1.2 * LAP, round_the_corridor).slam.refine()
    found = tour.slam.landmarks()
    assert len(found) == 30
    assert all(np.array_equal(found[k], CORRIDOR[k]) for k in range(0, 10, 3))
    assert tour.map_error < 0.4


def test_refining_is_explicit_and_repeatable(tmp_path):
    tours = [corridor().go(1.1 * LAP, round_the_corridor) for _ in range(2)]
    before = tours[0].slam.landmarks()
    assert tours[0].slam._refiner is None
    for tour in tours:
        tour.slam.refine()
    after = [np.array(list(tour.slam.landmarks().values())) for tour in tours]
    assert np.array_equal(*after)
    assert not np.allclose(after[0], list(before.values()), atol=0.01)


@pytest.mark.parametrize("config", [{"refinement.enabled": False}, Config.load("paper")], ids=["off", "paper"])
def test_with_refinement_off_refining_changes_nothing(config):
    slam = Drive(dict(config)).go(3).slam
    before = slam.estimate().position
    slam.refine()
    assert np.array_equal(slam.estimate().position, before)


def test_refining_with_no_data_or_no_pose_is_harmless(tmp_path):
    Slam().refine()
    slam = Slam({"map.load": write_survey(tmp_path / "map.yaml", RING)})
    slam.add_twist(1.0, (0, 0, 0), (1, 0, 0))
    slam.add_sightings(1.5, [0], [[1, 0, 0]])
    slam.refine()
    assert slam.estimate() is None


def test_data_that_nobody_refines_is_not_kept_for_ever(monkeypatch):
    monkeypatch.setattr("ppf_slam_ros.slam.refinement.recorder.MAX_BACKLOG_BYTES", 100_000)
    tour = Tour(Errors(speed=1.03)).go(60)
    assert len(tour.slam._estimator.recorder._ticks) <= 100_000
    tour.slam.refine()
    assert tour.map_error < 0.1


def test_the_graph_stops_growing_and_the_map_stays_right(monkeypatch):
    for module in (prune, mapper):
        monkeypatch.setattr(module, "ALWAYS_KEPT", 6)
    monkeypatch.setattr(prune, "PASSES_KEPT", 2)
    monkeypatch.setattr("ppf_slam_ros.refine.graph.graph.EPOCH", 8.0)
    tour, sizes = Tour(Errors(speed=1.03, gyro=1.01), reach=4.0), []
    inline = InlineRefiner(tour.slam._estimator, keeps_path=True)
    for lap in range(12):
        tour.rest(20) if lap % 4 == 3 else tour.go(25, lambda time: np.array([0, 0, 0.25, 0.5, 0, 0]))
        inline.now()
        sizes.append(len(pickle.dumps(inline.refiner.graph)))
    assert max(sizes[8:]) < 1.25 * max(sizes[:6])
    assert shape_error(tour.slam, RING) < 0.02
    times = np.arange(0, len(tour.poses), 50)
    path = inline.refiner.poses_at(np.array([tour.slam._estimator.recorder.time_of(50.0 + 0.02 * k) for k in times]))
    assert aligned_rmse(path[:, :3], np.array(tour.poses)[times, :3, 3]) < 0.06


def drive_through(building):
    slam = Slam(Config.load("ground_robot"))
    inline, mount = InlineRefiner(slam._estimator), (*building.mount.position, *building.mount.orientation)
    for k, sample in enumerate(sensors.samples(building, building.seed)):
        time = sample.time * 1e-9
        if building.gyro:
            slam.add_gyro(time, sample.twist[:3])
        if sample.wheels:
            slam.add_twist(time, sample.wheels.twist[:3], sample.wheels.twist[3:])
        if sample.ids is not None:
            slam.add_sightings(time, sample.ids, sample.points, mount=mount)
        if k % building.rate == 0:
            inline.when_due()
    inline.now()
    return slam


def test_a_small_building_with_a_robot_as_built():
    building = buildings.small_building(0)
    slam = drive_through(building)
    assert shape_error(slam, building.landmarks) < 0.15
    assert slam.calibration()["speed_factor"] == pytest.approx(1 / (1 + building.errors.speed_scale), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("make", [buildings.building, buildings.drifting_building])
def test_a_long_ring_with_no_gyro(make):
    building = make(5)
    assert (building.kind, building.gyro) == ("ring", False)
    slam = drive_through(dataclasses.replace(building, duration=0.6 * building.duration))
    assert shape_error(slam, building.landmarks) < 0.5
