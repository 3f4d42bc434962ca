"""The MarkerArray for RViz: all landmarks as one list, labels near the robot, a box for each funnel in view, and
the findings above the robot."""

import struct
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from ppf_slam_ros.maps.mapfile import Id
from ppf_slam_ros.outputs.cdr import Cdr
from ppf_slam_ros.slam.results import Sightings

MOST_LABELS = MOST_FUNNELS = 100
LANDMARK_SIZE, LABEL_SIZE = 0.15, 0.2  # m
FINDINGS, FINDINGS_HEIGHT, FINDINGS_COLUMNS = "findings", 1.5, 60  # the namespace; m above the robot; letters

_CUBE, _SPHERE_LIST, _TEXT = 1, 7, 9
_ADD, _DELETE_ALL = 0, 3
_ORIGIN = (0.0, 0.0, 0.0)
# Pose, scale, colour; then no lifetime and not frame-locked.
_PLACEMENT = struct.Struct("<10d4f12x")
# The empty fields between the points and the text (colours, texture, uv), and after it (mesh).
_BEFORE_TEXT = Cdr().words("I", 0).string("").header(0, "").string("").words("II", 0, 0).done()[4:]
_AFTER_TEXT = Cdr().string("").string("").words("IB", 0, 0).done()[4:]


class _Markers:
    def __init__(self, stamp: int, frame: str, count: int) -> None:
        self.cdr = Cdr().words("I", count)
        self._stamp, self._frame = stamp, frame
        self._heads: dict[str, bytes] = {}

    def add(
        self,
        group: str,
        numbers: tuple[int, int, int],  # id, type, action
        position: Sequence[float],
        size: Sequence[float],
        colour: Sequence[float],
        text: str = "",
        points: np.ndarray | None = None,
    ) -> None:
        if group not in self._heads:
            self._heads[group] = Cdr().header(self._stamp, self._frame).string(group).done()[4:]
        cdr = self.cdr.raw(self._heads[group], 4).words("iii", *numbers)
        cdr.raw(_PLACEMENT.pack(*position, 0.0, 0.0, 0.0, 1.0, *size, *colour), 8)
        if points is None:
            cdr.raw(bytes(4))
        else:
            cdr.words("I", len(points)).array(points)
        cdr.raw(_BEFORE_TEXT).string(text).raw(_AFTER_TEXT, 4)


def marker_array(
    stamp: int,
    frame: str,
    robot: np.ndarray,
    names: Sequence[Id],
    slots: np.ndarray,
    positions: np.ndarray,
    in_view: Iterable[Sightings],
    findings: Sequence[str] = (),
) -> bytes:
    """`positions[i]` belongs to `names[slots[i]]`. Of several frames `in_view`, the later one wins."""
    nearest = np.arange(len(slots))
    if len(slots) > MOST_LABELS:
        offsets = positions - robot
        nearest = np.argpartition(np.einsum("ij,ij->i", offsets, offsets), MOST_LABELS)[:MOST_LABELS]
    funnels = _funnels(in_view)
    markers = _Markers(stamp, frame, 1 + (len(slots) > 0) + len(nearest) + len(funnels) + bool(findings))
    markers.add("", (0, 0, _DELETE_ALL), _ORIGIN, _ORIGIN, (0.0, 0.0, 0.0, 0.0))
    if len(slots):
        blue = (0.2, 0.5, 1.0, 1.0)
        markers.add("landmarks", (0, _SPHERE_LIST, _ADD), _ORIGIN, [LANDMARK_SIZE] * 3, blue, points=positions)
    for slot, (x, y, z) in zip(slots[nearest].tolist(), positions[nearest].tolist(), strict=True):
        above, white = (x, y, z + LABEL_SIZE), (1.0, 1.0, 1.0, 1.0)
        markers.add("labels", (slot, _TEXT, _ADD), above, [LABEL_SIZE] * 3, white, str(names[slot]))
    for number, (x, y, z, *size, fill) in enumerate(funnels):
        green_to_red = (min(1.0, 2.0 * fill), min(1.0, 2.0 - 2.0 * fill), 0.0, 0.3)
        markers.add("funnels", (number, _CUBE, _ADD), (x, y, z), size, green_to_red)
    if findings:
        text = "\n\n".join(
            textwrap.fill(line, FINDINGS_COLUMNS, break_long_words=False, break_on_hyphens=False) for line in findings
        )
        above_robot, amber = (robot + (0.0, 0.0, FINDINGS_HEIGHT)).tolist(), (1.0, 0.7, 0.1, 1.0)
        markers.add(FINDINGS, (0, _TEXT, _ADD), above_robot, [LABEL_SIZE] * 3, amber, text)
    return markers.cdr.done()


def _funnels(in_view: Iterable[Sightings]) -> list[list[float]]:
    """For each landmark in use: its position, the box's size, and how full the funnel is."""
    funnels: dict[Id | None, list[float]] = {}
    for frame in in_view:
        used = np.flatnonzero(frame.used)[:MOST_FUNNELS]
        error, bound, ids = frame.error[used], frame.bound[used], frame.ids
        rows = np.column_stack([frame.positions[used] + error, 2.0 * bound, (np.abs(error) / bound).max(axis=1)])
        funnels.update(zip((ids[i] for i in used.tolist()), rows.tolist(), strict=True))
    return list(funnels.values())[-MOST_FUNNELS:]
