"""The output topics, for the node and for a bag of results alike."""

import math
import zlib
from collections import deque
from typing import Any, Protocol

import numpy as np

from ppf_slam_ros.inputs.cloud import POINT_CLOUD
from ppf_slam_ros.inputs.frames import CACHE_TIME
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.motion import ODOMETRY, TWIST
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.maps.mapfile import Id
from ppf_slam_ros.observer.records import VERDICTS
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.map_transform import MapTransform
from ppf_slam_ros.outputs.odom_transform import OdomTransform
from ppf_slam_ros.outputs.scene import Scene
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.results import Estimate, Sightings

TOPICS = {
    "odometry": ODOMETRY,
    "pose": "geometry_msgs/msg/PoseStamped",
    "path": "nav_msgs/msg/Path",
    "refined_path": "nav_msgs/msg/Path",
    "markers": "visualization_msgs/msg/MarkerArray",
    "map": POINT_CLOUD,
    "bias": TWIST,
    "accelerometer_bias": "geometry_msgs/msg/Vector3Stamped",
    "calibration": "diagnostic_msgs/msg/DiagnosticArray",
    "bounds": POINT_CLOUD,
    "worst_error": "geometry_msgs/msg/Vector3Stamped",
}
LATCHED = ("map", "refined_path", "calibration")
PATH_POSES, PATH_SPACING = 2_000, 0.05  # poses and m: the last 100 m, in a message of 150 kB
CALIBRATION_PERIOD = 2 * SECOND  # the figures change slowly, and are costly to format

_XYZ = [("x", "<f4"), ("y", "<f4"), ("z", "<f4")]
MAP_POINT = np.dtype([*_XYZ, ("id", "<i4")])
_PER_AXIS = [(f"{name}_{axis}", "<f4") for name in ("error", "bound", "error_before") for axis in "xyz"]
BOUNDS_POINT = np.dtype([*_XYZ, *_PER_AXIS, ("id", "<i4"), ("status", "<i4")])


class Sink(Protocol):
    def wants(self, topic: str) -> bool: ...

    def send(self, topic: str, stamp: int, message: bytes) -> None: ...

    def send_transform(self, stamp: int, parent: str, child: str, pose: Pose) -> None: ...


def cloud_id(name: Id | None) -> int:
    """A cloud's fields are numbers. An id that is no int32 becomes a stable number below -1; none becomes -1."""
    if name is None:
        return -1
    if isinstance(name, str) and name.isascii() and name.isdecimal() and str(int(name[:11])) == name:
        name = int(name)
    if isinstance(name, int) and -(2**31) <= name < 2**31:
        return name
    return -2 - zlib.crc32(str(name).encode()) % (2**31 - 1)


class Outputs:
    def __init__(self, pipeline: Pipeline, sink: Sink, ahead: float = 0.0) -> None:
        """`ahead` (s) dates map → odom for listeners that cannot wait. A bag is better off with the true stamps."""
        self._pipeline, self._sink = pipeline, sink
        self._map, self._base = pipeline.config["map_frame"], pipeline.config["base_frame"]
        if ahead and pipeline.config["output.pose_rate"]:  # it must also last until the next pose
            ahead += min(1.0 / pipeline.config["output.pose_rate"], CACHE_TIME / SECOND)  # tf keeps no more
        self._transform = MapTransform(pipeline, ahead) if pipeline.config["publish_tf"] else None
        self._odom_transform = OdomTransform(pipeline)
        if self._transform or pipeline.config["publish_odom_tf"]:
            pipeline.on_odometry = self._on_odometry
        self._start()

    def tf_problem(self) -> str:
        """Why tf does not lead from this node's map to the robot; empty if nothing is known to be wrong."""
        return (self._transform.problem if self._transform else "") or self._odom_transform.problem

    def reset(self) -> None:
        """After the pipeline's. The refined path is latched, so it would stay until the next refinement."""
        self._start()
        self._send_refined_path(max(0, self._pipeline.clock.now or 0))

    def _start(self) -> None:
        self.scene = Scene(self._pipeline)
        self._path: deque[bytes] = deque(maxlen=PATH_POSES)
        self._path_end = [math.inf] * 3
        self._cloud_ids = np.empty(0, np.int32)
        self._map_changed = True
        self._refinements, self._calibrated_at = 0, -CALIBRATION_PERIOD

    def _send_transform(self, stamp: int, parent: str, child: str, pose: Pose) -> None:
        self._pipeline.tf.note_sent((stamp, parent, child, pose))
        self._sink.send_transform(stamp, parent, child, pose)

    def _on_odometry(self, message: Any) -> None:
        if link := self._odom_transform.update(message):
            self._send_transform(*link)

    def pose(self, stamp: int, estimate: Estimate) -> None:
        position = estimate.position.tolist()
        pose = position + estimate.orientation.tolist()
        sink = self._sink
        if sink.wants("odometry"):
            twist = estimate.twist.tolist()
            sink.send(
                "odometry", stamp, encode.odometry(stamp, self._map, self._base, pose, twist, estimate.covariance)
            )
        if sink.wants("pose"):
            sink.send("pose", stamp, encode.stamped(stamp, self._map, pose))
        if self._transform and (link := self._transform.update(stamp, estimate)):
            self._send_transform(link[1], self._map, link[0], link[2])
        if sink.wants("bias"):
            sink.send("bias", stamp, encode.twist_stamped(stamp, self._base, estimate.bias.tolist()))
        if (bias := estimate.accelerometer_bias) is not None and sink.wants("accelerometer_bias"):
            sink.send("accelerometer_bias", stamp, encode.stamped(stamp, self._base, bias.tolist()))
        if math.dist(position, self._path_end) >= PATH_SPACING:
            self._path.append(encode.stamped(stamp, self._map, pose))
            self._path_end = position

    def sightings(self, stamp: int, frame: Sightings) -> None:
        self.scene.see(stamp, frame)
        self._map_changed = self._map_changed or not self._pipeline.config["map.localize"]
        if self._sink.wants("bounds"):
            self._sink.send("bounds", stamp, encode.cloud(stamp, self._map, _bounds(frame)))
        if self._sink.wants("worst_error") and frame.used.any():
            self._sink.send("worst_error", stamp, encode.stamped(stamp, self._map, _worst(frame)))

    def draw(self) -> None:
        """The outputs whose size grows with the map. They go at their own, slower rate."""
        estimator, stamp = self._pipeline.estimator, max(0, self._pipeline.clock.now or 0)
        if self._sink.wants("path"):
            self._sink.send("path", stamp, encode.path(stamp, self._map, list(self._path)))
        if estimator.refinement.count != self._refinements:
            self._refinements, self._map_changed = estimator.refinement.count, True
            self._send_refined_path(stamp)
        if abs(stamp - self._calibrated_at) >= CALIBRATION_PERIOD:
            self._calibrated_at, calibration = stamp, estimator.calibration()
            self.scene.sensors = list(calibration["sensors"])
            self._sink.send("calibration", stamp, encode.diagnostics(stamp, self._base, _by_part(calibration)))
        wants_markers = self._sink.wants("markers")
        if not (wants_markers or self._map_changed):
            return
        slots, positions = estimator.landmark_positions()
        if wants_markers:
            is_on_tf = self._transform is not None and self._transform.has_sent and not self.tf_problem()
            self._sink.send("markers", stamp, self.scene.draw(stamp, slots, positions, is_on_tf))
        if self._map_changed and (len(slots) or self._pipeline.clock.now):  # latched: sent with no subscriber too
            self._sink.send("map", stamp, encode.cloud(stamp, self._map, self._map_points(slots, positions)))
            self._map_changed = False

    def _send_refined_path(self, stamp: int) -> None:
        self._sink.send(
            "refined_path", stamp, encode.path_of(stamp, self._map, self._pipeline.estimator.refinement.path)
        )

    def _map_points(self, slots: np.ndarray, positions: np.ndarray) -> np.ndarray:
        unconverted = self._pipeline.estimator.names[len(self._cloud_ids) :]
        if unconverted:
            self._cloud_ids = np.concatenate([self._cloud_ids, np.array(list(map(cloud_id, unconverted)), np.int32)])
        points = np.empty(len(slots), MAP_POINT)
        points["x"], points["y"], points["z"] = positions.T
        points["id"] = self._cloud_ids[slots]
        return points


def _by_part(calibration: dict[str, Any]) -> dict[str, dict[str, str]]:
    """The odometry's figures, then each sensor's, as text."""
    parts = {
        "odometry": {key: value for key, value in calibration.items() if key != "sensors"},
        **calibration["sensors"],
    }
    return {
        name: {key: " ".join(f"{number:.6f}" for number in np.ravel(value)) for key, value in figures.items()}
        for name, figures in parts.items()
    }


def _bounds(frame: Sightings) -> np.ndarray:
    points = np.empty(len(frame), BOUNDS_POINT)
    floats = points.view("<f4").reshape(len(frame), BOUNDS_POINT.itemsize // 4)
    floats[:, :12] = np.hstack([frame.positions + frame.error, frame.error, frame.bound, frame.error_before])
    points["id"] = list(map(cloud_id, frame.ids))
    points["status"] = list(map(VERDICTS.index, frame.verdicts))
    return points


def _worst(frame: Sightings) -> tuple[float, float, float]:
    """On the axis where a funnel is fullest: the error's size, its bound, and its size before the correction."""
    used = frame.used
    error, bound = np.abs(frame.error[used]).ravel(), frame.bound[used].ravel()
    fullest = (error / bound).argmax()
    return error[fullest], bound[fullest], abs(frame.error_before[used].ravel()[fullest])
