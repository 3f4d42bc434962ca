"""How large the scene is, and the RViz config that shows it."""

from typing import Any

from ppf_slam_ros.config import Config

SHIPPED_DISTANCE = 17.5  # m, for which config/ppf_slam.rviz is written
PAPER_DISTANCE = 60.0  # m, which shows the paper's scenario; its gains have no noise figures to go by
DISTANCE_LIMITS = (6.0, 60.0)  # m: a desk and a race track
RANGES_IN_VIEW = 7.0  # the camera's distance over the sensor's typical range, to show what lies around the robot
_LENGTHS = ("Distance", "Line Width", "Shaft Length", "Shaft Radius", "Head Length", "Head Radius")


def view_distance(config: Config) -> float:
    """From RViz's camera to the robot, in metres. Markers are sized by it, so that they look alike in every scene.

    RViz starts before any data, so the sensor's typical range is taken as that at which it errs equally along and
    across the line of sight.
    """
    if config["observer.gains"] == "paper":
        return PAPER_DISTANCE
    typical_range = min(config["sighting.range_noise"] / config["sighting.bearing_noise"], config["sighting.max_range"])
    return min(max(RANGES_IN_VIEW * typical_range, DISTANCE_LIMITS[0]), DISTANCE_LIMITS[1])


def fitted(view: Any, config: Config) -> Any:
    """A parsed RViz config, with this robot's frames and scale."""
    if isinstance(view, list):
        return [fitted(item, config) for item in view]
    if not isinstance(view, dict):
        return view
    scale = view_distance(config) / SHIPPED_DISTANCE
    frames = {"Fixed Frame": config["map_frame"], "Target Frame": config["base_frame"]}
    return {
        key: scale * value if key in _LENGTHS else frames.get(key) or fitted(value, config)
        for key, value in view.items()
    }
