"""What the refiner does for a map with no ids: loops, duplicates, and landmarks that are gone."""

import numpy as np
import pytest
import yaml
from support import RUNS, needs_shared
from support.drive import CIRCLE, transform
from support.posts import STRAIGHT, Posts, no_ids, scattered, within

from benchmarks.accuracy.no_ids import recording, track
from ppf_slam_ros import Config

POSTS = scattered(3, 14, 9) + (0, 2, 0)
LAP = 25  # s


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))])
def test_a_real_car_s_laps_give_no_doubled_stretch(seed):
    lapped = track(seed)
    assert lapped.doubled <= 1
    assert lapped.once >= 0.93 * lapped.cones  # one in twenty is seldom seen
    assert lapped.wrong < 0.01


def blind_gap(landmarks, slip):
    """Map 16 m of the way, then start again beside the start with the pose off by `slip`."""
    drive = Posts({"motion.linear_noise": 0.3, "motion.angular_noise": 0.002}, landmarks)
    drive.roam(16, twist=STRAIGHT, visible=within(5)).go(16, -STRAIGHT, within(0), no_ids)
    drive.truth = drive.truth @ transform(slip)
    return drive.roam(12, twist=STRAIGHT, visible=within(5))


def test_a_loop_closes_though_the_drift_is_beyond_the_radius():
    trees = scattered(0, 60, np.array([40, 10]), 1.5)
    drive = blind_gap(trees, (3.5, 1, 0))
    assert drive.error < 0.3
    assert len(set(drive.nearest)) == len(drive.nearest)


def test_where_the_pattern_repeats_it_waits():
    racks = np.array([[2.0 * x, y, 0] for x in range(-10, 20) for y in (-1.5, 1.5)])
    drive = blind_gap(racks, (5, 0.8, 0))
    assert drive.slam.estimate().position == pytest.approx([12, 0, 0], abs=0.3)  # where the odometry has it


def test_a_landmark_that_has_gone_is_removed_but_not_one_that_is_only_out_of_sight():
    drive = Posts({}, POSTS).roam(LAP, 12.5, visible=within(9, ahead=True))
    assert drive.roam(2 * LAP, 12.5, twist=0 * CIRCLE, visible=within(9, ahead=True)).nearest == list(range(14))
    assert drive.roam(3 * LAP, 12.5, visible=within(9, ahead=True, but=[4])).nearest == [k for k in range(14) if k != 4]


def test_a_landmark_that_is_hidden_for_a_while_stays():
    drive = Posts({}, POSTS).roam(LAP, 5, visible=within(9, ahead=True))
    assert drive.roam(15, 5, visible=within(9, ahead=True, but=[2, 4, 9])).nearest == list(range(14))


@pytest.mark.parametrize("localize", [False, True])
def test_only_unlabelled_landmarks_leave_a_loaded_map_and_none_a_frozen_one(localize, tmp_path):
    path = tmp_path / "map.yaml"
    Posts({}, POSTS).roam(LAP, 5, visible=within(9, ahead=True)).slam.save_map(path)
    content = yaml.safe_load(path.read_text())
    places = np.array([entry["position"] for entry in content["landmarks"]])
    pinned, labelled, _ = (content["landmarks"][np.linalg.norm(places - POSTS[k], axis=1).argmin()] for k in (1, 2, 4))
    pinned["pinned"] = True
    del labelled["seen_from"]
    path.write_text(yaml.safe_dump(content))
    drive = Posts({"map.load": path, "map.localize": localize, "initial_pose": [0, 0, 0]}, POSTS)
    drive.roam(3 * LAP, 5, visible=within(9, ahead=True, but=[1, 2, 4]))
    assert drive.nearest == [k for k in range(14) if k != 4 or localize]
    assert not localize or np.array_equal(list(drive.slam.landmarks().values()), places)


def test_two_landmarks_that_are_never_seen_together_are_merged_but_close_neighbours_are_not():
    posts, frames = np.vstack([POSTS, POSTS[0] + (0.35, 0, 0)]), iter(range(10**6))

    def wavering(ids, points):
        return None, points + np.outer(ids == 5, (0.4, 0, 0)) * (next(frames) // 10 % 2)

    drive = Posts({}, posts).go(6, 0 * CIRCLE, within(20), wavering)
    assert len(drive.nearest) == 16
    drive.slam.refine()
    assert drive.nearest == list(range(15))


@pytest.mark.parametrize("count", [0, 1, 3])
def test_clutter_with_few_landmarks_or_none_leaves_only_those(count):
    rng = np.random.default_rng(0)

    def with_clutter(ids, points):
        return None, np.vstack([points, rng.uniform(-60, 60, (3, 3)) * (1, 1, 0), [np.nan, 0, 0]])

    drive = Posts({}, POSTS[:count]).roam(20, 2, with_clutter, visible=within(20))
    assert len(drive.slam.landmarks()) == count


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "config", "fewest", "most", "limit"),
    [
        ("cmu", None, 205, 285, 3.0),
        ("cmu", "cones", 205, 285, 3.0),
        ("victoria", None, 1, np.inf, 2.7),
        ("dlr", None, 0.95 * 576, 1.05 * 576, 1.5),
    ],
)
def test_real_recordings(name, config, fewest, most, limit):
    landmarks, error = recording(RUNS / name, Config.load(config or RUNS.parent / "configs" / f"{name}.yaml"))
    assert fewest <= landmarks <= most
    assert error <= limit
