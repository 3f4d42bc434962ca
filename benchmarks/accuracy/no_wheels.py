"""Drones and hand-held cameras: `ppf-slam run --config handheld` beside an inertial EKF."""

import math
import tempfile
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from .. import scoring
from ..baselines.inertial_ekf import ImuNoise, Sensors, run_inertial
from ..command import landmarks_in, ppf_slam
from ..datasets import read_landmarks
from ..inertial import read_inertial
from .jobs import Score
from .tables import NONE, table

IN_BURSTS = ImuNoise(0.03, 0.2)
EKFS: dict[Sensors, str] = {"imu": "EKF, gyro and accelerometer", "gyro": "EKF, gyro", "camera": "EKF, camera alone"}


class Row(NamedTuple):
    noise: ImuNoise | None  # None where there is no IMU
    flags: tuple[str, ...] = ()


ROWS = {
    "euroc_flight": Row(ImuNoise()),
    "euroc_april": Row(ImuNoise()),
    "umd_square": Row(IN_BURSTS),
    "tagslam1": Row(None),
    "umd_line_images": Row(IN_BURSTS, ("--tag-size", "0.193")),  # the EKF has the recording's own detections
}


def _score(folder: Path, trajectory: np.ndarray, landmarks: dict[int, np.ndarray]) -> Score:
    truth = np.loadtxt(folder / "truth.tum")
    return Score(scoring.trajectory_rmse(trajectory, truth), scoring.map_rmse(landmarks, read_landmarks(folder)))


def ekf(folder: Path, sensors: Sensors) -> Score | None:
    noise = ROWS[folder.name].noise
    if not noise and sensors != "camera":
        return None
    try:
        result = run_inertial(read_inertial(folder), sensors, noise or ImuNoise())
    except np.linalg.LinAlgError:  # it diverged
        return Score(math.inf, math.inf)
    return _score(folder, result.trajectory, result.landmarks)


def product(folder: Path) -> tuple[Score, list[str]]:
    """Also returns the causes of its findings."""
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        if not ppf_slam("run", folder / "bag", "--config", "handheld", "--out", out, *ROWS[folder.name].flags):
            return Score(math.inf, math.inf), []
        causes = [each["cause"] for each in yaml.safe_load((out / "summary.yaml").read_text())["findings"]]
        return _score(folder, np.loadtxt(out / "trajectory.tum", ndmin=2), landmarks_in(out / "map.yaml")), causes


def report(pool: Executor, data: Path, with_ekf: bool) -> str:
    folders = [folder for name in ROWS if ((folder := data / "runs" / name) / "bag").is_dir()]
    if not folders:
        return f"Not run, since {data} does not hold them (see docs/accuracy.md): {'; '.join(ROWS)}\n"
    ekfs = EKFS if with_ekf else {}
    jobs = {f: (pool.submit(product, f), [pool.submit(ekf, f, sensors) for sensors in ekfs]) for f in folders}
    rows = []
    for folder, (ours, peers) in jobs.items():
        score, causes = ours.result()
        cells = [
            "{:.3f} / {:.3f}".format(*each) if each else NONE for each in (*(job.result() for job in peers), score)
        ]
        rows.append([f"`{folder.name}`", *cells, ", ".join(causes) or "none"])
    heads = ["", *ekfs.values(), "ppf_slam_ros", "its findings"]
    return table("With no wheels, trajectory / map RMSE in metres:", heads, rows)
