"""What goes out on tf, beside drivers and other localisers. Everything sent is heard again, as it is over DDS."""

import itertools

import numpy as np
import pytest
from support.feed import SECOND, TYPES, Fed, Item, at, in_order, of, room_run, tf_item, true_pose, without

from ppf_slam_ros.inputs.header import xyz
from ppf_slam_ros.inputs.initial_pose import pose_covariance
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.topics import Outputs
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.slam.estimator import GIVEN_POSE_COVARIANCE

AHEAD = 3 * SECOND // 10


class Robot(Fed):
    def __init__(self, items, ahead=0.3, **options):
        super().__init__(**options)
        self.sent, self.outputs, echoed = [], Outputs(self.pipeline, self, ahead), 0
        self.pipeline.on_pose = lambda *pose: (self.poses.append(pose), self.outputs.pose(*pose))
        for self.item in items:
            self.feed([self.item])
            for _, stamp, *link in self.sent[echoed:]:
                self.feed([Item("tf", self.item.time, TYPES.deserialize_cdr(encode.transforms(stamp, [link]), TF))])
            echoed = len(self.sent)

    def wants(self, topic):
        return False

    def send_transform(self, *transform):
        self.sent.append((self.item.time, *transform))

    def links(self, parent):
        """(time of sending, stamp, child, pose)"""
        return [(time, stamp, child, pose) for time, stamp, above, child, pose in self.sent if above == parent]


def slow_run(seconds, period):
    """No IMU, and each odometry message before its transform, as from diff_drive_controller."""
    items = room_run(seconds, without=("imu",))
    items = [item for item in items if item.role not in ("odom", "tf") or round(item.time * 50) % (period * 50) == 0]
    return sorted(items, key=lambda item: (item.time, item.role == "tf"))


def test_map_to_odom_is_dated_ahead_of_the_newest_odometry_even_if_its_tf_comes_later(tree):
    robot = Robot(slow_run(4, 0.2), frames=tree)
    links = robot.links("map")
    assert [stamp for _, stamp, _, _ in links[1:]] == [stamp + AHEAD for stamp, _ in robot.poses[1 - len(links) :]]
    assert len(links) >= len(robot.poses) - 1
    wheels = of(robot_items := slow_run(4, 0.2), "odom")[-1].message.pose.pose.position
    assert (links[-1][3] @ Pose(xyz(wheels))).position == pytest.approx(
        true_pose(robot_items[-1].time).position, abs=0.05
    )
    assert not robot.lines


def test_it_never_runs_out_while_an_imu_fills_in_for_slow_odometry():
    robot = Robot(in_order(slow_run(6, 0.4) + of(room_run(6), "imu")))
    links = [link for link in robot.links("map") if link[0] > 0.4]  # the clock starts with the second odometry
    assert all(at(later[0]) < earlier[1] < later[1] for earlier, later in zip(links, links[1:], strict=False))
    assert links[-1][0] > 5.8


@pytest.mark.parametrize("rate", [2, 10])
def test_a_pose_rate_thins_the_poses_without_changing_them_and_tf_never_runs_out(rate):
    every, robot = dict(Fed(room_run(4, without=())).poses), Robot(room_run(4, without=()), output__pose_rate=rate)
    assert [stamp for stamp, _ in robot.poses[1:]] == [at(k / rate) for k in range(1, 4 * rate + 1)]
    assert all(np.array_equal(estimate.position, every[stamp].position) for stamp, estimate in robot.poses)
    links = robot.links("map")
    assert len(links) >= 4 * rate
    assert all(at(later[0]) + AHEAD <= earlier[1] + SECOND // 50 for earlier, later in itertools.pairwise(links))


def test_with_no_tolerance_as_in_a_written_bag_each_transform_has_the_stamp_at_which_it_holds():
    items = slow_run(4, 0.2)
    robot = Robot(items, ahead=0.0)
    wheels, estimates = Fed(items).pipeline.frames, dict(robot.poses)
    for _, stamp, _, pose in robot.links("map")[2:]:
        assert (pose @ wheels.lookup("odom", "base_link", stamp)).position == pytest.approx(
            estimates[stamp].position, abs=0.02
        )
    assert robot.links("map")[-1][1] == at(3.8)


@pytest.mark.parametrize("footprint", [False, True])
def test_a_transform_straight_to_the_robot_is_not_dated_ahead(tree, footprint):
    items = room_run(3)
    for item in of(items, "odom"):
        item.message.header.frame_id = ""
        items += [tf_item(item.time, "base_footprint", "base_link", IDENTITY)] * footprint
    links = Robot(in_order(items), frames=tree).links("map")
    assert links[-1][2] == ("base_footprint" if footprint else "base_link")
    assert all(stamp <= at(time) for time, stamp, _, _ in links)


@pytest.mark.parametrize("missing", [(), ("tf",)])
@pytest.mark.parametrize("start", [0.0, 2.0])
def test_it_gives_way_to_another_localiser_and_resumes_when_that_stops(tree, start, missing):
    other = [tf_item(time, "map", "odom", IDENTITY).restamp(at(time) + AHEAD) for time in np.arange(start, 4.1, 0.2)]
    robot = Robot(in_order(other + room_run(10, without=missing)), frames=tree)
    times = np.array([time for time, _, _, _ in robot.links("map")])
    assert (times < start).any() == bool(start)
    assert times[times > start].min() == pytest.approx(7.0, abs=0.1)
    alone = Robot(room_run(10, without=missing)).links("map")[-1]
    assert robot.links("map")[-1][:3] == alone[:3]
    assert robot.links("map")[-1][3].position == pytest.approx(alone[3].position)
    assert len(robot.logged("something else publishes 'map'")) == len(robot.logged("nothing else publishes")) == 1


def test_a_static_transform_from_the_map_never_runs_out_and_another_robot_s_is_no_rival():
    items = room_run(5, without=())
    assert not Robot([tf_item(0, "map", "odom", IDENTITY, static=True), *items]).sent
    assert Robot([tf_item(0, "map", "other/odom", IDENTITY, static=True), *items]).links("map")[-1][0] > 4.9


def test_a_missing_link_from_the_odometry_frame_is_named():
    robot = Robot(room_run(4))
    assert len(robot.logged("no transform from 'odom' to 'base_link'", "publish_odom_tf")) == 1
    assert robot.outputs.tf_problem() in robot.lines
    assert not robot.links("odom")
    assert Robot(without(room_run(8, without=()), ("tf",), 2)).logged("no transform from 'odom' to 'base_link'")
    assert not Robot(without(room_run(6, without=()), ("tf",), 0, 5)).outputs.tf_problem()


@pytest.mark.parametrize("top", ["base_link", "base_footprint"])
def test_the_missing_link_is_published_on_request(tree, top):
    lift = 0.5 * (top != "base_link")
    items = [tf_item(0, top, "base_link", Pose((0.0, 0.0, lift)), static=True), *room_run(5)]
    robot = Robot(items, frames=tree, publish_odom_tf=True)
    (_, stamp, child, wheels), correction = robot.links("odom")[-1], robot.links("map")[-1]
    assert (stamp, child, correction[2]) == (at(5), top, "odom")
    assert len(robot.links("odom")) >= len(of(items, "odom")) - 1
    assert (correction[3] @ wheels).position == pytest.approx(
        np.subtract(true_pose(5).position, (0, 0, lift)), abs=0.05
    )
    assert not robot.lines


def test_the_link_is_published_without_a_pose_in_the_map_and_left_to_a_driver_that_starts():
    items = without(room_run(4, without=()), ("tf",), 0, 2)
    robot = Robot(items, publish_odom_tf=True, publish_tf=False)
    assert {parent for _, _, parent, _, _ in robot.sent} == {"odom"}
    assert robot.sent[-1][0] == pytest.approx(2, abs=0.05)


def variances(*diagonal):
    return np.diag(np.array(diagonal, float))


def test_a_given_pose_s_covariance_is_reordered_and_filled_in():
    rviz = variances(0.04, 0.09, 0, 0, 0, 0.01)
    rviz[0, 5] = rviz[5, 0] = 0.005
    expected = variances(0.05**2, 0.05**2, 0.01, 0.04, 0.09, 0.5**2)
    expected[3, 2] = expected[2, 3] = 0.005
    assert pose_covariance(rviz.ravel()) == pytest.approx(expected)
    assert pose_covariance(np.zeros(36)) == pytest.approx(GIVEN_POSE_COVARIANCE)
    assert pose_covariance(np.eye(6).ravel() * 1e300) == pytest.approx(variances(*[np.pi**2] * 3, *[1e6] * 3))


@pytest.mark.parametrize(
    ("changes", "variance"),
    [
        ({}, 0.04),
        ({0: 0.0}, 0.25),
        ({7: -1.0}, None),
        ({35: np.nan}, None),
        ({1: 0.01}, None),
        ({1: 1.0, 6: 1.0}, None),
        ({2: 0.01, 12: 0.01}, None),
    ],
)
def test_a_given_pose_is_as_sure_as_it_says(changes, variance):
    odometry = of(room_run(1), "odom")[-1].message
    message = TYPES.types["geometry_msgs/msg/PoseWithCovarianceStamped"](odometry.header, odometry.pose)
    message.header.frame_id, message.pose.covariance = "map", variances(0.04, 0.04, 0, 0, 0, 0.01).ravel()
    message.pose.covariance[list(changes)] = list(changes.values())
    fed = Fed([*room_run(1), Item("initialpose", 1, message)])
    published = np.reshape(fed.pipeline.estimator.estimate().covariance, (6, 6))[0, 0]
    assert 0.0 <= published - (variance or 0.25) < 1e-4  # the map's own variance comes on top
    assert bool(fed.logged("covariance is not valid")) == (variance is None)
