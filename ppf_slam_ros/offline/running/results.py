"""The result files of a run, written as it goes. docs/command-line.md describes them."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.offline.report.history import History
from ppf_slam_ros.slam.results import Estimate, Sightings

# What a run may write. A file that is named here is checked before the run, recorded and replaced with the rest.
RESULTS = (
    *("trajectory.tum", "map.yaml", "map.yaml.constraints", "sightings.csv", "bias.csv", "summary.yaml"),
    *("report.html", "trajectory.png", "errors.png", "bias.png", "truth_error.png"),
)
# These give way to a file of the user's own: release 0.1.0 did not write them, so one may well be in the folder.
OPTIONAL_RESULTS = (
    "refined.tum",
    "calibration.yaml",
    "config.yaml",
    "map.unjoined-1.yaml",
    "map.unjoined-1.yaml.constraints",
)
SIMULATION = ("bag", "truth.tum", "landmarks.csv", "errors.yaml")
_PER_AXIS = [f"{name}_{axis}" for name in ("error", "bound", "error_before") for axis in "xyz"]
_TUM_ROW = "%s %.6f %.6f %.6f %.8f %.8f %.8f %.8f\n"
_BLOCK = 256  # poses that are formatted at once


def seconds(stamp: int) -> str:
    """Exact, where a float would round a Unix time to a fraction of a microsecond."""
    return f"{stamp // SECOND}.{stamp % SECOND:09d}" if stamp >= 0 else f"-{seconds(-stamp)}"


def _as_text(name: Id | None) -> Id | None:
    """A spreadsheet would run an id such as =1+1 as a formula, unless an apostrophe leads it."""
    return f"'{name}" if isinstance(name, str) and re.match(r"\s*[=+@-](?!\d+$)", name) else name


class ResultFiles:
    def __init__(self, folder: Path, stack: ExitStack, history: History) -> None:
        def create(name: str) -> TextIO:
            return stack.enter_context((folder / name).open("w", encoding="utf-8", newline=""))

        self.history = history
        self._trajectory, self._bias = create("trajectory.tum"), create("bias.csv")
        self._bias.write("t,bias_wx,bias_wy,bias_wz,bias_vx,bias_vy,bias_vz\n")
        self._sightings: Any = csv.writer(create("sightings.csv"), lineterminator="\n")
        self._sightings.writerow(["t", "id", "status", *_PER_AXIS, "reason"])
        self._stamps: list[int] = []
        self._estimates: list[Estimate] = []
        stack.callback(self.flush)

    def pose(self, stamp: int, estimate: Estimate) -> None:
        self._stamps.append(stamp)
        self._estimates.append(estimate)
        self.history.position = estimate.position
        if len(self._stamps) == _BLOCK or not self.history.pose_count:  # odometry alone starts at the first pose
            self.flush()

    def flush(self) -> None:
        stamps, estimates, self._stamps, self._estimates = self._stamps, self._estimates, [], []
        if not stamps:
            return
        parts = ([each.position for each in estimates], [each.orientation for each in estimates])
        poses, biases = np.hstack(parts), np.array([each.bias for each in estimates])
        times = list(map(seconds, stamps))
        self._trajectory.write(_tum_text(times, poses))
        is_new = np.r_[True, (biases[1:] != biases[:-1]).any(axis=1)]  # only a sighting changes it
        texts = [",%.8f" * 6 % tuple(bias) for bias in biases[is_new].tolist()]
        self._bias.write(
            "".join(f"{t}{texts[k]}\n" for t, k in zip(times, (is_new.cumsum() - 1).tolist(), strict=True))
        )
        self.history.add_poses(np.column_stack([np.array(stamps) / SECOND, poses, biases]))

    def sightings(self, stamp: int, frame: Sightings) -> None:
        time, ids, used = seconds(stamp), frame.ids, frame.used.tolist()
        numbers = np.hstack([frame.error, frame.bound, frame.error_before, frame.positions + frame.error]).tolist()
        for name, verdict, is_used, row in zip(ids, frame.verdicts, used, numbers, strict=True):
            status, reason = (verdict, "") if is_used else ("rejected", verdict)
            self._sightings.writerow([time, _as_text(name), status, *("%.7g " * 9 % tuple(row[:9])).split(), reason])
            self.history.add_sighting(stamp / SECOND, name, verdict, row)


def trajectory_text(stamps: Sequence[int], poses: np.ndarray) -> Iterator[str]:
    for start in range(0, len(stamps), _BLOCK):
        yield _tum_text(map(seconds, stamps[start : start + _BLOCK]), poses[start : start + _BLOCK])


def _tum_text(times: Iterable[str], poses: np.ndarray) -> str:
    return "".join(map(_TUM_ROW.__mod__, zip(times, *poses.T.tolist(), strict=True)))
