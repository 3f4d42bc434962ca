"""A node that is a lifecycle node on request, with the bond that Nav2's lifecycle_manager expects of one."""

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from rclpy.lifecycle import LifecycleNodeMixin, TransitionCallbackReturn
from rclpy.node import Node

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.ros.runtime import advertise, message_class

BOND = "bond/msg/Status"
HEARTBEAT_PERIOD, HEARTBEAT_TIMEOUT = 0.1, 4.0  # s, as in Nav2's own servers


class Bond:
    """The server's end of a bond, which never times out. It beats from a thread, since a save may block the node."""

    def __init__(self, node: Node) -> None:
        self._publisher, self._broken = advertise(node, BOND, "bond", 10), threading.Event()
        self._status = message_class(BOND)(
            id=node.get_name(),
            instance_id=str(uuid.uuid4()),
            heartbeat_period=HEARTBEAT_PERIOD,
            heartbeat_timeout=HEARTBEAT_TIMEOUT,
        )
        self._thread = threading.Thread(target=self._beat, name="bond", daemon=True)
        self._thread.start()

    def _beat(self) -> None:
        self._status.active = True
        while self._status.active:
            self._status.active = not self._broken.wait(HEARTBEAT_PERIOD)
            self._publisher.publish(self._status)

    def close(self) -> None:
        self._broken.set()
        self._thread.join()


class OptionallyManagedNode(LifecycleNodeMixin, Node, ABC):
    """A plain node until `offer_lifecycle`. A step that raises SlamError leaves the node in the state that it had."""

    def __init__(self, name: str) -> None:
        Node.__init__(self, name)
        self._bond: Bond | None = None

    @abstractmethod
    def configure(self) -> None: ...

    @abstractmethod
    def activate(self) -> None: ...

    @abstractmethod
    def save(self) -> None: ...

    @abstractmethod
    def deactivate(self) -> None: ...

    @abstractmethod
    def cleanup(self) -> None: ...

    def close(self) -> None:
        """From any state."""
        try:
            self.save()
        finally:
            self._break_bond()
            self.deactivate()
            self.cleanup()

    def offer_lifecycle(self) -> None:
        LifecycleNodeMixin.__init__(self)
        service = next(service for service in self.services if service.srv_name.endswith("/change_state"))
        change_state = service.callback

        def refuse_if_invalid(request: Any, response: Any) -> Any:
            """rclpy raises at a transition that the present state does not have, which would end the node."""
            try:
                return change_state(request, response)
            except RuntimeError:
                self.get_logger().warning(f"transition {request.transition.id} is not valid in the present state")
                response.success = False
                return response

        service.callback = refuse_if_invalid

    def _attempt(self, *steps: Callable[[], None]) -> TransitionCallbackReturn:
        try:
            for step in steps:
                step()
        except SlamError as error:
            self.get_logger().error(str(error))
            return TransitionCallbackReturn.FAILURE
        return TransitionCallbackReturn.SUCCESS

    def _form_bond(self) -> None:
        try:
            self._bond = Bond(self)
        except ImportError:
            self.get_logger().info("the package 'bond' is not installed, so no bond is offered to a lifecycle manager")

    def _break_bond(self) -> None:
        if self._bond:
            self._bond.close()
        self._bond = None

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        return self._attempt(self.configure)

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        return self._attempt(self.activate, self._form_bond)

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        return self._attempt(self.save, self._break_bond, self.deactivate)

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        return self._attempt(self.cleanup)

    def on_shutdown(self, state: Any) -> TransitionCallbackReturn:
        return self._attempt(self.close)
