"""The nodes' executables. Signals are handled before anything slow is imported or compiled."""

import os
import signal
import sys
from collections.abc import Callable
from importlib import import_module
from types import FrameType

from ppf_slam_ros.errors import SlamError


class Stop:
    """SIGINT and SIGTERM. During start-up there is nothing to save, so they end the process at once."""

    def __init__(self, early_exit_code: int = 0) -> None:
        self._early_exit_code = early_exit_code
        self.requested = False
        self.started = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._handle)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if not self.started:
            os._exit(self._early_exit_code)  # an exception raised inside the compiler's callbacks would be swallowed
        self.requested = True


def use_one_blas_thread() -> None:
    """The matrices here are tiny, and a pool of threads only costs start-up time."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def stay_on_loopback() -> None:
    """Keep this process and its children off the network, in a ROS domain of their own."""
    domain = str(1 + os.getpid() % 100)
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_STATIC_PEERS="", ROS_DOMAIN_ID=domain)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"


def python(code: str) -> list[str]:
    """The command line that runs `code` with this interpreter and this package.

    `python -c` looks in the current folder first, and would run a user's own signal.py. Python 3.10 has no -P.
    """
    root = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    return [sys.executable, "-c", f"import sys; sys.path[:] = *filter(None, sys.path), {root!r}; {code}"]


def command(entry: str, module: str = "entry") -> list[str]:
    """The command line that runs an entry point, wherever its script was installed."""
    return python(f"from ppf_slam_ros.{module} import {entry}; sys.exit({entry}())")


def _run(name: str, module: str) -> int:
    stop = Stop()
    use_one_blas_thread()
    try:
        try:
            main: Callable[[Stop], None] = import_module(module).main
        except ModuleNotFoundError as error:
            raise SlamError(f"{error}: source your ROS 2 installation, or run 'make setup' in the checkout") from None
        main(stop)
    except SlamError as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        return 1
    finally:
        # Python puts the default handlers back while it exits, and a second Ctrl-C would then kill it.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
    return 0


def slam_node() -> int:
    return _run("ppf_slam_node", "ppf_slam_ros.ros.node")


def simulator_node() -> int:
    return _run("ppf_slam_simulator", "ppf_slam_ros.ros.simulator")
