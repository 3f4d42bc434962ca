"""Which field of a list of landmarks is what: by `sighting.fields`, and else by the fields' names."""

import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.detectors import fields
from ppf_slam_ros.inputs.detectors.fields import Field, words
from ppf_slam_ros.inputs.detectors.settings import ANGLES, KEYS, LENGTHS, NONE, Setting


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# The words in fields' names. A name is compared without its unit and without what the landmark is called.
_NOUNS = _set("cone landmark marker tag apriltag aruco fiducial object target beacon reflector detection measured")
_CLASS = _set("class classification color colour type label category kind")
_NAMES = {
    "range": _set("range distance dist r rho"),
    "bearing": _set("bearing azimuth angle theta phi yaw"),
    "elevation": _set("elevation pitch"),
    "id": _set("id identifier track tracking barcode signature"),
    "covariance": _set("covariance cov position pose"),
}
_POSITION = _set("position pos point location translation centroid xy xyz")
_NO_POSITION = _set(
    "size scale dimension extent velocity vel speed twist linear angular acceleration accel normal direction "
    "rotation orientation rpy euler variance var covariance cov sigma std stddev error pixel px image img uv roi"
)
_IMAGE_BOX = _set("bbox box corner")  # with no z, these are in pixels
_NO_CLASS = re.compile("unk|none|undefined|unclassified")
_LIST_CLASSES = _set("blue yellow orange red green white black left right")
COVARIANCE_SIZES = {4: 2, 9: 3, 36: 6}  # entries, and rows


class Column(NamedTuple):
    """One value for each landmark: a field of the list's entries, or an array beside the list."""

    field: Field  # whose value is a sample
    is_array: bool = False
    axis: int | None = None  # for one coordinate in a short array
    unit: str = ""
    negated: bool = False

    @property
    def scale(self) -> float:
        return (LENGTHS.get(self.unit) or ANGLES.get(self.unit, 1.0)) * (-1.0 if self.negated else 1.0)

    def __str__(self) -> str:
        return f"{'-' * self.negated}{self.field.path} {self.unit}".strip()


class Layout(NamedTuple):
    columns: dict[str, Column]  # by key of sighting.fields, and "family"
    headers: list[str]  # of an entry, on the way to its position; innermost first
    assumed: frozenset[str]  # of "id" and "bearing": what neither a setting nor a unit in the name confirms
    description: str
    unread: list[str]


def class_name(name: str) -> str:
    """From the name of a list or a constant: `big_orange_cones` is big_orange. Empty for an unknown class."""
    kept = [word for word in words(name) if word not in _NOUNS | _CLASS] or words(name)
    return "" if any(map(_NO_CLASS.match, kept)) else "_".join(kept)


def is_named_for_a_class(path: str) -> bool:
    return any(word in _LIST_CLASSES or _NO_CLASS.match(word) for word in words(path))


def is_on_the_way(path: str, target: str) -> bool:
    """Whether the field at `path` belongs to a message that `target` is inside."""
    return target.startswith(path[: path.rfind(".") + 1])


def ambiguous(what: str, entries: Iterable[str]) -> BadMessage:
    options = " or ".join(f"'{entry}'" for entry in entries)
    return BadMessage("ambiguous fields", f"{what}; add {options} to sighting.fields")


def find_layout(entry: Any, arrays: Iterable[Field], settings: Mapping[str, Setting]) -> Layout | None:
    """`entry` is one of a list, or None where there are only `arrays`. None if these hold no position."""
    return _Finder(entry, arrays, settings).layout()


def _core(field: Field) -> set[str]:
    return set(words(field.name)) - _NOUNS - LENGTHS.keys() - ANGLES.keys()


def _is_id(value: Any) -> bool:
    return isinstance(value, str) or fields.is_number(value) or fields.holds_numbers(value)


# Whether a field's value can serve for a key. For the keys not listed, it must be a number.
_FITS: dict[str, Callable[[Any], bool]] = {
    "id": _is_id,
    "class": lambda value: _is_id(value) or isinstance(value, bool | bytes) or fields.is_colour(value),
    "covariance": lambda value: fields.holds_numbers(value) and len(value) in (0, *COVARIANCE_SIZES),
    "orientation": fields.is_quaternion,
}


def _is_named_as(key: str, field: Field) -> bool:
    core = _core(field)
    if key == "class":
        extra = {"probability", "prob", "score"} if fields.holds_numbers(field.value) else {"id", "name"}
        return bool(core & _CLASS) and core <= _CLASS | extra and (bool(core & extra) or "id" in extra)
    needed = {"id": _NAMES["id"] - {"track", "tracking"}, "covariance": {"covariance", "cov"}}.get(key, core)
    outer = set(words(field.path.rpartition(".")[0]))
    allowed = _NAMES[key] | ({"angle"} if key == "elevation" else set())
    return bool(core & needed & _NAMES[key]) and core <= allowed and not outer & (_NO_POSITION - allowed)


class _Finder:
    def __init__(self, entry: Any, arrays: Iterable[Field], settings: Mapping[str, Setting]) -> None:
        self._settings = settings
        self._columns = {field.path: Column(field) for field in fields.leaves(entry)}
        for field in arrays:
            if fields.holds_numbers(field.value) or len(field.value):
                sample = field.value[0] if len(field.value) else 0.0
                self._columns.setdefault(field.path, Column(field._replace(value=sample), is_array=True))
        # A position is never put together from a list and the arrays beside it.
        self._own = [column for column in self._columns.values() if column.is_array == (entry is None)]

    def layout(self) -> Layout | None:
        if not (found := self._position()):
            return None
        name, columns = found
        anchor = next(iter(columns.values())).field.path
        is_polar = "range" in columns
        others = {
            "id": self._one("id", self._columns.values()),
            "class": self._one("class", self._columns.values()),
            # Beside a range and a bearing, it may be theirs or that of x and y.
            "covariance": self._one("covariance", [] if is_polar else self._own),
            "orientation": self._orientation(anchor, any(column.negated for column in columns.values())),
            "frame": self._frame(anchor),
        }
        for key, other in (("id", "class"), ("class", "id")):
            if key in self._settings and other not in self._settings and _same(others[key], others[other]):
                others[other] = None
        said = [name, *(f"{key}={column}" for key, column in others.items() if column and key != "frame")]
        said += [f"in the frame that {frame} names"] if (frame := others["frame"]) else []
        columns |= {key: column for key, column in others.items() if column}
        if "id" in columns and (family := self._columns.get("family")) and isinstance(family.field.value, str):
            columns["family"] = family
            said.append("with family in front of the id")
        headers = [
            path
            for path, column in self._columns.items()
            if fields.is_header(column.field.value) and is_on_the_way(path, anchor)
        ]
        used = {column.field.path for column in columns.values()}.union(headers)
        description = ", ".join(said) + ("" if "id" in columns else "; no id, so they are matched by position")
        unread = [path for path in self._columns if path not in used]
        return Layout(columns, sorted(headers, key=len, reverse=True), self._assumed(columns), description, unread)

    def _assumed(self, columns: Mapping[str, Column]) -> frozenset[str]:
        assumed = {"id"} & columns.keys() - self._settings.keys()
        if (bearing := columns.get("bearing")) and not self._stated_unit("bearing", bearing):
            assumed.add("bearing")
        return frozenset(assumed)

    def _position(self) -> tuple[str, dict[str, Column]] | None:
        """Its description and its columns."""
        given = self._settings.keys()
        if "position" in given:
            return self._named_position(self._settings["position"].value)
        if given & {"range", "bearing", "elevation"}:
            return self._polar(required=True)
        if {"x", "y"} <= given:
            return _described({key: self._named(key) for key in "xyz" if key in given})
        options = {f"position={name}": axes for name, axes in self._points().items() if _is_plausible(name, axes)}
        ranges, bearings = (self._candidates(key, self._own) for key in ("range", "bearing"))
        names = [*options, *(f"range={column.field.path}" for column in ranges if bearings and not given & {*"xyz"})]
        if options and len(names) > 1:
            raise ambiguous("several fields may be the position", names)
        if not options:
            return self._polar(required=False)
        if given & {*"xyz"}:
            return _described({**options[names[0]], **{key: self._named(key) for key in "xyz" if key in given}})
        return self._point(names[0], options[names[0]])

    def _named_position(self, wanted: str) -> tuple[str, dict[str, Column]]:
        points = self._points()
        names = [wanted] if wanted in points else [name for name in points if name.startswith(f"{wanted}.")]
        if len(names) > 1:
            raise ambiguous(f"{wanted} holds several positions", (f"position={name}" for name in names))
        if not names:
            raise self._missing("position", points)
        return self._point(f"position={names[0]}", points[names[0]])

    def _point(self, entry: str, axes: dict[str, Column]) -> tuple[str, dict[str, Column]]:
        axes = {key: self._with_unit("position", column) for key, column in axes.items()}
        if entry == "position=xy":
            return _described(axes)
        return f"{entry} {axes['x'].unit}{'' if 'z' in axes else ' (no z)'}", axes

    def _points(self) -> dict[str, dict[str, Column]]:
        """Each set of numbers whose names differ only in x, y and z, and each short array, by its common name."""
        points: dict[str, dict[str, Column]] = {}
        for column in self._own:
            field = column.field
            axes = [word for word in words(field.name) if word in ("x", "y", "z")]
            if fields.is_number(field.value) and len(axes) == 1:
                outer = field.path[: field.path.rfind(field.name)]
                name = outer + "_".join(word for word in words(field.name) if word != axes[0])
                points.setdefault(name.rstrip(".") or "xy", {})[axes[0]] = column
            elif fields.holds_numbers(field.value) and len(field.value) in (2, 3):
                points[field.path] = {"xyz"[k]: column._replace(axis=k) for k in range(len(field.value))}
        return {name: axes for name, axes in points.items() if {"x", "y"} <= axes.keys()}

    def _polar(self, required: bool) -> tuple[str, dict[str, Column]] | None:
        for key in ("range", "bearing"):
            if key not in self._settings and not self._candidates(key, self._own):
                if required:
                    raise BadMessage(
                        "wrong layout", f"no field is named as a {key}; add '{key}=FIELD' to sighting.fields"
                    )
                return None
        columns = {key: self._one(key, self._own) for key in ("range", "bearing", "elevation")}
        bearing, elevation = columns["bearing"], columns["elevation"]
        if bearing and elevation:
            if "elevation" not in self._settings and "pitch" in words(elevation.field.name):
                elevation = elevation._replace(negated=True)  # a turn about y, which points left, goes down
            columns["elevation"] = elevation._replace(unit=self._stated_unit("elevation", elevation) or bearing.unit)
        text, found = _described(columns)
        return f"{text} (angles grow to the left{' and up' * bool(elevation)})", found

    def _orientation(self, anchor: str, is_mirrored: bool) -> Column | None:
        """Only the quaternion that makes a pose with the position, and is on the same axes."""
        if "orientation" in self._settings:
            return self._named("orientation")
        depth = anchor.split(".")[:-2]
        beside = [c for c in self._own if fields.is_quaternion(c.field.value) and c.field.path.split(".")[:-1] == depth]
        return beside[0] if len(beside) == 1 and not is_mirrored else None

    def _frame(self, anchor: str) -> Column | None:
        """A frame_id with no header around it, as a 3D box may have under the image's header."""
        named = (c for c in self._own if c.field.name == "frame_id" and is_on_the_way(c.field.path, anchor))
        return None if "frame" in self._settings else next(named, None)

    def _candidates(self, key: str, columns: Iterable[Column]) -> list[Column]:
        fits = _FITS.get(key, fields.is_number)
        return [column for column in columns if fits(column.field.value) and _is_named_as(key, column.field)]

    def _one(self, key: str, columns: Iterable[Column]) -> Column | None:
        if key in self._settings:
            return self._named(key)
        found = self._candidates(key, columns)
        if key == "class" and len({frozenset(_core(column.field) - {"id", "name"}) for column in found}) == 1:
            found = [column for column in found if isinstance(column.field.value, str)] or found  # class_id, class_name
        if len(found) > 1:
            raise ambiguous(f"several fields may be the {key}", (f"{key}={column.field.path}" for column in found))
        return self._with_unit(key, found[0]) if found else None

    def _named(self, key: str) -> Column | None:
        setting, fits = self._settings[key], _FITS.get(key, fields.is_number)
        if setting.value == NONE:
            return None
        fitting = {path: column for path, column in self._columns.items() if fits(column.field.value)}
        # rosbags puts _ after a word that Python keeps for itself, such as class.
        for path in (setting.value + end for end in ("", "_", ".data", ".value")):
            if path in fitting:
                return self._with_unit(key, fitting[path])._replace(negated=setting.negated)
        raise self._missing(key, fitting)

    def _stated_unit(self, key: str, column: Column) -> str:
        in_name = (word for word in words(column.field.path) if word in KEYS[key])
        return key in self._settings and self._settings[key].unit or next(in_name, "")

    def _with_unit(self, key: str, column: Column) -> Column:
        """Where none is stated, REP-103's."""
        return column._replace(unit=self._stated_unit(key, column) or next(iter(KEYS[key]), ""))

    def _missing(self, key: str, fitting: Iterable[str]) -> BadMessage:
        wanted, others = self._settings[key].value, ", ".join(fitting) or "none"
        text = f"sighting.fields has {key}={wanted}, which is not among the fields that can be the {key}: {others}"
        return BadMessage("wrong layout", text)


def _same(first: Column | None, second: Column | None) -> bool:
    return first is not None and second is not None and first.field.path == second.field.path


def _described(columns: Mapping[str, Column | None]) -> tuple[str, dict[str, Column]]:
    found = {key: column for key, column in columns.items() if column}
    return ", ".join(f"{key}={column}" for key, column in found.items()), found


def _is_plausible(name: str, axes: Mapping[str, Column]) -> bool:
    """Whether these may be a position in space, as opposed to a size, a velocity or a place in the image."""
    named, x = set(words(name)), axes["x"]
    if x.axis is not None and not named & _POSITION:
        return False
    is_whole = isinstance(x.field.value, Integral) and not named & LENGTHS.keys()
    return not (named & _NO_POSITION or is_whole or "z" not in axes and named & _IMAGE_BOX)
