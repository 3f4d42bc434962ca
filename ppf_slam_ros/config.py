"""A checked set of parameter values, from a dict or from a ROS parameter file."""

import difflib
import logging
import os
import re
from collections.abc import Iterator, Mapping
from copy import copy
from pathlib import Path
from typing import Any

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_CONFIG_BYTES
from ppf_slam_ros.parameters import PARAMETERS, Parameter
from ppf_slam_ros.textfile import parse_yaml, read_bytes

NODE_NAME = "ppf_slam"
_OWN_NAMES = (f"{NODE_NAME}_node", NODE_NAME)  # people name the section after the executable too
_WILDCARDS = {"*": "/[^/]+", "**": "(/[^/]+)*"}
_ROS_KEY = "ros__parameters"
SIM_TIME = Parameter("use_sim_time", False, "ROS's own, which the launch files pass on.", "bool")
_ROS_OWN = ("start_type_description_service", "qos_overrides")

_log = logging.getLogger("ppf_slam_ros")


class Config(Mapping[str, Any]):
    """All parameters by their dotted names: `Config({"motion.planar": True})["funnel.bound"]`."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        if values is not None and not isinstance(values, Mapping):
            hint = f"; to read a file or a shipped config, use Config.load({values!r:.60})" * isinstance(
                values, str | Path
            )
            raise SlamError(f"a config must be a mapping of names to values{hint}")
        self._values = {name: copy(parameter.default) for name, parameter in PARAMETERS.items()}
        self._values.update(checked(values or {}))
        self._values.pop(SIM_TIME.name, None)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Config":
        """Read a ROS parameter file. A name that is no file is looked up among the configs that are shipped."""
        if not isinstance(path, str | os.PathLike):
            raise SlamError(f"the path must be text or a Path, not {path!r:.80}")
        return cls(read_parameters(path))

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def checked(values: Mapping[str, Any]) -> dict[str, Any]:
    """This package's parameters among `values`, in their stored form. An unknown name is refused."""
    result = {}
    for name, value in _flattened(values):
        if name.split(".")[0] in _ROS_OWN:
            continue
        parameter = SIM_TIME if name == SIM_TIME.name else PARAMETERS.get(name)
        if parameter is None:
            raise SlamError(f"unknown parameter '{name}'; the nearest is '{_nearest(name)}'")
        try:
            result[name] = parameter.parse(value)
        except (ValueError, TypeError):
            raise SlamError(f"parameter '{name}' must be {parameter.accepted}, not {value!r:.80}") from None
    return result


def without_other_nodes(values: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Split values that every node gets into ours, mistyped ones included, and the names that are for other nodes."""
    flat = dict(_flattened(values))
    others = [name for name in flat if not _could_be_ours(name)]
    return {name: value for name, value in flat.items() if name not in others}, others


def _could_be_ours(name: str) -> bool:
    """True in one of our groups, for one of our names without its group, and within two letters of one."""
    group = name.split(".")[0]
    if group in _ROS_OWN or _is_section(group):
        return True
    for known in (*PARAMETERS, SIM_TIME.name):
        shared = sum(block.size for block in difflib.SequenceMatcher(None, name.lower(), known).get_matching_blocks())
        if (
            name.rpartition(".")[2] == known
            or name == known.rpartition(".")[2]
            or max(len(name), len(known)) - shared <= 2
        ):
            return True
    return False


def _nearest(name: str) -> str:
    same_ending = [known for known in PARAMETERS if known.rpartition(".")[2] == name.rpartition(".")[2]]
    return difflib.get_close_matches(name, same_ending or list(PARAMETERS), n=1, cutoff=0.0)[0]


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping) and f"{prefix}{key}" not in PARAMETERS:
            yield from _flattened(value, f"{prefix}{key}.")
        elif not (isinstance(value, str) and value == "" and _is_section(f"{prefix}{key}")):
            yield f"{prefix}{key}", value


def _is_section(name: str) -> bool:
    """True for `motion`, which is left with no value when all of its lines are commented out."""
    return any(known.startswith(f"{name}.") for known in PARAMETERS)


def read_parameters(name: str | os.PathLike[str], namespace: str | None = None) -> dict[str, Any]:
    """What a parameter file sets for this node, checked. `namespace` picks among sections for several robots."""
    path = find_config(Path(name).expanduser())
    document = parse_yaml(read_bytes(path, "config", MAX_CONFIG_BYTES), f"config {path}") or {}
    try:
        if not isinstance(document, dict):
            raise SlamError(f"expected '/**:', then '{_ROS_KEY}:', then the parameters")
        if not document:
            _log.warning(f"config {path} is empty, so the defaults are used")
        sections = dict(_sections(document, ""))
        if not sections:
            return checked(document)
        values: dict[str, Any] = {}
        for node in _own_sections(sections, namespace):
            ours, others = without_other_nodes(sections[node]) if node.endswith("*") else (sections[node], [])
            values.update(checked(ours))
            if others:
                _log.warning(f"config {path}: left to other nodes, under '{node}': {', '.join(others)}")
        return values
    except SlamError as error:
        raise SlamError(f"config {path}: {error}") from None


def _sections(tree: dict[str, Any], node: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, value in tree.items():
        if key == _ROS_KEY:
            if value != "" and not isinstance(value, dict):
                raise SlamError(f"'{_ROS_KEY}' must hold names and values")
            yield node, value or {}
        elif difflib.get_close_matches(key, [_ROS_KEY], cutoff=0.85):
            raise SlamError(f"'{key}' should be '{_ROS_KEY}', with two underscores")
        elif _ROS_KEY in tree:
            raise SlamError(f"'{key}' stands beside '{_ROS_KEY}'; indent it further")
        elif isinstance(value, dict):
            yield from _sections(value, f"{node}/{key.strip('/')}")


def _own_sections(sections: dict[str, dict[str, Any]], namespace: str | None) -> list[str]:
    """Those that apply, weakest first. One that names no robot applies in any namespace; the rest match as in rcl."""
    last_names = ("", *_WILDCARDS, *_OWN_NAMES)
    possible = [node for node in sections if node.rpartition("/")[2] in last_names]
    own = [node for node in possible if not _robot(node)]
    particular = [node for node in possible if _robot(node)]
    if namespace is None:
        # '/camera/**' may be no robot at all.
        particular = [n for n in particular if not n.endswith("*") or _sets_ours(sections[n])]
        if len(set(map(_robot, particular))) > 1:
            raise SlamError(
                f"it has sections for several robots ({', '.join(particular)}); choose one with --namespace"
            )
        own += particular
    else:
        names = [f"/{namespace.strip('/')}/{name}".replace("//", "/") for name in _OWN_NAMES]
        own += [node for node in particular if any(_matches(node, name) for name in names)]
    if not own:
        raise SlamError(f"no section is for this node (found {', '.join(sections)}); use '/**' or '{NODE_NAME}'")
    return sorted(own, key=lambda node: (node.endswith(_OWN_NAMES), bool(_robot(node)), node.endswith(NODE_NAME)))


def _robot(node: str) -> str:
    return "/".join(part for part in node.split("/")[:-1] if part and part not in _WILDCARDS)


def _sets_ours(values: Mapping[str, Any]) -> bool:
    return bool(without_other_nodes(values)[0].keys() - {SIM_TIME.name})


def _matches(pattern: str, node: str) -> bool:
    parts = (_WILDCARDS.get(part, re.escape(f"/{part}")) for part in pattern.split("/") if part)
    return bool(re.fullmatch("".join(parts), node))


def find_config(path: Path) -> Path:
    if path.exists() and not path.is_dir():
        return path
    short = Path(*path.parts[1:]) if path.parts[:1] == ("config",) else path
    for parent in Path(__file__).absolute().parents[1:]:
        # Beside the package in a checkout; under the prefix once installed by pip or colcon.
        folder = parent / "config" if (parent / "package.xml").exists() else parent / "share/ppf_slam_ros/config"
        for candidate in (folder / short, folder / f"{short}.yaml", folder / "datasets" / f"{short}.yaml"):
            if candidate.is_file():
                return candidate
    return path
