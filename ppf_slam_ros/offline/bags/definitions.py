"""Message layouts: the bag's own where it has them, else from .msg files or from here (Humble's bags have none)."""

import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ppf_slam_ros.errors import SlamError

_HEADER = "std_msgs/Header header"

# The fields of each type in order, as its package defines it for ROS 2.
LAYOUTS: dict[str, tuple[str, ...]] = {
    "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray": (_HEADER, "AprilTagDetection[] detections"),
    "isaac_ros_apriltag_interfaces/msg/AprilTagDetection": (
        "string family",
        "int32 id",
        "geometry_msgs/Point center",
        "geometry_msgs/Point[4] corners",
        "geometry_msgs/PoseWithCovarianceStamped pose",
    ),
    "vision_msgs/msg/Detection3DArray": (_HEADER, "Detection3D[] detections"),
    "vision_msgs/msg/Detection3D": (_HEADER, "ObjectHypothesisWithPose[] results", "BoundingBox3D bbox", "string id"),
    "vision_msgs/msg/ObjectHypothesisWithPose": (
        "ObjectHypothesis hypothesis",
        "geometry_msgs/PoseWithCovariance pose",
    ),
    "vision_msgs/msg/ObjectHypothesis": ("string class_id", "float64 score"),
    "vision_msgs/msg/BoundingBox3D": ("geometry_msgs/Pose center", "geometry_msgs/Vector3 size"),
    "aruco_opencv_msgs/msg/ArucoDetection": (_HEADER, "MarkerPose[] markers", "BoardPose[] boards"),
    "aruco_opencv_msgs/msg/MarkerPose": ("uint16 marker_id", "geometry_msgs/Pose pose"),
    "aruco_opencv_msgs/msg/BoardPose": ("string board_name", "geometry_msgs/Pose pose"),
    "ros2_aruco_interfaces/msg/ArucoMarkers": (_HEADER, "int64[] marker_ids", "geometry_msgs/Pose[] poses"),
    "aruco_msgs/msg/MarkerArray": (_HEADER, "Marker[] markers"),
    "aruco_msgs/msg/Marker": (_HEADER, "uint32 id", "geometry_msgs/PoseWithCovariance pose", "float64 confidence"),
    "fiducial_msgs/msg/FiducialTransformArray": (_HEADER, "int32 image_seq", "FiducialTransform[] transforms"),
    "fiducial_msgs/msg/FiducialTransform": (
        "int32 fiducial_id",
        "geometry_msgs/Transform transform",
        "float64 image_error",
        "float64 object_error",
        "float64 fiducial_area",
    ),
    "cartographer_ros_msgs/msg/LandmarkList": (_HEADER, "LandmarkEntry[] landmark"),
    "cartographer_ros_msgs/msg/LandmarkEntry": (
        "string id",
        "geometry_msgs/Pose tracking_from_landmark_transform",
        "float64 translation_weight",
        "float64 rotation_weight",
    ),
    "rtabmap_msgs/msg/LandmarkDetections": (_HEADER, "LandmarkDetection[] landmarks"),
    "rtabmap_msgs/msg/LandmarkDetection": (
        _HEADER,
        "string landmark_frame_id",
        "int32 id",
        "float32 size",
        "geometry_msgs/PoseWithCovariance pose",
    ),
    "apriltag_msgs/msg/AprilTagDetectionArray": (_HEADER, "AprilTagDetection[] detections"),
    "apriltag_msgs/msg/AprilTagDetection": (
        "string family",
        "int32 id",
        "int32 hamming",
        "float32 goodness",
        "float32 decision_margin",
        "Point centre",
        "Point[4] corners",
        "float64[9] homography",
    ),
    "apriltag_msgs/msg/Point": ("float64 x", "float64 y"),
}

_CONE_LISTS = ("blue_cones", "yellow_cones", "orange_cones", "big_orange_cones", "unknown_color_cones")

# Teams and courses change these packages or reuse their names, so one that is installed comes first.
# They are those of Edinburgh's Formula Student team and of Politecnico di Torino's SESASR course.
_USUAL_LAYOUTS: dict[str, tuple[str, ...]] = {
    "eufs_msgs/msg/ConeArrayWithCovariance": (_HEADER, *(f"ConeWithCovariance[] {name}" for name in _CONE_LISTS)),
    "eufs_msgs/msg/ConeWithCovariance": ("geometry_msgs/Point point", "float64[4] covariance"),
    "landmark_msgs/msg/LandmarkArray": (_HEADER, "Landmark[] landmarks"),
    "landmark_msgs/msg/Landmark": (
        "int32 id",
        "int32 hamming",
        "float32 goodness",
        "float32 decision_margin",
        "float32 range",
        "float32 bearing",
    ),
}


class Channel(NamedTuple):
    """What a bag says about one stream of messages."""

    topic: str
    type: str
    encoding: str  # of the messages: "cdr" or "ros1"
    definition: str  # .msg or IDL text; empty if the bag has none


class Types:
    """Turns definitions into type stores, one type at a time, so that those of unread topics never matter."""

    def __init__(self, folder: Path | None = None) -> None:
        """`folder` is the bag's, in which .msg files are looked for."""
        self._folder = folder
        self._stores: dict[tuple[str, str], Typestore] = {}

    def store_for(self, channel: Channel) -> Typestore:
        key = (channel.type, channel.definition)
        if key not in self._stores:
            try:
                self._stores[key] = self._compiled(*key)
            except SlamError:
                raise
            except Exception as error:  # rosbags fails on bad text with anything from KeyError to SyntaxError
                raise SlamError(f"the bag's definition of {channel.type} is damaged or incomplete") from error
        return self._stores[key]

    def _compiled(self, name: str, definition: str) -> Typestore:
        types = _parsed(name, definition) if definition.strip() else known_types(name, self._folder)
        store = _shared_store()
        try:
            store.register(types)
        except TypesysError:  # another topic was recorded with another version of a type
            store = get_typestore(Stores.EMPTY)
            store.register(types)
        store.get_msgdef(name)
        for nested in types.values():
            for used in _nested_names(nested):
                store.get_msgdef(used)
        return store


def known_types(name: str, folder: Path | None = None) -> dict[str, Any]:
    """The layout of a type that a bag does not define, with those of the types inside it."""
    types: dict[str, Any] = {}
    wanted = [name]
    while wanted:
        if (each := wanted.pop()) not in types:
            types[each] = _layout(each, folder)
            wanted += _nested_names(types[each])
    return types


def _layout(name: str, folder: Path | None) -> Any:
    """ROS's own types are as Humble has them. For others, a file beside the bag comes first."""
    if name in _humble().fielddefs:
        return _humble().fielddefs[name]
    package, short = name.partition("/")[0], f"{name.rpartition('/')[2]}.msg"
    paths = [folder / package / "msg" / short, folder / "msg" / short, folder / short] if folder else []
    if name not in LAYOUTS:
        prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
        paths += [Path(prefix, "share", package, "msg", short) for prefix in prefixes]
    if path := next(filter(Path.is_file, paths), None):
        try:
            return get_types_from_msg(path.read_text("utf-8-sig", errors="replace") + "\n", name)[name]
        except Exception as error:  # as in Types.store_for
            raise SlamError(f"{path} cannot be read as a message definition") from error
    if lines := LAYOUTS.get(name) or _USUAL_LAYOUTS.get(name):
        return get_types_from_msg("\n".join(lines), name)[name]
    raise SlamError(
        f"the bag has no definition of {name}, and none is built in; copy {short} and the other .msg files of "
        f"{package} into {folder or 'the folder of the bag'}, or source the workspace that has {package}"
    )


@cache
def _shared_store() -> Typestore:
    return get_typestore(Stores.EMPTY)  # so that Header and the like are compiled once


@cache
def _humble() -> Typestore:
    return get_typestore(Stores.ROS2_HUMBLE)  # slow, and seldom needed


def _nested_names(layout: Any) -> list[str]:
    elements = (detail[0] if kind in (Nodetype.ARRAY, Nodetype.SEQUENCE) else (kind, detail)
                for _, (kind, detail) in layout[1])  # fmt: skip
    return [name for kind, name in elements if kind == Nodetype.NAME]


@cache
def _parsed(name: str, definition: str) -> dict[str, Any]:
    separator = "=" * 80 + "\nIDL: "
    if definition.startswith(separator):
        files = [part.partition("\n")[2] for part in definition.split(separator)[1:]]
    elif any(line.startswith("module ") for line in definition.splitlines()):
        files = [definition]
    else:
        return get_types_from_msg(definition, name)
    return {key: layout for text in files for key, layout in get_types_from_idl(text).items()}
