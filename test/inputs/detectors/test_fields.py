"""Detectors with a type of their own, read by their fields."""

import numpy as np
import pytest

pytest.importorskip("rosbags")

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from support import RUNS, needs_shared
from support.feed import TYPES, Fed, Item, at, of, room_run, tf_item, true_pose
from test_detectors import BLANK, HEADER, LATER, STAMP, P, Q, cdr, header, pose, recorded, replayed

from ppf_slam_ros import Config
from ppf_slam_ros.errors import BadMessage, SlamError
from ppf_slam_ros.inputs.cloud import read_cloud
from ppf_slam_ros.inputs.detectors import DetectorReader
from ppf_slam_ros.inputs.header import stamp_of, xyz
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.definitions import known_types
from ppf_slam_ros.offline.bags.topics import candidates, choose_topics
from ppf_slam_ros.pose import Pose

NAME, EUFS = "team/msg/Seen", "eufs_msgs/msg/ConeArrayWithCovariance"
LISTED = "std_msgs/Header header; Item[] items"
POINT = "geometry_msgs/Point position"
STANDARD = {**known_types("geometry_msgs/msg/PoseWithCovarianceStamped"), **known_types("std_msgs/msg/String")}
STANDARD |= known_types("geometry_msgs/msg/Vector3") | known_types("std_msgs/msg/ColorRGBA")


class Detector:
    """A type given as its lines, with ; between them, and the reader of its topic."""

    def __init__(self, item="", top=LISTED, fields=()):
        self.store, self.lines = get_typestore(Stores.EMPTY), []
        types = dict(STANDARD)
        for name, text in ((NAME, top), ("team/msg/Item", item or "bool unused")):
            types |= get_types_from_msg(text.replace("; ", "\n"), name)
        self.store.register(types)
        self.reader = DetectorReader(Config({"sighting.fields": fields}), Notices(lambda _, t: self.lines.append(t)))

    def read(self, *value):
        return self.reader.read("landmarks", "/seen", NAME, self.store.deserialize_cdr(cdr(value), NAME))

    def one(self, *items):
        (frame,) = self.read(HEADER, list(items))
        return frame


def i32(number):
    return {"i": number}


def test_a_list_for_each_colour_with_no_definition_in_the_bag(tmp_path):
    def cone(point):
        return (*point, 0.04, 0.01, 0.01, 0.02)

    lines, values = [], [(HEADER, [cone(P)], [], [], [], []), (HEADER, [], [cone(P)], [], [cone(Q)], [cone(P)])]
    reader = DetectorReader(Config({}), Notices(lambda _, line: lines.append(line)))
    first, second = (reader.read("landmarks", "/seen", EUFS, m) for m in recorded(tmp_path, EUFS, map(cdr, values)))
    assert [frame.classes for frame in first + second] == [["blue"], ["yellow", "big_orange", ""]]
    assert (second[0].ids, second[0].points.tolist(), second[0].stamp) == (None, [P, Q, P], STAMP)
    np.testing.assert_allclose(second[0].covariances, [[[0.04, 0.01, 0], [0.01, 0.02, 0], [0, 0, 0.03]]] * 3)
    (line,) = lines
    assert all(part in line for part in ("list=blue_cones,yellow_cones,", "position=point m", "no id"))


@pytest.mark.parametrize(
    ("item", "value", "expected"),
    [
        (POINT, P, P),
        ("float64 x; float64 y", (1.0, 2.0), [1, 2, 0]),
        ("float64 posY; float64 posX; float64 posZ", P, [-2.5, 1, 0.25]),
        ("int32 x_mm; int32 y_mm", (i32(1500), i32(-20)), [1.5, -0.02, 0]),
        ("float64[3] position; float64[3] colour_rgb", (*P, *Q), P),
        (f"geometry_msgs/Vector3 size; {POINT}; geometry_msgs/Vector3 velocity", (*Q, *P, *Q), P),
        (f"float64 pixel_x; float64 pixel_y; {POINT}", (3.0, 4.0, *P), P),
        ("geometry_msgs/PoseWithCovarianceStamped pose", (BLANK, pose(P), (0.0,) * 36), P),
        ("float64 range; float64 bearing; float64 range_sigma", (2.0, np.pi / 2, 0.1), [0, 2, 0]),
        ("float64 distance_cm; float64 angle_degrees", (200.0, -90.0), [0, -2, 0]),
        ("float64 r; float64 azimuth_deg; float64 elevation", (2.0, 0.0, 30.0), [3**0.5, 0, 1]),
        ("float64 range; float64 yaw; float64 pitch", (2.0, 0.0, np.pi / 6), [3**0.5, 0, -1]),
        ("float64 range; float64 bearing", (-1.0, 0.0), [np.nan] * 3),
    ],
)
def test_positions(item, value, expected):
    np.testing.assert_allclose(Detector(item).one(tuple(value)).points, [expected], atol=1e-12)


ENUM = "uint8 BLUE_CONE=0; uint8 CLASS_YELLOW=1; uint8 UNKNOWN=2"


@pytest.mark.parametrize(
    ("lines", "values", "ids", "classes"),
    [
        ("int32 landmark_id; int32 camera_id", [(i32(0), i32(1)), (i32(5), i32(1))], [0, 5], None),
        ("string family; int32[] id", [("36h11", [i32(3)]), ("", [i32(4)])], ["36h11:3", 4], None),
        ("float64 id", [3.0, 4.0], [3, 4], None),
        ("int32 class_id", [i32(0), i32(7)], None, ["0", "7"]),
        ("std_msgs/String color", ["b", "y"], None, ["b", "y"]),
        ("std_msgs/ColorRGBA color", [({"f": 1.0},) * 4] * 2, None, ["white"] * 2),
        (f"uint8 color; {ENUM}", [{"B": 0}, {"B": 2}], None, ["blue", ""]),
        (f"float64[3] class_probabilities; {ENUM}", [(0.2, 0.7, 0.1), (0.0,) * 3], None, ["yellow", ""]),
        ("int32 class_id; string class_name", [(i32(0), "a"), (i32(7), "b")], None, ["a", "b"]),
        ("float64 class_probability", [0.5, 0.6], None, None),
    ],
)
def test_ids_and_classes(lines, values, ids, classes):
    frame = Detector(f"{POINT}; {lines}").one(*((*P, value) for value in values))
    assert (frame.ids, frame.classes) == (ids, classes)


def test_a_negative_id_is_none():
    frames = Detector(f"{POINT}; int32 id").read(HEADER, [(*P, i32(-1)), (*Q, i32(2)), (*Q, i32(-1))])
    assert [(frame.ids, frame.points.tolist()) for frame in frames] == [(None, [P, Q]), ([2], [Q])]


def test_an_array_for_each_field():
    detector = Detector(top="std_msgs/Header header; int32[] ids; float64[] ranges; float64[] angles; string[] colors")
    assert detector.read(HEADER, [], [], [], []) == []
    (frame,) = detector.read(HEADER, [i32(4), i32(9)], [1.0, 2.0], [0.0, np.pi], ["a", "b"])
    assert (frame.ids, frame.classes) == ([4, 9], ["a", "b"])
    np.testing.assert_allclose(frame.points, [[1, 0, 0], [-2, 0, 0]], atol=1e-12)
    with pytest.raises(BadMessage, match="there are 1 angles for 2 ranges"):
        detector.read(HEADER, [i32(4), i32(9)], [1.0, 2.0], [0.0], ["a", "b"])


def test_other_fields_beside_the_list_are_named_and_do_no_harm_while_it_is_empty():
    detector = Detector(POINT, f"{LISTED}; float64[2] limits; geometry_msgs/Pose sensor_pose")
    assert detector.read(HEADER, [], (1.0, 2.0), pose(Q)) == []
    assert detector.read(HEADER, [tuple(P)], (1.0, 2.0), pose(Q))[0].points.tolist() == [P]
    assert detector.lines[0].endswith("not read: limits, sensor_pose")


def test_stamps_and_frames():
    def sources(frames):
        return [(frame.stamp, frame.frame) for frame in frames]

    stamped = Detector("geometry_msgs/PoseWithCovarianceStamped pose")
    items = [(own, pose(P), (0.0,) * 36) for own in (BLANK, header(LATER, "rear"))]
    assert sources(stamped.read(HEADER, items)) == [(STAMP, "camera"), (LATER, "rear")]
    assert sources(Detector(POINT, "Item[] track").read([tuple(P)])) == [(0, "")]
    boxed = Detector(f"{POINT}; string frame_id").read(HEADER, [(*P, "base_link"), (*P, "")])
    assert sources(boxed) == [(STAMP, "base_link"), (STAMP, "camera")]
    timed = Detector(POINT, "builtin_interfaces/Time stamp; Item[] track", ["frame=lidar"])
    assert sources(timed.read(HEADER[:2], [tuple(P)])) == [(STAMP, "lidar")]


def test_in_an_optical_frame_a_bearing_starts_from_z_and_x_and_y_alone_are_pixels():
    optical = header(frame="camera_optical_frame")
    (frame,) = Detector("float64 range; float64 bearing").read(optical, [(2.0, np.pi / 6)])
    np.testing.assert_allclose(frame.points, [[-1, 0, 3**0.5]], atol=1e-12)
    with pytest.raises(BadMessage, match="a place in the image"):
        Detector("float64 x; float64 y").read(optical, [(320.0, 240.0)])


@pytest.mark.parametrize(
    ("item", "value", "entry", "point"),
    [
        (f"{POINT}; geometry_msgs/Point in_map", (*P, *Q), "position=in_map", Q),
        (f"{POINT}; float64 range; float64 bearing", (*P, 2.0, 0.0), "range=range", [2, 0, 0]),
        ("float64 range; float64 bearing; float64 yaw", (2.0, 0.0, 1.0), "bearing=bearing", [2, 0, 0]),
        ("float64 range; float64 bearing", (2.0, 90.0), "bearing=bearing deg", [0, 2, 0]),
        (f"{POINT}; string color; string type", (*P, "a", "b"), "class=color", P),
        (f"{POINT}; string id; string track_id", (*P, "a", "b"), "id=track_id", P),
        (f"{POINT}; int32 id", (*P, i32(1)), "class=id", P),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_entry_that_settles_it(item, value, entry, point):
    with pytest.raises(BadMessage, match=f"'{entry}'.* to sighting.fields"):
        Detector(item).one(value, value)
    frame = Detector(item, fields=[entry]).one(value, value)
    np.testing.assert_allclose(frame.points, [point] * 2, atol=1e-12)
    assert (frame.ids is None) == (not entry.startswith("id="))


def test_two_lists_that_may_hold_the_same_landmarks():
    top, value = f"{LISTED}; Item[] filtered", (HEADER, [tuple(P)], [tuple(Q)])
    with pytest.raises(BadMessage, match="'list=items' or 'list=filtered' or 'list=items,filtered'"):
        (detector := Detector(POINT, top)).read(*value)
    assert not detector.lines
    assert Detector(POINT, top, ["list=filtered"]).read(*value)[0].points.tolist() == [Q]
    assert Detector(POINT, top, ["list=items, filtered"]).read(*value)[0].points.tolist() == [P, Q]


def test_small_angles_do_not_clear_a_topic_in_degrees_and_one_glitch_does_not_condemn_one_in_radians():
    in_degrees, in_radians = (Detector("float64 range; float64 bearing") for _ in range(2))
    for bearing in (25.0, 3.0, -1.0):
        with pytest.raises(BadMessage, match="beyond 2π"):
            in_degrees.one((2.0, bearing))
    for bearing in [0.5] * 10 + [1e9, np.inf, np.nan, 0.5]:
        assert len(in_radians.one((2.0, bearing)).points) == 1


def test_settings_name_fields_units_and_signs_for_their_own_topic():
    entries = ["x=ahead cm", "y=-right cm", "/other id=none", "seen id=class", "covariance=spread"]
    detector = Detector("float64 ahead; float64 right; string class; float64[4] spread", fields=entries)
    frame = detector.one((100.0, 50.0, "a", 4.0, 1.0, 1.0, 4.0))
    assert (frame.points.tolist(), frame.ids, frame.classes) == ([[1.0, -0.5, 0.0]], ["a"], None)
    np.testing.assert_allclose(1e4 * frame.covariances[0], [[4, -1, 0], [-1, 4, 0], [0, 0, 4]])
    assert "x=ahead cm, y=-right cm" in detector.lines[0]


@pytest.mark.parametrize(
    ("item", "value", "fields", "words"),
    [
        ("float64 ahead; float64 left", (1.0, 2.0), [], r"no position .* items \(ahead, left\); name the fields"),
        ("int32 x; int32 y", (i32(1), i32(2)), [], "no position in metres"),
        ("float64 bbox_x; float64 bbox_y", (1.0, 2.0), [], "no position in metres"),
        (POINT, P, ["position=place"], "position=place, which is not among .*: position"),
        (POINT, P, ["id=number"], "id=number, which is not among"),
        (POINT, P, ["list=cones"], "not among its lists: items"),
        (POINT, P, ["range=position.x"], "add 'bearing=FIELD'"),
    ],
)
def test_what_cannot_be_read_says_what_there_is(item, value, fields, words):
    with pytest.raises(BadMessage, match=words):
        Detector(item, fields=fields).one(tuple(value))


@pytest.mark.parametrize(
    "entries",
    ["id", "id: a", "colour=a", "range=a deg", "id=-a", "range=none", "id=a,b", ["id=a", "id=b"], ["x=a", "range=b"]],
)
def test_a_bad_entry_is_refused_at_the_start(entries):
    with pytest.raises(SlamError, match="sighting.fields: '"):
        Fed(sighting__fields=entries)


@pytest.mark.parametrize("place", ["bag", "bag/team/msg", "install/share/team/msg"])
def test_a_bag_with_no_definition_says_where_to_put_one(tmp_path, monkeypatch, place):
    definition = Detector(POINT).store.generate_msgdef(NAME, ros_version=2)[0]
    with pytest.raises(
        SlamError, match=f"copy Seen.msg and the other .msg files of team into {tmp_path}/bag, or source"
    ):
        recorded(tmp_path, NAME, [cdr((HEADER, [tuple(P)]))], definition=definition)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "install"))
    (folder := tmp_path / place).mkdir(parents=True, exist_ok=True)
    (folder / "Seen.msg").write_bytes("\ufeffHeader header\r\nItem[] items  # at 90°".encode())
    (folder / "Item.msg").write_text("geometry_msgs/Point ] position")
    with pytest.raises(SlamError, match="Item.msg cannot be read"):
        replayed(tmp_path / "bag", NAME)
    (folder / "Item.msg").write_text(POINT)
    assert list(xyz(replayed(tmp_path / "bag", NAME)[0].items[0].position)) == P


@pytest.mark.parametrize("joined_at", [None, 0.3])
def test_base_link_stands_for_base_footprint_only_while_tf_does_not_join_them(joined_at):
    items = [item for item in room_run(2) if item.role in ("odom", "landmarks")]
    for item in of(items, "odom"):
        item.message.child_frame_id = "base_footprint"
    for item in of(items, "landmarks"):
        item.set_cloud(lambda ids, points: (ids[:1], np.array([[5.0, 0.0, 1.0]])), "base_link")
    link = [tf_item(joined_at, "base_footprint", "base_link", Pose((0.0, 0.0, 0.5)), True)] if joined_at else []
    fed = Fed(sorted(items + link, key=lambda item: item.time), base_frame="base_footprint")
    assert len(fed.frames) == len(of(items, "landmarks"))
    assert fed.frames[0].positions[0, 2] == pytest.approx(1.5 if joined_at else 1.0, abs=0.01)
    assert bool(fed.logged("taken as one frame")) == (not joined_at)


@needs_shared
def test_a_course_s_recording_as_it_was_made():
    fed = Fed(base_frame="base_footprint")
    with Bag(RUNS / "polito25/as_recorded", pytest.fail) as bag:
        assert "--landmarks /camera/landmarks" in candidates(bag.topics, ["landmarks"], "")
        topics = choose_topics(bag.topics, fed.pipeline.config, {"landmarks": ["/camera/landmarks"]})
        roles = {topic: role for role, names in topics.items() for topic in names}
        for topic, arrival, message in bag.messages(roles, quickly=True):
            fed.pipeline.receive(roles[topic], topic, bag.topics[topic], message, arrival)
    assert fed.logged("range=range m, bearing=bearing rad", "id=id")
    assert len({name for frame in fed.frames for name in frame.ids}) == 6
    with Bag(RUNS / "polito25/bag", pytest.fail) as converted:
        clouds = [read_cloud(message)[0] for _, _, message in converted.messages(["/landmarks"])]
    assert [name for frame in fed.frames for name in frame.ids] == [n for ids in clouds if ids is not None for n in ids]


def test_rclpy_s_messages_are_read_as_a_bag_s_are():
    messages = pytest.importorskip("visualization_msgs.msg")
    marker = messages.Marker(id=4, type=messages.Marker.CUBE_LIST)
    marker.pose.position.x, marker.color.b = 2.0, 1.0
    for entry, expected in (("class=type", "cube_list"), ("class=color", "blue")):
        reader = DetectorReader(Config({"sighting.fields": [entry]}), Notices(lambda *_: None))
        (frame,) = reader.read("landmarks", "/seen", NAME, messages.MarkerArray(markers=[marker]))
        assert (frame.ids, frame.points.tolist()) == ([4], [[2, 0, 0]])
        assert frame.classes == [expected]


@pytest.mark.node
@pytest.mark.slow
def test_the_node_reads_a_type_that_it_does_not_know(probe):
    kind, items = "sensor_msgs/msg/PointCloud", [item for item in room_run(3) if item.role != "landmarks"]
    for item in of(room_run(3), "landmarks"):
        points = [tuple({"f": value} for value in point) for point in read_cloud(item.message)[1].tolist()]
        items.append(Item("landmarks", item.time, TYPES.deserialize_cdr(cdr((header(item.stamp), points, [])), kind)))
    bounds, poses, node = probe.listen("ppf_slam/bounds"), probe.listen("ppf_slam/pose"), probe.start()
    probe.play(sorted(items, key=lambda item: item.time), speed=2)
    probe.until(lambda: poses and stamp_of(poses[-1].header) == at(3) and len(bounds) == 31)
    assert xyz(poses[-1].pose.position) == pytest.approx(true_pose(3).position, abs=0.1)
    assert f"{kind} is read as list=points, x=x m, y=y m, z=z m; no id" in node.log
