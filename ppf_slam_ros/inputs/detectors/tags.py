"""Tags that come as corners in pixels, and the cameras that saw them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.detectors.detections import Detections, qualified
from ppf_slam_ros.inputs.detectors.pnp import square_poses
from ppf_slam_ros.inputs.detectors.settings import is_named
from ppf_slam_ros.inputs.header import frame_name, stamp_of
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.slam.checks import check_frame_size

TAG_CORNERS = "apriltag_msgs/msg/AprilTagDetectionArray"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
USUAL_TOPIC = "detections"  # apriltag_ros's
NO_TAG_SIZE = (
    f"{TAG_CORNERS} has only the tags' corners in pixels; set sighting.tag_size to read them, "
    "or else the tags' positions are read from /tf (see sighting.tag_frames)"
)
SAME_INTRINSICS = 0.5  # px; two calibrations that differ by less are as one, since corners are no more precise


class Intrinsics(NamedTuple):
    """Of a pinhole camera with no distortion, in pixels."""

    fx: float
    fy: float
    cx: float
    cy: float


def tags_from_corners(
    stamp: int, frame: str, ids: Sequence[Id], corners: Any, intrinsics: Sequence[float], size: float | np.ndarray
) -> Detections:
    """The tags of one image, in its optical frame and on the axes that apriltag_ros puts on tf.

    `corners` (n, 4, 2) are undistorted pixels in AprilTag's order: the tag's bottom left, bottom right, top right and
    top left. `intrinsics` are fx, fy, cx and cy. `size` is the black square's side in metres, for all or for each.
    """
    check_frame_size(len(ids), True)
    fx, fy, cx, cy = intrinsics
    with np.errstate(all="ignore"):
        normalised = (np.asarray(corners, float).reshape(len(ids), 4, 2) - (cx, cy)) / (fx, fy)
    points, orientations = square_poses(normalised, size)
    return Detections(stamp, frame, list(ids), points, orientations=orientations, corners=normalised)


def read_tags(message: Any, intrinsics: Intrinsics, size: float) -> Detections:
    ids = [qualified(tag.family, tag.id) for tag in message.detections]
    corners = [(corner.x, corner.y) for tag in message.detections for corner in tag.corners]
    stamp, frame = stamp_of(message.header), frame_name(message.header.frame_id)
    return tags_from_corners(stamp, frame, ids, corners, intrinsics, size)


def rectified_intrinsics(info: Any) -> Intrinsics | None:
    """apriltag_ros looks at the rectified image, whose matrix is P. None for a camera that is not calibrated."""
    fx, _, cx, _, _, fy, cy = map(float, (info.p if hasattr(info, "p") else info.P)[:7])  # ROS 1 has capitals
    if not (fx > 0.0 and fy > 0.0 and math.isfinite(fx + fy + cx + cy)):
        return None
    across, down = info.binning_x or 1, info.binning_y or 1  # P is of the whole sensor, at its full resolution
    return Intrinsics(fx / across, fy / down, (cx - info.roi.x_offset) / across, (cy - info.roi.y_offset) / down)


class Cameras:
    """The last camera_info of each topic and frame."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, str], Intrinsics | None] = {}

    def add(self, topic: str, info: Any) -> None:
        self._known[topic, frame_name(info.header.frame_id)] = rectified_intrinsics(info)

    def find(self, frame: str, named: str = "") -> Intrinsics | None:
        """By the image's frame, unless a topic is `named`. None if there is no camera_info for it."""
        keys = [key for key in self._known if not named or is_named(key[0], named)]
        keys = [key for key in keys if key[1] == frame] or (keys if named else [])
        usable = {key[0]: intrinsics for key in keys if (intrinsics := self._known[key])}
        if keys and not usable:
            raise BadMessage("no calibration", f"{keys[0][0]} has no focal length in P; calibrate the camera")
        if len(usable) > 1 and np.ptp(list(usable.values()), axis=0).max() > SAME_INTRINSICS:
            entries = " or ".join(f"'camera_info={topic}'" for topic in usable)
            text = f"several camera_info topics differ on the frame '{frame}'; add {entries} to sighting.fields"
            raise BadMessage("ambiguous camera", text)
        return next(iter(usable.values()), None)

    def missing(self, frame: str, named: str = "") -> str:
        if named:
            return f"nothing has come on {named}, which sighting.fields names as the camera_info"
        text = f"no camera_info has come for the frame '{frame}'"
        if others := ", ".join(f"'{other}' on {topic}" for topic, other in self._known):
            return f"{text}, only for {others}; if one is this camera's, add 'camera_info=TOPIC' to sighting.fields"
        return text
