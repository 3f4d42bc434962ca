"""Inputs that mean something else than they seem to, and findings at other sizes, signs and times than the mishaps'."""

import math

import numpy as np
import pytest
from support import write_survey
from support.feed import ROOM, START, TYPES, Fed, Item, of, room_run
from support.refined import Refined

from benchmarks.faults.mishaps import MISHAPS
from benchmarks.faults.rooms import Route, wall_tags
from benchmarks.faults.scene import Scene
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.health import problem
from ppf_slam_ros.offline.running.summary import figure_lines, finding_lines, summarise
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.sample import Wheels
from ppf_slam_ros.simulation.scenarios import SCENARIOS


def corner(seed=1, **options):
    """23 s: a straight, a quarter turn, and another straight."""
    return Scene(seed, Route().drive_to(6.0, 0.0).move(3.1, yaw=math.pi / 2).drive_to(6.0, 3.5), **options)


def check(run, causes, limit=0.15, **options):
    fed = Refined(run.items, **options)
    assert list(fed.findings) == causes
    assert max(run.end_error(fed.track), run.map_error(fed.map)) < limit
    return fed


def with_poses(scene, change):
    return scene.edit("wheels", lambda time, s: {"wheels": Wheels(change(time, s.wheels.pose), s.wheels.twist)})


@pytest.mark.parametrize(
    "change",
    [
        lambda time, pose: pose,
        lambda time, pose: IDENTITY,
        lambda time, pose: Pose(pose.position),
        lambda time, pose: Pose(orientation=pose.orientation),
        lambda time, pose: pose if time < 5 else Pose((2.4, 0.0, 0.0)),
    ],
    ids=["healthy", "unfilled", "no orientation", "no position", "frozen"],
)
def test_a_good_twist_is_used_bit_for_bit_whatever_the_poses(change):
    items = with_poses(corner(), change).run().items
    fed = Refined(items)
    assert not fed.findings
    assert np.array_equal(fed.track, Refined(items, motion__odometry_from="twist").track)


def test_a_twist_that_its_driver_has_smoothed_is_kept():
    scene, past = corner(), [np.zeros(6)] * 4

    def smoothed(pose, twist):
        past.append(np.array(twist))
        return np.mean(past[-5:], axis=0).tolist()

    assert not Refined(scene.reported_twist(smoothed).run().items).logged("finding (twist)")


@pytest.mark.parametrize("factors", [(0, 0), (1, -1), (1, 3.6), (57.3, 1), (math.nan, math.nan)])
def test_a_wrong_twist_gives_way_to_the_poses(factors):
    scene = corner(gyro=False).reported_twist(lambda pose, twist: (np.repeat(factors, 3) * twist).tolist())
    check(scene.run(), ["twist"])


def test_the_choice_of_twist_or_poses_can_be_fixed():
    run = corner().reported_twist(lambda pose, twist: [0.0] * 6).run()
    check(run, [], motion__odometry_from="pose")
    assert np.abs(Fed(of(run.items, "odom"), motion__odometry_from="twist").track[:, 1:]).max() < 0.01


@pytest.mark.parametrize("source", ["tf", "pose", "auto"])
@pytest.mark.parametrize("jump", [(0.2, 0.0, 0.0), (0.0, -40.0, 0.0), (0.0, 0.0, 0.3)])
def test_a_jump_is_not_motion(source, jump):
    shift, turn = Pose((*jump[:2], 0.0)), Pose.from_euler(0, 0, 0, 0, 0, jump[2])
    pivot = Pose((3.4, 0.0, 0.0))  # where the robot is, so that its heading alone jumps
    moved = shift @ pivot @ turn @ pivot.inverse()
    scene = with_poses(corner(gyro=False), lambda time, pose: moved @ pose if time >= 7 else pose)
    options = {} if source == "tf" else {"motion__odometry_from": source}
    check(scene.run(without=["odom"] * (source == "tf")), ["odometry_jump"], **options)


def test_a_sudden_start_is_no_jump():
    route = Route().wait(2.0)
    route.poses = np.vstack([route.poses, np.outer(np.arange(1, 61) * 0.075, [1, 0, 0, 0, 0, 0])])
    check(Scene(1, route.wait(11.0)).run(without=["odom"]), [])


@pytest.mark.parametrize(
    "change",
    [
        lambda time, rates: rates * 0.0,
        lambda time, rates: rates * 2.0,
        lambda time, rates: rates[::-1],
        lambda time, rates: rates * (-57.3 if time > 9 else 1.0),
    ],
    ids=["dead", "doubled", "wrong axis", "goes wrong later"],
)
def test_a_wrong_gyro_is_set_aside(change):
    check(corner().gyro(change).run(), ["gyro"])


def test_a_reversed_gyro_does_not_spoil_a_turn_with_nothing_in_view():
    scene = corner().gyro(lambda time, rates: -rates).seen(lambda time, ids: not 12 < time < 16.5)
    check(scene.run(), ["gyro"], limit=0.25)


@pytest.mark.parametrize("wheels", [0.0, 2.0, 5.0])
def test_a_good_gyro_is_kept_beside_wheels_that_misjudge_a_turn(wheels):
    """With 0, the robot is turned by hand."""
    run = corner().wheels(lambda time, twist: [0, 0, wheels * twist[2], *twist[3:]]).run()
    fed = Refined(run.items)
    assert not fed.logged("finding (gyro)")
    assert run.end_error(fed.track) < 0.15


@pytest.mark.parametrize(
    "name, options, words",
    [
        ("stamps_early", {"size": -0.6}, "ms late"),
        ("tag_size", {"size": -0.5}, "longer by the odometry"),
        ("camera_pitched", {"size": -12.0, "axis": (0, 0, 1)}, "yaw -12."),
        ("mixed_tag_sizes", {"size": -0.3, "every": 27}, "tag36h11:0 (-"),
        ("ramp", {"size": -3.0}, "motion.planar"),
    ],
)
@pytest.mark.slow
def test_a_gross_fault_is_named_alone(name, options, words):
    findings = Refined(MISHAPS[name].make(2, **options).items).findings
    assert list(findings) == [MISHAPS[name].cause]
    assert words in findings[MISHAPS[name].cause]


@pytest.mark.parametrize("name", ["paper", "room", "small_building", "cones"])
@pytest.mark.slow
def test_the_simulator_s_scenarios_give_none(name):
    scenario = SCENARIOS[name](0)
    types = sensors.topics(scenario)
    items = (
        Item(topic.lstrip("/"), (arrival - START) / SECOND, TYPES.deserialize_cdr(data, types[topic]))
        for topic, arrival, data in sensors.messages(scenario, START, 0)
        if topic.lstrip("/") != "ground_truth"
    )
    fed = Refined(items, config=scenario.config)
    assert fed.pipeline.sightings > 100
    assert not fed.findings
    assert not fed.logged("finding (")


def test_a_known_figure_is_no_finding():
    run = corner(speed_scale=0.25, stamp_delay=0.3).run()
    assert set(Refined(run.items).findings) >= {"delay"}
    known = {"calibration__speed_factor": 0.8, "calibration__sensors": ["camera"], "calibration__delays": [0.3]}
    check(run, [], **known)


@pytest.mark.parametrize("ignored", [[99], ["tag36h11:9?"], "*:99"])
def test_ignored_ids_are_left_out(ignored):
    items = [item for item in MISHAPS["cart_ahead"].make().items if item.time < 12]
    fed = Refined(items, sighting__ignore=ignored)
    assert not fed.findings
    assert "tag36h11:9" in fed.map
    assert not any("tag36h11:99" in frame.ids for frame in fed.frames)
    assert fed.notices.events["ignored sighting"] > 30


@pytest.mark.parametrize("localize", [False, True])
@pytest.mark.parametrize(
    "unit, factor", [("feet", 3.281), ("inches", 39.37), ("centimetres", 100), ("millimetres", 1000), ("", 1)]
)
def test_a_survey_s_unit_is_named(tmp_path, unit, factor, localize):
    scene = corner()
    rows = [f"tag36h11:{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(factor * scene.plan.positions)]
    (tmp_path / "survey.csv").write_text("".join(["id,x,y,z\n", *rows]))
    fed = Refined(scene.run().items, map__load=str(tmp_path / "survey.csv"), map__localize=localize)
    assert list(fed.findings) == ["map_scale"] * bool(unit)
    assert not unit or f"as if it were in {unit}" in fed.findings["map_scale"]
    assert "drive on" not in (problem(fed.pipeline, {"odom": ["/odom"]}, fed.pipeline.received) or "")


def test_ids_that_are_not_the_map_s_are_shown_and_a_prefix_cures_them(tmp_path):
    run = corner().run()
    options = {"map__load": write_survey(tmp_path / "survey.yaml", wall_tags(1)), "map__localize": True}
    fed = Refined(run.items, **options)
    assert list(fed.findings) == ["map_ids"]
    line = problem(fed.pipeline, {"odom": ["/odom"]}, fed.pipeline.received)
    assert "says tag36h11:" in line
    assert "sighting.id_prefix to 'tag36h11:'" in line
    assert "drive on" not in line
    fed = Refined(run.items, sighting__id_prefix="tag36h11:", **options)
    assert not fed.findings
    assert run.end_error(fed.track) < 0.15


@pytest.mark.parametrize(
    "renumber, words",
    [
        (lambda time, ids: np.arange(len(ids)), "places in a list"),
        (lambda time, ids: ids + 100 * int(time), "short-lived"),
    ],
)
def test_unstable_ids_are_named_and_can_be_left_unused(renumber, words):
    run = Scene(1, Route().laps(1)).edit("tags", lambda time, s: {"ids": renumber(time, s.ids)}).run()
    findings = Refined(run.items).findings
    assert list(findings) == ["unstable_ids"]
    assert words in findings["unstable_ids"]
    fed = Refined(run.items, sighting__use_ids=False)
    assert not fed.findings
    assert run.end_error(fed.track) < 0.15
    assert len(fed.map) == pytest.approx(27, abs=2)


@pytest.mark.parametrize("use_ids", [True, False])
@pytest.mark.parametrize(("factor", "words"), [(0.15, "noisier"), (15, "less noisy")])
def test_noise_figures_that_do_not_fit_are_a_finding(use_ids, factor, words):
    a, b, c = (factor * figure for figure in ROOM.sighting_noise)
    stated = {"sighting__range_noise": a, "sighting__range_noise_growth": b, "sighting__bearing_noise": c}
    assert words in Refined(room_run(), sighting__use_ids=use_ids, **stated).findings["noise"]


def test_many_refusals_are_a_finding_and_are_not_called_normal():
    items, rng = room_run(), np.random.default_rng(0)
    for item in of(items, "landmarks", 5.0):
        item.set_cloud(lambda ids, p: (ids, p + rng.normal(0, 3, p.shape) * (rng.random((len(p), 1)) < 0.6)))
    fed = Refined(items)
    assert {"refused", "noise"} & set(fed.findings)
    assert not fed.logged("normal")


def test_the_summary_reads_in_degrees_percent_and_milliseconds():
    fed = Refined(corner(speed_scale=0.1).run().items)
    summary = summarise(fed.pipeline, len(fed.poses), {})
    assert summary["findings"] == [{"cause": "scale", "text": fed.findings["scale"]}]
    assert finding_lines(summary) == ["findings:", f"  scale: {fed.findings['scale']}"]
    text = "\n".join(figure_lines(summary))
    assert all(part in text for part in ("speed: -", "% ±", "° ±", "ms ±"))
    assert "{" not in text
