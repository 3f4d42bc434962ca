"""Sightings with no ids: matching them, and finding the pose among them."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from support import write_survey
from support.drive import Drive, skew, transform
from support.posts import STRAIGHT, Posts, no_ids, scattered, within

from ppf_slam_ros import Slam, SlamError
from ppf_slam_ros.slam.association import kernels
from ppf_slam_ros.slam.association.joint import OPTION, OPTIONS
from ppf_slam_ros.slam.association.matching import Matcher


def test_a_landmark_is_confirmed_only_after_several_sightings():
    slam = Slam()
    frames = [slam.add_sightings(0.1 * k, None, [[3, 0, 0], [5 + 3 * k, 9, 0]]) for k in range(5)]
    assert [frame.verdicts[0] for frame in frames] == ["unknown"] * 3 + ["new", "used"]
    assert frames[-1].ids == [0, None]
    assert list(slam.landmarks()) == [0]


def test_matching_is_one_to_one_and_the_closer_sighting_wins():
    slam = Slam({"association.confirm_after": 1})
    slam.add_sightings(0.0, None, [[3, 0, 0]])
    assert slam.add_sightings(0.01, None, [[3, 0.1, 0], [3, 0.01, 0]]).ids == [1, 0]


def test_new_numbers_avoid_the_ids_in_use():
    slam = Slam({"association.confirm_after": 1})
    slam.add_sightings(0.0, [0, "1"], [[3, 0, 0], [0, 3, 0]])
    assert slam.add_sightings(0.01, None, [[0, 3, 0], [-9, 0, 0]]).ids == ["1", 2]


@pytest.mark.parametrize("seed", range(5))
def test_the_step_of_a_match_is_the_least_squares_one_of_all_its_pairs(seed):
    rng, prior = np.random.default_rng(seed), np.diag([0.02**2] * 3 + [0.2**2] * 3)
    levers, true = rng.uniform(-8, 8, (7, 3)), rng.multivariate_normal(np.zeros(6), prior)
    jacobian = np.vstack([np.hstack([-skew(lever), np.eye(3)]) for lever in levers])
    options = np.zeros((7, OPTIONS), OPTION)
    options["target"], options["noise"] = -1, 0.05**2 * np.eye(3)
    options["target"][:, 0] = range(7)
    options["error"][:, 0] = (jacobian @ true + rng.normal(0, 0.03, 21)).reshape(7, 3)
    kernels.set_pose_jacobians(options, levers)
    match = Matcher().match(options, levers, np.zeros(3), prior, 16.0, 2.0)
    spread = jacobian @ prior @ jacobian.T + block_diag(*options["noise"][:, 0])
    assert match.targets.tolist() == list(range(7))
    assert match.step == pytest.approx(prior @ jacobian.T @ np.linalg.solve(spread, options["error"][:, 0].ravel()))


@pytest.mark.parametrize("slip", [-1.2, 1.2])
def test_a_row_of_like_cones_is_not_matched_one_place_along(slip, tmp_path):
    """After the slip each cone of the row is nearer its neighbour. Only the three beside the row tell."""
    cones = np.array([[2.0 * k, 2, 0] for k in range(-9, 10)] + [[2.7, -2, 0], [-3.1, -2.5, 0], [0.4, -5, 0]])
    config = {"map.load": write_survey(tmp_path / "map.yaml", cones), "map.localize": True, "initial_pose": [0, 0, 0]}
    drive = Posts(config | {"motion.linear_noise": 0.7}, cones).go(1, 0.1 * STRAIGHT, within(7.5), no_ids)
    drive.truth = drive.truth @ transform((slip, 0, 0))
    drive.go(0.1, 0.1 * STRAIGHT, within(7.5), no_ids)
    assert drive.frames[-1].ids == within(7.5)(drive.seen()).tolist()
    assert drive.go(1, 0.1 * STRAIGHT, within(7.5), no_ids).error < 0.1


def test_laps_with_false_detections_and_no_refiner_give_each_landmark_once():
    posts, rng = scattered(0, 30, 14), np.random.default_rng(1)

    def with_strays(ids, points):
        return None, np.vstack([points, np.append(rng.uniform(-6, 6, 2), 0)])

    assert Posts({}, posts).go(55, visible=within(12, ahead=True), edit=with_strays).nearest == list(range(30))


@pytest.mark.parametrize("factor", [0.2, 5])
def test_noise_figures_that_are_far_off_still_give_each_post_once(factor):
    posts = scattered(2, 17, 9)
    stated = {"sighting.range_noise": 0.04 * factor, "sighting.bearing_noise": 0.012 * factor}
    drive = Posts(stated, posts, noise=0.04).roam(60, every=10, visible=within(7, ahead=True))
    assert drive.nearest == list(range(17))


def test_different_classes_do_not_match_and_are_kept_in_the_map(tmp_path):
    slam = Slam({"association.confirm_after": 1})
    slam.add_sightings(0.0, None, [[3, 0, 0], [3, 4, 0]], classes=["blue", "yellow"])
    slam.save_map(tmp_path / "map.yaml")
    for each in (
        slam,
        Slam({"association.confirm_after": 1, "map.load": tmp_path / "map.yaml", "initial_pose": [0, 0, 0]}),
    ):
        assert each.add_sightings(0.1, None, [[3, 0, 0], [3, 4, 0]], classes=["unknown", None]).ids == [0, 1]
        assert each.add_sightings(0.15, None, [[3, 0, 0]], classes=["Blue"]).ids == [0]
        assert each.add_sightings(0.2, None, [[3, 0, 0], [3, 4, 0]], classes=["yellow", "yellow"]).ids == [2, 1]
    with pytest.raises(SlamError, match="classes must be a list of 2"):
        slam.add_sightings(0.3, None, [[3, 0, 0], [3, 4, 0]], classes="ab")


def test_classes_that_go_by_place_in_the_list_are_not_used():
    slam, rng, posts = Slam(), np.random.default_rng(0), scattered(0, 8, 10)
    for k in range(40):
        frame = slam.add_sightings(0.1 * k, None, rng.permutation(posts), classes=range(8))
    assert frame.used.all()
    assert len(slam.landmarks()) == 8


@pytest.mark.parametrize(("count", "size", "reach"), [(20_000, 600, 8), (300, 70, 3.5)], ids=["large", "few in view"])
def test_it_finds_itself_in_a_map_with_no_ids(count, size, reach, tmp_path):
    trees = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 3)) * [size, size, 0]
    config = {"map.load": write_survey(tmp_path / "map.yaml", trees), "map.localize": True}
    drive = Posts(config, trees, transform((-20, 9, 0), (0, 0, -0.3)))
    for _ in range(400):
        if drive.go(0.1, STRAIGHT, within(reach), no_ids).slam.estimate():
            break
    assert drive.error < 0.3
    assert max(map(len, drive.frames)) <= 5 or count > 1000


@pytest.mark.parametrize("seed", range(3))
def test_a_robot_carried_within_a_frozen_map_finds_itself_again(seed, tmp_path):
    trees = np.random.default_rng(seed).uniform(-12, 12, (40, 3)) * [1, 1, 0.05]
    config = {"map.load": write_survey(tmp_path / "map.yaml", trees), "map.localize": True}

    def nearby(points):
        return np.flatnonzero(np.linalg.norm(points, axis=1) < 8)

    drive = Drive(config, trees).go(4, visible=nearby, edit=no_ids)
    assert drive.error < 0.05
    drive.truth = drive.truth @ transform((2, -3, 0), (0, 0, 2))
    assert drive.go(4, visible=nearby, edit=no_ids).error < 0.05


def test_a_symmetric_pattern_gives_no_pose_rather_than_a_wrong_one(tmp_path):
    grid = [[3.0 * x, 3.0 * y, 0.0] for x in range(-4, 5) for y in range(-4, 5)]
    drive = Drive({"map.load": write_survey(tmp_path / "map.yaml", grid)}, grid, transform((1, 1, 0)))
    drive.go(4, visible=lambda points: np.flatnonzero(np.linalg.norm(points, axis=1) < 5), edit=no_ids)
    assert drive.slam.estimate() is None
