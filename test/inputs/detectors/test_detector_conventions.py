"""What detectors give beside positions, and the conventions of particular ones."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.feed import TYPES, Fed, Item, of, room_run
from test_cloud import XYZI, changed, cloud
from test_detectors import (
    BLANK,
    CARTOGRAPHER,
    CASES,
    CLOUD,
    COVARIANCE,
    HEADER,
    ISAAC,
    MARKERS,
    POSES,
    VISION,
    P,
    Q,
    cdr,
    header,
    marker,
    pose,
    read_detections,
    recorded,
    store_of,
    tag,
)

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.cloud import read_classes, read_cloud
from ppf_slam_ros.inputs.colours import colour_name
from ppf_slam_ros.inputs.detectors import Detections, joined
from ppf_slam_ros.inputs.frames import FrameTree
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.inputs.tf_input import TfInput
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import Pose

TURNED, NONE = (0.0, 0.6, 0.0, 0.8), (np.nan,) * 4


def read(folder, name, value):
    (detections,) = read_detections(name, *recorded(folder, name, [cdr(value)]))
    return detections


def turned(value):
    """The same message, with the pose at P turned."""
    if value == pose(P):
        return (*P, *TURNED)
    return type(value)(map(turned, value)) if isinstance(value, list | tuple) else value


@pytest.mark.parametrize("name", sorted(set(CASES) - {CLOUD}))
def test_a_measured_orientation_is_carried(tmp_path, name):
    np.testing.assert_allclose(read(tmp_path, name, turned(CASES[name][0])).orientations, [TURNED, NONE])


@pytest.mark.parametrize("quaternion", [(0, 0, 0, 0), (0, 0, 0, 1), (0, 0, 0, -1), (np.nan, 0, 0, 1), (np.inf,) * 4])
def test_what_is_no_measurement_is_no_orientation(tmp_path, quaternion):
    assert read(tmp_path, POSES, (HEADER, [(*P, *map(float, quaternion))])).orientations is None


def test_cartographer_marks_an_unmeasured_orientation_by_its_weight(tmp_path):
    assert read(tmp_path, CARTOGRAPHER, (HEADER, [("0", (*P, *TURNED), 1.0, 0.0)])).orientations is None


def test_tags_on_tf_carry_their_orientation_at_unit_length():
    links = [("camera", "tag36h11:0", Pose(P, 2 * np.array(TURNED))), ("camera", "tag36h11:1", Pose(Q))]
    message = TYPES.deserialize_cdr(encode.transforms(1, links), TF)
    (tags,), _ = TfInput(Config({}), FrameTree(), Notices(print), print).read(message, False, False)
    np.testing.assert_allclose(tags.orientations, [TURNED, NONE])


def hypothesis(name, score, point):
    return (name, score), (pose(point), tuple(COVARIANCE))


def test_a_box_has_the_class_with_the_best_score(tmp_path):
    results = [hypothesis("blue", 0.2, Q), hypothesis("yellow", 0.7, Q)]
    boxes = [(BLANK, guesses, (pose(P), (0.2, 0.2, 0.3)), "") for guesses in (results, [])]
    assert read(tmp_path, VISION, (HEADER, boxes)).classes == ["yellow", ""]


@pytest.mark.parametrize(
    ("centre", "size", "place", "expected"),
    [
        ([208.5, 133.0, 0.0], (41.0, 60.0, 0.01), P, P),  # depthai-ros
        ([208.5, 133.0, 0.0], (41.0, 60.0, 0.01), [0.0] * 3, [0.0] * 3),  # with no depth: refused as invalid
        ([0.0] * 3, (0.0,) * 3, P, P),  # no box
        ([4.0, 5.0, 0.0], (0.2, 0.2, 0.01), [0.0] * 3, [4.0, 5.0, 0.0]),  # a flat thing on the floor
    ],
)
def test_a_box_in_pixels_is_not_taken_for_a_place(tmp_path, centre, size, place, expected):
    box = BLANK, [hypothesis("15", 0.9, place)], (pose(centre), size), ""
    assert read(tmp_path, VISION, (HEADER, [box])).points.tolist() == [expected]


def test_a_marker_s_class_is_its_colour(tmp_path):
    assert read(tmp_path, MARKERS, [marker(0, P)]).classes == ["white"]
    names = {
        (1, 0, 0, 1): "red",
        (1, 0, 0.1, 1): "red",
        (1, 0.35, 0, 1): "orange",
        (1, 0.65, 0, 1): "orange",
        (255, 215, 0, 1): "yellow",
        (0.9, 1, 0.1, 0): "yellow",
        (0, 0.5, 0, 1): "green",
        (0.1, 0.4, 1, 0.5): "blue",
        (0.5, 0, 0.5, 1): "purple",
        (0.5, 0.5, 0.55, 1): "grey",
        (0, 0, 0, 1): "black",
        (0, 0, 0, 0): "",
        (np.nan, 0, 0, 1): "",
    }
    assert {colour: colour_name(*colour) for colour in names} == names


@pytest.mark.parametrize(("name", "code"), [("class", "B"), ("label", "I"), ("color", "f")])
def test_a_cloud_s_class(name, code):
    message = cloud(order=">", height=2, row_padding=3, fields=[*XYZI[:3], ("id", 12, code)])
    assert read_classes(message) is None
    message.fields[3].name = name
    assert read_classes(message) == ["0", "7", "100", "3"]
    message.fields[3].offset = 16
    assert (read_classes(message), len(read_cloud(changed(message))[1])) == (None, 4)


def test_filtering_merging_and_moving_keep_the_fields_in_step():
    full = Detections(
        1, "a", [1, 2], np.array([P, Q]), np.array([np.eye(3), 2 * np.eye(3)]), np.array([NONE, TURNED]), ["x", "y"]
    )
    kept = joined([Detections(1, "a", [0], np.array([Q])), full]).only(np.array([True, False, True]))
    assert (kept.ids, kept.points.tolist(), kept.classes) == ([0, 2], [Q, Q], ["", "y"])
    assert kept.covariances[:, 0, 0].tolist() == [0, 2]
    np.testing.assert_allclose(kept.orientations, [NONE, TURNED])
    mount = Pose.from_euler(1, 2, 3, 0.1, 0.2, 0.3)
    expected = (Rotation.from_quat(mount.orientation) * Rotation.from_quat(TURNED)).as_quat()
    np.testing.assert_allclose(kept.seen_from("b", mount).orientations, [NONE, expected])


def on_tf(item, split=False, most=None):
    links = [("camera", f"tag36h11:{i}", Pose(tuple(p))) for i, p in zip(*read_cloud(item.message), strict=True)][:most]
    groups = [[link] for link in links] if split else [links]
    return [Item("tf", item.time, TYPES.deserialize_cdr(encode.transforms(item.stamp, g), TF)) for g in groups]


def fed_with(convert):
    fed = Fed(new for item in room_run(4) for new in (convert(item) if item.role == "landmarks" else [item]))
    fed.pipeline.finish()
    return fed


def test_a_message_for_each_tag_gives_the_very_poses_of_one_for_all():
    split, whole = fed_with(lambda item: on_tf(item, split=True)), fed_with(on_tf)
    assert np.array_equal(split.track, whole.track)
    assert [frame.ids for frame in split.frames] == [frame.ids for frame in whole.frames]
    assert split.pipeline.estimator.tracking_state() == "tracking"
    assert not split.lines


def test_a_lone_tag_waits_for_no_more_than_the_next_pose():
    fed = Fed()
    for item in room_run(1):
        before = len(fed.poses)
        fed.feed(on_tf(item, most=1) if item.role == "landmarks" else [item])
        if len(fed.poses) > before > 2:
            assert len(fed.frames) == len(of(room_run(1), "landmarks", 0, item.time - 1e-6))
    assert len(fed.frames) == 10


@pytest.mark.parametrize("most", [None, 2, 1])
@pytest.mark.parametrize("order", [1, -1])
def test_tags_that_come_on_a_topic_and_on_tf_are_used_once(order, most):
    store = store_of(ISAAC)

    def as_isaac(item):
        tags = [tag("tag36h11", int(i), p.tolist()) for i, p in zip(*read_cloud(item.message), strict=True)]
        message = store.deserialize_cdr(cdr((header(item.stamp), tags)), ISAAC)
        return [Item("landmarks", item.time, message), *on_tf(item, most=most)][::order]

    both = fed_with(as_isaac)
    assert both.pipeline.sightings == fed_with(on_tf).pipeline.sightings
    assert not both.notices.dropped
    assert not both.lines
