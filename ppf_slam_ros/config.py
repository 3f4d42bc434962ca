"""A checked set of parameter values, from a dict or from a ROS parameter file."""

import difflib
import os
from collections.abc import Iterator, Mapping
from copy import copy
from pathlib import Path
from typing import Any

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_CONFIG_BYTES
from ppf_slam_ros.parameters import PARAMETERS, Parameter
from ppf_slam_ros.textfile import read_yaml

NODE_NAME = "ppf_slam"
_ROS_KEY = "ros__parameters"
SIM_TIME = Parameter("use_sim_time", False, "ROS's own, which the launch files pass on.", "bool")
_ROS_OWN = ("start_type_description_service", "qos_overrides")


class Config(Mapping[str, Any]):
    """All parameters by their dotted names: `Config({"motion.planar": True})["funnel.bound"]`."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        self._values = {name: copy(parameter.default) for name, parameter in PARAMETERS.items()}
        self._values.update(checked(values or {}))
        self._values.pop(SIM_TIME.name, None)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Config":
        """Read a ROS parameter file. A name that is no file is looked up among the configs that are shipped."""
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
    document = read_yaml(path, "config", MAX_CONFIG_BYTES) or {}
    try:
        if not isinstance(document, dict):
            raise SlamError(f"expected '/**:', then '{_ROS_KEY}:', then the parameters")
        values: dict[str, Any] = {}
        for section in _own_sections(dict(_sections(document, "")), namespace) or [document]:
            values.update(checked(section))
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


def _own_sections(sections: dict[str, dict[str, Any]], namespace: str | None) -> list[dict[str, Any]]:
    """The wildcard sections, then the named one, which wins."""
    shared = [values for node, values in sections.items() if node.rpartition("/")[2] in ("", "*", "**")]
    named = [node for node in sections if node.endswith(f"/{NODE_NAME}")]
    general = [node for node in named if node in (f"/{NODE_NAME}", f"/**/{NODE_NAME}", f"/*/{NODE_NAME}")]
    particular = [node for node in named if node not in general]
    if namespace is not None:
        particular = [node for node in particular if node == f"/{namespace.strip('/')}/{NODE_NAME}"]
    elif len(particular) > 1:
        raise SlamError(f"it has sections for several robots ({', '.join(particular)}); keep one")
    own = shared + [sections[node] for node in general + particular]
    if sections and not own:
        raise SlamError(f"no section is for this node (found {', '.join(sections)}); use '/**' or '{NODE_NAME}'")
    return own


def find_config(path: Path) -> Path:
    if path.exists():
        return path
    short = Path(*path.parts[1:]) if path.parts[:1] == ("config",) else path
    for parent in Path(__file__).absolute().parents[1:]:
        # Beside the package in a checkout; under the prefix once installed by pip or colcon.
        folder = parent / "config" if (parent / "package.xml").exists() else parent / "share/ppf_slam_ros/config"
        for candidate in (folder / short, folder / f"{short}.yaml", folder / "datasets" / f"{short}.yaml"):
            if candidate.is_file():
                return candidate
    return path
