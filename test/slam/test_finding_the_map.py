"""The robot finds its place in a loaded map or in another localiser's frame, and what it maps meanwhile is kept."""

import dataclasses

import pytest
from support import needs_shared
from support.cases import CASES, run_recorded

from benchmarks.faults import map_cases
from benchmarks.faults.map_cases import MAP_CASES, beyond_one_pass
from benchmarks.faults.outcome import play
from benchmarks.faults.rooms import TAGS
from ppf_slam_ros import SlamError

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", MAP_CASES)
def test_each_case_meets_its_row(name):
    run = MAP_CASES[name].make(2)
    assert not MAP_CASES[name].shortfalls(run, play(run))


@needs_shared
@pytest.mark.parametrize("name", [name for name in MAP_CASES if (CASES / name).is_dir()])
def test_each_recorded_case_meets_its_row(name, tmp_path):
    assert not MAP_CASES[name].shortfalls(*run_recorded(name, tmp_path, localize=name == "lift"))


@pytest.mark.parametrize("make", [map_cases.looped, map_cases.looped_circle])
def test_a_looped_bag_gives_the_map_of_one_pass(make):
    apart, made_up = beyond_one_pass(play(make(1, passes=1)), play(make(1)))
    assert apart < 0.1
    assert not made_up


def test_two_anchors_on_far_walls_place_all_that_was_mapped_before_the_second():
    scene = map_cases.with_corners(3)
    map_cases.new_tags(scene, laps=1, count=0)
    run = scene.surveyed([3, 17], with_orientations=False).run()
    outcome = play(run)
    assert len(outcome.map) == TAGS
    assert run.map_error(outcome.map) < 0.15
    assert run.errors(outcome.track).max() < 0.5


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
