"""The types whose meaning is not in the names of their fields, each with a reader of its own."""

from collections.abc import Callable
from typing import Any

from ppf_slam_ros.inputs.cloud import POINT_CLOUD, read_classes, read_cloud
from ppf_slam_ros.inputs.colours import colour_name
from ppf_slam_ros.inputs.detectors.detections import Detections, Seen, grouped, is_filled, qualified
from ppf_slam_ros.inputs.header import frame_name, stamp_of, xyz
from ppf_slam_ros.maps.value import Id

# From visualization_msgs/Marker.
_ADD = 0
_NOT_A_POINT = {4, 5, 6, 7, 8, 9, 11}  # lines, lists and text labels


def _cloud(message: Any) -> list[Detections]:
    stamp, frame = stamp_of(message.header), frame_name(message.header.frame_id)
    return [Detections(stamp, frame, *read_cloud(message), classes=read_classes(message))]


def _at(header: Any, name: Id | None, pose: Any, covariance: Any = None, kind: str = "") -> Seen:
    return Seen(header, name, pose.position, pose.orientation, covariance, kind)


def _marker(marker: Any) -> Seen:
    colour = marker.color
    kind = colour_name(colour.r, colour.g, colour.b, colour.a)
    return _at(marker.header, qualified(marker.ns, marker.id), marker.pose, kind=kind)


def _box(detection: Any, message: Any) -> Seen:
    header = detection.header if is_filled(detection.header) else message.header
    name, box = getattr(detection, "id", None), detection.bbox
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


# fmt: off
ADAPTERS: dict[str, Callable[[Any], list[Detections]]] = {
    POINT_CLOUD: _cloud,
    "visualization_msgs/msg/MarkerArray": lambda m: grouped(
        _marker(d) for d in m.markers if d.action == _ADD and d.type not in _NOT_A_POINT),
    "vision_msgs/msg/Detection3DArray": lambda m: grouped(
        _box(d, m) for d in m.detections),
    "cartographer_ros_msgs/msg/LandmarkList": lambda m: grouped(
        _cartographer(d, m.header) for d in (m.landmark if hasattr(m, "landmark") else m.landmarks)),
}
# fmt: on
