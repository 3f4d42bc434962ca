"""Numbers that make no sense, and which source the twist is taken from."""

import numpy as np
import pytest
from support.feed import ROOM, TYPES, Fed, Item, at, of, room_run, true_pose, without

from ppf_slam_ros.inputs.budget import Budget
from ppf_slam_ros.inputs.health import problem

BAD = [np.nan, np.inf, -np.inf, 1e90]
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in cast")


def vector_of(item, field):
    return item.message.angular_velocity if item.role == "imu" else getattr(item.message.twist.twist, field)


@pytest.mark.parametrize("value", BAD)
@pytest.mark.parametrize(("role", "field"), [("imu", ""), ("odom", "linear"), ("odom", "angular")])
def test_a_bad_twist_is_dropped_and_counted(role, field, value):
    items = room_run()
    for item in (spoilt := of(items, role)[::7]):
        vector_of(item, field).x = value
    fed = Fed(items)
    fed.assert_right()
    assert fed.notices.dropped == {"invalid twist": len(spoilt)}
    assert len(fed.lines) == 1


@pytest.mark.parametrize("value", [*BAD, 0.0])
def test_a_bad_point_is_refused_and_the_rest_of_its_frame_is_used(value):
    items = room_run()
    for item in (spoilt := of(items, "landmarks")[::3]):
        item.set_cloud(lambda ids, points: (np.r_[ids, 99], np.vstack([points, [value] * 3])))
    fed = Fed(items)
    fed.assert_right()
    assert fed.notices.refused == {"invalid": len(spoilt)}
    assert len(fed.lines) == 1


def test_a_float_id_that_is_no_whole_number_is_refused():
    items = room_run()
    for item in of(items, "landmarks"):
        cloud = item.message.data.copy().view("<f4").reshape(-1, 4)
        cloud[:, 3] = cloud[:, 3].view("<i4")
        cloud[0, 3] = np.nan if item.time > 10 else cloud[0, 3]
        item.message.data, item.message.fields[3].datatype = cloud.view(np.uint8).ravel(), 7
    fed = Fed(items)
    fed.assert_right()
    assert fed.notices.refused == {"invalid": 100}


def test_empty_first_detections():
    items = room_run()
    for item in of(items, "landmarks", 0, 0.5):
        item.set_cloud(lambda ids, points: (ids[:0], points[:0]))
    fed = Fed(items)
    fed.assert_right()
    assert not fed.lines


def test_of_the_same_id_twice_the_better_fit_is_kept():
    items = room_run()
    for item in of(items, "landmarks", 1):
        item.set_cloud(lambda ids, p: (np.r_[ids[2], ids, ids[2]], np.vstack([p[2] + 0.05, p, p[2] + 2])))
    fed = Fed(items)
    fed.assert_right()
    for frame in fed.frames:
        used = np.array(frame.ids)[frame.used]
        assert len(set(used)) == len(used)
    assert np.mean([frame.used[3] for frame in fed.frames[10:]]) > 0.9


@pytest.mark.parametrize("value", [0.0, -2.0, 1e6, *BAD])
def test_a_meaningless_covariance_leaves_the_configured_noise_in_force(value, clean):
    items = room_run()
    for item in of(items, "odom"):
        item.message.twist.covariance = np.full(36, value)
    for item in of(items, "imu"):
        item.message.angular_velocity_covariance = np.full(9, value)
    assert np.array_equal(Fed(items).track, clean.track)


@pytest.mark.parametrize("matrix", [np.zeros((3, 3)), -np.eye(3), np.ones((3, 3)), *(np.diag([1, 1, v]) for v in BAD)])
def test_so_does_a_meaningless_covariance_of_a_sighting(matrix):
    given, plain = Fed().pipeline.estimator, Fed().pipeline.estimator
    assert np.array_equal(
        given.add_frame(0, [1], [[2, 1, 0]], [matrix]).bound, plain.add_frame(0, [1], [[2, 1, 0]]).bound
    )


def test_a_twist_s_covariance_sets_how_fast_the_pose_s_grows():
    items = without(room_run(0.4), ("landmarks",))
    for item in of(items, "odom"):
        item.message.twist.covariance = np.diag([4.0, 0, 0, 0, 0, 0]).ravel()
    # Nine samples that hold for 0.04 s each; the first one's period is not known.
    assert Fed(items).poses[-1][1].covariance[0, 0] == pytest.approx(9 * 4.0 * 0.04**2, rel=0.03)
    assert Fed(items, motion__use_covariance=False).poses[-1][1].covariance[0, 0] < 1e-3


def test_an_imu_that_provides_no_angular_rate_is_left_out():
    items = room_run()
    for item in of(items, "imu"):
        item.message.angular_velocity_covariance = np.r_[-1.0, np.zeros(8)]
        item.message.angular_velocity.z = 0.0
    fed = Fed(items)
    fed.assert_right()
    assert len(fed.logged("not provided")) == 1


def test_an_unnormalised_quaternion_is_normalised_and_a_zero_one_is_refused():
    items, zero = room_run(), room_run(0)[0]
    for item, factor in ((items[0], 3.0), (zero, 0.0)):
        rotation = item.message.transforms[0].transform.rotation
        rotation.x, rotation.y, rotation.z, rotation.w = factor * np.array(ROOM.mount.orientation)
    fed = Fed([items[0], zero, *items[1:]])
    fed.assert_right()
    assert fed.notices.dropped == {"invalid pose": 1}


@pytest.mark.parametrize(
    ("frame", "x", "w", "cause"),
    [("map", np.nan, 1.0, "invalid pose"), ("map", 1.0, 0.0, "invalid pose"), ("odom", 1.0, 1.0, "wrong frame")],
)
def test_a_bad_initial_pose_is_refused(frame, x, w, cause):
    message = TYPES.deserialize_cdr(
        b"\0\1\0\0" + bytes(8) + b"\1\0\0\0" + bytes(4 + 8 * 43), "geometry_msgs/msg/PoseWithCovarianceStamped"
    )
    message.header.frame_id, message.pose.pose.position.x, message.pose.pose.orientation.w = frame, x, w
    items = room_run()
    fed = Fed([*items[:-20], Item("initialpose", 19.8, message), *items[-20:]])
    fed.assert_right()
    assert fed.notices.dropped == {cause: 1}


def test_a_lidar_cloud_is_refused_as_just_that():
    items = room_run()
    of(items, "landmarks")[5].set_cloud(lambda ids, points: (None, np.ones((60_000, 3))))
    fed = Fed(items)
    fed.assert_right()
    assert fed.logged("60000 points", "lidar")


def as_twists(items, type_name):
    """The odometry's twists, on the twist input instead."""
    for item in of(items, "odom"):
        item.message.header.frame_id = "base_link"
        twist = item.message.twist if "Covariance" in type_name else item.message.twist.twist
        item.role, item.message = "twist", TYPES.types[f"geometry_msgs/msg/{type_name}"](item.message.header, twist)
    return items


@pytest.mark.parametrize("type_name", ["TwistStamped", "TwistWithCovarianceStamped"])
def test_a_twist_topic_does_as_well_as_odometry(type_name, clean):
    assert np.array_equal(Fed(as_twists(room_run(), type_name)).track, clean.track)


def test_odometry_is_preferred_to_a_twist_unless_the_source_is_fixed():
    commands = of(as_twists(room_run(), "TwistStamped"), "twist", 0.1)
    for item in commands:
        item.message.twist.linear.x = 0.0
    items = sorted(without(room_run(5), ("landmarks",)) + commands[:120], key=lambda item: item.time)
    assert Fed(items).errors(1)[0] < 0.15
    assert np.linalg.norm(Fed(items, motion__linear_source="twist").poses[-1][1].position) < 0.1


@pytest.mark.parametrize(("source", "spoilt"), [("auto", "odom"), ("imu", "odom"), ("odom", "imu")])
def test_the_angular_rate_comes_from_the_chosen_source(source, spoilt):
    items = without(room_run(5), ("landmarks",))
    for item in of(items, spoilt):
        vector_of(item, "angular").z = -1.0
    assert Fed(items, motion__angular_source=source).errors(1)[0] < 0.15


def test_reset_starts_again_and_noise_can_change_on_the_way():
    items = room_run()
    fed = Fed(items[:800])
    fed.pipeline.retune({"funnel.bound": 2.0})
    fed.feed(items[800:900])
    assert fed.frames[-1].bound.min() >= 2.0
    fed.pipeline.reset()
    assert not fed.map
    fed.feed(items[900:])
    travelled = np.linalg.norm(np.subtract(true_pose(20).position, true_pose(round(items[900].time, 1)).position))
    assert np.linalg.norm(fed.poses[-1][1].position) == pytest.approx(travelled, abs=0.1)
    assert fed.poses[-1][0] == at(20)


@pytest.mark.parametrize(
    ("missing", "words"),
    [
        (("odom",), "no odometry: nothing arrives on /odom"),
        (("landmarks",), "nothing arrives on /landmarks"),
        (("tf_static",), "no transform from 'base_link' (base_frame) to 'camera'"),
    ],
)
def test_the_reason_for_silence_is_named(missing, words):
    topics = {role: [f"/{role}"] for role in ("imu", "odom", "landmarks")}
    pipeline = Fed(without(room_run(3), missing)).pipeline
    assert words in problem(pipeline, topics, pipeline.received)
    pipeline = Fed(room_run(3)).pipeline
    assert problem(pipeline, topics, pipeline.received) is None


def test_the_budget_sheds_what_would_take_more_than_its_share_and_nothing_else():
    def used(cost):
        budget, count = Budget(), 0
        for now in np.arange(1000) * 0.01:
            if budget.affordable(now):
                budget.spend(cost)
                count += 1
        return count

    assert used(0.002) == 1000
    assert used(0.05) * 0.05 == pytest.approx(4.1, abs=0.06)


def test_the_map_is_the_same_if_odometry_comes_after_the_frames_of_its_stamp():
    expected = Fed(room_run(3)).map
    found = Fed(sorted(room_run(3), key=lambda item: (item.time, item.role == "odom"))).map
    assert np.array([found[name] for name in expected]) == pytest.approx(np.array(list(expected.values())), abs=1e-6)
