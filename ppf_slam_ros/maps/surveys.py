"""Surveys: a table of positions, a WPILib AprilTag layout, or fiducial_slam's map.txt. They are read, never written."""

import json
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_COORDINATE, MAX_LANDMARKS, MAX_MAP_BYTES
from ppf_slam_ros.maps.value import MAX_SIGMA, NO_ORIENTATION, SURVEY_SIGMA, Id, Map, id_from_text, unit_quaternion
from ppf_slam_ros.observer.quaternion import product
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.table import METRES, POSITION, QUATERNION, Column, Table
from ppf_slam_ros.textfile import decode, read_bytes, to_number

_COLUMNS = {
    "id": Column("((tag|marker|landmark|fiducial)_?)?id", stand_ins="tag|marker|landmark|name"),
    **POSITION,
    **QUATERNION,
    "sigma": Column("sigma", METRES),
    "yaw": Column("yaw|theta|heading"),
}
_FIDUCIAL_COLUMNS = ("id", "x", "y", "z", "roll", "pitch", "yaw", "variance", "observations")  # then linked ids
# Seen from the front, WPILib's tag has x toward the viewer, y right and z up. apriltag_ros and OpenCV's ArUco report
# x right, y up and z toward the viewer.
_WPILIB_TO_DETECTOR = (0.5, 0.5, 0.5, 0.5)
_HEAD = 2**16  # characters in which a table shows itself
_MAP_KEY = re.compile(r"""landmarks["']?\s*:\s*(#.*\n\s*)*[-\[&]""")
_TABLE_ROW = re.compile(r"""^[^][{}\r\n]{1,100}?([ \t,;|"]+[-+]?[\d.]+){3}[^][{}\r\n]*\r?$""", re.MULTILINE)

_log = logging.getLogger("ppf_slam_ros")


class _Tag(NamedTuple):
    place: str  # in the file
    name: Id
    position: Sequence[float]
    orientation: Sequence[float]
    sigma: float = SURVEY_SIGMA


def is_survey(path: Path, text: str) -> bool:
    """By content. The file's name only decides which reader explains a file that is neither."""
    if _MAP_KEY.search(text):
        return False
    if _is_json(text):
        return '"tags"' in text
    rows = (line[:200] for line in text[:_HEAD].splitlines())
    return path.suffix.lower() in (".csv", ".tsv", ".txt") and bool(text) or any(map(_TABLE_ROW.match, rows))


def holds_survey(path: Path) -> bool:
    return is_survey(path, decode(read_bytes(path, "map", MAX_MAP_BYTES), "replace"))


def parse_survey(path: Path, text: str) -> Map:
    try:
        return _assemble(_wpilib_tags(text) if _is_json(text) else _table_tags(path, Table(text, _COLUMNS)))
    except SlamError as error:
        raise SlamError(f"map {path}: {error}") from None


def _is_json(text: str) -> bool:
    return bool(re.match(r"\s*(//.*\n\s*)*\{", text))


def _assemble(tags: Iterable[_Tag]) -> Map:
    found: dict[str, _Tag] = {}
    for tag in tags:
        if str(tag.name) in found:
            raise SlamError(f"{tag.place}: the id {tag.name} is given twice")
        if not all(abs(value) <= MAX_COORDINATE for value in tag.position):
            raise SlamError(f"{tag.place}: the position {list(tag.position)} is not finite or out of range")
        if not 0.0 <= tag.sigma <= MAX_SIGMA:
            raise SlamError(f"{tag.place}: sigma must be from 0 to {MAX_SIGMA:g} m")
        if len(found) == MAX_LANDMARKS:
            raise SlamError(f"the map has more than the limit of {MAX_LANDMARKS} landmarks")
        found[str(tag.name)] = tag
    if not found:
        raise SlamError("it has no landmarks")
    _, ids, positions, orientations, sigmas = zip(*found.values(), strict=True)
    return Map(
        frame="",
        ids=list(ids),
        positions=np.array(positions),
        sigmas=np.outer(sigmas, np.ones(3)),
        pinned=np.ones(len(ids), bool),
        sightings=np.ones(len(ids), int),
        orientations=None if np.isnan(orientations).all() else np.array(orientations),
    )


def _table_tags(path: Path, table: Table) -> Iterator[_Tag]:
    if not table.has_header:
        if table.delimiter in " \t" and table.width >= len(_FIDUCIAL_COLUMNS):
            yield from _fiducial_tags(table)
            return
        if table.width not in (4, 8):
            raise SlamError(
                f"it has {table.width} columns and no header; expected id, x, y, z and maybe qx, qy, qz, qw"
            )
        table.assume(["id", *POSITION, *QUATERNION][: table.width])
    table.require("id", *POSITION)
    if any(name in table for name in QUATERNION):
        table.require(*QUATERNION)
    elif "yaw" in table:
        _log.warning(f"map {path}: an angle does not give a tag's axes, so it is not used; give qx, qy, qz and qw")
    for line, cells in table.rows():
        place, orientation = f"line {line}", NO_ORIENTATION
        if any(table.text(cells, name) for name in QUATERNION):
            orientation = _rotation(place, [table.number(line, cells, name) for name in QUATERNION])
        position = [table.number(line, cells, axis) for axis in POSITION]
        sigma = table.number(line, cells, "sigma") if table.text(cells, "sigma") else SURVEY_SIGMA
        yield _Tag(place, _id(place, table.text(cells, "id")), position, orientation, sigma)


def _fiducial_tags(table: Table) -> Iterator[_Tag]:
    """Angles are in degrees, on ArUco's axes. The variance is a weight of fiducial_slam's own, and is not used."""
    table.assume(_FIDUCIAL_COLUMNS)
    for line, cells in table.rows(ragged=True):
        place = f"line {line}"
        x, y, z, *angles, _, _ = (table.number(line, cells, name) for name in _FIDUCIAL_COLUMNS[1:])
        if not math.isfinite(sum(angles)):
            raise SlamError(f"{place}: the angles {angles} are not finite")
        pose = Pose.from_euler(x, y, z, *map(math.radians, angles))
        yield _Tag(place, _id(place, table.text(cells, "id")), pose.position, pose.orientation)


def _wpilib_tags(text: str) -> Iterator[_Tag]:
    try:
        tags = list(json.loads(text.replace("\u00a0", " "), object_pairs_hook=_no_key_twice)["tags"])
    except (ValueError, RecursionError) as error:
        raise SlamError(f"not valid JSON: {error}") from None
    except (KeyError, TypeError):
        raise SlamError("expected a WPILib layout, with a list of 'tags'") from None
    for number, tag in enumerate(tags, 1):
        place = f"tag {number} in the list"
        try:
            name, pose = tag["ID"], tag["pose"]
            position = [to_number(pose["translation"][axis]) for axis in "xyz"]
            x, y, z, w = _rotation(place, [to_number(pose["rotation"]["quaternion"][axis]) for axis in "XYZW"])
            if not to_number(name).is_integer():
                raise ValueError(name)
        except (KeyError, TypeError, ValueError, OverflowError):
            raise SlamError(
                f"{place}: expected numbers for ID, pose.translation.x, y, z and pose.rotation.quaternion.W, X, Y, Z"
            ) from None
        yield _Tag(place, int(to_number(name)), position, product((x, y, z, w), _WPILIB_TO_DETECTOR))


def _no_key_twice(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"a key is given twice among {[key for key, _ in pairs]!r:.60}")
    return dict(pairs)


def _id(place: str, text: str) -> Id:
    if not text:
        raise SlamError(f"{place}: id is empty")
    if re.fullmatch(r"((grand |sub)?totals?|sum|mean|average):?", text, re.IGNORECASE):
        raise SlamError(f"{place}: '{text}' looks like a spreadsheet's summary, not a landmark; delete that row")
    if "\ufffd" in text:
        raise SlamError(f"{place}: the id is not UTF-8 or UTF-16 text; save the file as UTF-8")
    return id_from_text(re.sub(r"^(-?\d+),0+$", r"\1", text))


def _rotation(place: str, numbers: list[float]) -> tuple[float, ...]:
    quaternion = unit_quaternion(numbers)
    if quaternion is None:
        raise SlamError(f"{place}: the quaternion {numbers} is not of length 1")
    return tuple(quaternion)
