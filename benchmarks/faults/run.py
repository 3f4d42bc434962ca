"""A simulated run: its messages, the settings that go with it, and the truth. Times are in seconds from START."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from rosbags.typesys import Stores, get_typestore
from scipy.spatial import cKDTree

from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.inputs import motion
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.offline.bags.writer import BagWriter
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.buildings import tag_name
from ppf_slam_ros.simulation.scenarios import AnyScenario

from ..scoring import MIN_COVERAGE, positions_at

START = 1_700_000_000 * SECOND
END = 10.0  # s at the end of a run, over which the pose is judged
COUNT_TOLERANCE = 0.1  # for the size of a map with no ids
STORE = get_typestore(Stores.ROS2_HUMBLE)
POSE_WITH_COVARIANCE = "geometry_msgs/msg/PoseWithCovarianceStamped"
TYPES = {
    "tf": TF,
    "tf_static": TF,
    "imu": motion.IMU,
    "odom": motion.ODOMETRY,
    "landmarks": "geometry_msgs/msg/PoseArray",
    "initialpose": POSE_WITH_COVARIANCE,
}

Sent = tuple[int, str, bytes]  # arrival in ns from START, role, CDR


class Item(NamedTuple):
    role: str  # also the topic's name
    time: float  # of arrival
    message: Any


def received(sent: Iterable[Sent], types: Mapping[str, str] = TYPES) -> list[Item]:
    return [
        Item(role, arrival / SECOND, STORE.deserialize_cdr(data, types[role]))
        for arrival, role, data in sorted(sent, key=itemgetter(0))
    ]


@dataclass
class Run:
    items: list[Item]  # in the order of arrival
    truth: np.ndarray  # t, x y z, qx qy qz qw; the true frame is the map's, so errors need no alignment
    landmarks: dict[Any, np.ndarray]  # name to position, of those that a right map has
    config: str = "ground_robot"
    options: dict[str, Any] = field(default_factory=dict)  # parameters beyond the config's
    survey: dict[str, np.ndarray] = field(default_factory=dict)  # to be loaded: a position, and perhaps a quaternion
    has_ids: bool = True

    def parameters(self, folder: Path) -> dict[str, Any]:
        """All that the run is to be given. Its survey is written to `folder`."""
        values = read_parameters(self.config) | self.options
        if self.survey:
            values["map.load"] = str(_write_csv(folder / "survey.csv", self.survey))
        return values

    def save(self, folder: Path) -> None:
        """For `ppf-slam run FOLDER/bag --config FOLDER/config.yaml --truth FOLDER/truth.tum`."""
        folder.mkdir(parents=True)
        with BagWriter(folder / "bag") as bag:
            for role, time, message in self.items:
                data = STORE.serialize_cdr(message, message.__msgtype__)
                bag.write(f"/{role}", message.__msgtype__, START + round(time * SECOND), data)
        np.savetxt(folder / "truth.tum", self.truth + START / SECOND * np.eye(8)[0], "%.6f")
        _write_csv(folder / "landmarks.csv", self.landmarks)
        values = self.parameters(folder.resolve())
        (folder / "config.yaml").write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))

    def errors(self, track: np.ndarray) -> np.ndarray:
        """Of each row of `track`, which is a stamp in seconds and a position."""
        return np.linalg.norm(track[:, 1:4] - positions_at(track[:, 0] - START / SECOND, self.truth), axis=1)

    def end_error(self, track: np.ndarray) -> float:
        """The worst over the last 10 s; infinite if the poses stop early."""
        left = self.truth[-1, 0] - (track[:, 0] - START / SECOND) if len(track) else np.array([math.inf])
        return float(self.errors(track[left <= END]).max()) if left.min() <= 1.0 else math.inf

    def map_error(self, found: Mapping[Any, np.ndarray], coverage: float = MIN_COVERAGE) -> float:
        """RMSE; infinite if too many landmarks are missing or, with no ids, if their count is 10% off."""
        if self.has_ids:
            errors = [found[name] - position for name, position in self.landmarks.items() if name in found]
            is_whole = len(errors) >= coverage * len(self.landmarks)
        elif is_whole := abs(len(found) / len(self.landmarks) - 1.0) <= COUNT_TOLERANCE:
            errors = cKDTree(list(self.landmarks.values())).query(list(found.values()))[0]
        return float(np.linalg.norm(errors)) / math.sqrt(len(errors)) if is_whole and len(errors) else math.inf


def from_scenario(scenario: AnyScenario, seed: int = 0) -> Run:
    """What `ppf-slam simulate` would write, for a scenario with ids."""
    types = {topic.lstrip("/"): kind for topic, kind in sensors.topics(scenario).items()}
    sent = [(time - START, topic.lstrip("/"), data) for topic, time, data in sensors.messages(scenario, START, seed)]
    truth, landmarks = [], {}
    for sample in sensors.samples(scenario, seed):
        truth.append((sample.time / SECOND, *sample.truth.position, *sample.truth.orientation))
        if sample.tags:
            landmarks |= {tag_name(k): scenario.landmarks[k] for k in sample.tags.true_ids.tolist()}
        elif sample.ids is not None:
            landmarks |= {k: scenario.landmarks[k - scenario.first_id] for k in sample.ids.tolist()}
    items = received((message for message in sent if message[1] != "ground_truth"), types)
    return Run(items, np.array(truth), landmarks, scenario.config)


def _write_csv(path: Path, rows: Mapping[str, np.ndarray]) -> Path:
    header = ["id", "x", "y", "z", "qx", "qy", "qz", "qw"][: 1 + max(map(len, rows.values()), default=3)]
    lines = [header, *([str(name), *(f"{value:.6f}" for value in row)] for name, row in rows.items())]
    path.write_text("".join(f"{','.join(line)}\n" for line in lines))
    return path
