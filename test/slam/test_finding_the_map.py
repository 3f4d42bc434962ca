"""The robot finds its place in a loaded map or in another localiser's frame, and what it maps meanwhile is kept."""

import dataclasses

import pytest
from support import needs_shared
from support.cases import CASES, run_recorded

from benchmarks.faults import map_cases
from benchmarks.faults.map_cases import MAP_CASES, beyond_one_pass
from benchmarks.faults.outcome import play
from ppf_slam_ros import SlamError

pytestmark = pytest.mark.slow


LOOPED = ("looped", "looped_circle")


def checked(name):
    """Its outcome, which meets its row."""
    outcome = play(run := MAP_CASES[name].make(2))
    assert not MAP_CASES[name].shortfalls(run, outcome)
    assert MAP_CASES[name].causes or not any("finding (" in line for line in outcome.lines)
    return outcome


# `lidar_frame_jumps` is `lidar_frame` with mistakes added.
@pytest.mark.parametrize("name", [name for name in MAP_CASES if name not in (*LOOPED, "lidar_frame")])
def test_each_case_meets_its_row(name):
    checked(name)


@needs_shared
@pytest.mark.parametrize("name", [name for name in MAP_CASES if (CASES / name).is_dir()])
def test_each_recorded_case_meets_its_row(name, tmp_path):
    assert not MAP_CASES[name].shortfalls(*run_recorded(name, tmp_path, localize=name == "lift"))


@pytest.mark.parametrize("name", LOOPED)
def test_a_looped_bag_gives_the_map_of_one_pass(name):
    apart, made_up = beyond_one_pass(play(MAP_CASES[name].make(2, passes=1)), checked(name))
    assert apart < 0.1
    assert not made_up


def test_with_no_word_from_the_reference_there_is_no_pose_and_the_log_says_why():
    run = MAP_CASES["lidar_frame_pose"].make(1)
    outcome = play(dataclasses.replace(run, items=[i for i in run.items if i.role != "reference" and i.time < 10]))
    assert not len(outcome.track)
    assert "reference.source, 'reference', has not given the frame" in outcome.lines[-1]
    with pytest.raises(SlamError, match="needs the refiner"):
        play(run, refinement__enabled=False)


def test_a_reference_in_another_frame_than_the_survey_is_named_and_bends_nothing():
    scene = map_cases.with_corners(1)
    map_cases.few_anchors(scene)
    map_cases.add_reference(scene, "pose", mistakes=[(0.0, 1e3, 3.0)])
    outcome = play(run := scene.run())
    assert [cause for cause, _ in outcome.findings] == ["reference"]
    assert run.map_error(outcome.map) < 0.08
