"""The recordings that are scored, and how each is read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ppf_slam_ros import Config
from ppf_slam_ros.offline.bags.bag import Bag

from .. import datasets, feeds
from ..datasets import Recording
from ..observer import as_noise

FIRST_STAMP = 1000.0  # s, for a recording that starts at zero


@dataclass(frozen=True, eq=False)
class Run:
    """It is read from the bag in `folder` if there is one, and else from its original files."""

    folder: Path
    config: Config
    convert: Callable[[], Recording] | None = None
    slow_for_isam2: bool = True
    ekf_landmarks: int | None = None  # a limit, only where no place is seen twice
    misreads: bool = False  # the peers then get `datasets.confirmed`

    @property
    def has_bag(self) -> bool:
        return (self.folder / "bag").is_dir()

    def messages(self) -> Iterator[feeds.Message]:
        if self.has_bag:
            return feeds.from_bag(self.folder / "bag", self.config)
        return feeds.from_recording(self.recording())

    def truth(self) -> tuple[np.ndarray, dict[int, np.ndarray] | None]:
        if self.has_bag:
            return np.loadtxt(self.folder / "truth.tum"), datasets.read_landmarks(self.folder)
        recording = self.recording()
        return recording.truth, recording.landmarks

    def recording(self) -> Recording:
        """With the config's noise figures."""
        if not self.has_bag:
            return replace(_after_zero(self.convert()), noise=as_noise(self.config))
        with Bag(self.folder / "bag", print) as bag:
            gyro = "/imu" in bag.topics
        return datasets.from_bag(self.folder, as_noise(self.config, gyro))


def _after_zero(recording: Recording) -> Recording:
    if recording.twists[0, 0] > 0.0:
        return recording
    twists, truth = recording.twists.copy(), recording.truth.copy()
    twists[:, 0] += FIRST_STAMP
    truth[:, 0] += FIRST_STAMP
    frames = [replace(frame, stamp=frame.stamp + FIRST_STAMP) for frame in recording.frames]
    return replace(recording, twists=twists, truth=truth, frames=frames)


PARTS = ("mrclam", "starry_night", "kitti", "loop", "sites", *datasets.REAL_RUNS)


def rows_of(part: str, data: Path) -> dict[str, list[Run]]:
    """By the title of a table's row. A row that this machine has no data for has no runs."""
    raw, runs = data / "raw", data / "runs"
    if part == "mrclam":
        config = Config.load(part)
        robots = [
            Run(runs / f"mrclam6_robot{k}", config, partial(datasets.mrclam, raw, k), slow_for_isam2=False)
            for k in datasets.MRCLAM_ROBOTS
        ]
        rows = {"MRCLAM 6, mean of five robots": robots}
    elif part == "starry_night":
        convert = partial(datasets.starry_night, raw)
        rows = {"Starry Night": [Run(runs / part, Config.load(part), convert, slow_for_isam2=False)]}
    elif part == "kitti":
        rows = {
            f"KITTI {drive[-4:]}": [
                Run(runs / f"kitti_{drive}", Config.load(part), partial(datasets.kitti, raw, drive), slow, 100)
            ]
            for drive, slow in zip(datasets.KITTI_DRIVES, (False, True), strict=True)
        }
    elif part == "loop":
        rows = {"loop_0": [Run(runs / "loop_0", Config.load(part))]}
    elif part == "sites":
        rows = {name: [Run(runs / name, Config.load("ground_robot"), misreads=True)] for name in datasets.SITES}
    elif (path := data / "configs" / f"{part}.yaml").is_file():
        changes = {"calibration.scale_from": "odometry"} if part == "canterbury" else {}
        rows = {part: [Run(runs / part, Config({**Config.load(path), **changes}))]}
    else:
        rows = {part: []}
    return {
        title: row if all(run.has_bag or run.convert and raw.is_dir() for run in row) else []
        for title, row in rows.items()
    }
