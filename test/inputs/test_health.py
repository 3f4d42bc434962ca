"""The level on /diagnostics, and what is logged, as the node checks them once a second."""

import pytest
from support import write_survey
from support.feed import ROOM, Fed, room_run, without

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.health import ERROR, MAX_SIGMA_LOCALISING, OK, WARN, Health
from ppf_slam_ros.inputs.pipeline import Pipeline

TOPICS = {role: [f"/{role}"] for role in ("imu", "odom", "landmarks", "tf_static")}


def watch(items, seconds, start=0.0, **changes):
    """The data starts `start` seconds after the node. Returns each status, and the log's lines by level."""
    fed, lines = Fed(**changes), {"info": [], "warning": []}
    fed.notices.log = lambda level, line: lines[level].append(line)
    health, statuses = Health(fed.pipeline, TOPICS, 0.0), []
    for second in range(1, seconds + 1):
        fed.feed(item for item in items if second - 1 <= item.time + start < second)
        statuses.append(health.check(second))
    return statuses, lines


@pytest.mark.parametrize("start", [0.0, 5.99])
def test_a_late_start_a_corridor_and_the_end_of_the_data_are_no_faults(start):
    items = without(without(room_run(20), ("landmarks",), 5, 15), ("odom",), 0, 0.1)
    statuses, lines = watch(items, 34, start)
    driving = statuses[round(start) + 1 : round(start) + 20]
    assert {status.state for status in driving} >= {"tracking", "dead reckoning"}
    assert {(status.level, status.problem) for status in driving} == {(OK, "")}
    assert (statuses[-1].state, statuses[-1].level) == ("waiting", WARN)
    assert lines["warning"] == []
    assert lines["info"][0].startswith("waiting for odometry on /odom")


def test_the_level_follows_the_uncertainty(tmp_path):
    in_map = {"map__load": write_survey(tmp_path / "survey.yaml", ROOM.landmarks), "map__localize": True}
    statuses, lines = watch(without(room_run(16), ("landmarks",), 3, 13), 16, motion__linear_noise=0.25, **in_map)
    assert [status.level for status in statuses] == [
        WARN if status.position_sigma > MAX_SIGMA_LOCALISING else OK for status in statuses
    ]
    assert (statuses[4].level, statuses[11].level, statuses[-1].level) == (OK, WARN, OK)
    assert statuses[11].problem.startswith("no detections")
    assert not [line for line in lines["warning"] if "detections" in line]


def test_a_detector_that_is_never_heard_is_mentioned_and_then_warned_of():
    _, lines = watch(without(room_run(10), ("landmarks",)), 10, motion__linear_noise=0.4)
    assert [line.split(" on ")[0] for line in lines["info"] + lines["warning"]] == [
        "waiting for detections",
        "no detections: nothing arrives",
    ]


def test_missing_odometry_beside_other_data_is_warned_of_once():
    statuses, lines = watch(without(room_run(8), ("odom",)), 8)
    assert (statuses[-1].state, statuses[-1].level) == ("tracking", WARN)
    assert sum(line.startswith("no odometry: nothing arrives on /odom") for line in lines["warning"]) == 1


def test_a_node_that_needs_no_odometry_waits_for_its_first_data_without_a_warning():
    lines = []
    health = Health(Pipeline(Config.load("handheld"), lambda *line: lines.append(line)), TOPICS, 0.0)
    assert [health.check(float(now)).state for now in range(1, 7)] == ["waiting"] * 6
    assert [level for level, _ in lines] == ["info"]


def test_a_hint_that_the_graph_gives_only_later_is_logged_too():
    lines, hints = [], [""]
    pipeline = Pipeline(Config.load("ground_robot"), lambda _, line: lines.append(line))
    health = Health(pipeline, TOPICS, 0.0, lambda line: line + hints[-1])
    for second in range(1, 13):
        hints.append("; tf is elsewhere" if second > 5 else "")
        health.check(second)
    assert lines == [lines[0], f"{lines[0]}; tf is elsewhere"]


def test_a_finding_warns_and_no_pose_is_an_error(tmp_path):
    fed = Fed(room_run(2))
    health = Health(fed.pipeline, TOPICS, 0.0)
    fed.feed(item for item in room_run(3) if item.time > 2)
    assert health.check(1.0).level == OK
    fed.pipeline.findings.current = lambda: [("noise", "too little")]
    assert health.check(2.0).level == WARN

    survey = write_survey(tmp_path / "survey.yaml", ROOM.landmarks)
    statuses, _ = watch(without(room_run(2), ("landmarks",)), 2, map__load=survey, map__localize=True)
    assert statuses[-1].level == ERROR


def test_a_static_transform_that_never_came_names_the_start_offset():
    statuses, _ = watch(without(room_run(3), ("tf_static",)), 3)
    assert "nothing has come on /tf_static" in statuses[-1].problem
    assert "--start-offset" in statuses[-1].problem
