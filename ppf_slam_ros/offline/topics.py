"""Which of a bag's topics feed which input."""

from collections.abc import Mapping, Sequence

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs import roles


def choose_topics(found: Mapping[str, str], config: Config, flags: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """The bag's topics for each role. `found` gives their types; one that was asked for must be there."""
    defaults = {role: [role] for role in roles.TYPES} | {"landmarks": config["sighting.topics"]}
    by_name = {name.lstrip("/"): name for name in found}
    chosen: dict[str, list[str]] = {}
    for role, types in roles.TYPES.items():
        chosen[role] = []
        for wanted in flags.get(role) or defaults[role]:
            name = by_name.get(wanted.lstrip("/"))
            if name and found[name] in types:
                chosen[role].append(name)
            elif flags.get(role) or role == "landmarks" and wanted != "landmarks":
                cause = roles.wrong_type(role, found[name]) if name else "the bag has no such topic"
                raise SlamError(f"{wanted}: {cause}; {candidates(found, [role])}")
    sources = roles.linear_sources(config)
    if not any(chosen[role] for role in sources):
        names = " or ".join(f"/{role}" for role in sources)
        raise SlamError(f"the bag has no odometry on {names}; {candidates(found, ['odom', 'twist'])}")
    if not chosen["landmarks"] and not chosen["tf"]:
        raise SlamError(f"the bag has no detections on /landmarks; {candidates(found, ['landmarks'])}")
    return chosen


def candidates(found: Mapping[str, str], wanted: Sequence[str]) -> str:
    fitting = [
        f"--{role} {name} ({kind})" for role in wanted for name, kind in found.items() if kind in roles.TYPES[role]
    ]
    if fitting:
        return f"candidates: {', '.join(fitting)}"
    return f"no topic has a type that fits, among: {', '.join(f'{name} ({kind})' for name, kind in found.items())}"
