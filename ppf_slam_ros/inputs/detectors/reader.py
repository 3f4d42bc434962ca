"""Which reader takes a detector's message."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.detectors.adapters import ADAPTERS
from ppf_slam_ros.inputs.detectors.detections import Detections
from ppf_slam_ros.inputs.detectors.footprint import Footprint
from ppf_slam_ros.inputs.detectors.lists import ListReader
from ppf_slam_ros.inputs.detectors.settings import FieldSettings
from ppf_slam_ros.inputs.detectors.tags import NO_TAG_SIZE, TAG_CORNERS, Cameras, read_tags
from ppf_slam_ros.inputs.frames import FrameTree
from ppf_slam_ros.inputs.header import DISCOVERY_TIME, frame_name, stamp_of
from ppf_slam_ros.inputs.notices import Notices

# Known types that are read by their fields, each with the entries of sighting.fields that it needs.
_PRESETS: dict[str, tuple[str, ...]] = {
    "geometry_msgs/msg/PoseArray": (),
    "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray": ("position=pose",),
    "aruco_opencv_msgs/msg/ArucoDetection": ("list=markers",),
    "ros2_aruco_interfaces/msg/ArucoMarkers": (),
    "aruco_msgs/msg/MarkerArray": (),
    "fiducial_msgs/msg/FiducialTransformArray": (),
    "rtabmap_msgs/msg/LandmarkDetections": (),
}
TYPES = (*ADAPTERS, *_PRESETS, TAG_CORNERS)

Read = Callable[[Any], list[Detections]]


class DetectorReader:
    """Turns the messages of the detectors' topics into frames."""

    def __init__(self, config: Config, notices: Notices, frames: FrameTree | None = None) -> None:
        self._tag_size, self._notices = config["sighting.tag_size"], notices
        self._settings, self._cameras = FieldSettings(config["sighting.fields"]), Cameras()
        self._footprint = Footprint(config["base_frame"], frames or FrameTree(), notices)
        self._readers: dict[tuple[str, str], Read] = {}
        self._first_stamps: dict[str, int] = {}  # of tags with no camera_info, by frame

    def read(self, role: str, topic: str, type_name: str, message: Any) -> list[Detections]:
        """`role` is one of roles.DETECTOR_ROLES. A message that is a frame already is passed on."""
        if isinstance(message, Detections):
            return [message]
        try:
            if role == "camera_info":
                self._cameras.add(topic, message)
                return []
            if (topic, type_name) not in self._readers:
                self._readers[topic, type_name] = self._reader(topic, type_name)
            return self._footprint.place(topic, self._readers[topic, type_name](message))
        except AttributeError as error:
            raise BadMessage("wrong layout", f"this version of {type_name} is not known: {error}") from None

    def _reader(self, topic: str, type_name: str) -> Read:
        settings, log = self._settings.of(topic), self._notices.log
        if type_name not in TYPES:
            return ListReader(settings, lambda text: log("info", f"{topic}: {type_name} is read as {text}")).read
        camera = settings.pop("camera_info", None)
        if settings:
            log("info", f"{topic}: {type_name} is a known type, so sighting.fields does not apply to it")
        if type_name == TAG_CORNERS:
            return partial(self._read_tags, camera.value if camera else "")
        return ADAPTERS.get(type_name) or ListReader(FieldSettings(_PRESETS[type_name]).of(topic), None).read

    def _read_tags(self, camera_topic: str, message: Any) -> list[Detections]:
        if self._tag_size == "auto":
            raise BadMessage("no tag size", NO_TAG_SIZE)
        if not len(message.detections):
            return []
        frame = frame_name(message.header.frame_id)
        if intrinsics := self._cameras.find(frame, camera_topic):
            return [read_tags(message, intrinsics, self._tag_size)]
        stamp, missing = stamp_of(message.header), self._cameras.missing(frame, camera_topic)
        if not stamp or abs(stamp - self._first_stamps.setdefault(frame, stamp)) >= DISCOVERY_TIME:
            raise BadMessage("no camera_info", missing)
        self._notices.events["tags before camera_info"] += 1
        self._notices.last_drop = missing  # the reason, should a short recording end with nothing used
        return []
