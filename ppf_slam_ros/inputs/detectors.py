"""Messages that carry the sightings y_i: one adapter for each detector's type."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.cloud import POINT_CLOUD, read_classes, read_cloud
from ppf_slam_ros.inputs.colours import colour_name
from ppf_slam_ros.inputs.header import frame_name, stamp_of, xyz, xyzw
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.maps.mapfile import Id
from ppf_slam_ros.observer.quaternion import product
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.estimator import check_frame_size

_NO_ORIENTATION = (math.nan,) * 4


class Detections(NamedTuple):
    """Sightings from one sensor at one time, on its axes. An optional field is None if no sighting has it."""

    stamp: int
    frame: str
    ids: Any  # a list or an array; None if unlabelled
    points: np.ndarray  # (n, 3)
    covariances: np.ndarray | None = None  # (n, 3, 3); zeros for none
    orientations: np.ndarray | None = None  # (n, 4), unit xyzw; NaN for none
    classes: list[str] | None = None  # "" for none

    def only(self, wanted: np.ndarray) -> "Detections":
        """The sightings at which the mask `wanted` is true."""
        columns: list[Any] = [
            column if column is None else list(compress(column, wanted)) if isinstance(column, list) else column[wanted]
            for column in self[2:]
        ]
        return Detections(self.stamp, self.frame, *columns)

    def seen_from(self, frame: str, mount: Pose) -> "Detections":
        """The same sightings in `frame`, in which their own is at `mount`, and without their covariances."""
        with np.errstate(all="ignore"):
            points = self.points @ mount.rotation.T + mount.position
        turned = self.orientations
        if turned is not None:
            turned = np.array([product(mount.orientation, row) for row in turned.tolist()])
        return self._replace(frame=frame, points=points, covariances=None, orientations=turned)


def joined(parts: Sequence[Detections]) -> Detections:
    """One frame from several labelled ones with the same stamp and sensor."""

    def column(name: str, blank: Any) -> list[Any] | None:
        given = [getattr(part, name) for part in parts]
        if all(rows is None for rows in given):
            return None
        filled = ([blank] * len(part.points) if rows is None else rows for part, rows in zip(parts, given, strict=True))
        return [row for rows in filled for row in rows]

    if len(parts) == 1:
        return parts[0]
    covariances, orientations = column("covariances", np.zeros((3, 3))), column("orientations", _NO_ORIENTATION)
    return parts[0]._replace(
        ids=column("ids", None),
        points=np.concatenate([part.points for part in parts]),
        covariances=None if covariances is None else np.array(covariances),
        orientations=None if orientations is None else np.array(orientations),
        classes=column("classes", ""),
    )


class Seen(NamedTuple):
    header: Any
    id: Id | None
    position: Any
    orientation: Any = None
    covariance: Any = None  # of a 6-DoF pose, position first
    kind: str = ""  # its class


def grouped(sightings: Iterable[Seen]) -> list[Detections]:
    """One frame for each stamp and sensor, with the labelled apart from the unlabelled."""
    groups: dict[tuple[int, str, bool], list[Seen]] = {}
    for seen in sightings:
        key = (stamp_of(seen.header), frame_name(seen.header.frame_id), seen.id not in (None, ""))
        groups.setdefault(key, []).append(seen)
    return [_frame(*key, group) for key, group in groups.items()]


def _frame(stamp: int, frame: str, labelled: bool, group: list[Seen]) -> Detections:
    check_frame_size(len(group), labelled)
    covariances = None
    if any(seen.covariance is not None for seen in group):
        whole = [np.zeros(36) if seen.covariance is None else seen.covariance for seen in group]
        covariances = np.reshape(whole, (-1, 6, 6))[:, :3, :3]
    measured = [_measured(seen.orientation) for seen in group]
    classes = [seen.kind for seen in group]
    return Detections(
        stamp,
        frame,
        [seen.id for seen in group] if labelled else None,
        np.array([xyz(seen.position) for seen in group], float),
        covariances,
        np.array([row or _NO_ORIENTATION for row in measured]) if any(measured) else None,
        classes if any(classes) else None,
    )


def _measured(orientation: Any) -> tuple[float, ...] | None:
    """A detector that measures no orientation leaves it at zero or at the identity, which no measurement hits."""
    if orientation is None:
        return None
    x, y, z, w = xyzw(orientation)
    length = math.hypot(x, y, z, w)
    return (x / length, y / length, z / length, w / length) if (x or y or z) and 1e-6 < length < 1e6 else None


def _qualified(family: str, number: int) -> Id:
    return f"{family}:{number}" if family else number


def _own_header(item: Any, message: Any) -> Any:
    return item.header if item.header.frame_id and stamp_of(item.header) else message.header


def _paired(ids: Sequence[int], poses: Sequence[Any]) -> Iterable[tuple[int, Any]]:
    if len(ids) != len(poses):
        raise BadMessage("invalid points", f"there are {len(ids)} ids for {len(poses)} poses")
    return zip(map(int, ids), poses, strict=True)


def _at(header: Any, name: Id | None, pose: Any, covariance: Any = None, kind: str = "") -> Seen:
    return Seen(header, name, pose.position, pose.orientation, covariance, kind)


def _marker(marker: Any) -> Seen:
    colour = marker.color
    kind = colour_name(colour.r, colour.g, colour.b, colour.a)
    return _at(marker.header, _qualified(marker.ns, marker.id), marker.pose, kind=kind)


def _box(detection: Any, message: Any) -> Seen:
    header, name, box = _own_header(detection, message), getattr(detection, "id", None), detection.bbox
    if not detection.results:
        return _at(header, name, box.center)
    best = max(detection.results, key=lambda result: _hypothesis(result).score)
    pose = best.pose.pose if _is_in_pixels(box) or not any(xyz(box.center.position)) else box.center
    return _at(header, name, pose, best.pose.covariance, getattr(_hypothesis(best), "class_id", ""))


def _hypothesis(result: Any) -> Any:
    return getattr(result, "hypothesis", result)  # older releases keep the score in the result itself


def _is_in_pixels(box: Any) -> bool:
    """depthai-ros gives the box in the image, whole pixels wide and 0.01 deep, and the place with the hypothesis.

    That place is zero where it found no depth, so only the box itself can tell.
    """
    return box.center.position.z == 0.0 and box.size.z == 0.01 and box.size.x % 1.0 == box.size.y % 1.0 == 0.0


def _cartographer(entry: Any, header: Any) -> Seen:
    pose = entry.tracking_from_landmark_transform
    return Seen(header, entry.id, pose.position, pose.orientation if entry.rotation_weight > 0.0 else None)


_ADD = 0
_NOT_A_POINT = {4, 5, 6, 7, 8, 9, 11}  # marker types: lines, lists and text labels

# fmt: off
_SIGHTINGS: dict[str, Callable[[Any], Iterable[Seen]]] = {
    "visualization_msgs/msg/MarkerArray": lambda m: (
        _marker(d) for d in m.markers if d.action == _ADD and d.type not in _NOT_A_POINT),
    "geometry_msgs/msg/PoseArray": lambda m: (
        _at(m.header, None, pose) for pose in m.poses),
    "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray": lambda m: (
        _at(m.header, _qualified(d.family, d.id), d.pose.pose.pose, d.pose.pose.covariance) for d in m.detections),
    "vision_msgs/msg/Detection3DArray": lambda m: (
        _box(d, m) for d in m.detections),
    "aruco_opencv_msgs/msg/ArucoDetection": lambda m: (
        _at(m.header, d.marker_id, d.pose) for d in m.markers),
    "ros2_aruco_interfaces/msg/ArucoMarkers": lambda m: (
        _at(m.header, number, pose) for number, pose in _paired(m.marker_ids, m.poses)),
    "aruco_msgs/msg/MarkerArray": lambda m: (
        _at(_own_header(d, m), d.id, d.pose.pose, d.pose.covariance) for d in m.markers),
    "fiducial_msgs/msg/FiducialTransformArray": lambda m: (
        Seen(m.header, d.fiducial_id, d.transform.translation, d.transform.rotation) for d in m.transforms),
    "cartographer_ros_msgs/msg/LandmarkList": lambda m: (
        _cartographer(d, m.header) for d in (m.landmark if hasattr(m, "landmark") else m.landmarks)),
    "rtabmap_msgs/msg/LandmarkDetections": lambda m: (
        _at(_own_header(d, m), d.id, d.pose.pose, d.pose.covariance) for d in m.landmarks),
}
# fmt: on

TYPES = (POINT_CLOUD, *_SIGHTINGS)


class DetectorReader:
    """Turns the messages of the detectors' topics into frames."""

    def __init__(self, config: Config, notices: Notices) -> None:
        self._config, self._notices = config, notices

    def read(self, role: str, topic: str, type_name: str, message: Any) -> list[Detections]:
        """`role` is one of roles.DETECTOR_ROLES."""
        return read_detections(type_name, message)


def read_detections(type_name: str, message: Any) -> list[Detections]:
    """The frames in a message of one of TYPES."""
    if type_name == POINT_CLOUD:
        stamp, frame = stamp_of(message.header), frame_name(message.header.frame_id)
        return [Detections(stamp, frame, *read_cloud(message), classes=read_classes(message))]
    try:
        return grouped(_SIGHTINGS[type_name](message))
    except AttributeError as error:
        raise BadMessage("wrong layout", f"this version of {type_name} is not known: {error}") from None
