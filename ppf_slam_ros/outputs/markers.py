"""A visualization_msgs/MarkerArray as CDR bytes. A list marker costs about the same however long it is."""

import struct
import unicodedata
from collections.abc import Sequence

import numpy as np

from ppf_slam_ros.outputs.cdr import Cdr

# From visualization_msgs/Marker.
CUBE, LINE_STRIP, LINE_LIST, SPHERE_LIST, TEXT, TRIANGLE_LIST = 1, 4, 5, 7, 9, 11
_ADD, _DELETE_ALL = 0, 3

Colour = Sequence[float]  # red, green, blue and alpha
ORIGIN = (0.0, 0.0, 0.0)
SPACE_WIDTH = 0.5  # of a text's height; RViz's own makes a space as wide as two letters

_NUMBERS = struct.Struct("<3i")  # id, type, action
_PLACEMENT = struct.Struct("<10d4f8x?3x")  # pose, scale, colour; no lifetime; whether it is frame-locked
# The empty fields between the colours and the text (texture, uv), and after it (mesh).
_BEFORE_TEXT = Cdr().string("").header(0, "").string("").words("II", 0, 0).done()[4:]
_AFTER_TEXT = Cdr().string("").string("").words("IB", 0, 0).done()[4:]
_SPELLED_OUT = str.maketrans({"°": " deg", "σ": "sigma", "→": "->", "×": "x", "±": "+/-", "−": "-", "–": "-", "·": "*"})


def as_ascii(text: str) -> str:
    """RViz's font has nothing else."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKD", text.translate(_SPELLED_OUT)).encode("ascii", "ignore").decode()


class Markers:
    """The array starts by deleting all earlier markers. A `frame` other than the array's makes a marker follow it."""

    def __init__(self, stamp: int, frame: str) -> None:
        self._cdr, self._stamp, self._frame = Cdr().words("I", 0), stamp, frame
        self._heads: dict[tuple[str, str], bytes] = {}
        self._count = 0
        self._add("", 0, ORIGIN, ORIGIN, (0.0, 0.0, 0.0, 0.0), action=_DELETE_ALL)

    def box(self, group: str, centre: Sequence[float], size: Sequence[float], colour: Colour) -> None:
        self._add(group, CUBE, centre, size, colour)

    def text(
        self, group: str, centre: Sequence[float], height: float, colour: Colour, text: str, frame: str = ""
    ) -> None:
        self._add(group, TEXT, centre, (SPACE_WIDTH * height, height, height), colour, as_ascii(text), frame=frame)

    def points(
        self, group: str, kind: int, size: float, colour: Colour | np.ndarray, points: np.ndarray, frame: str = ""
    ) -> None:
        """`points` is (..., 3). `colour` may be an array, with a row for each point."""
        if points.size:
            each = colour if isinstance(colour, np.ndarray) else None
            scale = (size, 0.0, 0.0) if kind in (LINE_LIST, LINE_STRIP) else (size, size, size)
            common = (1.0, 1.0, 1.0, 1.0) if isinstance(colour, np.ndarray) else colour
            self._add(group, kind, ORIGIN, scale, common, points=points, colours=each, frame=frame)

    def _add(
        self,
        group: str,
        kind: int,
        position: Sequence[float],
        scale: Sequence[float],
        colour: Colour,
        text: str = "",
        points: np.ndarray | None = None,
        colours: np.ndarray | None = None,
        frame: str = "",
        action: int = _ADD,
    ) -> None:
        if (group, frame) not in self._heads:
            self._heads[group, frame] = (
                Cdr().header(self._stamp, frame or self._frame).string(group).raw(b"", 4).done()[4:]
            )
        cdr = self._cdr.raw(self._heads[group, frame] + _NUMBERS.pack(self._count, kind, action), 4)
        cdr.raw(_PLACEMENT.pack(*position, 0.0, 0.0, 0.0, 1.0, *scale, *colour, bool(frame)), 8)
        if points is None:
            cdr.raw(bytes(8))
        else:
            rgba = b"" if colours is None else np.asarray(colours, "<f4").tobytes()
            cdr.words("I", points.size // 3).array(points).words("I", len(rgba) // 16).raw(rgba)
        cdr.raw(_BEFORE_TEXT).string(text).raw(_AFTER_TEXT, 4)
        self._count += 1

    def done(self) -> bytes:
        data = self._cdr.done()
        return b"".join((data[:4], struct.pack("<I", self._count), data[8:]))
