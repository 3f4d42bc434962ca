"""Sensor frames and tf. Each test runs on the package's own tree, and on tf2_ros where that is installed."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.feed import ROOM, SECOND, TYPES, Fed, Item, at, in_order, of, room_run, tf_item, true_pose, without

from ppf_slam_ros.inputs.cloud import read_cloud
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.map_transform import MapTransform
from ppf_slam_ros.pose import IDENTITY, Pose


def yaw(angle, x=0.0, y=0.0):
    return Pose.from_euler(x, y, 0.0, 0.0, 0.0, angle)


def test_lookups_cross_branches_and_interpolate(tree):
    tree.add("base", "left", None, yaw(np.pi / 2, y=1.0))
    tree.add("base", "arm", 20 * SECOND, yaw(1.0, x=2.0))
    tree.add("base", "arm", 18 * SECOND, yaw(0.0))
    tree.add("arm", "hand", None, yaw(0.0, x=1.0))
    found = tree.lookup("left", "hand", 19 * SECOND)
    assert found.position == pytest.approx((np.sin(0.5) - 1, -1 - np.cos(0.5), 0))
    assert Rotation.from_quat(found.orientation).as_rotvec() == pytest.approx((0, 0, 0.5 - np.pi / 2))
    assert (tree.newest("left", "hand"), tree.newest("left", "base")) == (20 * SECOND, None)
    assert [tree.lookup("left", "hand", t * SECOND) for t in (17, 21)] == [None, None]
    assert tree.lookup("left", "elsewhere", 19 * SECOND) is None


def test_a_static_transform_can_be_replaced_and_a_cycle_is_ignored(tree):
    for x in (1.0, 2.0):
        tree.add("base", "camera", None, yaw(0.0, x))
        tree.add("camera", "base", None, IDENTITY)
        assert tree.lookup("base", "camera", SECOND).position == (x, 0, 0)


def test_one_stamp_far_ahead_does_not_block_those_after_it(tree):
    tree.add("arm", "camera", None, yaw(0.0, y=1.0))
    for t in (100, 90_000, 101, 102):
        tree.add("base", "arm", t * SECOND, yaw(0.0, float(t)))
    assert tree.lookup("base", "camera", round(101.5 * SECOND)).position == pytest.approx((101.5, 1, 0))


def test_an_imu_mounted_upside_down(tree, clean):
    items = room_run()
    for item in of(items, "imu"):
        rate, item.message.header.frame_id = item.message.angular_velocity, "imu"
        rate.y, rate.z = -rate.y, -rate.z
    mount = tf_item(0, "base_link", "imu", Pose((0.1, 0.2, 0.0), (1.0, 0.0, 0.0, 0.0)), static=True)
    assert Fed([mount, *items], frames=tree).track == pytest.approx(clean.track, abs=1e-9, rel=0)


def test_odometry_measured_at_a_lever_arm_in_a_turned_frame(tree):
    items, mount = without(room_run(), ("imu",)), yaw(1.0, -0.8, 0.5)
    for item in of(items, "odom"):
        twist, item.message.child_frame_id = item.message.twist.twist, "axle"
        there = [twist.linear.x, twist.linear.y, 0] + np.cross([0, 0, twist.angular.z], mount.position)
        twist.linear.x, twist.linear.y, _ = there @ mount.rotation
    as_stated = {"calibration__learn": False, "motion__angular_bias": 0.01}  # so that nothing can hide a wrong lever
    fed = Fed([tf_item(0, "base_link", "axle", mount, static=True), *items], frames=tree, **as_stated)
    fed.assert_right()
    assert fed.poses[-1][1].twist[3:] == pytest.approx([0.5, 0, 0], abs=0.08)


def test_leading_slashes_and_empty_frames(tree, clean):
    items = room_run()
    items[0].message.transforms[0].child_frame_id = "/camera"
    for item in of(items, "landmarks"):
        item.message.header.frame_id = "/camera"
    for item in of(items, "imu"):
        item.message.header.frame_id = ""
    fed = Fed(items, frames=tree, base_frame="/base_link")
    assert np.array_equal(fed.track, clean.track)
    assert len(fed.logged("taken as 'base_link'")) == 1


@pytest.mark.parametrize(("delay", "lost"), [(0.8, 0), (2.05, 11)])
def test_a_static_transform_that_comes_after_the_first_data(tree, delay, lost):
    items = room_run()
    items[0].time = delay
    fed = Fed(in_order(items), frames=tree)
    fed.assert_right(tolerance=0.1)
    assert fed.notices.dropped["no transform"] == lost
    assert len(fed.logged("'base_link'", "'camera'")) == bool(lost)


@pytest.mark.parametrize(("behind", "short"), [(0.0, 0.0), (0.05, 0.0), (0.0, 0.003)])
def test_a_camera_on_a_moving_mount_with_tf_late_or_short(tree, behind, short):
    def pan(time):
        return yaw(0.3 * np.sin(time))

    items = room_run()[1:]
    for item in of(items, "landmarks"):
        back = (pan(item.time) @ ROOM.mount).inverse() @ ROOM.mount
        item.set_cloud(lambda ids, points, back=back: (ids, points @ back.rotation.T + back.position))
    # In the last case tf comes once every three frames, so that waiting for the next one does not help.
    times = np.arange(0, 20.2, 0.3 if short else 0.025) - short
    if short:
        items = [item for item in items if item.role != "landmarks" or round(item.time * 10) % 3 == 0]
    for time in times:
        items.append(tf_item(time, "base_link", "head", pan(time)))
        items[-1].time += behind
    fed = Fed([tf_item(0, "head", "camera", ROOM.mount, static=True), *in_order(items)], frames=tree)
    fed.assert_right()
    assert len(fed.frames) >= len(of(items, "landmarks")) - 1
    assert not fed.notices.dropped
    assert not fed.notices.refused


def test_two_cameras_each_in_its_own_frame_and_one_late(tree):
    items, rear = room_run(), yaw(2.0, -0.3, 0.1)
    back = rear.inverse() @ ROOM.mount
    for item in of(items, "landmarks")[::2]:
        item.set_cloud(lambda ids, points: (ids, points @ back.rotation.T + back.position), "rear").time += 0.25
    fed = Fed([tf_item(0, "base_link", "rear", rear, static=True), *in_order(items)], frames=tree)
    fed.assert_right()
    assert len(fed.frames) == 201


@pytest.mark.parametrize(
    ("name", "patterns"), [("tag36h11:{}", {}), ("36h11:{}", {}), ("dock:{}", {"sighting__tag_frames": "dock:*"})]
)
def test_tags_and_odometry_on_tf_alone(tree, name, patterns):
    items = without(room_run(without=()), ("imu", "odom"))
    for index, item in enumerate(items):
        if item.role == "landmarks":
            links = [("camera", name.format(i), Pose(tuple(p))) for i, p in zip(*read_cloud(item.message), strict=True)]
            items[index] = Item("tf", item.time, TYPES.deserialize_cdr(encode.transforms(item.stamp, links), TF))
    fed = Fed(items, frames=tree, **patterns)
    fed.assert_right()
    assert name.format(0) in fed.map
    assert fed.poses[-1][0] == at(20)


def test_detections_given_in_the_odometry_frame(tree):
    items = room_run(without=())
    wheels = Fed(items[:1])
    for item in items:
        wheels.feed([item] if item.role == "tf" else [])
        if item.role == "landmarks" and (camera := wheels.pipeline.frames.lookup("odom", "camera", item.stamp)):
            item.set_cloud(
                lambda ids, points, camera=camera: (ids, points @ camera.rotation.T + camera.position), "odom"
            )
    Fed(items, frames=tree).assert_right()


def published(items, tree):
    fed, links = Fed(frames=tree), []
    transform = MapTransform(fed.pipeline)
    fed.pipeline.on_pose = lambda stamp, estimate: links.append(transform.update(stamp, estimate))
    return fed.feed(items), [link for link in links if link]


@pytest.mark.parametrize("missing", [(), ("tf",), ("odom",)])
def test_map_to_odom_completes_the_odometry_to_the_estimate(tree, missing):
    _, links = published(room_run(without=missing), tree)
    assert {child for child, _, _ in links} == {"odom"}
    _, stamp, odom_in_map = links[-1]
    pose = next(item.message.pose.pose for item in of(room_run(), "odom") if item.stamp == stamp)
    base = odom_in_map @ Pose((pose.position.x, pose.position.y, 0.0))
    assert base.position == pytest.approx(true_pose((stamp - at(0)) / SECOND).position, abs=0.05)
    assert stamp >= at(19.9)


@pytest.mark.parametrize("root", ["base_link", "base_footprint"])
def test_with_no_odometry_frame_the_root_of_the_robot_hangs_from_the_map(tree, root):
    items = room_run()
    for item in of(items, "odom"):
        item.message.header.frame_id = ""
    offset = 0.5 * (root != "base_link")
    _, links = published([tf_item(0, root, "base_link", Pose((0.0, 0.0, offset)), static=True), *items], tree)
    assert {child for child, _, _ in links} == {root}
    assert links[-1][2].position == pytest.approx(np.subtract(true_pose(20).position, (0, 0, offset)), abs=0.05)


def test_a_frame_that_has_a_parent_never_gets_a_second(tree):
    fed, links = published([tf_item(0, "map", "odom", IDENTITY, static=True), *room_run(5, without=())], tree)
    assert not links
    assert fed.logged("something else publishes 'map'")
