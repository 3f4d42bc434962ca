"""Which of a bag's topics feed which input."""

import re
from collections.abc import Mapping, Sequence

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.detectors.settings import FieldSettings, is_named
from ppf_slam_ros.inputs.detectors.tags import CAMERA_INFO, TAG_CORNERS, USUAL_TOPIC

IMAGE, COMPRESSED_IMAGE = IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_FLAGS = {"reference": "reference.source:"}
_TF_ROLES = ("tf", "tf_static")
_SOUNDS_LIKE_LANDMARKS = re.compile("/msg/.*(Landmark|Cone|Marker|Tag|Fiducial|Detection|Bearing|Beacon|Reflector)")


def choose_topics(
    found: Mapping[str, str], config: Config, flags: Mapping[str, Sequence[str]], namespace: str = ""
) -> dict[str, list[str]]:
    """The bag's topics for each role. `found` gives their types; one that was asked for must be there."""
    defaults = {role: [role] for role in roles.TYPES} | {"landmarks": config["sighting.topics"]}
    defaults["reference"] = roles.reference_topics(config)
    by_name = {resolve(name, ""): name for name in found}
    if (
        roles.reads_corners(config)
        and defaults["landmarks"] == ["landmarks"]
        and found.get(by_name.get(resolve(USUAL_TOPIC, namespace), "")) == TAG_CORNERS
    ):
        defaults["landmarks"] = ["landmarks", USUAL_TOPIC]
    defaults["camera_info"] = _camera_topics(found, config, namespace) if roles.reads_corners(config) else []
    chosen: dict[str, list[str]] = {}
    for role in roles.TYPES:
        chosen[role] = []
        for wanted in flags.get(role) or defaults[role]:
            name = by_name.get(resolve(wanted, namespace))
            if not name and role in _TF_ROLES:  # robots may also share one tf
                name = by_name.get(f"/{role}")
            if name and role == "landmarks" and found[name] in IMAGE_TYPES and not roles.reads_corners(config):
                raise SlamError(f"{name} has pictures; give --tag-size, the side of a tag's black square in metres")
            if name and roles.takes(role, found[name], config):
                chosen[role].append(name)
            elif flags.get(role) or role == "reference" or role == "landmarks" and wanted != "landmarks":
                cause = roles.wrong_type(role, found[name]) if name else "the bag has no such topic"
                raise SlamError(f"{resolve(wanted, namespace)}: {cause}; {candidates(found, [role], namespace)}")
    if roles.reads_corners(config) and config["sighting.topics"] and not chosen["landmarks"]:
        chosen["landmarks"] = _image_topic(found, namespace)
    if not chosen["camera_info"] and (corners := [name for name in chosen["landmarks"] if found[name] == TAG_CORNERS]):
        raise SlamError(
            f"{corners[0]} has the tags' corners in pixels, and the bag has no {CAMERA_INFO} to go with them; "
            "without sighting.tag_size, the tags are read from /tf"
        )
    sources = roles.linear_sources(config)
    unread = ["odom", "twist"] if sources and not any(map(chosen.get, sources)) else []
    if unread and (config["motion.linear_source"] != "auto" or config["motion.planar"] and _fitting(found, unread)):
        names = " or ".join(resolve(role, namespace) for role in sources)
        raise SlamError(f"the bag has no odometry on {names}; {candidates(found, unread, namespace)}")
    elsewhere = any(kind in roles.TYPES["landmarks"] and kind != TAG_CORNERS for kind in found.values())
    if elsewhere and config["sighting.topics"] and not chosen["landmarks"] and not chosen["tf"]:
        raise SlamError(
            f"the bag has no detections on {resolve('landmarks', namespace)}; "
            f"{candidates(found, ['landmarks', *unread], namespace)}; for odometry alone, set sighting.topics to []"
        )
    return chosen


def image_topic_of(topic: str) -> str:
    """Without image_transport's suffix."""
    return resolve(topic, "").removesuffix("/compressed")


def _image_topic(found: Mapping[str, str], namespace: str) -> list[str]:
    """That of the only camera, if there is one. Of its forms, the one that has been through the least."""
    names = [name for name, kind in found.items() if kind in IMAGE_TYPES and "depth" not in name.lower()]
    names = [name for name in names if resolve(name, "").startswith(resolve("", namespace))] or names
    if len({image_topic_of(name).rpartition("/")[0] for name in names}) > 1:
        flags = ", ".join(f"--landmarks {name}" for name in names)
        raise SlamError(f"the bag has pictures from several cameras; choose one or more of: {flags}")
    return sorted(names, key=lambda name: ("raw" not in name, found[name] != IMAGE, len(name)))[:1]


def _camera_topics(found: Mapping[str, str], config: Config, namespace: str) -> list[str]:
    """Those in the namespace, since two robots' cameras may have one frame name; and those that the config names."""
    named = FieldSettings(config["sighting.fields"]).camera_topics
    cameras = [resolve(name, "") for name, kind in found.items() if kind == CAMERA_INFO]
    own = [name for name in cameras if name.startswith(resolve("", namespace))] or cameras
    return [name for name in cameras if name in own or any(is_named(name, wanted) for wanted in named)]


def resolve(topic: str, namespace: str) -> str:
    """The full name, as a node in `namespace` would take it."""
    return topic if topic.startswith("/") else "/".join(["", *filter(None, namespace.split("/")), topic])


def unread_tf(found: Mapping[str, str], namespace: str) -> str:
    """The flags that would read a namespaced robot's tf, if the bag has one and none is read."""
    robots: dict[str, str] = {}
    for name, kind in found.items():
        robot, _, role = name.strip("/").rpartition("/")
        if robot and role in _TF_ROLES and kind in roles.TYPES[role]:
            robots.setdefault(robot, f"--namespace {robot} ({name})")
    return "" if namespace.strip("/") in robots else ", ".join(robots.values())


def candidates(found: Mapping[str, str], wanted: Sequence[str], namespace: str) -> str:
    if fitting := list(filter(None, [unread_tf(found, namespace), *_fitting(found, wanted)])):
        return f"candidates: {', '.join(fitting)}"
    return f"no topic has a type that fits, among: {', '.join(f'{name} ({kind})' for name, kind in found.items())}"


def _fitting(found: Mapping[str, str], wanted: Sequence[str]) -> list[str]:
    return [
        f"{_FLAGS.get(role, f'--{role}')} {name} "
        f"({kind}{', with sighting.tag_size' * (kind in (TAG_CORNERS, *IMAGE_TYPES))})"
        for role in wanted
        for name, kind in found.items()
        if kind in roles.TYPES[role]
        or role == "landmarks"
        and (kind in IMAGE_TYPES or _SOUNDS_LIKE_LANDMARKS.search(kind))
    ]
