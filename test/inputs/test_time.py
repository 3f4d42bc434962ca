"""Stamps that are equal, backwards, zero, far off, looping or silent."""

import copy

import numpy as np
import pytest
from support.feed import SECOND, START, Fed, at, in_order, of, room_run, true_pose, without

DAY = 86_400 * SECOND


def test_a_clean_run_is_right_and_silent(clean):
    clean.assert_right()
    assert [stamp for stamp, _ in clean.poses] == [item.stamp for item in of(room_run(), "imu")]
    assert not clean.notices.dropped
    assert not clean.lines


def test_every_message_twice_changes_nothing(clean):
    fed = Fed([item for item in room_run() for _ in range(2)])
    assert np.array_equal(fed.track, clean.track)
    assert fed.notices.dropped == {"repeated": len(clean.frames)}
    assert len(fed.logged("repeated")) == 1


def test_a_stamp_a_little_backwards_is_put_in_its_place():
    items = room_run()
    imu = of(items, "imu")
    for earlier, item in zip(imu[10::10], imu[11::10], strict=False):
        item.restamp(earlier.stamp - 400_000)
    fed = Fed(items)
    fed.assert_right()
    assert np.all(np.diff(fed.track[:, 0]) > 0)
    assert not fed.notices.dropped


@pytest.mark.parametrize("roles", [["landmarks"], ["odom"], ["imu", "odom", "landmarks"]])
def test_zero_stamps_are_replaced_by_the_time_of_arrival(roles):
    fed = Fed([item.restamp(0) if item.role in roles else item for item in room_run()])
    fed.assert_right()
    assert len(fed.logged("no stamp")) == len(roles)


@pytest.mark.parametrize("role", ["imu", "odom", "landmarks"])
@pytest.mark.parametrize("index", [0, 1, 50])
@pytest.mark.parametrize("offset", [DAY, -DAY, 3 * SECOND])
def test_one_wild_stamp_does_not_take_the_clock_with_it(role, index, offset):
    items = room_run()
    item = of(items, role)[index]
    item.restamp(item.stamp + offset)
    fed = Fed(items)
    fed.assert_right()
    assert fed.notices.dropped == {"other clock": 1}
    assert np.all(np.diff(fed.track[:, 0]) > 0)
    assert fed.poses[-1][0] == at(20)


def test_a_bag_that_loops_back_keeps_the_map_and_finds_the_pose_again():
    fed = Fed(room_run(40, without=()))
    before, count = fed.map, len(fed.poses)
    fed.feed(room_run(15, without=()))
    fed.assert_right(last=700)
    assert len(fed.poses) - count > 700
    assert fed.map.keys() == before.keys()
    assert fed.logged("jumped back by 40.0 s")
    assert fed.notices.events["localised"] == 1


def test_a_simulation_paused_in_its_own_time_changes_nothing(clean):
    items = room_run()
    for item in items:
        item.time += 5 * (item.time > 10)
    assert np.array_equal(Fed(items).track, clean.track)


def test_a_pause_that_shows_in_the_stamps_loses_nothing():
    items = room_run()
    for item in items:
        if item.time > 10:
            item.restamp(item.stamp + 5 * SECOND)
    fed = Fed(items)
    assert not fed.notices.dropped
    assert np.linalg.norm(fed.poses[-1][1].position - true_pose(20).position) < 0.06


@pytest.mark.parametrize("role", ["imu", "landmarks"])
@pytest.mark.parametrize("offset", [3600, -3600, 5])
def test_two_clocks_are_named_with_their_offset_and_odometry_goes_on(role, offset):
    fed = Fed([item.restamp(item.stamp + offset * SECOND) if item.role == role else item for item in room_run()])
    (line,) = fed.logged("other clock")
    assert all(word in line for word in (f"/{role}", "/odom", "ahead of" if offset > 0 else "behind"))
    assert float(line.split("stamp is ")[1].split()[0]) == pytest.approx(abs(offset), abs=0.1)
    assert fed.poses[-1][0] == at(20)
    assert fed.errors(1)[0] < (0.06 if role == "imu" else 1.0)


def test_late_detections_give_the_same_map_and_do_not_hold_the_pose_up(clean):
    items = room_run()
    for item in of(items, "landmarks"):
        item.time += 0.3
    fed = Fed(in_order(items))
    assert np.array(list(fed.map.values())) == pytest.approx(np.array(list(clean.map.values())), abs=1e-9)
    assert len(fed.poses) == len(clean.poses)


def test_detections_older_than_the_history_are_counted_and_dropped():
    items = room_run()
    for item in (late := of(items, "landmarks", 5, 6)):
        item.time += 1.5
    fed = Fed(in_order(items))
    fed.assert_right()
    assert fed.notices.dropped == {"too late": len(late)}
    assert len(fed.logged("observer.history")) == 1
    assert not Fed(in_order(copy.deepcopy(items)), observer__history=2).notices.dropped


def test_it_does_not_coast_for_ever_on_the_last_twist():
    items = without(room_run(30), ("imu", "odom", "landmarks"), 10, 20)
    fed = Fed(without(items, ("landmarks",), 10), motion__timeout=0.5)
    jump = np.linalg.norm(np.diff(fed.track[:, 1:], axis=0), axis=1).max()
    assert jump == pytest.approx(0.5 * 0.5, abs=0.05)


def test_motion_that_stops_and_comes_back():
    items = without(room_run(), ("imu", "odom"), 8, 14)
    fed = Fed([item for item in items if item.time < 13])
    assert fed.pipeline.estimator.tracking_state() == "tracking"
    fed.feed([item for item in items if item.time >= 13]).assert_right(tolerance=0.12)


@pytest.mark.parametrize("lost", [("odom",), ("imu", "odom", "landmarks")])
@pytest.mark.parametrize("seconds, speed, told", [(1.5, 1, 1), (0.8, 1, 0), (1.5, 0, 0)])
def test_motion_lost_for_longer_than_a_twist_holds_is_told_unless_the_robot_stood(lost, seconds, speed, told):
    items = without(room_run(8), lost, 4, 4 + seconds)
    for twist in (item.message.twist.twist for item in of(items, "odom", 3.9, 4)):
        for part in (twist.linear, twist.angular):
            part.x, part.y, part.z = speed * part.x, speed * part.y, speed * part.z
    fed = Fed(items, motion__odometry_from="twist")
    assert (
        fed.notices.events["odometry gap"]
        == len(fed.logged("odom: nothing came for 1.6 s", "only the landmarks"))
        == told
    )
    assert ("odometry_gap" in dict(fed.pipeline.findings.current())) == told


@pytest.mark.parametrize("source", ["auto", "pose", "tf"])
@pytest.mark.parametrize("seconds", [0.6, 4.0])
def test_a_gap_in_the_odometry_is_filled_from_its_poses(source, seconds):
    """With nothing in view from then on, so that only the poses can tell."""
    items = room_run(12, without=["odom" if source == "tf" else "tf"])
    items = without(without(items, ("imu", "odom", "tf"), 5, 5 + seconds), ("landmarks",), 5)
    fed = Fed(items, motion__odometry_from="auto" if source == "tf" else source)
    assert max(fed.errors(10)) < 0.25
    assert len(fed.logged("its poses fill that in")) == (seconds > 1)
    assert not fed.pipeline.findings.current()


def test_the_imu_dies_while_odometry_goes_on_and_its_bias_is_not_applied_to_the_wheels():
    items = room_run(30)
    for item in of(items, "imu"):
        item.message.angular_velocity.z += 0.03
    for item in of(items, "odom"):
        item.message.twist.twist.angular.z -= 0.01  # the simulator's own bias
    fed = Fed(without(without(items, ("imu",), 20), ("landmarks",), 22), motion__angular_bias=0.03)
    assert fed.poses[-1][1].bias[2] == pytest.approx(0.04, abs=0.005)
    assert fed.poses[-1][0] == at(30)
    fed.assert_right(tolerance=0.1)


def test_stamps_may_start_at_zero():
    items = room_run()
    for item in items:
        item.time -= START / SECOND
        if item.role != "tf_static":
            item.restamp(item.stamp - START)
    fed = Fed(items)
    assert np.linalg.norm(fed.poses[-1][1].position - true_pose(20).position) < 0.06
