"""Landmark SLAM with a prescribed error bound. The names in __all__ are the public API; all else is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppf_slam_ros.errors import SlamError

if TYPE_CHECKING:
    from ppf_slam_ros.config import Config
    from ppf_slam_ros.slam.python_api import Estimate, Sightings, Slam

__all__ = ["Config", "Estimate", "Sightings", "Slam", "SlamError"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the executables can handle signals and bad arguments before the kernels load.
    if name in __all__:
        return getattr(
            import_module("ppf_slam_ros.config" if name == "Config" else "ppf_slam_ros.slam.python_api"), name
        )
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
