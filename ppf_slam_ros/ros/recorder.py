"""A node that listens to ppf_slam and to the simulator, and gathers what the demo's report draws."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from rclpy.node import Node

from ppf_slam_ros.config import NODE_NAME
from ppf_slam_ros.inputs import motion
from ppf_slam_ros.inputs.header import SECOND, stamp_of, xyz, xyzw
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.observer.records import NEW, VERDICTS
from ppf_slam_ros.offline.report.history import History
from ppf_slam_ros.outputs.topics import BOUNDS_POINT, TOPICS, cloud_id
from ppf_slam_ros.ros.diagnostics import FINDING
from ppf_slam_ros.ros.runtime import message_class

RECORDING_DEPTH = 5_000  # messages, so that a stall of several seconds leaves no gap in the report


class Recorder(Node):
    def __init__(self, names: Iterable[Id] = ()) -> None:
        """`names` are landmarks whose ids a cloud cannot carry."""
        super().__init__("ppf_slam_recorder")
        self.history = History()
        self.poses: list[tuple[float, ...]] = []  # as in a TUM file
        self.truth: list[tuple[float, ...]] = []
        self.refined: np.ndarray | None = None
        self.findings: list[str] = []
        self.inside = 0
        self._names = {cloud_id(name): name for name in names}
        self._bias = (0.0,) * 6
        self._odometer, self._held = np.zeros(6), motion.Motion(0, "", (0.0, 0.0, 0.0), None)
        for topic, callback in (
            ("pose", self._on_pose),
            ("bias", self._on_bias),
            ("bounds", self._on_bounds),
            ("refined_path", self._on_refined_path),
            ("calibration", self._on_calibration),
        ):
            self._listen(TOPICS[topic], f"{NODE_NAME}/{topic}", callback)
        self._listen(TOPICS["pose"], "ground_truth", lambda message: self.truth.append(_row(message)))
        self._listen("diagnostic_msgs/msg/DiagnosticArray", "/diagnostics", self._on_diagnostics)
        self._listen("rcl_interfaces/msg/Log", "/rosout", self._on_log)
        for kind, topic in ((motion.ODOMETRY, "odom"), (motion.TWIST, "twist")):
            self._listen(kind, topic, lambda message, kind=kind: self._on_motion(motion.ADAPTERS[kind](message)))

    def _listen(self, type_name: str, topic: str, callback: Any) -> None:
        self.create_subscription(message_class(type_name), topic, callback, RECORDING_DEPTH)

    def _on_pose(self, message: Any) -> None:
        self.poses.append(row := _row(message))
        self.history.add_pose(row[0], row[1:4], row[4:], self._bias)

    def _on_bias(self, message: Any) -> None:
        self._bias = (*xyz(message.twist.angular), *xyz(message.twist.linear))

    def _on_motion(self, twist: motion.Motion) -> None:
        held, self._held = self._held, twist
        if held.linear:
            self._odometer += (twist.stamp - held.stamp) / SECOND * np.array((*held.angular, *held.linear))
        self.history.add_odometer(twist.stamp / SECOND, self._odometer.tolist())

    def _on_bounds(self, message: Any) -> None:
        time = stamp_of(message.header) / SECOND
        for *numbers, number, status in np.frombuffer(message.data, BOUNDS_POINT).tolist():
            self.history.add_sighting(
                time, self._names.get(number, number), VERDICTS[status], numbers[3:] + numbers[:3]
            )
            self.inside += status <= NEW and all(abs(numbers[k]) < numbers[k + 3] for k in (3, 4, 5))

    def _on_refined_path(self, message: Any) -> None:
        self.refined = np.reshape([(np.nan, *xyz(pose.pose.position)) for pose in message.poses], (-1, 4))  # no times

    def _on_calibration(self, message: Any) -> None:
        parts = {status.name: {pair.key: _numbers(pair.value) for pair in status.values} for status in message.status}
        if self.poses:
            self.history.add_calibration(self.poses[-1][0], {**parts.pop("odometry"), "sensors": parts})

    def _on_diagnostics(self, message: Any) -> None:
        values = {pair.key: pair.value for status in message.status for pair in status.values}
        if self.poses and "state" in values:
            self.history.add_state(self.poses[-1][0], values["state"])
            self.findings = [
                f"{k.removeprefix(FINDING)}: {text}" for k, text in values.items() if k.startswith(FINDING)
            ]

    def _on_log(self, message: Any) -> None:
        if self.poses and message.name == NODE_NAME:
            kind, _, text = message.msg.partition(": ")
            self.history.add_event(self.poses[-1][0], kind, text)


def _row(message: Any) -> tuple[float, ...]:
    return (stamp_of(message.header) / SECOND, *xyz(message.pose.position), *xyzw(message.pose.orientation))


def _numbers(text: str) -> float | list[float]:
    numbers = list(map(float, text.split()))
    return numbers if len(numbers) > 1 else numbers[0]
