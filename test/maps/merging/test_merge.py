"""`ppf-slam merge`, against one graph of all the drives and against the truth."""

import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ROOT, flat_graph, ppf_slam
from support.flat_graph import implied_covariance, plain_map, sigma_ratios

from benchmarks.scoring import aligned_rmse
from ppf_slam_ros import Slam, SlamError
from ppf_slam_ros.maps.keeper import save_map
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.maps.merging.merge import merge, merge_files

RING = flat_graph.route((0, 0), (60, 0), (60, 40), (0, 40), (0, 0), (25, 0))
SITE = np.random.default_rng(0).uniform((0, 0, 0.5), (30, 20, 2.5), (30, 3))
TURN = Rotation.from_euler("z", 2.5)


@cache
def ring(seed, *cuts):
    """A map of each stretch of the ring, and the solution of them all together."""
    rng, paths = np.random.default_rng(seed), [RING[start:end] for start, end in cuts]
    tags = flat_graph.tags_along(RING[:200], rng)
    drives = [flat_graph.drive(path, tags, rng) for path in paths]
    maps = [flat_graph.map_of(flat_graph.solve([each], [path], tags)) for each, path in zip(drives, paths, strict=True)]
    return maps, flat_graph.solve(drives, paths, tags)


def halves(seed=0):
    return ring(seed, (0, 165), (155, 225))


def merged(*maps):
    content, lines = merge(maps, "abcdef"[: len(maps)])
    return content, "\n".join(lines)


def at(content, ids):
    return content.positions[[content.ids.index(name) for name in ids]]


def part(ids, turn=TURN, noise=0.0, **others):
    """Some of the site, in a frame of its own and with no constraints."""
    errors = noise * np.random.default_rng(len(ids)).normal(size=(len(ids), 3))
    return plain_map(ids, turn.apply(SITE[list(ids)] + errors) + (100, -50, 1), **others)


def first(ids, **others):
    return plain_map(ids, SITE[list(ids)], **others)


def moved(content, name, shift):
    """As if the tag had hung there during the drive."""
    positions = content.positions + np.outer([each == name for each in content.ids], shift)
    return replace(
        content,
        positions=positions,
        constraints=content.constraints and replace(content.constraints, positions=positions),
    )


@pytest.mark.parametrize("seed", range(3))
def test_two_halves_close_the_ring_as_one_graph_does(seed):
    (one, other), joint = halves(seed)
    content, account = merged(one, other)
    assert sorted(content.ids) == sorted(joint.ids) and "disagrees" not in account
    before = aligned_rmse(one.positions, joint.positions[: len(one.ids)])
    assert aligned_rmse(at(content, joint.ids), joint.positions) < min(0.04, before / 3)
    assert np.abs(at(content, one.ids[:2]) - one.positions[:2]).max() < 0.05  # the first one's frame
    assert content.ids == joint.ids
    least, most, overall = sigma_ratios(implied_covariance(content.constraints), flat_graph.covariance(joint))
    assert least > 0.4 and most < 2.5 and overall == pytest.approx(1.0, abs=0.1)


def test_a_loop_that_bends_the_map_far_closes_as_in_one_graph(monkeypatch):
    """With one tag in view at a time and poor wheels. The maps, laid on each other rigidly, are metres apart."""
    monkeypatch.setattr(flat_graph, "REACH", 2.0)
    monkeypatch.setattr(flat_graph, "ODOMETRY_SIGMAS", np.array([0.02, 0.02, 0.02]))
    for seed in range(3):
        maps, joint = ring.__wrapped__(seed, (0, 170), (155, 225))
        content, account = merged(*maps)
        before = aligned_rmse(maps[0].positions, joint.positions[: len(maps[0].ids)])
        assert before > 0.5 and aligned_rmse(at(content, joint.ids), joint.positions) < 0.1 * before
        assert "disagrees" not in account


def test_maps_made_in_three_dimensions_tilt_and_their_tags_turn_with_the_bend():
    (one, other), joint = halves(1)
    tilt, count = Rotation.from_rotvec((0.4, -0.3, 1.0)), len(other.ids)
    turns, positions = np.kron(np.eye(count), tilt.as_matrix()), tilt.apply(other.positions)
    whole = turns @ implied_covariance(other.constraints) @ turns.T
    other = plain_map(other.ids, positions, constraints=flat_graph.constraints_of(other.ids, positions, whole, False))
    content, account = merged(replace(one, orientations=np.tile((0.0, 0.0, 0.0, 1.0), (len(one.ids), 1))), other)
    assert aligned_rmse(at(content, joint.ids), joint.positions) < 0.04
    assert "tilted by 2" in account and not content.constraints.planar
    old, new = (each.positions[52, :2] - each.positions[49, :2] for each in (one, content))
    bend = np.angle(complex(*new) / complex(*old))
    assert abs(bend) > 0.02 and Rotation.from_quat(content.orientations[51]).as_rotvec()[2] == pytest.approx(
        bend, abs=0.005
    )


@pytest.mark.parametrize("order", ["0123", "0231", "2013"])
def test_a_chain_of_maps_joins_in_any_order(order):
    maps, joint = ring(0, (0, 60), (50, 110), (100, 160), (150, 225))
    content, _ = merged(*(maps[int(k)] for k in order))
    assert aligned_rmse(at(content, joint.ids), joint.positions) < 0.04


def test_a_moved_tag_and_a_doubled_id_are_named_and_bend_nothing():
    (one, other), joint = halves()
    other = moved(moved(other, 3, (0.3, 0.3, 0.0)), 53, (40.0, 0.0, 0.0))
    content, account = merged(one, replace(other, sightings=other.sightings // 2))
    assert [line.split()[1] for line in account.splitlines() if "disagrees" in line] == ["3", "53"]
    assert "landmark 3 disagrees by 0.4" in account and "in b; kept as in a" in account
    assert aligned_rmse(at(content, joint.ids), joint.positions) < 0.08


def test_a_landmark_deleted_by_hand_stays_out_and_breaks_no_chain(tmp_path):
    maps, joint = halves()
    for name, content in zip("ab", maps, strict=True):
        save_map(tmp_path / name, content)
    lines = (tmp_path / "a").read_text().splitlines(keepends=True)
    (tmp_path / "a").write_text("".join(lines[:25] + lines[40:]))
    content, _ = merged(read_map(tmp_path / "a"), read_map(tmp_path / "b"))
    assert len(content.ids) == len(joint.ids) - 15 and content.constraints.ids == content.ids
    assert aligned_rmse(content.positions, joint.positions[[joint.ids.index(name) for name in content.ids]]) < 0.04


def test_a_survey_gives_its_frame_and_straightens_the_map():
    (one, _), joint = halves()
    rows = [0, 15, 30, 45, 54]
    survey = plain_map(
        [joint.ids[row] for row in rows], TURN.apply(joint.positions[rows]) + (5e5, 5e6, 30), pinned=np.ones(5, bool)
    )
    content, _ = merged(survey, one)
    assert np.array_equal(content.positions[:5], survey.positions) and np.flatnonzero(content.pinned).tolist() == [
        *range(5)
    ]
    errors = at(content, one.ids) - TURN.apply(joint.positions[: len(one.ids)]) - (5e5, 5e6, 30)
    assert np.sqrt(np.mean(errors**2)) < 0.1 and content.constraints.planar


def test_merging_relatives_day_after_day_makes_the_map_no_surer(tmp_path):
    (one, _), _ = halves()
    save_map(path := tmp_path / "map.yaml", one)
    for _ in range(5):
        content, account = merged(read_map(path), read_map(path))
        save_map(path, content)
    assert "counts 1/2" in account and np.array_equal(content.sightings, one.sightings)
    least, _, overall = sigma_ratios(*(implied_covariance(each.constraints) for each in (content, one)))
    assert least > 0.7 and overall == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("turn", [TURN, Rotation.from_rotvec((1.0, -2.0, 0.5))], ids=["level", "tilted"])
def test_all_that_a_map_says_of_its_landmarks_is_kept(turn):
    facing, nothing = Rotation.from_rotvec((0.3, 0.2, 1.0)), np.full((20, 4), np.nan)
    nothing[[0, 19]] = (turn * facing).as_quat()
    notes = {None: {"site": "west", "by": "Kim"}, 10: {"note": "b's", "size": "0.2"}, 29: {"note": "door"}}
    other = part(range(10, 30), turn, notes=notes, orientations=nothing, pinned=np.arange(20) == 19)
    content, account = merged(first(range(15), notes={None: {"site": "east"}, 10: {"note": "a's"}}), other)
    assert content.ids == [*range(30)] and content.positions == pytest.approx(SITE, abs=1e-3)
    assert ("tilted" in account) == (turn is not TURN) and "5 of 5 shared ones agree, to 0.000 m" in account
    assert content.notes == {
        None: {"site": "east", "by": "Kim"},
        10: {"note": "a's", "size": "0.2"},
        29: {"note": "door"},
    }
    assert np.flatnonzero(content.pinned).tolist() == [29] and content.sightings[[0, 10]].tolist() == [100, 200]
    assert np.flatnonzero(np.isfinite(content.orientations[:, 0])).tolist() == [10, 29]
    assert (Rotation.from_quat(content.orientations[[10, 29]]) * facing.inv()).magnitude().max() < 1e-3


def test_a_pin_and_then_the_most_sightings_decide_where_a_disputed_landmark_is():
    one = moved(moved(first(range(20), pinned=np.arange(20) == 4), 4, (2, 0, 0)), 5, (0, 2, 0))
    content, account = merged(one, part(range(20)), part(range(21), TURN.inv()))
    assert content.positions[[4, 5]] == pytest.approx(SITE[[4, 5]] + [(2, 0, 0), (0, 0, 0)], abs=1e-3)
    assert "4 disagrees by 2.00 m in b; kept as in a, where it is pinned" in account
    assert "5 disagrees by 2.00 m in a; kept as in b" in account


def test_old_maps_whose_sigmas_are_optimistic_still_merge(caplog):
    content, account = merged(
        first(range(25), sigma=0.003), moved(part(range(5, 30), noise=0.25, sigma=0.003), 9, (3, 0, 0))
    )
    assert "19 of 20 shared ones agree" in account and "landmark 9 disagrees" in account
    assert aligned_rmse(content.positions, SITE) < 0.3 and np.median(content.global_sigmas) > 0.05
    assert "has no constraints, so its shared landmarks moved" in caplog.text


def test_landmarks_with_no_id_go_by_place_and_class():
    def with_cones(content, numbers, classes):
        views = content.positions + np.where(np.arange(len(content.ids))[:, None] < 6, np.nan, (0.0, 0.0, 1.0))
        return replace(content, ids=[*"uvwxyz", *numbers], viewpoints=views, classes=[""] * 6 + classes)

    one = with_cones(first([*range(6), 10, 11, 12]), [0, 1, 2], ["blue", "blue", ""])
    other = with_cones(part([*range(6), 13, 12, 11, 10]), [0, 1, 2, 7], ["red", "red", "red", "blue"])
    content, _ = merged(one, other)
    assert content.ids[6:] == [0, 1, 2, 3, 4] and content.classes[6:] == ["blue", "blue", "red", "red", "red"]
    assert content.positions[6:] == pytest.approx(SITE[[10, 11, 12, 13, 11]], abs=1e-3)
    assert content.viewpoints[6:] == pytest.approx(content.positions[6:] + (0, 0, 1), abs=1e-3)


LINE = np.outer(range(6), (3.0, 0.0, 0.0))


@pytest.mark.parametrize(
    ("maps", "words"),
    [
        ([first(range(10)), part(range(8, 20))], "b cannot be joined to a: they share 2 of its ids"),
        ([first(range(10)), part(range(20, 30)), part(range(5, 15))], "b cannot be joined to a, c: they share 0"),
        ([first(range(10)), part([])], "they share 0"),
        ([first(range(10)), moved(part(range(7, 20)), 8, (1, 1, 0))], "only 2 of the 3"),
        ([first(range(30)), plain_map(range(30), SITE[::-1])], "of the 30 landmarks that they share agree.*one site"),
        ([first(range(30)), plain_map(range(30), 1.25 * SITE)], "same tag size"),
        ([first(range(30), viewpoints=SITE + 1), part(range(30), viewpoints=SITE)], "came with no id do not count"),
        ([plain_map(range(6), 0.02 * LINE)] * 2, "too close together"),
        ([plain_map(range(6), LINE), plain_map(range(6), LINE[:, ::-1])], "too nearly on one line"),
    ],
)
def test_maps_that_share_too_little_are_refused(maps, words):
    with pytest.raises(SlamError, match=words):
        merged(*maps)


def test_no_input_and_no_other_file_is_written_over(tmp_path):
    paths = [tmp_path / "a.yaml", tmp_path / "b.yaml"]
    for path, content in zip([*paths, tmp_path / "earlier.yaml"], [*halves()[0], first(range(5))], strict=True):
        save_map(path, content)
    (tmp_path / "link.yaml").symlink_to(paths[1])
    (tmp_path / "survey.csv").write_text("id,x,y,z\n1,0,0,0\n")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for out, overwrite, words in (
        ("a.yaml", True, "is an input"),
        ("link.yaml", True, "is an input"),
        ("b.yaml.constraints", True, "is an input"),
        ("survey.csv", True, "is a survey"),
        ("earlier.yaml", False, "add --overwrite"),
    ):
        with pytest.raises(SlamError, match=words):
            merge_files(paths, tmp_path / out, overwrite)
    with pytest.raises(SlamError, match="at least two"):
        merge_files(paths[:1], tmp_path / "new.yaml", False)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_the_command_writes_a_map_that_a_robot_loads(tmp_path):
    maps, joint = halves()
    for name, content in zip("ab", maps, strict=True):
        save_map(tmp_path / name, content)
    result = ppf_slam("merge", tmp_path / "a", tmp_path / "b", "--out", out := tmp_path / "site" / "map.yaml")
    assert (result.returncode, result.stderr) == (0, "") and f"saved {len(joint.ids)} landmarks" in result.stdout
    assert sorted(os.listdir(out.parent)) == ["map.yaml", "map.yaml.constraints"]
    assert list(Slam({"map.load": out}).landmarks()) == read_map(out).constraints.ids == joint.ids
    result = ppf_slam("merge", out, ROOT / "test" / "data" / "map_v1.yaml", "--out", tmp_path / "c")
    assert result.returncode == 1 and result.stderr.count("\n") == 1 and "cannot be joined" in result.stderr
