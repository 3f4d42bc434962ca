"""Which of a bag's topics feed which input."""

from collections.abc import Mapping, Sequence

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs import roles

_TF_ROLES = ("tf", "tf_static")


def choose_topics(
    found: Mapping[str, str], config: Config, flags: Mapping[str, Sequence[str]], namespace: str = ""
) -> dict[str, list[str]]:
    """The bag's topics for each role. `found` gives their types; one that was asked for must be there."""
    defaults = {role: [role] for role in roles.TYPES} | {"landmarks": config["sighting.topics"]}
    by_name = {resolve(name, ""): name for name in found}
    chosen: dict[str, list[str]] = {}
    for role, types in roles.TYPES.items():
        chosen[role] = []
        for wanted in flags.get(role) or defaults[role]:
            name = by_name.get(resolve(wanted, namespace))
            if not name and role in _TF_ROLES:  # robots may also share one tf
                name = by_name.get(f"/{role}")
            if name and found[name] in types:
                chosen[role].append(name)
            elif flags.get(role) or role == "landmarks" and wanted != "landmarks":
                cause = roles.wrong_type(role, found[name]) if name else "the bag has no such topic"
                raise SlamError(f"{resolve(wanted, namespace)}: {cause}; {candidates(found, [role], namespace)}")
    sources = roles.linear_sources(config)
    if not any(chosen[role] for role in sources):
        names = " or ".join(resolve(role, namespace) for role in sources)
        raise SlamError(f"the bag has no odometry on {names}; {candidates(found, ['odom', 'twist'], namespace)}")
    elsewhere = _fitting(found, ["landmarks"])
    if elsewhere and config["sighting.topics"] and not chosen["landmarks"] and not chosen["tf"]:
        raise SlamError(
            f"the bag has no detections on {resolve('landmarks', namespace)}; "
            f"{candidates(found, ['landmarks'], namespace)}; for odometry alone, set sighting.topics to []"
        )
    return chosen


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
    return [f"--{role} {name} ({kind})" for role in wanted for name, kind in found.items() if kind in roles.TYPES[role]]
