"""Ground truth, and the comparison with it. A SLAM frame is arbitrary, so the estimate is aligned first."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.rigid import align
from ppf_slam_ros.textfile import decode, to_number

SAMPLE_PERIOD = 0.1  # s; even sampling lets stretches with nothing in view count in full
MAX_SAMPLES = 1_000_000


@dataclass
class Comparison:
    to_truth: Pose
    times: np.ndarray
    errors: np.ndarray  # m

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


def read_tum(path: Path) -> np.ndarray:
    """Rows of (t, x, y, z), sorted by time. Columns may be parted by spaces or commas, and a header is skipped."""
    try:
        lines = decode(path.read_bytes()).splitlines()
    except UnicodeDecodeError:
        raise SlamError(f"truth {path} is not UTF-8 or UTF-16 text") from None
    rows: list[tuple[float, ...]] = []
    for number, line in enumerate(lines, 1):
        text = line.partition("#")[0]
        fields = text.split() if len(text.split()) >= 4 and ", " not in text else text.replace(",", " ").split()
        if not fields or not rows and fields[0][0].isalpha():
            continue
        try:
            t, x, y, z = map(to_number, fields[:4])
        except ValueError:
            raise SlamError(f"truth {path}, line {number}: expected 't x y z qx qy qz qw', not {line!r:.60}") from None
        rows.append((t, x, y, z))
    table = np.array(rows).reshape(-1, 4)
    table = table[np.isfinite(table).all(axis=1)]  # motion capture writes NaN where it lost the body
    if len(table) < 2:
        raise SlamError(f"truth {path} has fewer than two rows of 't x y z qx qy qz qw'")
    return table[np.argsort(table[:, 0], kind="stable")]


def compare(estimate: np.ndarray, truth: np.ndarray) -> Comparison | None:
    """Both have rows of (t, x, y, z). None if their times do not overlap."""
    if not len(estimate):
        return None
    estimate = estimate[np.argsort(estimate[:, 0], kind="stable")]
    start, end = max(estimate[0, 0], truth[0, 0]), min(estimate[-1, 0], truth[-1, 0])
    times = np.arange(start, end, max(SAMPLE_PERIOD, (end - start) / MAX_SAMPLES))
    if len(times) < 3:
        return None
    ours, theirs = (np.column_stack([np.interp(times, t[:, 0], t[:, k]) for k in (1, 2, 3)]) for t in (estimate, truth))
    motion = align(ours, theirs, np.ones(len(times)), planar=False, upright=False)
    return Comparison(motion, times, np.linalg.norm(ours @ motion.rotation.T + motion.position - theirs, axis=1))
