"""Writing MCAP bags: a simulated run, or the outputs of a real one."""

from pathlib import Path
from types import TracebackType
from typing import Any

from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from ppf_slam_ros.config import NODE_NAME
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.topics import LATCHED, TOPICS, Outputs
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.results import Estimate

_UNSET = QosTime(0, 0)
_LATCHED = Qos(
    history=QosHistory.KEEP_LAST,
    depth=100,
    reliability=QosReliability.RELIABLE,
    durability=QosDurability.TRANSIENT_LOCAL,
    deadline=_UNSET,
    lifespan=_UNSET,
    liveliness=QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_UNSET,
    avoid_ros_namespace_conventions=False,
)


class BagWriter:
    def __init__(self, path: Path) -> None:
        self._writer = Writer(path, version=8, storage_plugin=StoragePlugin.MCAP)
        self._types = get_typestore(Stores.ROS2_HUMBLE)
        self._connections: dict[str, Any] = {}

    def __enter__(self) -> "BagWriter":
        self._writer.open()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._writer.close()

    def write(self, topic: str, type_name: str, stamp: int, message: bytes) -> None:
        if topic not in self._connections:
            qos = [_LATCHED] if topic in ("/tf_static", *(f"/{NODE_NAME}/{name}" for name in LATCHED)) else []
            self._connections[topic] = self._writer.add_connection(
                topic, type_name, typestore=self._types, offered_qos_profiles=qos
            )
        self._writer.write(self._connections[topic], stamp, message)


class OutputBag:
    """The topics that the node would have published. It is the sink of its own `outputs`."""

    def __init__(self, pipeline: Pipeline, writer: BagWriter) -> None:
        self._writer = writer
        self._drawing_period, self._drawn_at = SECOND / pipeline.config["output.marker_rate"], 0
        self.outputs = Outputs(pipeline, self)

    def pose(self, stamp: int, estimate: Estimate) -> None:
        """Also draws, at the marker rate in the data's time."""
        self.outputs.pose(stamp, estimate)
        if abs(stamp - self._drawn_at) >= self._drawing_period:
            self._drawn_at = stamp
            self.outputs.draw()

    def wants(self, topic: str) -> bool:
        return True

    def send(self, topic: str, stamp: int, message: bytes) -> None:
        self._writer.write(f"/{NODE_NAME}/{topic}", TOPICS[topic], stamp, message)

    def send_transform(self, stamp: int, parent: str, child: str, pose: Pose) -> None:
        self._writer.write("/tf", TF, stamp, encode.transforms(stamp, [(parent, child, pose)]))
