"""Tags that come as corners in pixels, with camera_info."""

import numpy as np
import pytest

pytest.importorskip("rosbags")

from rosbags.typesys import Stores, get_typestore
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from support import RUNS, needs_shared
from support.feed import TYPES, Fed, Item, at, of, room_run, true_pose
from test_detectors import cdr, header, store_of

from ppf_slam_ros import Config
from ppf_slam_ros.errors import BadMessage, SlamError
from ppf_slam_ros.inputs.cloud import read_cloud
from ppf_slam_ros.inputs.detectors import DetectorReader
from ppf_slam_ros.inputs.detectors.tags import CAMERA_INFO, TAG_CORNERS, tags_from_corners
from ppf_slam_ros.inputs.header import stamp_of, xyz, xyzw
from ppf_slam_ros.inputs.motion import ODOMETRY
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.definitions import known_types
from ppf_slam_ros.offline.bags.topics import choose_topics
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.pose import Pose

SIZE, PINHOLE = 0.2, (500.0, 510.0, 320.0, 240.0)
FACING = Rotation.from_euler("x", np.pi)  # upright, and looking at the camera
TILTED = Rotation.from_rotvec([0.1, 0.3, 0.2]) * FACING
STORE = store_of(TAG_CORNERS)


def pixels(position, rotation, size=SIZE):
    """Bottom left, bottom right, top right, top left."""
    corners = rotation.apply(size / 2 * np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])) + position
    return corners[:, :2] / corners[:, 2:] * PINHOLE[:2] + PINHOLE[2:]


def random_tags(count, rng):
    positions = np.column_stack([rng.uniform(-0.6, 0.6, (count, 2)), np.ones(count)]) * rng.uniform(0.5, 5, (count, 1))
    turns = Rotation.from_euler("zxy", rng.uniform(-1, 1, (count, 3)) * (np.pi, 0.5, 0.5)) * FACING
    return positions, turns, np.array([pixels(positions[k], turns[k]) for k in range(count)])


def solved(corners, size=SIZE):
    return tags_from_corners(1, "camera", range(len(corners)), corners, PINHOLE, size)


def test_exact_corners_give_the_exact_pose():
    positions, turns, corners = random_tags(300, np.random.default_rng(0))
    tags = solved(corners)
    np.testing.assert_allclose(tags.points, positions, atol=1e-8)
    assert (Rotation.from_quat(tags.orientations) * turns.inv()).magnitude().max() < 1e-6


def test_an_upright_tag_head_on_has_x_right_y_up_and_z_toward_the_camera():
    tags = solved([[(270, 291), (370, 291), (370, 189), (270, 189)]] * 2, np.array([0.2, 0.4]))
    np.testing.assert_allclose(tags.points, [(0, 0, 1), (0, 0, 2)], atol=1e-7)
    np.testing.assert_allclose(Rotation.from_quat(tags.orientations[0]).as_matrix(), np.diag([1, -1, -1]), atol=1e-6)


def test_noisy_corners_fit_as_well_as_a_general_solver_does_from_the_truth():
    rng = np.random.default_rng(1)
    positions, turns, corners = random_tags(25, rng)
    for position, turn, seen in zip(positions, turns, corners + rng.normal(0, 0.5, corners.shape), strict=True):

        def residuals(pose, seen=seen):
            return (pixels(pose[:3], Rotation.from_rotvec(pose[3:])) - seen).ravel()

        tag, best = solved([seen]), least_squares(residuals, [*position, *turn.as_rotvec()], method="lm")
        ours = residuals(np.r_[tag.points[0], Rotation.from_quat(tag.orientations[0]).as_rotvec()])
        assert ours @ ours < 1.05 * 2 * best.cost


@pytest.mark.filterwarnings("error")
def test_corners_of_no_square_cost_only_their_own_tag():
    good = pixels((0, 0, 2), TILTED)
    bad = [good[[0, 2, 1, 3]], good * 0, good * (1, 0), good * np.nan, good * np.inf, good * 1e200]
    points = solved([*bad, good]).points
    assert np.isnan(points[:-1]).all()
    np.testing.assert_allclose(points[-1], (0, 0, 2), atol=1e-8)
    assert solved([]).points.shape == (0, 3)
    solved(np.random.default_rng(0).normal(size=(5000, 4, 2)) * np.logspace(-4, 6, 5000)[:, None, None])


def tag_message(stamp, tags, frame="camera"):
    rows = [
        (
            "tag36h11",
            {"i": int(number)},
            {"i": 0},
            ({"f": 0.0},) * 2,
            (0.0, 0.0),
            tuple(seen.ravel().tolist()),
            (0.0,) * 9,
        )
        for number, seen in tags
    ]
    return STORE.deserialize_cdr(cdr((header(stamp, frame), rows)), TAG_CORNERS)


def camera_info(frame="camera", pinhole=PINHOLE, binning=0, offset=0):
    fx, fy, cx, cy = pinhole
    raw = [-0.3, 0.1, 0.0, 0.0, 0.0], (600.0, 0.0, 300.0, 0.0, 600.0, 200.0, 0.0, 0.0, 1.0), tuple(np.eye(3).ravel())
    region = ({"I": binning},) * 2, ({"I": offset},) * 2, ({"I": 0},) * 2, {"?": False}
    projection = (fx, 0.0, cx, 0.0, 0.0, fy, cy, 0.0, 0.0, 0.0, 1.0, 0.0)
    value = header(1, frame), {"I": 480}, {"I": 640}, "plumb_bob", raw, projection, region
    return TYPES.deserialize_cdr(cdr(value), CAMERA_INFO)


def depth(cameras, frame="camera", fields=(), size=SIZE):
    """Of a tag at 2 m, seen for long enough that its camera_info should have come."""
    reader = DetectorReader(Config({"sighting.tag_size": size, "sighting.fields": fields}), Notices(pytest.fail))
    for topic, info in cameras.items():
        assert reader.read("camera_info", topic, CAMERA_INFO, info) == []
    for time in (0, 3):
        frames = reader.read(
            "landmarks", "/seen", TAG_CORNERS, tag_message(at(time), [(7, pixels((0, 0, 2), TILTED))], frame)
        )
    assert (frames[0].ids, frames[0].frame, frames[0].stamp) == (["tag36h11:7"], frame, at(3))
    return pytest.approx(frames[0].points[0, 2], abs=1e-6)


def test_the_camera_is_found_by_its_frame_and_its_rectified_matrix_is_used():
    other = camera_info("rear", (900.0, 900.0, 10.0, 10.0))
    assert depth({"/a": other, "/b": camera_info("/camera"), "/c": camera_info()}) == 2
    assert depth({"/a": camera_info(pinhole=(1000.0, 1020.0, 740.0, 580.0), binning=2, offset=100)}) == 2
    assert depth({"/a": other, "/b": camera_info("")}, fields=["/seen camera_info=/b"]) == 2


def test_camera_info_from_ros_1():
    types, new = get_typestore(Stores.ROS1_NOETIC).types, camera_info()
    old = types[CAMERA_INFO](new.header, 480, 640, "plumb_bob", new.d, new.k, new.r, new.p, 0, 0, new.roi)
    assert depth({"/a": old}) == 2


@pytest.mark.parametrize(
    ("cameras", "words"),
    [
        ({}, "no camera_info has come for the frame 'camera'"),
        ({"/a": camera_info("rear")}, "only for 'rear' on /a; .* 'camera_info=TOPIC'"),
        ({"/a": camera_info(pinhole=(0.0,) * 4)}, "/a has no focal length"),
        ({"/a": camera_info(), "/b": camera_info(binning=2)}, "'camera_info=/a' or 'camera_info=/b'"),
    ],
)
def test_a_camera_is_never_guessed(cameras, words):
    with pytest.raises(BadMessage, match=words):
        depth(cameras)


def tag_run(seconds, ways, tf_size=SIZE, tf_name="tag36h11:{}"):
    """The room, with its landmarks as tags that come in each of `ways`, in that order."""
    items = []
    for item in room_run(seconds):
        if item.role != "landmarks":
            items.append(item)
            continue
        tags = [(i, p) for i, p in zip(*read_cloud(item.message), strict=True) if p[2] > 0.5]
        links = [("camera", tf_name.format(i), Pose(tuple(p * tf_size / SIZE), TILTED.as_quat())) for i, p in tags]
        messages = {
            "camera_info": camera_info(),
            "landmarks": tag_message(item.stamp, [(i, pixels(p, TILTED)) for i, p in tags]),
            "tf": TYPES.deserialize_cdr(encode.transforms(item.stamp, links), TF),
        }
        items += [Item(way, item.time, messages[way]) for way in ways]
    return items


def fed_with(items, **changes):
    fed = Fed(items, **changes)
    fed.pipeline.finish()
    return fed


@pytest.mark.parametrize(
    "ways",
    ["camera_info landmarks", "camera_info landmarks tf", "camera_info tf landmarks", "landmarks tf camera_info"],
)
def test_tags_that_come_as_corners_and_on_tf_are_used_once(ways):
    both, on_tf = fed_with(tag_run(2, ways.split()), sighting__tag_size=SIZE), fed_with(tag_run(2, ["tf"]))
    assert both.pipeline.sightings == on_tf.pipeline.sightings > 40
    np.testing.assert_allclose(both.track, on_tf.track, rtol=0, atol=1e-6)
    assert both.map.keys() == on_tf.map.keys()
    assert not both.lines


def test_on_tf_only_another_family_is_news():
    ways = ["camera_info", "landmarks", "tf"]
    once = fed_with(tag_run(1, ways[:2]), sighting__tag_size=SIZE).pipeline.sightings
    for name, times in (("tag25h9:{}", 2), ("dock_{}", 1)):
        fed = fed_with(tag_run(1, ways, tf_name=name), sighting__tag_size=SIZE, sighting__tag_frames=["tag*", "dock*"])
        assert fed.pipeline.sightings == times * once


def test_another_size_on_tf_is_named_and_not_used():
    fed = fed_with(tag_run(2, ["camera_info", "landmarks", "tf"], tf_size=1.0), sighting__tag_size=SIZE)
    assert fed.logged("for 5.00 times sighting.tag_size")
    assert max(fed.errors(10)) < 0.06


def test_a_bag_s_topics_are_found_only_with_a_tag_size():
    found = {"/tf": TF, "/r2/camera_info": CAMERA_INFO, "/r1/odom": ODOMETRY, "/r1/detections": TAG_CORNERS}
    found |= {"/r1/left/camera_info": CAMERA_INFO, "/r1/reference/detections": TAG_CORNERS}

    def chosen(flags=None, **values):
        topics = choose_topics(found, Config({f"sighting.{key}": v for key, v in values.items()}), flags or {}, "r1")
        return topics["landmarks"], topics["camera_info"]

    assert chosen() == ([], [])
    assert chosen(tag_size=SIZE) == (["/r1/detections"], ["/r1/left/camera_info"])
    assert "/r2/camera_info" in chosen(tag_size=SIZE, fields="camera_info=/r2/camera_info")[1]
    with pytest.raises(SlamError, match="set sighting.tag_size"):
        chosen({"landmarks": ["detections"]})
    del found["/r1/left/camera_info"], found["/r2/camera_info"]
    with pytest.raises(SlamError, match="no sensor_msgs/msg/CameraInfo"):
        chosen(tag_size=SIZE)


@needs_shared
@pytest.mark.parametrize(("name", "size"), [("euroc_april", 0.088), ("umd_square", 0.193), ("tagslam1", 0.225)])
def test_recorded_corners_give_what_is_on_tf(name, size):
    reader, misses = DetectorReader(Config({"sighting.tag_size": size}), Notices(pytest.fail)), []
    with Bag(RUNS / name / "bag", pytest.fail) as bag:
        for topic, _, message in bag.messages(["/camera_info", "/detections", "/tf"]):
            if topic != "/tf":
                tags = reader.read(topic[1:].replace("detections", "landmarks"), topic, bag.topics[topic], message)
                continue
            assert tags[0].ids == [link.child_frame_id for link in message.transforms]
            for link, point, orientation in zip(message.transforms, tags[0].points, tags[0].orientations, strict=True):
                turn = 2 * np.arccos(min(1.0, abs(orientation @ xyzw(link.transform.rotation))))
                misses.append((np.linalg.norm(point - xyz(link.transform.translation)), np.degrees(turn)))
            if len(misses) > 500:
                break
    assert (np.percentile(misses, 95, axis=0) < (0.001, 0.5)).all()


@pytest.mark.node
@pytest.mark.slow
def test_the_node_finds_the_corners_and_the_camera_and_uses_each_tag_once(probe):
    pytest.importorskip("apriltag_msgs")
    TYPES.register({name: layout for name, layout in known_types(TAG_CORNERS).items() if name.startswith("apriltag")})
    items = tag_run(3, ["camera_info", "landmarks", "tf"])
    for item in of(items, "landmarks") + of(items, "camera_info"):
        item.role = {"landmarks": "detections", "camera_info": "front/camera_info"}[item.role]
    items = [item for item in items if item.role != "tf" or item.time < 2]  # after that, corners alone
    poses, bounds = probe.listen("ppf_slam/pose"), probe.listen("ppf_slam/bounds")
    node = probe.start(sighting__tag_size=SIZE, motion__planar="true")
    probe.play(items, speed=2)
    probe.until(lambda: poses and bounds and stamp_of(poses[-1].header) == stamp_of(bounds[-1].header) == at(3))
    assert xyz(poses[-1].pose.position) == pytest.approx(true_pose(3).position, abs=0.06)
    assert [stamp_of(message.header) for message in bounds] == [item.stamp for item in of(items, "detections")]
    assert "dropped" not in node.log
