"""Each detector's messages, packed here byte by byte, through a bag and its adapter."""

import sqlite3
import struct
from contextlib import closing
from functools import cache

import numpy as np
import pytest

pytest.importorskip("rosbags")

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from ppf_slam_ros import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.detectors import TYPES, DetectorReader
from ppf_slam_ros.inputs.detectors.tags import TAG_CORNERS
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.limits import MAX_UNLABELLED_SIGHTINGS
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.definitions import known_types

CLOUD = "sensor_msgs/msg/PointCloud2"
MARKERS = "visualization_msgs/msg/MarkerArray"
POSES = "geometry_msgs/msg/PoseArray"
ISAAC = "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray"
VISION = "vision_msgs/msg/Detection3DArray"
ARUCO_OPENCV = "aruco_opencv_msgs/msg/ArucoDetection"
ROS2_ARUCO = "ros2_aruco_interfaces/msg/ArucoMarkers"
ARUCO = "aruco_msgs/msg/MarkerArray"
FIDUCIAL = "fiducial_msgs/msg/FiducialTransformArray"
CARTOGRAPHER = "cartographer_ros_msgs/msg/LandmarkList"
RTABMAP = "rtabmap_msgs/msg/LandmarkDetections"

STAMP, LATER = 1_700_000_000_123_456_789, 1_700_000_001_000_000_001
P, Q = [1.0, -2.5, 0.25], [4.0, 5.5, -6.0]
COVARIANCE = [float(entry) for entry in range(1, 37)]
BLOCK = [[1.0, 2.0, 3.0], [7.0, 8.0, 9.0], [13.0, 14.0, 15.0]]  # its position part
ZEROS = [[0.0] * 3] * 3


def cdr(value, order="<"):
    """Serializes without any definition: a tuple is a struct, a list a sequence, {code: n} a number by struct code."""
    data = bytearray()

    def put(item):
        if isinstance(item, str):
            put({"I": len(item.encode()) + 1})
            data.extend(item.encode() + b"\0")
        elif isinstance(item, float):
            put({"d": item})
        elif isinstance(item, dict):
            ((code, number),) = item.items()
            data.extend(bytes(-len(data) % struct.calcsize(code)) + struct.pack(order + code, number))
        else:
            for part in ({"I": len(item)}, *item) if isinstance(item, list) else item:
                put(part)

    put(value)
    return bytes([0, order == "<", 0, 0]) + data


def header(stamp=STAMP, frame="camera"):
    return {"i": stamp // 10**9}, {"I": stamp % 10**9}, frame


def pose(point):
    return (*point, 0.0, 0.0, 0.0, 1.0)


def uncertain(point):
    return pose(point), tuple(COVARIANCE)


HEADER, BLANK = header(frame="/camera"), header(0, "")


def cloud(*points):
    fields = [(name, {"I": 4 * i}, {"B": 6 if name == "id" else 7}, {"I": 1}) for i, name in enumerate([*"xyz", "id"])]
    data = [{"B": byte} for number, point in points for byte in struct.pack("<3fI", *point, number)]
    return HEADER, {"I": 1}, {"I": len(points)}, fields, {"?": False}, {"I": 16}, {"I": len(data)}, data, {"?": True}


def marker(number, point, ns="", kind=2, action=0, head=HEADER):
    looks = (0.1, 0.1, 0.1), ({"f": 1.0},) * 4, ({"i": 0}, {"I": 0}), {"?": False}, [], []
    texture, text_and_mesh = ("", (BLANK, "", []), []), ("label", "", ("", []), {"?": False})
    return head, ns, {"i": number}, {"i": kind}, {"i": action}, pose(point), looks, texture, text_and_mesh


def tag(family, number, point):
    return family, {"i": number}, (320.0, 240.0, 0.0), (9.0,) * 12, (BLANK, uncertain(point))


def box(name, point, head=BLANK, classified=True):
    return head, [(("cone", 0.9), uncertain([9.0] * 3))] if classified else [], (pose(point), (0.2, 0.2, 0.3)), name


def aruco(number, point, head=BLANK):
    return head, {"I": number}, uncertain(point), 0.9


def landmark(number, point, head=BLANK):
    return head, "tag_frame", {"i": number}, {"f": 0.16}, uncertain(point)


def frame(ids, points=(P, Q), covariances=None, stamp=STAMP, name="camera"):
    return stamp, name, ids, list(points), covariances


# A message with two sightings, the frame it must give, and a message with none.
CASES = {
    CLOUD: (cloud((0, P), (7, Q)), frame([0, 7]), cloud()),
    MARKERS: ([marker(0, P), marker(7, Q, "cones")], frame([0, "cones:7"]), []),
    POSES: ((HEADER, [pose(P), pose(Q)]), frame(None), (HEADER, [])),
    ISAAC: (
        (HEADER, [tag("tag36h11", 0, P), tag("", 7, Q)]),
        frame(["tag36h11:0", 7], covariances=[BLOCK, BLOCK]),
        (HEADER, []),
    ),
    VISION: (
        (HEADER, [box("007", P), box("tür", Q, classified=False)]),
        frame(["007", "tür"], covariances=[BLOCK, ZEROS]),
        (HEADER, []),
    ),
    ARUCO_OPENCV: (
        (HEADER, [({"H": 0}, pose(P)), ({"H": 65535}, pose(Q))], [("board", pose(P))]),
        frame([0, 65535]),
        (HEADER, [], []),
    ),
    ROS2_ARUCO: ((HEADER, [{"q": 0}, {"q": 2**40}], [pose(P), pose(Q)]), frame([0, 2**40]), (HEADER, [], [])),
    ARUCO: ((HEADER, [aruco(0, P), aruco(7, Q)]), frame([0, 7], covariances=[BLOCK, BLOCK]), (HEADER, [])),
    FIDUCIAL: (
        (HEADER, {"i": 42}, [({"i": 0}, pose(P), 0.1, 0.2, 900.0), ({"i": 7}, pose(Q), 0.1, 0.2, 900.0)]),
        frame([0, 7]),
        (HEADER, {"i": 42}, []),
    ),
    CARTOGRAPHER: (
        (HEADER, [("0", pose(P), 1.0, 1.0), ("36:11", pose(Q), 1.0, 1.0)]),
        frame(["0", "36:11"]),
        (HEADER, []),
    ),
    RTABMAP: ((HEADER, [landmark(0, P), landmark(7, Q)]), frame([0, 7], covariances=[BLOCK, BLOCK]), (HEADER, [])),
}


@cache
def store_of(name):
    store = get_typestore(Stores.EMPTY)
    store.register(known_types(name))
    return store


def definition_of(name):
    return store_of(name).generate_msgdef(name, ros_version=2)[0]


def recorded(folder, name, payloads, form="humble", definition=None):
    """The messages as they come back from a bag; Humble's form has no definitions."""
    path = folder / "bag"
    storage = rosbag2.StoragePlugin.MCAP if form == "mcap" else rosbag2.StoragePlugin.SQLITE3
    with rosbag2.Writer(path, version=8, storage_plugin=storage) as writer:
        connection = writer.add_connection("/seen", name, msgdef=definition or definition_of(name), rihs01="RIHS01_0")
        for time, payload in enumerate(payloads):
            writer.write(connection, time, payload)
    if form == "humble":
        with closing(sqlite3.connect(path / "bag.db3")) as database:
            database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")
    return replayed(path, name)


def replayed(path, name):
    with Bag(path, pytest.fail) as bag:
        assert bag.topics == {"/seen": name}
        return [message for _, _, message in bag.messages(["/seen"])]


def read_detections(name, message):
    """A known type is read with nothing in the log."""
    return DetectorReader(Config({}), Notices(pytest.fail)).read("landmarks", "/seen", name, message)


def frames(name, message):
    def plain(value):
        return value.tolist() if isinstance(value, np.ndarray) else value

    return [tuple(map(plain, detections[:5])) for detections in read_detections(name, message)]


def detected(folder, name, value):
    return frames(name, *recorded(folder, name, [cdr(value)]))


def test_every_type_has_a_case():
    assert {*CASES, TAG_CORNERS} == set(TYPES)


@pytest.mark.parametrize(
    "name", sorted({name for names in roles.TYPES.values() for name in names if name != "tf/msg/tfMessage"})
)
def test_every_ros2_input_has_a_built_in_layout(name):
    assert name in known_types(name)


@pytest.mark.parametrize("form", ["mcap", "sqlite", "humble"])
@pytest.mark.parametrize("name", CASES)
def test_detector(tmp_path, name, form):
    value, expected, nothing = CASES[name]
    little, big, empty = recorded(tmp_path, name, [cdr(value), cdr(value, ">"), cdr(nothing)], form)
    assert frames(name, little) == frames(name, big) == [expected]
    assert frames(name, empty) == ([frame(None, [])] if name == CLOUD else [])


@pytest.mark.parametrize("name", [CLOUD, POSES, ARUCO_OPENCV])
def test_detector_through_rclpy(name):
    serialization = pytest.importorskip("rclpy.serialization")
    package, _, short = name.split("/")
    message_type = getattr(pytest.importorskip(f"{package}.msg"), short)
    value, expected, _ = CASES[name]
    assert frames(name, serialization.deserialize_message(cdr(value), message_type)) == [expected]


def test_fiducials_in_a_ros1_bag(tmp_path):
    definition = definition_of(FIDUCIAL).replace("builtin_interfaces/Time stamp", "uint32 seq\ntime stamp")
    payload = struct.pack("<4I6siIi10d", 5, *divmod(STAMP, 10**9), 6, b"camera", 42, 1, 0, *pose(P), 0.1, 0.2, 900.0)
    with rosbag1.Writer(tmp_path / "run.bag") as writer:
        writer.write(writer.add_connection("/seen", FIDUCIAL, msgdef=definition, md5sum="0"), 1, payload)
    assert frames(FIDUCIAL, *replayed(tmp_path / "run.bag", FIDUCIAL)) == [frame([0], [P])]


@pytest.mark.parametrize("field", ["landmark", "landmarks"])
def test_cartographer_under_either_field_name(tmp_path, field):
    value, expected, _ = CASES[CARTOGRAPHER]
    definition = definition_of(CARTOGRAPHER).replace("[] landmark", f"[] {field}")
    (message,) = recorded(tmp_path, CARTOGRAPHER, [cdr(value)], "mcap", definition)
    assert hasattr(message, field)  # so the bag's definition was used before the built-in one
    assert frames(CARTOGRAPHER, message) == [expected]


def test_deleted_markers_lines_lists_and_text_are_no_sightings(tmp_path):
    deleted = [marker(1, Q, action=action) for action in (2, 3)]
    drawings = [marker(2, Q, kind=kind) for kind in (4, 5, 6, 7, 8, 9, 11)]
    assert detected(tmp_path, MARKERS, [*deleted, marker(0, P), *drawings]) == [frame([0], [P])]


def test_markers_are_grouped_by_stamp_and_frame(tmp_path):
    markers = [marker(1, P), marker(2, P, head=header(frame="rear")), marker(3, P, head=header(LATER)), marker(4, Q)]
    assert detected(tmp_path, MARKERS, markers) == [
        frame([1, 4]),
        frame([2], [P], name="rear"),
        frame([3], [P], stamp=LATER),
    ]


@pytest.mark.parametrize(
    ("name", "item", "ids"), [(VISION, box, "ab"), (ARUCO, aruco, [0, 1]), (RTABMAP, landmark, [0, 1])]
)
def test_own_header_wins_where_it_is_filled(tmp_path, name, item, ids):
    assert detected(tmp_path, name, (HEADER, [item(ids[0], P, header(LATER, "rear")), item(ids[1], Q)])) == [
        frame([ids[0]], [P], [BLOCK], LATER, "rear"),
        frame([ids[1]], [Q], [BLOCK]),
    ]


def test_boxes_without_ids_are_unlabelled_whatever_their_class(tmp_path):
    assert detected(tmp_path, VISION, (HEADER, [box("", P), box("0", Q, classified=False)])) == [
        frame(None, [P], [BLOCK]),
        frame(["0"], [Q]),
    ]


def test_more_ids_than_poses(tmp_path):
    with pytest.raises(BadMessage, match="there are 2 ids for 1 poses"):
        detected(tmp_path, ROS2_ARUCO, (HEADER, [{"q": 0}, {"q": 1}], [pose(P)]))


def test_too_many_poses(tmp_path):
    with pytest.raises(BadMessage, match=f"over the limit of {MAX_UNLABELLED_SIGHTINGS}"):
        detected(tmp_path, POSES, (HEADER, [pose(P)] * (MAX_UNLABELLED_SIGHTINGS + 1)))


def test_tags_on_tf_without_definitions(tmp_path):
    (message,) = recorded(tmp_path, roles.TF, [cdr([(header(), "tag36h11:0", pose(P))])])
    (transform,) = message.transforms
    assert (transform.child_frame_id, transform.transform.translation.y) == ("tag36h11:0", -2.5)
