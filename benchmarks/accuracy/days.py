"""Maps that are made in several drives, against one drive's. All goes through `ppf-slam` and its files."""

import math
import shutil
import tempfile
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.simulation.buildings import Building, building

from ..command import landmarks_in, ppf_slam
from ..drives import Drive, days_of, one_drive, two_drives
from ..scoring import map_rmse
from .tables import table

SEEDS, DAYS = 10, 30
SHOWN_DAYS = (1, 2, 5, 10, 20)  # and the last


class Split(NamedTuple):
    """Map RMSE in metres; infinite if the command failed or over 5% of the tags are missing."""

    one_drive: float
    two_drives: float
    merged: float


class Day(NamedTuple):
    rmse: float
    moved: float  # m, the RMS distance of the tags from their places on the first day, with no alignment
    size: int  # bytes, of the map and of what is stored beside it


def mapped(drive: Drive, folder: Path, earlier: Path | None = None) -> Path:
    """The map after `drive`, which goes on from the `earlier` one."""
    folder.mkdir()
    bag, loading = drive.write_bag(folder / "bag"), ["--map", earlier] if earlier else []
    ppf_slam("run", bag, "--config", drive.robot.config, "--out", folder / "out", *loading)
    shutil.rmtree(bag)
    return folder / "out" / "map.yaml"


def split(site: Building, anywhere: bool = False, other_robot: bool = False) -> Split:
    whole = one_drive(site)
    first, second = two_drives(whole, anywhere, other_robot)
    with tempfile.TemporaryDirectory() as name:
        folder, seen = Path(name), first.landmarks | second.landmarks
        half = mapped(first, folder / "first")
        ppf_slam("merge", half, mapped(second, folder / "second"), "--out", folder / "merged.yaml")
        return Split(
            map_rmse(landmarks_in(mapped(whole, folder / "whole")), whole.landmarks),
            map_rmse(landmarks_in(mapped(second, folder / "continued", half)), seen),
            map_rmse(landmarks_in(folder / "merged.yaml"), seen),
        )


def day_after_day(site: Building, count: int = DAYS) -> list[Day]:
    days, path, seen, first = [], None, {}, {}
    with tempfile.TemporaryDirectory() as name:
        for drive in days_of(site, count):
            path = mapped(drive, Path(name) / str(drive.day), path)
            found = landmarks_in(path)
            seen, first = seen | drive.landmarks, first or found
            squares = [np.sum((found[key] - first[key]) ** 2) for key in first if key in found] or [math.inf]
            size = sum(file.stat().st_size for file in path.parent.glob(f"{path.stem}.*"))
            days.append(Day(map_rmse(found, seen), math.sqrt(np.mean(squares)), size))
    return days


def report(pool: Executor, seeds: int, count: int = DAYS) -> str:
    month, sites = pool.submit(day_after_day, building(0), count), [building(seed) for seed in range(min(seeds, SEEDS))]
    rows = [
        [site.seed, site.kind, "yes" if site.gyro else "no", f"{each.one_drive:.3f}"]
        + [f"{rmse:.3f} ({rmse / each.one_drive:.2f}×)" for rmse in each[1:]]
        for site, each in zip(sites, pool.map(split, sites), strict=True)
    ]
    days = [
        [number, f"{day.rmse:.3f}", f"{day.moved:.3f}", f"{day.size / 1000:.0f}"]
        for number, day in enumerate(month.result(), 1)
        if number in (*SHOWN_DAYS, count)
    ]
    header = ["seed", "kind", "gyro", "one drive", "two drives", "two halves, merged"]
    caption = "An office, mapped on the first day and driven for one to three minutes on each later one:"
    return "\n".join(
        [
            table("The same data in one drive and in two, as map RMSE in metres:", header, rows),
            table(caption, ["day", "map RMSE (m)", "moved since the first day (m)", "files (kB)"], days),
        ]
    )
