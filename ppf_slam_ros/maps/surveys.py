"""Surveys: tables of positions, and other programs' tag layouts. They are read, never written."""

import json
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_COORDINATE, MAX_LANDMARKS, MAX_MAP_BYTES
from ppf_slam_ros.maps.value import MAX_SIGMA, NO_ORIENTATION, SURVEY_SIGMA, Id, Map, id_from_text, unit_quaternion
from ppf_slam_ros.observer.quaternion import exp, product
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.table import METRES, POSITION, QUATERNION, Column, Table
from ppf_slam_ros.textfile import decode, parse_yaml, read_bytes, to_bool, to_number

_COLUMNS = {
    "id": Column("((tag|marker|landmark|fiducial)_?)?id", stand_ins="tag|marker|landmark|name"),
    **POSITION,
    **QUATERNION,
    "sigma": Column("sigma", METRES),
}
_FIDUCIAL_COLUMNS = ("id", "x", "y", "z", "roll", "pitch", "yaw", "variance", "observations")  # then linked ids
# Seen from the front, WPILib's and Limelight's tags have x toward the viewer, y right and z up. apriltag_ros, TagSLAM
# and OpenCV's ArUco have x right, y up and z toward the viewer.
_WPILIB_TO_DETECTOR = (0.5, 0.5, 0.5, 0.5)
_HEAD = 2**16  # characters in which a table shows itself
_MAP_KEY = re.compile(r"""landmarks["']?\s*:\s*(#.*\n\s*)*[-\[&]""")
_YAML_LAYOUT_KEY = re.compile(r"""^[ \t]*["']?(bodies|tag_bundles|standalone_tags)["']?[ \t]*:""", re.MULTILINE)
_AS_TABLE = "convert it to a table of id, x, y, z and maybe qx, qy, qz, qw"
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
        return '"tags"' in text or '"fiducials"' in text
    if _YAML_LAYOUT_KEY.search(text):
        return True
    rows = (line[:200] for line in text[:_HEAD].splitlines())
    return path.suffix.lower() in (".csv", ".tsv", ".txt") and bool(text) or any(map(_TABLE_ROW.match, rows))


def holds_survey(path: Path) -> bool:
    return is_survey(path, decode(read_bytes(path, "map", MAX_MAP_BYTES), "replace"))


def parse_survey(path: Path, text: str) -> Map:
    is_yaml, warnings = not _is_json(text) and _YAML_LAYOUT_KEY.search(text), list[str]()
    document = parse_yaml(text.encode(), f"map {path}") if is_yaml else None
    try:
        if is_yaml:
            content = _assemble(_yaml_tags(document, warnings))
        elif _is_json(text):
            content = _assemble(_json_tags(text))
        else:
            content, warnings = _assemble(_table_tags(table := Table(text, _COLUMNS))), table.warnings
    except SlamError as error:
        raise SlamError(f"map {path}: {error}") from None
    for warning in warnings:
        _log.warning(f"map {path}: {warning}")
    return content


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


def _table_tags(table: Table) -> Iterator[_Tag]:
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
    else:
        table.note_unused_angles("angles alone do not say which way a tag's axes point, so give qx, qy, qz and qw")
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


@contextmanager
def _expecting(place: str, layout: str) -> Iterator[None]:
    """Whatever is missing or of the wrong kind in a parsed file gets one message."""
    try:
        yield
    except (LookupError, TypeError, ValueError, OverflowError, AttributeError):
        raise SlamError(f"{place}: expected {layout}") from None


def _json_tags(text: str) -> Iterator[_Tag]:
    try:
        document = json.loads(text.replace("\u00a0", " "), object_pairs_hook=_no_key_twice)
    except (ValueError, RecursionError) as error:
        raise SlamError(f"not valid JSON: {error}") from None
    for key, read in (("tags", _wpilib_tag), ("fiducials", _limelight_tag)):
        if isinstance(document.get(key), list):
            return (read(f"tag {number} in the list", tag) for number, tag in enumerate(document[key], 1))
    raise SlamError(f"it has no list of 'tags', as WPILib's layout, or of 'fiducials', as Limelight's; {_AS_TABLE}")


def _wpilib_tag(place: str, tag: Any) -> _Tag:
    with _expecting(place, "numbers for ID, pose.translation.x, y, z and pose.rotation.quaternion.W, X, Y, Z"):
        x, y, z, w = _rotation(place, [to_number(tag["pose"]["rotation"]["quaternion"][axis]) for axis in "XYZW"])
        position = _vector(tag["pose"]["translation"])
        return _Tag(place, _whole(tag["ID"]), position, product((x, y, z, w), _WPILIB_TO_DETECTOR))


def _limelight_tag(place: str, tag: Any) -> _Tag:
    from scipy.spatial.transform import Rotation  # slow to import

    with _expecting(place, "Limelight's id and transform: a rigid motion as 4 × 4 numbers, row by row"):
        matrix = np.reshape([to_number(value) for value in tag["transform"]], (4, 4))
        turn = matrix[:3, :3]
        if not (np.allclose([*turn @ turn.T, matrix[3, :3]], np.eye(4, 3), atol=0.02) and np.linalg.det(turn) > 0.0):
            raise ValueError(matrix)
        x, y, z, w = Rotation.from_matrix(turn).as_quat()
        return _Tag(place, _whole(tag["id"]), matrix[:3, 3].tolist(), product((x, y, z, w), _WPILIB_TO_DETECTOR))


def _yaml_tags(document: Any, warnings: list[str]) -> Iterator[_Tag]:
    keys = document if isinstance(document, dict) else {}
    if "bodies" in keys:
        return _tagslam_tags(keys["bodies"], warnings)
    if "tag_bundles" in keys or "standalone_tags" in keys:
        return _bundle_tags(keys.get("tag_bundles") or [])
    raise SlamError(f"TagSLAM's 'bodies' and apriltag_ros's 'tag_bundles' are read at the top level only; {_AS_TABLE}")


def _bundle_tags(bundles: Any) -> Iterator[_Tag]:
    with _expecting("tag_bundles", "apriltag_ros's list of {name, layout}"):
        layouts = [list(bundle["layout"]) for bundle in bundles]
    if len(layouts) != 1:
        cause = f"{len(layouts)} bundles, each in a frame of its own" if layouts else "no bundle, and so no positions"
        raise SlamError(f"apriltag_ros's file has {cause}; give it one bundle, or {_AS_TABLE}")
    defaults = dict.fromkeys((*POSITION, *QUATERNION), 0.0) | {"qw": 1.0}
    for number, tag in enumerate(layouts[0], 1):
        with _expecting(place := f"tag {number} in the bundle", "numbers for id, x, y, z, qw, qx, qy and qz"):
            if tag.keys() - {*defaults, "id", "size", "name"}:  # a mistyped key would count as zero
                raise KeyError(tag)
            numbers = [to_number(tag.get(key, default)) for key, default in defaults.items()]
            yield _Tag(place, _whole(tag["id"]), numbers[:3], _rotation(place, numbers[3:]))


def _tagslam_tags(bodies: Any, warnings: list[str]) -> Iterator[_Tag]:
    """Its tagslam.yaml, or the poses.yaml that it writes. A tag's pose is in its body's frame."""
    with _expecting("bodies", "TagSLAM's list of named bodies"):
        named = [(name, dict(body)) for entry in bodies for name, body in entry.items()]
    placed, left_out = 0, []
    for name, body in named:
        place = f"TagSLAM's body {name!r:.40}"
        with _expecting(place, "is_static, tags with an id, and poses with a position and a rotation of x, y and z"):
            if body.get("type") == "board":
                raise SlamError(f"{place} is a board, which lists no tags; {_AS_TABLE}")
            is_fixed = "pose" in body and to_bool(body.get("is_static", True))
            for tag in body.get("tags") or ():
                if is_fixed and "pose" in tag:
                    pose, placed = _tagslam_pose(body["pose"]) @ _tagslam_pose(tag["pose"]), placed + 1
                    yield _Tag(place, _whole(tag["id"]), pose.position, pose.orientation)
                else:
                    left_out.append(str(_whole(tag["id"])))
    if not placed:
        raise SlamError("TagSLAM's file gives no tag a place in the world; use the poses.yaml that TagSLAM writes")
    if left_out:
        warnings.append(f"these tags have no pose, or are on a body with none, and are left out: {', '.join(left_out)}")


def _tagslam_pose(pose: Any) -> Pose:
    """Its rotation is a rotation vector. Early versions named the two parts otherwise."""
    position, turn = _vector(pose.get("position") or pose["center"]), _vector(pose.get("rotation") or pose["rotvec"])
    if not math.isfinite(sum(turn)):
        raise ValueError(turn)
    return Pose(position, exp(turn))


def _vector(parts: Any) -> tuple[float, float, float]:
    return to_number(parts["x"]), to_number(parts["y"]), to_number(parts["z"])


def _whole(value: Any) -> int:
    if not to_number(value).is_integer():
        raise ValueError(value)
    return int(to_number(value))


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
