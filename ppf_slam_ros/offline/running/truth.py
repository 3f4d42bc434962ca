"""Ground truth, and the comparison with it. A SLAM frame is arbitrary, so the estimate is aligned first."""

import logging
import math
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_MAP_BYTES
from ppf_slam_ros.maps.value import NO_ORIENTATION, Id, Map, unit_quaternion
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.registration.rigid import align
from ppf_slam_ros.table import POSITION, QUATERNION, RADIANS, SECONDS, Column, Table
from ppf_slam_ros.textfile import decode, read_bytes

SAMPLE_PERIOD = 0.1  # s; even sampling lets stretches with nothing in view count in full
RELATIVE_SPAN = 1.0  # s
MAX_SAMPLES = 1_000_000  # about a day; a longer run is sampled more thinly
# A step between rows is a gap if it is longer than both of these.
GAP_SECONDS, GAP_STEPS = 0.5, 3.0

_ANGLES = {"roll": Column("roll", RADIANS), "pitch": Column("pitch", RADIANS), "yaw": Column("yaw|theta", RADIANS)}
# A stamp may come in two columns, as ROS has it: whole seconds, and one of these.
_FRACTIONS = {"nanosec": ("(nano|n)_?sec(ond)?s?|nanos|^ns", 1e-9), "usec": ("(micro|u)_?sec(ond)?s?|^us", 1e-6)}
_COLUMNS = {
    "t": Column("t|ts|time|(time_?)?stamp", SECONDS, stand_ins="secs?|seconds"),
    "sec": Column("(.*stamp_|time_|tv_)?(secs?|seconds)"),
    **{name: Column(f"(.*stamp_|time_|tv_)?({names})") for name, (names, _) in _FRACTIONS.items()},
    **POSITION,
    **QUATERNION,
    **_ANGLES,
}
_TUM = ("t", *POSITION, *QUATERNION)
_KITTI_WIDTH = 12  # KITTI's poses are matrices with no stamps, and would be misread as TUM's

_log = logging.getLogger("ppf_slam_ros")


@dataclass
class Comparison:
    to_truth: Pose
    times: np.ndarray
    errors: np.ndarray  # m
    turn_errors: np.ndarray  # degrees; NaN where either has no orientation
    relative_errors: np.ndarray  # (n, 2): m and degrees, of the motion over RELATIVE_SPAN
    left_out: float = 0.0  # s of the run that fall in gaps of the truth

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    def statistics(self) -> dict[str, tuple[float, float, float]]:
        """The RMSE, median and maximum of each kind of error that is known: evo's APE and RPE."""
        kinds = {
            "position (m)": self.errors,
            "rotation (°)": self.turn_errors,
            "relative position (m)": self.relative_errors[:, 0],
            "relative rotation (°)": self.relative_errors[:, 1],
        }
        return {
            kind: (float(np.sqrt(np.mean(known**2))), float(np.median(known)), float(known.max()))
            for kind, errors in kinds.items()
            if len(known := errors[np.isfinite(errors)])
        }


def read_truth(path: Path) -> np.ndarray:
    """Rows of (t, x, y, z, qx, qy, qz, qw), sorted by time. The quaternion is NaN where the file gives none."""
    text = decode(read_bytes(path, "truth", MAX_MAP_BYTES), "replace")
    try:
        rows = _read_rows(table := Table(text, _COLUMNS))
    except SlamError as error:
        raise SlamError(f"truth {path}: {error}") from None
    rows = rows[np.isfinite(rows[:, :4]).all(axis=1)]
    if len(rows) < 2:
        raise SlamError(f"truth {path} has fewer than two rows of 't x y z qx qy qz qw'")
    if 2 * (count := len(np.unique(rows[:, 0]))) < len(rows):
        unused = f"; these columns are not used: {', '.join(table.unused()):.200}" if table.unused() else ""
        table.warnings.append(f"its {len(rows)} rows have only {count} different times, which blurs the path{unused}")
    for warning in table.warnings:
        _log.warning(f"truth {path}: {warning}")
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _read_rows(table: Table) -> np.ndarray:
    if not table.has_header:
        if table.width < 4 or table.width == _KITTI_WIDTH:
            raise SlamError(
                f"it has {table.width} columns; expected 't x y z qx qy qz qw', or a header that names them"
            )
        table.assume(_TUM if table.width >= len(_TUM) else _TUM[:4])
    fraction = next((name for name in _FRACTIONS if name in table), None)
    whole = "sec" if "sec" in table and (fraction or "t" not in table) else "t"
    table.require(whole, "x", "y")
    if "qw" not in table and "yaw" not in table:
        table.note_unused_angles("an orientation is qx, qy, qz and qw, or yaw with roll and pitch")
    numbers = array("d")
    for line, cells in table.rows(logged=True):
        time = table.number(line, cells, whole)
        if (
            fraction
            and time.is_integer()
            and (part := table.number(line, cells, fraction) * _FRACTIONS[fraction][1]) < 1
        ):
            time += part  # else one of the two is a stamp by itself
        if not any(table.text(cells, axis) for axis in POSITION):
            continue  # motion capture writes NaN, or nothing, where it lost the body
        position = [table.number(line, cells, axis) if axis in table else 0.0 for axis in POSITION]
        numbers.extend((time, *position, *_orientation(table, line, cells)))
    return np.array(numbers).reshape(-1, 8)


def _orientation(table: Table, line: int, cells: list[str]) -> Sequence[float]:
    if "qw" in table and any(table.text(cells, name) for name in QUATERNION):
        parts = [table.number(line, cells, name) if name in table else 0.0 for name in QUATERNION]
        return unit_quaternion(parts) or NO_ORIENTATION  # position-only sources write zeros
    if table.text(cells, "yaw"):
        angles = [table.number(line, cells, name) if name in table else 0.0 for name in _ANGLES]
        if math.isfinite(sum(angles)):
            return Pose.from_euler(0.0, 0.0, 0.0, *angles).orientation
    return NO_ORIENTATION


def compare(estimate: np.ndarray, truth: np.ndarray) -> Comparison | None:
    """The rows of both are (t, x, y, z), with or without a quaternion. None if their times do not overlap."""
    if not len(estimate):
        return None
    estimate = estimate[np.argsort(estimate[:, 0], kind="stable")]
    start, end = max(estimate[0, 0], truth[0, 0]), min(estimate[-1, 0], truth[-1, 0])
    times = np.arange(start, end, max(SAMPLE_PERIOD, (end - start) / MAX_SAMPLES))
    known = ~_in_gaps(times, truth[:, 0])
    left_out, times = float((end - start) * (1.0 - known.mean())) if len(times) else 0.0, times[known]
    if len(times) < 3:
        return None
    ours, theirs = (np.column_stack([np.interp(times, t[:, 0], t[:, k]) for k in (1, 2, 3)]) for t in (estimate, truth))
    motion = align(ours, theirs, np.ones(len(times)), planar=False)
    errors = np.linalg.norm(ours @ motion.rotation.T + motion.position - theirs, axis=1)
    attitudes = [_attitudes(rows, times) for rows in (estimate, truth)]
    return Comparison(motion, times, errors, *_turn_and_relative(times, motion, ours, theirs, *attitudes), left_out)


def compare_maps(content: Map, true: Mapping[Id, Sequence[float]]) -> tuple[Pose, float] | None:
    """The rigid motion that best takes the map to the truth, and the RMSE after it. It needs three shared ids."""
    shared = [k for k, name in enumerate(content.ids) if name in true]
    if len(shared) < 3:
        return None
    ours, theirs = content.positions[shared], np.array([true[content.ids[k]] for k in shared], float)
    motion = align(ours, theirs, np.ones(len(shared)), planar=False)
    return motion, float(np.sqrt(np.sum((ours @ motion.rotation.T + motion.position - theirs) ** 2) / len(shared)))


def _attitudes(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Quaternions at `times`, not yet normalised. Neighbours are close, so a straight line serves for the arc."""
    if rows.shape[1] < 8:
        return np.full((len(times), 4), np.nan)
    flips = np.cumprod(np.where(np.sum(rows[1:, 4:8] * rows[:-1, 4:8], axis=1) < 0.0, -1.0, 1.0))
    return np.column_stack([np.interp(times, rows[:, 0], np.r_[1.0, flips] * rows[:, k]) for k in range(4, 8)])


def _turn_and_relative(
    times: np.ndarray, motion: Pose, ours: np.ndarray, theirs: np.ndarray, own: np.ndarray, true: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    turns, known = np.full(len(times), np.nan), np.isfinite(own + true).all(axis=1)
    if not known.any():
        return turns, np.empty((0, 2))

    from scipy.spatial.transform import Rotation  # slow to import, and most runs have no truth

    a, b = Rotation.from_quat(own[known]), Rotation.from_quat(true[known])
    turns[known] = np.degrees((b.inv() * Rotation.from_quat(motion.orientation) * a).magnitude())
    times, ours, theirs = times[known], ours[known], theirs[known]
    later = np.searchsorted(times, times + RELATIVE_SPAN - SAMPLE_PERIOD / 2).clip(max=len(times) - 1)
    i = np.flatnonzero(np.abs(times[later] - times - RELATIVE_SPAN) <= SAMPLE_PERIOD / 2)  # none across a gap
    if not len(i):
        return turns, np.empty((0, 2))
    j = later[i]
    slips = a[i].inv().apply(ours[j] - ours[i]) - b[i].inv().apply(theirs[j] - theirs[i])
    twists = (b[j].inv() * b[i] * a[i].inv() * a[j]).magnitude()
    return turns, np.column_stack([np.linalg.norm(slips, axis=1), np.degrees(twists)])


def _in_gaps(times: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """Which `times` lie where the truth has no rows, so that a straight line would stand in for the robot's path."""
    stamps = np.unique(stamps)
    steps = np.diff(stamps)
    if not len(steps):
        return np.ones(len(times), bool)
    around = np.clip(np.searchsorted(stamps, times, "right") - 1, 0, len(steps) - 1)
    return steps[around] > max(GAP_SECONDS, GAP_STEPS * np.median(steps))
