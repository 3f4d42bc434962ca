"""`make accuracy`: the observer beside dead reckoning, an invariant EKF-SLAM and iSAM2, on public recordings."""

import argparse
import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ppf_slam_ros import Config

from . import datasets, scoring
from .baselines import DeadReckoning, InvariantEkf, Result, run
from .baselines.isam2 import Isam2
from .datasets import Recording
from .observer import Observer, as_noise

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
EKF_LANDMARKS = 100
SLOW_FOR_ISAM2 = ("KITTI 0020", "loop_0")
MEDIAN, INSIDE_95 = {2: 1.386, 3: 2.366}, {2: 5.991, 3: 7.815}  # of χ², by degrees of freedom


def data_sets(data: Path) -> Iterator[tuple[str, str, list[Recording]]]:
    """Title, config and recordings."""
    raw = data / "raw"
    yield "MRCLAM 6, mean of five robots", "mrclam", [datasets.mrclam(raw, robot) for robot in datasets.MRCLAM_ROBOTS]
    yield "Starry Night", "starry_night", [datasets.starry_night(raw)]
    for drive in datasets.KITTI_DRIVES:
        yield f"KITTI {drive[-4:]}", "kitti", [datasets.kitti(raw, drive)]
    if (data / "runs" / "loop_0").is_dir():
        yield "loop_0", "loop", [datasets.from_bag(data / "runs" / "loop_0", datasets.LOOP_NOISE)]


def cell(recordings: list[Recording], results: list[Result], with_map: bool = True) -> str:
    scores = [
        (scoring.trajectory_rmse(result.trajectory, r.truth), scoring.map_rmse(result.landmarks, r.landmarks))
        for r, result in zip(recordings, results, strict=True)
    ]
    return " / ".join(f"{value:.3f}" for value in np.mean(scores, axis=0)[: 1 + with_map] if not np.isnan(value))


class Watched(Observer):
    """Also keeps the position's covariance."""

    def __init__(self, config: Config, sensor_origin: np.ndarray) -> None:
        super().__init__(config, sensor_origin)
        self.covariances: dict[float, np.ndarray] = {}

    def position(self) -> np.ndarray:
        estimate = self.slam.estimate()
        self.covariances[estimate.stamp] = estimate.covariance[:3, :3]
        return estimate.position


def squared_errors_in_sigmas(observer: Watched, result: Result, truth: np.ndarray, axes: int) -> np.ndarray:
    """At 10 Hz, with the truth aligned to the estimate."""
    track = result.trajectory
    times = np.arange(max(track[0, 0], truth[0, 0]) + 1.0, min(track[-1, 0], truth[-1, 0]), scoring.SAMPLE_PERIOD)
    track = track[np.searchsorted(track[:, 0], times)]
    errors = scoring.aligned_errors(scoring.positions_at(track[:, 0], truth), track[:, 1:])[:, :axes]
    covariances = np.array([observer.covariances[stamp][:axes, :axes] for stamp in track[:, 0]])
    return np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1)


def behaviour(config: Config, recordings: list[Recording], observers: list[Watched], results: list[Result]) -> str:
    frames = [frame for observer in observers for frame in observer.frames]
    used = np.concatenate([frame.used for frame in frames])
    error, bound = (np.vstack([getattr(frame, name) for frame in frames])[used] for name in ("error", "bound"))
    axes = 2 if config["motion.planar"] else 3
    squared = np.concatenate(
        [
            squared_errors_in_sigmas(*pair, r.truth, axes)
            for *pair, r in zip(observers, results, recordings, strict=True)
        ]
    )
    inside = np.all(np.abs(error) < bound, axis=1)
    return (
        f"{used.mean():.1%} | {inside.sum()} of {len(inside)} | {np.median(bound.max(axis=1)):.2f} | "
        f"{np.mean(squared <= INSIDE_95[axes]):.0%} | {np.sqrt(np.median(squared) / MEDIAN[axes]):.1f}"
    )


def localisation(recordings: list[Recording]) -> str:
    """Each MRCLAM robot in each other robot's frozen map, from an unknown start, after the first 90 s."""
    config, scores = Config.load("mrclam"), []
    with tempfile.TemporaryDirectory() as folder:
        for mapper in recordings:
            run(observer := Observer(config, mapper.sensor_origin), mapper)
            observer.slam.save_map(path := Path(folder) / "map.yaml")
            for other in (r for r in recordings if r is not mapper):
                track = run(Observer({**config, "map.load": path, "map.localize": True}, other.sensor_origin), other)
                found = track.trajectory[np.isfinite(track.trajectory[:, 1])]
                scores.append(scoring.trajectory_rmse(found, other.truth[other.truth[:, 0] > other.truth[0, 0] + 90.0]))
    return f"mean {np.mean(scores):.3f}, best {min(scores):.3f}, worst {max(scores):.3f} m over {len(scores)} pairs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder that holds raw/ (see datasets.py)")
    parser.add_argument("--slow", action="store_true", help="also run iSAM2 on the two long runs")
    arguments = parser.parse_args()
    if not (arguments.data / "raw").is_dir():
        parser.error(f"there is no folder {arguments.data / 'raw'}; docs/accuracy.md says what it should hold")

    print("Trajectory / map RMSE in metres\n")
    print(
        "| | dead reckoning | invariant EKF-SLAM | iSAM2 | ppf_slam_ros | ppf_slam_ros, no config |\n"
        + "|---" * 6
        + "|"
    )
    notes, mrclam = [], []
    for title, name, recordings in data_sets(arguments.data):
        config = Config.load(name)
        recordings = [dataclasses.replace(r, noise=as_noise(config)) for r in recordings]
        mrclam = recordings if name == "mrclam" else mrclam

        def column(make: Callable, with_map: bool = True, recordings: list[Recording] = recordings) -> str:
            return cell(recordings, [run(make(r.noise, r.sensor_origin), r) for r in recordings], with_map)

        observers = [Watched(config, r.sensor_origin) for r in recordings]
        results = list(map(run, observers, recordings))
        cells = [
            column(DeadReckoning, with_map=False),
            column(lambda noise, origin: InvariantEkf(noise, origin, EKF_LANDMARKS)),
            column(Isam2) if arguments.slow or title not in SLOW_FOR_ISAM2 else "needs --slow",
            cell(recordings, results),
            column(lambda noise, origin: Observer({}, origin)),
        ]
        print(f"| {title} | {' | '.join(cells)} |", flush=True)
        notes.append(f"| {title} | {behaviour(config, recordings, observers, results)} |")
    print(
        "\n| | sightings used | inside their bound | median bound (m) | in the 95% ellipse | error / σ |\n"
        + "|---" * 6
        + "|"
    )
    print(*notes, sep="\n", flush=True)
    print(f"\nLocalisation in another robot's map: {localisation(mrclam)}")


if __name__ == "__main__":
    main()
