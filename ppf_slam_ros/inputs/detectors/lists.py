"""Reading any message that holds lists of landmarks, by its fields."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.colours import colour_name
from ppf_slam_ros.inputs.detectors import fields
from ppf_slam_ros.inputs.detectors.detections import Detections, is_filled, joined, measured_orientations, qualified
from ppf_slam_ros.inputs.detectors.layout import (
    COVARIANCE_SIZES,
    Column,
    Layout,
    ambiguous,
    class_name,
    find_layout,
    is_named_for_a_class,
    is_on_the_way,
)
from ppf_slam_ros.inputs.detectors.settings import Setting
from ppf_slam_ros.inputs.header import SECOND, frame_name, stamp_of
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.slam.checks import check_frame_size

# The share of messages that may contradict an assumption about a field. Glitches stay below it, a wrong reading not.
TOLERATED_SHARE = 0.1
FULL_TURN = 2.0 * math.pi + 1e-3  # rad, with room for rounding; a larger bearing is not in radians

_ARRAYS = ""  # stands for the list's name where a message has an array for each field instead
Source = tuple[int, str]  # stamp and frame


class ListReader:
    """For one topic. A list's layout is found from its first entry, since an empty list shows none."""

    def __init__(self, settings: Mapping[str, Setting], tell: Callable[[str], None] | None) -> None:
        """`tell` gets what was taken for what. It is None for a known type, whose values are taken as they come."""
        self._settings, self._tell = settings, tell
        self._named = settings["list"].value.split(",") if "list" in settings else []
        self._top: dict[str, Callable[[Any], Any]] = {}  # the message's sequences
        self._headers: list[str] = []
        self._stamps: list[str] = []
        self._layouts: dict[str, Layout | None] = {}
        self._class_names: dict[str, dict[int, str]] = {}
        self._described: set[str] = set()  # lists
        self._told: set[str] = set()  # descriptions
        self._messages, self._contradictions = 0, Counter[str]()

    def read(self, message: Any) -> list[Detections]:
        if not self._top:
            self._look_at(message)
        sequences = {path: get(message) for path, get in self._top.items()}
        groups: dict[tuple[int, str, bool], list[Detections]] = {}
        for path, layout in self._lists(message, sequences).items():
            for part in self._frames(message, _Rows(layout, path, sequences)):
                groups.setdefault((part.stamp, part.frame, part.ids is not None), []).append(part)
        frames = list(map(joined, groups.values()))
        for frame in frames:
            check_frame_size(len(frame.points), frame.ids is not None)
        return frames

    def _look_at(self, message: Any) -> None:
        found = list(fields.leaves(message))
        sequences = [field.path for field in found if fields.is_sequence(field.value)]
        if not sequences:
            names = ", ".join(fields.field_names(message))
            raise BadMessage("wrong layout", f"it holds no list of landmarks, only {names}")
        if absent := [path for path in self._named if path not in sequences]:
            text = f"sighting.fields has list={absent[0]}, which is not among its lists: {', '.join(sequences)}"
            raise BadMessage("wrong layout", text)
        self._top = {path: attrgetter(path) for path in sequences}
        self._headers = sorted((field.path for field in found if fields.is_header(field.value)), key=len, reverse=True)
        self._stamps = [field.path for field in found if fields.is_time(field.value) and "stamp" in field.name]

    def _lists(self, message: Any, sequences: Mapping[str, Any]) -> dict[str, Layout]:
        """Those that hold landmarks, among all that have had an entry so far."""
        filled = [path for path in self._named or sequences if len(sequences[path])]
        for path in filled:
            is_list = fields.holds_messages(sequences[path])
            if (key := path if is_list else _ARRAYS) not in self._layouts and (is_list or self._has_no_list(sequences)):
                self._learn(message, key, sequences[path][0] if is_list else None)
        found = {path: layout for path, layout in self._layouts.items() if layout}
        if len(found) > 1 and not self._named and not all(map(is_named_for_a_class, found)):
            lists = [path for path in found if path != _ARRAYS]
            entries = dict.fromkeys(f"list={path}" for path in (*lists, ",".join(lists)))
            raise ambiguous("several lists may hold the landmarks", entries)
        if not found and filled and not self._may_be_empty(sequences):
            raise BadMessage("wrong layout", self._no_position(sequences, filled))
        if self._tell and self._described != found.keys():
            self._described = set(found)
            for text in dict.fromkeys(self._describe(message, *each) for each in found.items()):
                if text not in self._told:
                    self._told.add(text)
                    self._tell(text)
        return found

    def _may_be_empty(self, sequences: Mapping[str, Any]) -> bool:
        """Whether this may be a message with no landmarks in view, whose only numbers are about something else."""
        lists = [sequence for sequence in sequences.values() if not fields.holds_numbers(sequence)]
        return bool(lists) and not any(map(len, lists))

    def _has_no_list(self, sequences: Mapping[str, Any]) -> bool:
        return not any(self._layouts.values()) and not any(map(fields.holds_messages, sequences.values()))

    def _learn(self, message: Any, path: str, entry: Any) -> None:
        arrays = [f for f in fields.leaves(message) if f.path in self._top and not fields.holds_messages(f.value)]
        self._layouts[path] = layout = find_layout(entry, arrays, self._settings)
        if layout and "class" in layout.columns:
            names = fields.constants(layout.columns["class"].field.owner) or fields.constants(entry or message)
            self._class_names[path] = {value: class_name(name) for value, name in names.items()}

    def _describe(self, message: Any, path: str, layout: Layout) -> str:
        """Lists for each colour share one description, so that the log has one line for them all."""
        text = layout.description
        if path != _ARRAYS:
            siblings = list(filter(is_named_for_a_class, self._top)) if is_named_for_a_class(path) else [path]
            by_name = " (a list's name is the class)" * ("class" not in layout.columns and self._gives_class(path))
            text = f"list={','.join(self._named or siblings)}{by_name}, {text}"
        used = {*self._top, *self._headers, *self._stamps, "frame_id"}
        beside = dict.fromkeys(
            field.path.partition(".")[0] for field in fields.leaves(message) if field.path not in used
        )
        return f"{text}; not read: {', '.join(unread)}" if (unread := [*layout.unread, *beside]) else text

    def _gives_class(self, path: str) -> bool:
        return "class" not in self._settings and is_named_for_a_class(path)

    def _no_position(self, sequences: Mapping[str, Any], filled: Sequence[str]) -> str:
        def described(path: str) -> str:
            inner = ", ".join(field.path for field in fields.leaves(sequences[path][0]))
            return f"{path} ({inner})" if inner else path

        return (
            f"no position in metres, nor a range and a bearing, is to be found in {', '.join(map(described, filled))}; "
            "name the fields in sighting.fields, as in ['x=forward', 'y=left'] or ['range=d', 'bearing=a deg']"
        )

    def _source(self, message: Any, path: str) -> Source:
        """From the header nearest to the list. A zero stamp and an empty frame are the pipeline's to fill in."""
        headers = [attrgetter(own)(message) for own in self._headers if is_on_the_way(own, path)]
        if headers:
            header = next(filter(is_filled, headers), headers[-1])
            return stamp_of(header), frame_name(header.frame_id)
        time = attrgetter(self._stamps[0])(message) if len(self._stamps) == 1 else None
        return time.sec * SECOND + time.nanosec if time else 0, frame_name(str(getattr(message, "frame_id", "")))

    def _frames(self, message: Any, rows: "_Rows") -> list[Detections]:
        """One for each stamp and sensor, with the labelled apart from the unlabelled."""
        if not rows.count:
            return []
        check_frame_size(rows.count, True)
        ids, sources = rows.ids(negative_is_none=self._tell is not None), rows.sources(self._source(message, rows.path))
        if self._tell:
            self._check_assumptions(rows, ids)
        classes = rows.classes(self._class_names.get(rows.path, {}))
        if classes is None and self._gives_class(rows.path):
            classes = [class_name(next(filter(is_named_for_a_class, rows.path.split("."))))] * rows.count
        orientations = measured_orientations(rows.values("orientation")) if "orientation" in rows.columns else None
        whole = Detections(0, "", ids, rows.points(), rows.covariances(), orientations, classes)
        keys = [(*source, name is not None) for source, name in zip(sources, ids, strict=True)]
        frames, distinct = [], dict.fromkeys(keys)
        for key in distinct:
            stamp, frame, labelled = key
            part = whole if len(distinct) == 1 else whole.only(np.array([other == key for other in keys]))
            frame = frame_name(self._settings["frame"].value) if "frame" in self._settings else frame
            if "optical" in frame and "z" not in rows.columns:
                part = part._replace(points=self._on_optical_axes(rows, frame, part.points))
            classes = part.classes if any(part.classes or ()) else None
            frames.append(part._replace(stamp=stamp, frame=frame, ids=part.ids if labelled else None, classes=classes))
        return frames

    def _on_optical_axes(self, rows: "_Rows", frame: str, points: np.ndarray) -> np.ndarray:
        """In an optical frame (REP-103), ahead is z, left is −x and up is −y."""
        if "range" not in rows.columns:
            text = f"x and y with no z, in the optical frame '{frame}', are a place in the image and not in space"
            raise BadMessage("wrong layout", f"{text}; if they are ahead and left, add 'frame=NAME' to sighting.fields")
        return points[:, [1, 2, 0]] * (-1.0, -1.0, 1.0)

    def _check_assumptions(self, rows: "_Rows", ids: Sequence[Id | None]) -> None:
        """One message that passes proves nothing: small angles in degrees look like radians."""
        self._messages += 1
        if "bearing" in rows.layout.assumed:
            sizes, path = np.abs(rows.numbers("bearing")), rows.columns["bearing"].field.path
            if self._is_refuted("bearing", bool(((sizes > FULL_TURN) & (sizes < math.inf)).any())):
                entries = [f"bearing={path} deg", f"bearing={path} rad"]
                raise ambiguous(f"{path} goes beyond 2π, so it seems not to be in radians", entries)
        if "id" in rows.layout.assumed:
            given, path = [name for name in ids if name is not None], rows.columns["id"].field.path
            if self._is_refuted("id", 0 < 2 * len(set(given)) <= len(given)):
                entries = [f"class={path}", "id=none", f"id={path}"]
                raise ambiguous(f"landmarks of one message share their {path}, so it seems not to be an id", entries)

    def _is_refuted(self, assumption: str, contradicted: bool) -> bool:
        self._contradictions[assumption] += contradicted
        return self._contradictions[assumption] > TOLERATED_SHARE * self._messages


class _Rows:
    """The landmarks of one list in one message, column by column."""

    def __init__(self, layout: Layout, path: str, sequences: Mapping[str, Any]) -> None:
        self.layout, self.columns, self.path, self._sequences = layout, layout.columns, path, sequences
        self._counted = path or next(iter(self.columns.values())).field.path
        self.count = len(sequences[self._counted])
        for key, column in self.columns.items():
            if column.is_array and (length := len(sequences[column.field.path])) != self.count:
                what = "ids" if key == "id" else column.field.path
                raise BadMessage("invalid points", f"there are {length} {what} for {self.count} {self._counted}")

    def values(self, key: str) -> Sequence[Any]:
        column: Column = self.columns[key]
        if column.is_array:
            return self._sequences[column.field.path]
        values = list(map(attrgetter(column.field.path), self._sequences[self.path]))
        if column.axis is None:
            return values
        return [value[column.axis] if column.axis < len(value) else math.nan for value in values]

    def numbers(self, key: str) -> np.ndarray:
        if key not in self.columns:
            return np.zeros(self.count)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return np.array(self.values(key), float) * self.columns[key].scale

    def points(self) -> np.ndarray:
        if "range" not in self.columns:
            points = np.empty((self.count, 3))
            points[:, 0], points[:, 1], points[:, 2] = map(self.numbers, "xyz")
            return points
        distance, bearing, elevation = map(self.numbers, ("range", "bearing", "elevation"))
        with np.errstate(invalid="ignore"):
            distance[distance < 0.0] = math.nan  # "not measured", and not a landmark behind the sensor
            level = distance * np.cos(elevation)
            return np.column_stack([level * np.cos(bearing), level * np.sin(bearing), distance * np.sin(elevation)])

    def covariances(self) -> np.ndarray | None:
        if "covariance" not in self.columns:
            return None
        given, result = self.values("covariance"), np.zeros((self.count, 3, 3))
        lengths = list(map(len, given))
        for length in COVARIANCE_SIZES.keys() & lengths:
            size, rows = COVARIANCE_SIZES[length], [row for row, own in enumerate(lengths) if own == length]
            kept = min(size, 3 if self.columns.keys() & {"z", "elevation"} else 2)  # a third row may be the yaw's
            blocks = np.array([given[row] for row in rows], float).reshape(-1, size, size)
            result[rows, :kept, :kept] = blocks[:, :kept, :kept]
            if kept == 2:  # a covariance must be invertible to be used
                with np.errstate(invalid="ignore"):
                    result[rows, 2, 2] = 0.5 * blocks[:, 0, 0] + 0.5 * blocks[:, 1, 1]
        first = self.columns.get("range") or self.columns["x"]
        scales = [self.columns.get(axis, first).scale for axis in "xyz"]
        return result if scales == [1.0] * 3 else result * np.outer(scales, scales)

    def ids(self, negative_is_none: bool) -> list[Id | None]:
        if "id" not in self.columns:
            return [None] * self.count
        ids = [_id(value, negative_is_none) for value in self.values("id")]
        if "family" not in self.columns:
            return ids
        return [
            name if name is None else qualified(f, name) for f, name in zip(self.values("family"), ids, strict=True)
        ]

    def classes(self, names: Mapping[int, str]) -> list[str] | None:
        return [_class(value, names) for value in self.values("class")] if "class" in self.columns else None

    def sources(self, outer: Source) -> list[Source]:
        """An entry's own header wins where it is filled in, or where the message has nothing better."""
        sources = [outer] * self.count
        for path in reversed(self.layout.headers):
            for row, header in enumerate(map(attrgetter(path), self._sequences[self.path])):
                if is_filled(header) or sources[row] == (0, ""):
                    sources[row] = (stamp_of(header), frame_name(header.frame_id))
        if "frame" in self.columns:
            return [
                (stamp, frame_name(own) or frame)
                for (stamp, frame), own in zip(sources, self.values("frame"), strict=True)
            ]
        return sources


def _id(value: Any, negative_is_none: bool) -> Id | None:
    if type(value) is int and value >= 0:
        return value
    if isinstance(value, str):
        return value or None
    if fields.is_sequence(value):  # the ids that it may have, of which only a single one tells
        return _id(value[0], negative_is_none) if len(value) == 1 else None
    return None if not math.isfinite(value) or value % 1 or negative_is_none and value < 0 else int(value)


def _class(value: Any, names: Mapping[int, str]) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):  # rclpy's form of a byte
        value = value[0]
    elif fields.is_sequence(value):  # a probability for each class
        value = int(np.argmax(value)) if len(value) and max(value) > 0.0 else math.nan
    elif not isinstance(value, int | float | np.generic):
        return colour_name(value.r, value.g, value.b, value.a)
    return names.get(value, f"{value:.17g}") if math.isfinite(value) else ""
