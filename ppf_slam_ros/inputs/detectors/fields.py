"""Looking into a message of a type not known beforehand, whether rclpy or rosbags made it."""

import array
import dataclasses
import re
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

_SEQUENCES = (list, tuple, np.ndarray, array.array)
_IRREGULAR = {"classes": "class", "probabilities": "probability", "degrees": "deg", "degree": "deg", "radians": "rad"}


class Field(NamedTuple):
    path: str  # with dots
    name: str  # the last part of the path; for a wrapper such as std_msgs/String, the wrapper's
    value: Any
    owner: Any  # the message that it is in


def leaves(message: Any, prefix: str = "") -> Iterator[Field]:
    """The fields at any depth, short of the insides of lists, headers, times, quaternions and colours."""
    names = field_names(message)
    for name in names:
        value = getattr(message, name)
        if field_names(value) and not (is_header(value) or is_time(value) or is_quaternion(value) or is_colour(value)):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            is_wrapped = prefix and len(names) == 1 and name in ("data", "value")
            yield Field(prefix + name, prefix.split(".")[-2] if is_wrapped else name, value, message)


def field_names(value: Any) -> list[str]:
    """Empty for what is not a message."""
    if hasattr(value, "get_fields_and_field_types"):
        return list(value.get_fields_and_field_types())
    if dataclasses.is_dataclass(value):  # rosbags' classes may list their type's name and constants as fields
        return [
            field.name
            for field in dataclasses.fields(value)
            if field.default is dataclasses.MISSING or field.name.islower() and field.name != "__msgtype__"
        ]
    return []


def constants(message: Any) -> dict[int, str]:
    """The names of its whole-number constants, for each value that has just one."""
    found: dict[int, list[str]] = {}
    for name in dir(type(message)):
        if name.isupper() and not name.endswith("__DEFAULT") and isinstance(value := getattr(message, name), int):
            found.setdefault(value, []).append(name)
    return {value: names[0] for value, names in found.items() if len(names) == 1}


def words(name: str) -> list[str]:
    """In lower case and in the singular: `blueCones.ids` has blue, cone and id."""
    parts = re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
    return [_IRREGULAR.get(part) or re.sub(r"(?<=[^sou])s$", "", part) for part in parts]


def _has(value: Any, *names: str) -> bool:
    return all(hasattr(value, name) for name in names)


def is_header(value: Any) -> bool:
    return _has(value, "stamp", "frame_id") and set(field_names(value)) <= {"seq", "stamp", "frame_id"}


def is_time(value: Any) -> bool:
    return _has(value, "sec", "nanosec")


def is_quaternion(value: Any) -> bool:
    return sorted(field_names(value)) == ["w", "x", "y", "z"]


def is_colour(value: Any) -> bool:
    return field_names(value) == ["r", "g", "b", "a"]


def is_sequence(value: Any) -> bool:
    return isinstance(value, _SEQUENCES)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def holds_numbers(value: Any) -> bool:
    """Also true of an empty array of numbers. Both libraries keep texts and messages in plain lists."""
    return is_sequence(value) and (is_number(value[0]) if len(value) else not isinstance(value, list))


def holds_messages(value: Any) -> bool:
    return is_sequence(value) and len(value) > 0 and bool(field_names(value[0]))
