"""The ppf_slam node: its states, its services and its main loop."""

import gc
import sys
from typing import Any

import numpy.ma  # noqa: F401  # or the first np.median or np.unique would import it, and hold up a pose by 20 ms
from std_srvs.srv import Trigger

from ppf_slam_ros.config import NODE_NAME, Config
from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.ros.estimation import Estimation
from ppf_slam_ros.ros.interfaces import Interfaces
from ppf_slam_ros.ros.lifecycle import OptionallyManagedNode
from ppf_slam_ros.ros.parameters import declare_parameters, follow_changes
from ppf_slam_ros.ros.replay import Replay, requested_replay
from ppf_slam_ros.ros.runtime import forward_library_log, ros_context, spinning


class SlamNode(OptionallyManagedNode):
    """Unconfigured, it has neither `estimation` nor `interfaces`; inactive, the first; and active, both."""

    def __init__(self, is_replay: bool) -> None:
        super().__init__(NODE_NAME)
        forward_library_log(self)
        self._config, self._is_replay = declare_parameters(self), is_replay
        self.estimation: Estimation | None = None
        self.interfaces: Interfaces | None = None
        follow_changes(self, self._retune)
        self.create_service(Trigger, "~/save_map", self._on_save_map)
        self.create_service(Trigger, "~/reset", self._on_reset)

    def start(self) -> None:
        if self._config["use_lifecycle_manager"] and not self._is_replay:
            self.offer_lifecycle()
            self.get_logger().info("waiting to be configured and activated")
        else:
            self.configure()
            self.activate()

    def configure(self) -> None:
        # A recording may be of another day or another robot, so what is learned from it stays out of this robot's file.
        self.estimation = Estimation(self, self._config, saves_calibration=not self._is_replay)

    def activate(self) -> None:
        self.interfaces = Interfaces(self, estimation := self._configured())
        self.get_logger().info(f"ready, with {estimation.pipeline.estimator.landmark_count} landmarks in the map")

    def save(self) -> None:
        if self.estimation:
            self.estimation.save_if_changed()

    def deactivate(self) -> None:
        if self.interfaces:
            self.interfaces.close()
        self.interfaces = None

    def cleanup(self) -> None:
        if self.estimation:
            self.estimation.close()
        self.estimation = None

    def _configured(self) -> Estimation:
        if self.estimation is None:
            raise SlamError("the node is not configured")
        return self.estimation

    def _retune(self, changes: dict[str, Any]) -> None:
        config = Config({**self._config, **changes})
        if self.estimation:
            self.estimation.pipeline.retune(changes)
        self._config = config

    def _use_waiting_input(self) -> None:
        if self.interfaces:
            self.interfaces.inputs.drain()

    def _on_save_map(self, request: Any, response: Any) -> Any:
        try:
            response.success, response.message = True, self._configured().save(self._use_waiting_input)
        except SlamError as error:
            response.success, response.message = False, str(error)
        return response

    def _on_reset(self, request: Any, response: Any) -> Any:
        try:
            estimation = self._configured()
            self.save()
        except SlamError as error:
            cause = "the map would be lost: " * bool(self.estimation) + str(error)
            response.success, response.message = False, f"not reset, since {cause}"
            return response
        estimation.reset()
        if self.interfaces:
            self.interfaces.outputs.reset()
        response.success = True
        response.message = f"reset to {estimation.pipeline.estimator.landmark_count} landmarks"
        self.get_logger().info(response.message)
        return response


def main(stop: Stop) -> None:
    replay = requested_replay(sys.argv[1:])
    with ros_context():
        node = SlamNode(is_replay=replay is not None)
        try:
            node.start()
            gc.freeze()  # a full collection over all that Numba has imported would stall the pose
            stop.started = True
            with spinning(node) as spin_until:
                if replay and node.estimation and node.interfaces:
                    Replay(node, node.estimation, node.interfaces, spin_until, stop).run(replay)
                if replay is None or replay.keep_alive:
                    spin_until(lambda: stop.requested)
        finally:
            try:
                node.close()
            finally:
                node.destroy_node()
