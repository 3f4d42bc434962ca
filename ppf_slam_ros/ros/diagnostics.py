"""/diagnostics."""

import math
import time
from collections.abc import Callable

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.health import WARN, Health, Status, Topics
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.outputs.odom_transform import NO_TRANSFORM
from ppf_slam_ros.ros.runtime import advertise
from ppf_slam_ros.slam import results
from ppf_slam_ros.slam.refinement.background import BackgroundRefiner, WorkerState

DIAGNOSTICS_PERIOD = 1.0  # s, as is usual on /diagnostics
FINDING = "finding: "  # in front of a cause, as the key of its value


class Diagnostics:
    def __init__(
        self,
        node: Node,
        pipeline: Pipeline,
        topics: Topics,
        tf_problem: Callable[[], str],
        refiner: BackgroundRefiner | None,
    ) -> None:
        self._refiner = refiner
        self._node, self._pipeline, self._topics, self._tf_problem = node, pipeline, topics, tf_problem
        self._publisher = advertise(node, "diagnostic_msgs/msg/DiagnosticArray", "/diagnostics", 10)
        self._health = Health(pipeline, topics, time.monotonic(), self._with_tf_elsewhere)
        self._latency = {"pose": 0, "detection": 0}

    def note_latency(self, kind: str, nanoseconds: int) -> None:
        self._latency[kind] = max(self._latency[kind], nanoseconds)

    def update(self) -> Status:
        status = self._health.check(time.monotonic())
        tf_problem = self._tf_problem()
        if NO_TRANSFORM in tf_problem and (hinted := self._with_tf_elsewhere(tf_problem)) != tf_problem:
            tf_problem = hinted  # else the driver is blamed for a transform that it does publish
            self._pipeline.notices.warn(hinted, "", hinted, quiet_time=math.inf)
        if self._publisher.get_subscription_count():
            self._publish(status, tf_problem)
        self._latency = dict.fromkeys(self._latency, 0)
        return status

    def _with_tf_elsewhere(self, line: str) -> str:
        """Nav2 keeps each robot's tf in its namespace."""
        if "tf" not in line.split():
            return line
        read = self._topics["tf"][0]
        others = sorted(
            name
            for name, types in self._node.get_topic_names_and_types()
            if TF in types
            and name.endswith("/tf")
            and name not in self._topics["tf"]
            and self._node.count_publishers(name)
        )
        if not others:
            return line
        return (
            f"{line}; this node reads {read}, but there is tf on {' and '.join(others)}: "
            "see the launch arguments namespace and namespace_tf, or remap /tf and /tf_static"
        )

    def _refiner_values(self) -> dict[str, object]:
        if self._refiner is None:
            return {"refiner": "off"}
        return {
            "refiner": self._refiner.state.value,
            "refiner restarts": self._refiner.restarts,
            "refiner keyframes": self._refiner.keyframes,
            "refiner solve (s)": f"{self._refiner.solve_seconds:.3f}",
            "refinements": self._pipeline.estimator.refinement.count,
        }

    def _publish(self, health: Status, tf_problem: str) -> None:
        pipeline, notices = self._pipeline, self._pipeline.notices
        values = {
            "state": health.state,
            "problem": health.problem or tf_problem,
            **{FINDING + finding.cause: finding.text for finding in pipeline.findings.current()},
            "position sigma (m)": f"{health.position_sigma:.3f}",
            "three landmarks in view": health.state == results.TRACKING,
            "landmarks": pipeline.estimator.landmark_count,
            **self._refiner_values(),
            **{f"rate of {topic} (Hz)": f"{rate:.1f}" for topic, rate in health.rates.items()},
            **{f"{kind} latency (s)": f"{worst / SECOND:.4f}" for kind, worst in self._latency.items()},
            "sightings": pipeline.sightings,
            "refused": notices.refused.total(),
            **{f"refused: {verdict}": count for verdict, count in notices.refused.items()},
            "dropped": notices.dropped.total(),
            **{f"dropped: {cause}": count for cause, count in notices.dropped.items()},
            **{f"event: {kind}": count for kind, count in notices.events.items()},
        }
        is_impaired = tf_problem or values["refiner"] in (WorkerState.BEHIND.value, WorkerState.STOPPED.value)
        status = DiagnosticStatus(
            level=bytes([max(health.level, WARN) if is_impaired else health.level]),
            name=self._node.get_fully_qualified_name().lstrip("/"),
            message=health.state,
            hardware_id=pipeline.config["base_frame"],
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
