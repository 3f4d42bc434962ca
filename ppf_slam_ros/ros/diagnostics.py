"""/diagnostics, and the log's line on why nothing comes out."""

import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.health import problem
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.ros.runtime import advertise
from ppf_slam_ros.slam import results
from ppf_slam_ros.slam.refinement.background import LAGGING, STOPPED, BackgroundRefiner

PERIOD = 1.0  # s
WINDOW = 3  # periods over which rates are taken, and for which a topic must be silent to be called so

_LEVELS = {results.TRACKING: DiagnosticStatus.OK, results.LOST: DiagnosticStatus.ERROR}


class Diagnostics:
    def __init__(
        self,
        node: Node,
        pipeline: Pipeline,
        topics: Mapping[str, Sequence[str]],
        tf_problem: Callable[[], str],
        refiner: BackgroundRefiner | None,
    ) -> None:
        self._refiner = refiner
        self._node, self._pipeline, self._topics, self._tf_problem = node, pipeline, topics, tf_problem
        self._publisher = advertise(node, "diagnostic_msgs/msg/DiagnosticArray", "/diagnostics", 10)
        self._counts = deque([(time.monotonic(), Counter[str]())], maxlen=WINDOW + 1)
        self._problem: str | None = None
        self._was_heard = False
        self._latency = {"pose": 0, "detection": 0}

    def note_latency(self, kind: str, nanoseconds: int) -> None:
        self._latency[kind] = max(self._latency[kind], nanoseconds)

    def update(self) -> None:
        self._counts.append((time.monotonic(), self._pipeline.received.copy()))
        (began, before), (ended, after) = self._counts[0], self._counts[-1]
        heard = after - before
        if self._was_heard and not heard:  # findings that wait for more data would never be logged
            self._pipeline.findings.finish()
        self._was_heard = bool(heard)
        found = problem(self._pipeline, self._topics, heard)
        if found and "tf" in found.split():
            found += self._tf_elsewhere()
        if found != self._problem and len(self._counts) > WINDOW:
            self._problem = found
            if found:
                self._pipeline.notices.warn(found, "", found)
        if self._publisher.get_subscription_count():
            self._publish(found, {topic: heard[topic] / (ended - began) for topic in after})
        self._latency = dict.fromkeys(self._latency, 0)

    def _tf_elsewhere(self) -> str:
        """Nav2 keeps each robot's tf in its namespace."""
        read = self._topics["tf"][0]
        others = sorted(
            name
            for name, types in self._node.get_topic_names_and_types()
            if TF in types and name.endswith("/tf") and name != read and self._node.count_publishers(name)
        )
        if not others:
            return ""
        return (
            f"; this node reads {read}, but there is tf on {' and '.join(others)}: "
            "see the launch arguments namespace and namespace_tf, or remap /tf and /tf_static"
        )

    def _refiner_values(self) -> dict[str, object]:
        if self._refiner is None:
            return {"refiner": "off"}
        return {
            "refiner": self._refiner.state,
            "refiner restarts": self._refiner.restarts,
            "refiner keyframes": self._refiner.keyframes,
            "refiner solve (s)": f"{self._refiner.solve_seconds:.3f}",
            "refinements": self._pipeline.estimator.refinements,
        }

    def _publish(self, found: str | None, rates: dict[str, float]) -> None:
        pipeline, notices = self._pipeline, self._pipeline.notices
        # The estimator knows the data's time only, which stands still when the data stops.
        state = results.WAITING if (found or "").startswith("no odometry") else pipeline.estimator.tracking_state()
        findings = pipeline.findings.current()
        values = {
            "state": state,
            "problem": found or self._tf_problem(),
            **{f"finding: {cause}": text for cause, text in findings},
            "three landmarks in view": state == results.TRACKING,
            "landmarks": pipeline.estimator.landmark_count,
            **self._refiner_values(),
            **{f"rate of {topic} (Hz)": f"{rate:.1f}" for topic, rate in rates.items()},
            **{f"{kind} latency (s)": f"{worst / SECOND:.4f}" for kind, worst in self._latency.items()},
            "sightings": pipeline.sightings,
            "refused": notices.refused.total(),
            **{f"refused: {verdict}": count for verdict, count in notices.refused.items()},
            "dropped": notices.dropped.total(),
            **{f"dropped: {cause}": count for cause, count in notices.dropped.items()},
            **{f"event: {kind}": count for kind, count in notices.events.items()},
        }
        level = _LEVELS.get(state, DiagnosticStatus.WARN)
        status = DiagnosticStatus(
            level=max(level, DiagnosticStatus.WARN)
            if findings or self._tf_problem() or values["refiner"] in (LAGGING, STOPPED)
            else level,
            name=self._node.get_fully_qualified_name().lstrip("/"),
            message=state,
            hardware_id=pipeline.config["base_frame"],
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
