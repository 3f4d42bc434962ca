"""Real recordings and spoiled copies of them, with no refinement."""

import copy

import numpy as np
import pytest
from support import RUNS, needs_shared, ppf_slam
from support.feed import SECOND, START, Fed, Item, in_order, of

from benchmarks.scoring import aligned_rmse, trajectory_rmse
from ppf_slam_ros.maps.mapfile import map_text, read_map
from ppf_slam_ros.offline.bags.bag import Bag

pytestmark = [needs_shared, pytest.mark.slow, pytest.mark.filterwarnings("ignore:overflow encountered in cast")]
ROBOTS = [f"mrclam6_robot{number}" for number in range(1, 6)]


def messages(run):
    with Bag(RUNS / run / "bag", pytest.fail) as bag:
        return [Item(topic[1:], (time - START) / SECOND, message) for topic, time, message in bag.messages(bag.topics)]


def score(run, fed):
    """Trajectory and map RMSE. Containment and finiteness are checked on the way."""
    fed.poses, poses = fed.poses[::50], fed.poses
    fed.assert_sound()
    fed.poses = poses
    track = trajectory_rmse(fed.track, np.loadtxt(RUNS / run / "truth.tum"))
    if not (RUNS / run / "landmarks.csv").exists():
        return track, 0.0
    true, found = np.loadtxt(RUNS / run / "landmarks.csv", delimiter=",", skiprows=1), fed.map
    return track, aligned_rmse(np.array([found[int(number)] for number in true[:, 0]]), true[:, 1:])


def used_share(fed):
    return 1 - fed.notices.refused.total() / fed.pipeline.sightings


@pytest.fixture
def defaults(tmp_path):
    (tmp_path / "empty.yaml").touch()
    return tmp_path / "empty.yaml"


def test_the_paper_s_bag_ends_at_the_continuous_solution(tmp_path):
    assert ppf_slam("run", RUNS / "paper/bag", "--config", "config/paper.yaml", "--out", tmp_path).returncode == 0
    exact = np.loadtxt(RUNS / "paper/continuous_solution.csv", delimiter=",", skiprows=1)[-1]
    found = read_map(tmp_path / "map.yaml")
    assert np.linalg.norm(found.positions[np.argsort(found.ids)] - exact[14:].reshape(4, 3), axis=1).max() < 0.02
    bias = np.loadtxt(tmp_path / "bias.csv", delimiter=",", skiprows=1)[-1, 1:]
    assert bias == pytest.approx([0.09, 0.1, -0.1, 0.2, 0.2, -0.2], abs=1e-3)


# The config's factor is for the image's centre. With no refiner to find the lens, it does not apply.
NO_LENS = {"calibration__range_factor": 1.0}


def test_mrclam_with_its_config_with_none_and_in_another_robot_s_map(defaults, tmp_path):
    tuned, untuned = [], []
    for run in ROBOTS:
        items = messages(run)
        fed = Fed(items, "mrclam", **NO_LENS)
        tuned.append(score(run, fed))
        untuned.append(score(run, Fed(items, defaults))[0])
        assert "odometry_jump" not in dict(fed.pipeline.findings.current())  # gaps in the log are none
        assert used_share(fed) >= 0.95
        assert np.median(np.vstack([frame.bound[frame.used] for frame in fed.frames]).max(axis=1)) <= 1.0
        if run == ROBOTS[2]:
            (tmp_path / "map.yaml").write_text("".join(map_text(fed.pipeline.estimator.to_map())))
    assert np.all(np.mean(tuned, axis=0) < (0.24, 0.10))
    assert np.mean(untuned) < 1.95 / 3

    fed = Fed(config="mrclam", **NO_LENS, map__load=tmp_path / "map.yaml", map__localize=True)
    loaded = np.array(list(fed.map.values()))
    track, truth = fed.feed(items).track, np.loadtxt(RUNS / run / "truth.tum")
    assert np.array_equal(list(fed.map.values()), loaded)
    assert trajectory_rmse(track, truth[truth[:, 0] > truth[0, 0] + 90]) < 0.25


@pytest.mark.parametrize(
    ("run", "config", "limits", "share"),
    [
        ("starry_night", "starry_night", (0.053, 0.010), 0.95),
        ("kitti_0926_0009", "kitti", (1.6, 1), 0.95),
        ("kitti_0930_0020", "kitti", (5.5, 1), 0.95),
        ("loop_0", "loop", (0.7, 0.3), 0.90),
    ],
)
def test_accuracy(run, config, limits, share):
    fed = Fed(messages(run), config)
    assert np.all(np.less(score(run, fed), limits))
    assert used_share(fed) >= share


def test_starry_night_with_no_config(defaults):
    assert score("starry_night", Fed(messages("starry_night"), defaults))[0] < 0.854 / 3


def test_starry_night_late_and_cut_short():
    items = messages("starry_night")
    whole, cut = Fed(items, "starry_night"), Fed(items[:2000], "starry_night")
    cut.pipeline.finish()
    assert np.array_equal(cut.track, whole.track[: len(cut.track)])
    for item in of(items, "landmarks", -np.inf):
        item.time += 0.23
    late = Fed(in_order(items), "starry_night")
    assert max(np.linalg.norm(late.map[name] - position) for name, position in whole.map.items()) < 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_starry_night_with_outliers(seed):
    items, rng = messages("starry_night"), np.random.default_rng(seed)
    for item in of(items, "landmarks", -np.inf):
        item.set_cloud(lambda ids, p: (ids, p + (rng.random((len(p), 1)) < 0.08) * rng.normal(size=p.shape) * 0.6))
    assert np.all(np.less(score("starry_night", Fed(items, "starry_night")), (0.08, 0.02)))


def test_starry_night_with_garbage_mixed_in():
    items, rng = [], np.random.default_rng(0)
    for index, item in enumerate(messages("starry_night")):
        items.append(item)
        if index and rng.random() < 0.1:
            items.append(extra := copy.deepcopy(item))
            value = rng.choice([np.nan, np.inf, 1.0])
            if item.role == "twist":
                extra.message.twist.linear.x *= value
            else:
                extra.set_cloud(lambda ids, points, value=value: (ids, points * value))
        if index == 1500:
            items.append(copy.deepcopy(item).restamp(item.stamp + 86_400 * SECOND))
    assert np.all(np.less(score("starry_night", Fed(items, "starry_night")), (0.06, 0.012)))


def test_the_first_170_s_of_the_loop_with_no_ids():
    items, seen = messages("loop_0"), set()
    items = [item for item in items if item.time < items[0].time + 170]
    for item in of(items, "landmarks", -np.inf):
        item.set_cloud(lambda ids, points: (seen.update([] if ids is None else ids.tolist()), points))
    assert len(Fed(items, "loop").map) == pytest.approx(len(seen), rel=0.05)
