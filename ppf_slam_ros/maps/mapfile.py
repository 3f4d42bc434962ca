"""The map file. docs/maps.md describes the format."""

import difflib
import json
import logging
import math
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_COORDINATE, MAX_LANDMARKS, MAX_MAP_BYTES
from ppf_slam_ros.maps.constraints_file import read_constraints
from ppf_slam_ros.maps.surveys import is_survey, parse_survey
from ppf_slam_ros.maps.value import MAX_SIGMA, NO_ORIENTATION, SURVEY_SIGMA, Id, Map, id_from_text, unit_quaternion
from ppf_slam_ros.textfile import Unquoted, decode, parse_yaml, read_bytes, to_bool, to_number

VERSION = 1
CHECKSUM_KEY = "constraints_checksum"
# Stays among the notes, and so passes to every map that is made by going on from this one.
LINEAGE_KEY = "lineage"
_FIELDS = ("id", "position", "sigma", "pinned", "sightings")
_TOP_FIELDS = ("version", "frame", "landmarks")
_LANDMARKS_PER_CHUNK = 20

_log = logging.getLogger("ppf_slam_ros")


class _Landmarks:
    """Takes the entries one at a time, and keeps only their numbers: a whole parsed file would be ten times larger."""

    def __init__(self) -> None:
        self.ids: dict[str, Id] = {}
        self.numbers = array("d")  # for each: position, sigma, pinned, sightings, orientation, global sigma, viewpoint
        self.classes: list[str] = []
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
        name = id_from_text(text) if isinstance(text, Unquoted) else text
        if str(name) in self.ids:
            raise SlamError(f"the id {text} is given twice")
        self.numbers.extend(_triple(entry.get("position"), "position", -MAX_COORDINATE, MAX_COORDINATE))
        self.numbers.extend(_triple(sigma if isinstance(sigma, list) else [sigma] * 3, "sigma", 0.0, MAX_SIGMA))
        try:
            self.numbers.append(to_bool(entry.get("pinned", False)))
        except ValueError:
            raise SlamError(f"pinned must be true or false, not {entry['pinned']!r:.40}") from None
        self.numbers.append(_whole_number(entry.get("sightings", 1), "sightings"))
        # Maps from before the next keys may use their names for a note of their own, which stays one.
        orientation = _quaternion(notes.get("orientation"))
        if orientation:
            del notes["orientation"]
        self.numbers.extend(orientation or NO_ORIENTATION)
        in_whole = _numbers(notes.get("global_sigma"))
        is_sigma = len(in_whole) == 3 and all(0.0 <= number <= MAX_SIGMA for number in in_whole)
        self.numbers.extend(in_whole if is_sigma and notes.pop("global_sigma") else [math.nan] * 3)
        viewpoint = _numbers(notes.get("seen_from"))
        is_place = len(viewpoint) == 3 and all(abs(number) <= MAX_COORDINATE for number in viewpoint)
        self.numbers.extend(viewpoint if is_place and notes.pop("seen_from") else [math.nan] * 3)
        self.classes.append(str(notes.pop("class")) if is_place and isinstance(notes.get("class"), str) else "")
        self.ids[str(name)] = name
        if notes:
            self.notes[name] = notes


def read_map(path: Path) -> Map:
    """A map file or a survey, told apart by content."""
    data = read_bytes(path, "map", MAX_MAP_BYTES)
    if is_survey(path, decode(data, "replace")):
        return parse_survey(path, decode(data, "replace"))
    content = _parse_map(path, data)
    if CHECKSUM_KEY in content.notes[None]:
        try:
            content.constraints = read_constraints(path, content.notes[None].pop(CHECKSUM_KEY), content)
        except (SlamError, OSError) as error:
            _log.warning(f"map {path}: {error}. The landmarks are used as they are, but a loop cannot straighten them")
    if names := [name for name, notes in content.notes.items() if name is not None and "orientation" in notes]:
        _log.warning(
            f"map {path}: the orientation of {len(names)} of its landmarks (the first is {names[0]}) is no unit "
            "quaternion [x, y, z, w], so it is kept as a note and not used"
        )
    return content


def check_replaceable(path: Path) -> None:
    """Raises SlamError if a save to `path` would replace a survey, or anything else that is no readable map file."""
    if path.exists():
        data = read_bytes(path, "map", MAX_MAP_BYTES)
        if is_survey(path, decode(data, "replace")):
            raise SlamError(f"{path} is a survey, not a saved map")
        _parse_map(path, data)


def _parse_map(path: Path, data: bytes) -> Map:
    landmarks = _Landmarks()
    document = parse_yaml(data, f"map {path}", {"landmarks": landmarks})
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
        raise SlamError("expected 'landmarks:' and a list of {id, position}, or a survey")
    if landmarks.error:
        raise SlamError(landmarks.error)
    table, frame = np.array(landmarks.numbers).reshape(-1, 18), str(document.get("frame", "")).lstrip("/")
    return Map(
        frame,
        list(landmarks.ids.values()),
        table[:, :3],
        table[:, 3:6],
        table[:, 6] > 0,
        table[:, 7].astype(int),
        notes,
        None if np.isnan(table[:, 8]).all() else table[:, 8:12],
        table[:, 12:15],
        None if np.isnan(table[:, 15]).all() else table[:, 15:],
        landmarks.classes if any(landmarks.classes) else None,
    )


def _notes(entry: dict[str, Any], known: tuple[str, ...]) -> dict[str, Any]:
    notes = {key: value for key, value in entry.items() if key not in known}
    for key in notes:
        missing = [name for name in known if name not in entry]
        for nearest in difflib.get_close_matches(key.lower(), missing, n=1, cutoff=0.85):
            raise SlamError(f"unknown key '{key}'; did you mean '{nearest}'?")
    return notes


def _numbers(value: Any) -> list[float]:
    try:
        return [to_number(item) for item in value] if isinstance(value, list) else []
    except ValueError:
        return []


def _quaternion(value: Any) -> list[float] | None:
    return unit_quaternion(_numbers(value))


def _triple(value: Any, name: str, low: float, high: float) -> list[float]:
    numbers = _numbers(value)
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


def map_text(content: Map, checksum: str = "") -> Iterator[str]:
    """The file, in pieces small enough for a writer to pause between them. `checksum` is that of its constraints."""
    yield f"version: {VERSION}\nframe: {flow(content.frame)}\n"
    top = dict(content.notes.get(None, {}))
    if checksum:
        yield f"{CHECKSUM_KEY}: {flow(checksum)}\n{LINEAGE_KEY}: {flow(top.pop(LINEAGE_KEY, checksum))}\n"
    yield "".join(f"{flow(key)}: {flow(value)}\n" for key, value in top.items())
    yield "landmarks:\n" if content.ids else "landmarks: []\n"
    for start in range(0, len(content.ids), _LANDMARKS_PER_CHUNK):
        part = slice(start, start + _LANDMARKS_PER_CHUNK)
        ids = content.ids[part]
        columns = [c[part].tolist() for c in (content.positions, content.sigmas, content.sightings, content.pinned)]
        turns = [NO_ORIENTATION] * len(ids) if content.orientations is None else content.orientations[part].tolist()
        wholes = [[math.nan]] * len(ids) if content.global_sigmas is None else content.global_sigmas[part].tolist()
        views = [[math.nan]] * len(ids) if content.viewpoints is None else content.viewpoints[part].tolist()
        kinds, lines = [""] * len(ids) if content.classes is None else content.classes[part], []
        for name, p, s, sightings, pinned, q, g, v, kind in zip(
            ids, *columns, turns, wholes, views, kinds, strict=True
        ):
            rest, notes = ", pinned: true" if pinned else "", content.notes.get(name, {})
            if math.isfinite(sum(g)) and "global_sigma" not in notes:
                rest += f", global_sigma: [{g[0]:.6f}, {g[1]:.6f}, {g[2]:.6f}]"
            if math.isfinite(sum(q)) and "orientation" not in notes:
                rest += f", orientation: [{q[0]:.6f}, {q[1]:.6f}, {q[2]:.6f}, {q[3]:.6f}]"
            if math.isfinite(sum(v)) and "seen_from" not in notes:
                rest += f", seen_from: [{v[0]:.3f}, {v[1]:.3f}, {v[2]:.3f}]"
            if kind and "class" not in notes:
                rest += f", class: {flow(kind)}"
            rest += "".join(f", {flow(key)}: {flow(value)}" for key, value in notes.items())
            lines.append(
                f"  - {{id: {flow(name)}, position: [{p[0]:.6f}, {p[1]:.6f}, {p[2]:.6f}], "
                f"sigma: [{s[0]:.6f}, {s[1]:.6f}, {s[2]:.6f}], sightings: {sightings}{rest}}}\n"
            )
        yield "".join(lines)


def flow(value: Any) -> str:
    """One value in YAML's flow style. Text is quoted, so that every reader takes it as text."""
    if isinstance(value, list):
        return f"[{', '.join(map(flow, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{flow(key)}: {flow(item)}' for key, item in value.items())}}}"
    if isinstance(value, int) or isinstance(value, Unquoted) and re.fullmatch(r"-?[\w.][\w.+-]*", value):
        return str(value)
    quoted = json.dumps(value, ensure_ascii=False)
    return quoted if quoted.isprintable() else "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
