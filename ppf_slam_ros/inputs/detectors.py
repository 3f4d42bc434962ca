"""Messages that carry the sightings y_i: one adapter for each detector's type."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.cloud import POINT_CLOUD, read_cloud
from ppf_slam_ros.inputs.header import frame_name, stamp_of, xyz
from ppf_slam_ros.maps.mapfile import Id
from ppf_slam_ros.slam.engine import check_frame_size


class Detections(NamedTuple):
    """Sightings from one sensor at one time."""

    stamp: int
    frame: str
    ids: Any  # a list or an array; None if unlabelled
    points: np.ndarray  # (n, 3)
    covariances: np.ndarray | None = None  # (n, 3, 3)


class Seen(NamedTuple):
    header: Any
    id: Id | None
    position: Any
    covariance: Any = None  # of a 6-DoF pose, position first


def grouped(sightings: Iterable[Seen]) -> list[Detections]:
    """One frame for each stamp and sensor, with the labelled apart from the unlabelled."""
    groups: dict[tuple[int, str, bool], list[Seen]] = {}
    for seen in sightings:
        key = (stamp_of(seen.header), frame_name(seen.header.frame_id), seen.id not in (None, ""))
        groups.setdefault(key, []).append(seen)
    frames = []
    for (stamp, frame, labelled), group in groups.items():
        check_frame_size(len(group), labelled)
        covariances = None
        if any(seen.covariance is not None for seen in group):
            whole = [np.zeros(36) if seen.covariance is None else seen.covariance for seen in group]
            covariances = np.reshape(whole, (-1, 6, 6))[:, :3, :3]
        ids = [seen.id for seen in group] if labelled else None
        frames.append(Detections(stamp, frame, ids, np.array([xyz(seen.position) for seen in group]), covariances))
    return frames


def _qualified(family: str, number: int) -> Id:
    return f"{family}:{number}" if family else number


def _own_header(item: Any, message: Any) -> Any:
    return item.header if item.header.frame_id and stamp_of(item.header) else message.header


def _paired(ids: Sequence[int], poses: Sequence[Any]) -> Iterable[tuple[int, Any]]:
    if len(ids) != len(poses):
        raise BadMessage("invalid points", f"there are {len(ids)} ids for {len(poses)} poses")
    return zip(map(int, ids), poses, strict=True)


_ADD = 0
_NOT_A_POINT = {4, 5, 6, 7, 8, 9, 11}  # marker types: lines, lists and text labels

# fmt: off
_SIGHTINGS: dict[str, Callable[[Any], Iterable[Seen]]] = {
    "visualization_msgs/msg/MarkerArray": lambda m: (
        Seen(d.header, _qualified(d.ns, d.id), d.pose.position)
        for d in m.markers if d.action == _ADD and d.type not in _NOT_A_POINT),
    "geometry_msgs/msg/PoseArray": lambda m: (
        Seen(m.header, None, pose.position) for pose in m.poses),
    "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray": lambda m: (
        Seen(m.header, _qualified(d.family, d.id), d.pose.pose.pose.position, d.pose.pose.covariance)
        for d in m.detections),
    "vision_msgs/msg/Detection3DArray": lambda m: (
        Seen(_own_header(d, m), getattr(d, "id", None), d.bbox.center.position,
             d.results[0].pose.covariance if d.results else None)
        for d in m.detections),
    "aruco_opencv_msgs/msg/ArucoDetection": lambda m: (
        Seen(m.header, d.marker_id, d.pose.position) for d in m.markers),
    "ros2_aruco_interfaces/msg/ArucoMarkers": lambda m: (
        Seen(m.header, number, pose.position) for number, pose in _paired(m.marker_ids, m.poses)),
    "aruco_msgs/msg/MarkerArray": lambda m: (
        Seen(_own_header(d, m), d.id, d.pose.pose.position, d.pose.covariance) for d in m.markers),
    "fiducial_msgs/msg/FiducialTransformArray": lambda m: (
        Seen(m.header, d.fiducial_id, d.transform.translation) for d in m.transforms),
    "cartographer_ros_msgs/msg/LandmarkList": lambda m: (
        Seen(m.header, d.id, d.tracking_from_landmark_transform.position)
        for d in (m.landmark if hasattr(m, "landmark") else m.landmarks)),
    "rtabmap_msgs/msg/LandmarkDetections": lambda m: (
        Seen(_own_header(d, m), d.id, d.pose.pose.position, d.pose.covariance) for d in m.landmarks),
}
# fmt: on

TYPES = (POINT_CLOUD, *_SIGHTINGS)


def read_detections(type_name: str, message: Any) -> list[Detections]:
    """The frames in a message of one of TYPES."""
    if type_name == POINT_CLOUD:
        return [Detections(stamp_of(message.header), frame_name(message.header.frame_id), *read_cloud(message))]
    try:
        return grouped(_SIGHTINGS[type_name](message))
    except AttributeError as error:
        raise BadMessage("wrong layout", f"this version of {type_name} is not known: {error}") from None
