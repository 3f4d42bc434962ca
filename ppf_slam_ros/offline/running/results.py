"""The result files of a run, written as it goes. docs/command-line.md describes them."""

import csv
import re
from collections.abc import Iterator, Sequence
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
    *("trajectory.tum", "map.yaml", "sightings.csv", "bias.csv", "summary.yaml"),
    *("report.html", "trajectory.png", "errors.png", "bias.png", "truth_error.png"),
)
# These give way to a file of the user's own: release 0.1.0 did not write them, so one may well be in the folder.
OPTIONAL_RESULTS = ("refined.tum", "calibration.yaml", "config.yaml")
SIMULATION = ("bag", "truth.tum", "landmarks.csv", "errors.yaml")
_PER_AXIS = [f"{name}_{axis}" for name in ("error", "bound", "error_before") for axis in "xyz"]


def seconds(stamp: int) -> str:
    """Exact, where a float would round a Unix time to a fraction of a microsecond."""
    digits = f"{stamp:010d}" if stamp >= 0 else f"{stamp:011d}"
    return f"{digits[:-9]}.{digits[-9:]}"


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
        self._last_bias: tuple[list[float], str] = ([], "")

    def pose(self, stamp: int, estimate: Estimate) -> None:
        time, position, bias = seconds(stamp), estimate.position.tolist(), estimate.bias.tolist()
        orientation = estimate.orientation.tolist()
        self._trajectory.write(_TUM_ROW % (time, *position, *orientation))
        if bias != self._last_bias[0]:
            self._last_bias = bias, "".join(f",{value:.8f}" for value in bias)
        self._bias.write(f"{time}{self._last_bias[1]}\n")
        self.history.add_pose(stamp / SECOND, position, orientation, bias)

    def sightings(self, stamp: int, frame: Sightings) -> None:
        time, ids, used = seconds(stamp), frame.ids, frame.used.tolist()
        numbers = np.hstack([frame.error, frame.bound, frame.error_before, frame.positions + frame.error]).tolist()
        for name, verdict, is_used, row in zip(ids, frame.verdicts, used, numbers, strict=True):
            status, reason = (verdict, "") if is_used else ("rejected", verdict)
            self._sightings.writerow([time, _as_text(name), status, *(f"{value:.7g}" for value in row[:9]), reason])
            self.history.add_sighting(stamp / SECOND, name, verdict, row)


def trajectory_text(stamps: Sequence[int], poses: np.ndarray) -> Iterator[str]:
    return (_TUM_ROW % (seconds(stamp), *pose.tolist()) for stamp, pose in zip(stamps, poses, strict=True))


_TUM_ROW = "%s %.6f %.6f %.6f %.8f %.8f %.8f %.8f\n"
