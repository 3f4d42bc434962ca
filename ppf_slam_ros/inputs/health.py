"""Why nothing comes out, in one line."""

from collections.abc import Mapping, Sequence

from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.pipeline import TF_ODOMETRY, TF_TAGS, Pipeline
from ppf_slam_ros.slam import results


def problem(pipeline: Pipeline, topics: Mapping[str, Sequence[str]], heard: Mapping[str, int]) -> str | None:
    """`topics` are the names for each role, and `heard` counts the messages on each topic lately."""
    config = pipeline.config
    named = {**topics, "tf": [TF_ODOMETRY], "landmarks": [*topics.get("landmarks", ()), TF_TAGS]}

    def silent(*wanted: str) -> str:
        names = [name for role in wanted for name in named.get(role, ())]
        described = {
            TF_ODOMETRY: f"tf from '{config['odom_frame']}' to '{config['base_frame']}'",
            TF_TAGS: f"tf in frames like {config['sighting.tag_frames']}",
        }
        return "" if any(map(heard.get, names)) else " or ".join(described.get(name, name) for name in names)

    if where := silent(*roles.linear_sources(config)):
        return f"no odometry: nothing arrives on {where}"
    for frame, queue in pipeline.mounts.waiting.items():
        if not pipeline.frames.connected(config["base_frame"], frame):
            return f"{queue[0].topic} cannot be used: {pipeline.mounts.missing(frame)}"
    if where := silent(config["motion.angular_source"]):
        return f"no angular rate: nothing arrives on {where}"
    if where := silent("landmarks"):
        return f"no detections: nothing arrives on {where}"
    if not pipeline.estimator.located:
        for cause, text in pipeline.findings.current():
            if cause == "map_ids":
                return f"no pose yet: {text}"
        return "no pose yet: too few of the map's landmarks have been seen; drive on, or give a pose on initialpose"
    if pipeline.estimator.tracking_state() == results.WAITING:
        return "odometry arrives but cannot be used: the warnings above say why, or else its stamps do not advance"
    return None
