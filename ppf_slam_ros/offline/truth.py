"""Ground truth, and the comparison with it. A SLAM frame is arbitrary, so the estimate is aligned first."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.value import NO_ORIENTATION, unit_quaternion
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.rigid import align
from ppf_slam_ros.table import POSITION, QUATERNION, RADIANS, SECONDS, Column, Table
from ppf_slam_ros.textfile import decode, read_bytes

SAMPLE_PERIOD = 0.1  # s; even sampling lets stretches with nothing in view count in full
MAX_SAMPLES = 1_000_000
MAX_TRUTH_BYTES = 256 * 2**20
# A step between rows is a gap if it is longer than both of these.
GAP_SECONDS, GAP_STEPS = 0.5, 3.0

_ANGLES = {"roll": Column("roll", RADIANS), "pitch": Column("pitch", RADIANS), "yaw": Column("yaw|theta", RADIANS)}
_COLUMNS = {"t": Column("t|ts|time|secs?|seconds|(time_?)?stamp", SECONDS), **POSITION, **QUATERNION, **_ANGLES}
_TUM = ("t", *POSITION, *QUATERNION)
_KITTI_WIDTH = 12


@dataclass
class Comparison:
    to_truth: Pose
    times: np.ndarray
    errors: np.ndarray  # m
    left_out: float = 0.0  # s of the run that fall in gaps of the truth

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


def read_truth(path: Path) -> np.ndarray:
    """Rows of (t, x, y, z, qx, qy, qz, qw), sorted by time. The quaternion is NaN where the file gives none."""
    text = decode(read_bytes(path, "truth", MAX_TRUTH_BYTES), "replace")
    try:
        rows = _read_rows(Table(text, _COLUMNS))
    except SlamError as error:
        raise SlamError(f"truth {path}: {error}") from None
    rows = rows[np.isfinite(rows[:, :4]).all(axis=1)]
    if len(rows) < 2:
        raise SlamError(f"truth {path} has fewer than two rows of 't x y z qx qy qz qw'")
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _read_rows(table: Table) -> np.ndarray:
    if not table.has_header:
        if table.width < 4 or table.width == _KITTI_WIDTH:
            raise SlamError(
                f"it has {table.width} columns; expected 't x y z qx qy qz qw', or a header that names them"
            )
        table.assume(_TUM if table.width >= len(_TUM) else _TUM[:4])
    table.require("t", "x", "y")
    numbers = array("d")
    for line, cells in table.rows():
        time = table.number(line, cells, "t")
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
    """The rows of both start with (t, x, y, z). None if their times do not overlap."""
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
    motion = align(ours, theirs, np.ones(len(times)), planar=False, upright=False)
    errors = np.linalg.norm(ours @ motion.rotation.T + motion.position - theirs, axis=1)
    return Comparison(motion, times, errors, left_out)


def _in_gaps(times: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """Which `times` lie where the truth has no rows, so that a straight line would stand in for the robot's path."""
    stamps = np.unique(stamps)
    steps = np.diff(stamps)
    if not len(steps):
        return np.ones(len(times), bool)
    around = np.clip(np.searchsorted(stamps, times, "right") - 1, 0, len(steps) - 1)
    return steps[around] > max(GAP_SECONDS, GAP_STEPS * np.median(steps))
