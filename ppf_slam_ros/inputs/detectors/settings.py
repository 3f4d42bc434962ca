"""The syntax of `sighting.fields`: each entry is `[TOPIC] KEY=[-]FIELD [UNIT]`."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from ppf_slam_ros.errors import SlamError

LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
ANGLES = {"rad": 1.0, "deg": math.pi / 180.0}
NONE = "none"

# Each key, with the units that it takes.
KEYS: dict[str, dict[str, float]] = {
    "list": {},
    "position": LENGTHS,
    "x": LENGTHS,
    "y": LENGTHS,
    "z": LENGTHS,
    "range": LENGTHS,
    "bearing": ANGLES,
    "elevation": ANGLES,
    "id": {},
    "class": {},
    "covariance": {},
    "orientation": {},
    "frame": {},
    "camera_info": {},
}
_OPTIONAL = ("z", "elevation", "id", "class", "covariance", "orientation")
_WAYS_TO_A_POSITION = ({"position"}, {"x", "y", "z"}, {"range", "bearing", "elevation"})
_ENTRY = re.compile(r"(?:([\w/]+)\s+)?(\w+)\s*=\s*(-?)([\w./-]+(?:\s*,\s*[\w.]+)*)(?:\s+(\w+))?")


class Setting(NamedTuple):
    value: str
    negated: bool = False
    unit: str = ""


class FieldSettings:
    def __init__(self, entries: Iterable[str]) -> None:
        self._by_topic: dict[str, dict[str, Setting]] = {"": {}}
        for entry in entries:
            try:
                self._add(entry)
            except ValueError as error:
                raise SlamError(f"sighting.fields: '{entry}' {error}") from None

    def _add(self, entry: str) -> None:
        if not (match := _ENTRY.fullmatch(entry.strip())):
            raise ValueError("is not of the form KEY=FIELD, as in 'id=track' or '/cones bearing=angle deg'")
        topic, key, minus, value, unit = match.groups("")
        if key not in KEYS:
            raise ValueError(f"has the key '{key}', which is not one of {', '.join(KEYS)}")
        if unit and unit not in KEYS[key]:
            raise ValueError(f"has the unit '{unit}', and {key} takes {' or '.join(KEYS[key]) or 'no unit'}")
        if minus and (not KEYS[key] or key == "position"):
            raise ValueError("has a minus sign, which only a single coordinate or angle takes")
        if value == NONE and key not in _OPTIONAL:
            raise ValueError(f"leaves out {key}, and only {', '.join(_OPTIONAL)} can be left out")
        if "," in value and key != "list":
            raise ValueError("names several fields, which only list does")
        settings = self._by_topic.setdefault(topic, {})
        if key in settings:
            raise ValueError(f"is the second entry for {key}; put its topic in front of each")
        settings[key] = Setting("".join(value.split()), bool(minus), unit)
        if sum(bool(keys & settings.keys()) for keys in _WAYS_TO_A_POSITION) > 1:
            raise ValueError("is a second kind of position; give position, or x and y, or range and bearing")

    def of(self, topic: str) -> dict[str, Setting]:
        """Entries that name the topic win over those that name none."""
        settings: dict[str, Setting] = {}
        for name, own in self._by_topic.items():
            if not name or is_named(topic, name):
                for keys in _WAYS_TO_A_POSITION:
                    if keys & own.keys():
                        other_ways = set().union(*_WAYS_TO_A_POSITION) - keys
                        settings = {key: value for key, value in settings.items() if key not in other_ways}
                settings |= own
        return settings

    @property
    def camera_topics(self) -> list[str]:
        return [own["camera_info"].value for own in self._by_topic.values() if "camera_info" in own]


def is_named(topic: str, name: str) -> bool:
    """A name with no slash in front fits in any namespace."""
    full = "/" + topic.lstrip("/")
    return full == name if name.startswith("/") else full.endswith(f"/{name}")
