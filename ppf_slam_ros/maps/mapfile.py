"""The map file. docs/maps.md describes the format."""

import difflib
import json
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_COORDINATE, MAX_LANDMARKS, MAX_MAP_BYTES
from ppf_slam_ros.textfile import Unquoted, read_yaml, to_bool, to_number

VERSION = 1
SURVEY_SIGMA = 0.02  # m, for a landmark that gives no sigma
_FIELDS = ("id", "position", "sigma", "pinned", "sightings")
_TOP_FIELDS = ("version", "frame", "landmarks")
_LANDMARKS_PER_CHUNK = 20

Id = int | str


@dataclass
class Map:
    frame: str
    ids: list[Id]
    positions: np.ndarray  # (n, 3)
    sigmas: np.ndarray  # (n, 3)
    pinned: np.ndarray  # (n,)
    sightings: np.ndarray  # (n,)
    # Keys that the user added, by landmark id, and under None for the file's top level. They are written back.
    notes: dict[Id | None, dict[str, Any]] = field(default_factory=dict)


class _Landmarks:
    """Takes the entries one at a time, and keeps only their numbers: a whole parsed file would be ten times larger."""

    def __init__(self) -> None:
        self.ids: dict[str, Id] = {}
        self.numbers = array("d")  # for each: position, sigma, pinned, sightings
        self.notes: dict[Id | None, dict[str, Any]] = {}
        self.error = ""  # held back, since a newer version would be the better explanation

    def append(self, entry: Any) -> None:
        if len(self.ids) == MAX_LANDMARKS:
            raise SlamError(f"the map has more than the limit of {MAX_LANDMARKS} landmarks")
        try:
            if not self.error:
                self._add(entry)
        except SlamError as error:
            self.error = f"landmark {len(self.ids) + 1} in the list: {error}"

    def _add(self, entry: Any) -> None:
        if not isinstance(entry, dict):
            raise SlamError("expected {id: ..., position: [x, y, z]}")
        notes, text, sigma = _notes(entry, _FIELDS), entry.get("id"), entry.get("sigma", SURVEY_SIGMA)
        if not isinstance(text, str) or not text:
            raise SlamError("it needs an id, a number or text")
        if text in self.ids:
            raise SlamError(f"the id {text} is given twice")
        self.numbers.extend(_triple(entry.get("position"), "position", -MAX_COORDINATE, MAX_COORDINATE))
        self.numbers.extend(_triple(sigma if isinstance(sigma, list) else [sigma] * 3, "sigma", 0.0, 1e6))
        try:
            self.numbers.append(to_bool(entry.get("pinned", False)))
        except ValueError:
            raise SlamError(f"pinned must be true or false, not {entry['pinned']!r:.40}") from None
        self.numbers.append(_whole_number(entry.get("sightings", 1), "sightings"))
        is_integer = isinstance(text, Unquoted) and re.fullmatch(r"0|-?[1-9][0-9]{0,19}", text)
        self.ids[text] = name = int(text) if is_integer else str(text)
        if notes:
            self.notes[name] = notes


def read_map(path: Path) -> Map:
    landmarks = _Landmarks()
    document = read_yaml(path, "map", MAX_MAP_BYTES, {"landmarks": landmarks})
    try:
        return _assemble(document if isinstance(document, dict) else {}, landmarks)
    except SlamError as error:
        raise SlamError(f"map {path}: {error}") from None


def _assemble(document: dict[str, Any], landmarks: _Landmarks) -> Map:
    version = _whole_number(document.get("version", VERSION), "version")
    if version > VERSION:
        raise SlamError(f"its format version is {version}, and this release reads up to {VERSION}; upgrade the package")
    notes = {None: _notes(document, _TOP_FIELDS), **landmarks.notes}
    if document.get("landmarks") is not landmarks:
        raise SlamError("expected 'landmarks:' and a list of {id, position}")
    if landmarks.error:
        raise SlamError(landmarks.error)
    table, frame = np.array(landmarks.numbers).reshape(-1, 8), str(document.get("frame", "")).lstrip("/")
    return Map(
        frame,
        list(landmarks.ids.values()),
        table[:, :3],
        table[:, 3:6],
        table[:, 6] > 0,
        table[:, 7].astype(int),
        notes,
    )


def _notes(entry: dict[str, Any], known: tuple[str, ...]) -> dict[str, Any]:
    notes = {key: value for key, value in entry.items() if key not in known}
    for key in notes:
        missing = [name for name in known if name not in entry]
        for nearest in difflib.get_close_matches(key.lower(), missing, n=1, cutoff=0.85):
            raise SlamError(f"unknown key '{key}'; did you mean '{nearest}'?")
    return notes


def _triple(value: Any, name: str, low: float, high: float) -> list[float]:
    try:
        numbers = [to_number(item) for item in value] if isinstance(value, list) else []
    except ValueError:
        numbers = []
    if len(numbers) != 3 or not all(low <= number <= high for number in numbers):
        raise SlamError(f"{name} must be [x, y, z] in metres, each from {low:g} to {high:g}, not {value!r:.80}")
    return numbers


def _whole_number(value: Any, name: str) -> int:
    try:
        number = to_number(value)
    except ValueError:
        number = 0.0
    if not (1 <= number < 2**62 and number.is_integer()):
        raise SlamError(f"{name} must be a whole number from 1 up, not {value!r:.40}")
    return int(number)


def map_text(content: Map) -> Iterator[str]:
    """The file, in pieces small enough for a writer to pause between them."""
    yield f"version: {VERSION}\nframe: {_flow(content.frame)}\n"
    yield "".join(f"{_flow(key)}: {_flow(value)}\n" for key, value in content.notes.get(None, {}).items())
    yield "landmarks:\n" if content.ids else "landmarks: []\n"
    for start in range(0, len(content.ids), _LANDMARKS_PER_CHUNK):
        part = slice(start, start + _LANDMARKS_PER_CHUNK)
        columns = (content.positions, content.sigmas, content.sightings, content.pinned)
        lines = []
        for name, p, s, sightings, pinned in zip(content.ids[part], *(c[part].tolist() for c in columns), strict=True):
            rest = ", pinned: true" if pinned else ""
            rest += "".join(f", {_flow(key)}: {_flow(value)}" for key, value in content.notes.get(name, {}).items())
            lines.append(
                f"  - {{id: {_flow(name)}, position: [{p[0]:.6f}, {p[1]:.6f}, {p[2]:.6f}], "
                f"sigma: [{s[0]:.6f}, {s[1]:.6f}, {s[2]:.6f}], sightings: {sightings}{rest}}}\n"
            )
        yield "".join(lines)


def _flow(value: Any) -> str:
    """One value in YAML's flow style. Text is quoted, so that every reader takes it as text."""
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_flow(key)}: {_flow(item)}' for key, item in value.items())}}}"
    if isinstance(value, int) or isinstance(value, Unquoted) and re.fullmatch(r"-?[\w.][\w.+-]*", value):
        return str(value)
    quoted = json.dumps(value, ensure_ascii=False)
    return quoted if quoted.isprintable() else "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
