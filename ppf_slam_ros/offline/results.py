"""The result files of a run, written as it goes. docs/command-line.md describes them."""

import csv
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.offline.history import History
from ppf_slam_ros.slam.results import Estimate, Sightings

RESULTS = (
    *("trajectory.tum", "map.yaml", "sightings.csv", "bias.csv", "summary.yaml"),
    *("report.html", "trajectory.png", "errors.png", "bias.png", "truth_error.png"),
)
_PER_AXIS = [f"{name}_{axis}" for name in ("error", "bound", "error_before") for axis in "xyz"]


def claim_folder(folder: Path, names: tuple[str, ...], overwrite: bool, inputs: list[Path]) -> None:
    """Make `folder` ready for the files `names`. Earlier ones go only if asked, and never if they are `inputs`."""
    earlier = [folder / name for name in names if (folder / name).exists()]
    for path in earlier:
        if any(given.resolve().is_relative_to(path.resolve()) for given in inputs):
            raise SlamError(f"{path} is an input of this run and would be overwritten; choose another --out")
    if earlier and not overwrite:
        raise SlamError(f"{folder} holds earlier results ({earlier[0].name}); choose another --out, or add --overwrite")
    for path in earlier:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    folder.mkdir(parents=True, exist_ok=True)


def seconds(stamp: int) -> str:
    """Exact, where a float would round a Unix time to a fraction of a microsecond."""
    digits = f"{stamp:010d}" if stamp >= 0 else f"{stamp:011d}"
    return f"{digits[:-9]}.{digits[-9:]}"


class ResultFiles:
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        def create(name: str) -> TextIO:
            return stack.enter_context((folder / name).open("w", encoding="utf-8", newline=""))

        self.history = History()
        self._trajectory, self._bias = create("trajectory.tum"), create("bias.csv")
        self._bias.write("t,bias_wx,bias_wy,bias_wz,bias_vx,bias_vy,bias_vz\n")
        self._sightings: Any = csv.writer(create("sightings.csv"), lineterminator="\n")
        self._sightings.writerow(["t", "id", "status", *_PER_AXIS, "reason"])
        self._last_bias: tuple[list[float], str] = ([], "")

    def pose(self, stamp: int, estimate: Estimate) -> None:
        time, position, bias = seconds(stamp), estimate.position.tolist(), estimate.bias.tolist()
        self._trajectory.write(_TUM_ROW % (time, *position, *estimate.orientation.tolist()))
        if bias != self._last_bias[0]:
            self._last_bias = bias, "".join(f",{value:.8f}" for value in bias)
        self._bias.write(f"{time}{self._last_bias[1]}\n")
        self.history.add_pose(stamp / SECOND, position, bias)

    def sightings(self, stamp: int, frame: Sightings) -> None:
        time, ids, used = seconds(stamp), frame.ids, frame.used.tolist()
        numbers = np.hstack([frame.error, frame.bound, frame.error_before, frame.positions + frame.error]).tolist()
        for name, verdict, is_used, row in zip(ids, frame.verdicts, used, numbers, strict=True):
            status, reason = (verdict, "") if is_used else ("rejected", verdict)
            self._sightings.writerow([time, name, status, *(f"{value:.7g}" for value in row[:9]), reason])
            if is_used and name is not None:
                self.history.add_sighting(stamp / SECOND, name, row[:3], row[3:6], row[9:])


_TUM_ROW = "%s %.6f %.6f %.6f %.8f %.8f %.8f %.8f\n"
