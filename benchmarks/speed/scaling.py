"""Cost against the size of the map and of the frame."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

import numba
import numpy as np
from matplotlib.figure import Figure

from ppf_slam_ros import Config, Slam
from ppf_slam_ros.observer.funnel import barrier

from ..baselines import InvariantEkf, se3
from ..observer import as_noise
from . import Row

CONFIG = Config({"sighting.range_noise_growth": 0.0, "sighting.bearing_noise": 0.005, "sighting.max_range": 1e4})
PERIOD, ROUNDS = 0.02, 7
# A small, slow circle. A twist of zero would mean "at rest", which spares the observer work.
TWIST = np.array([0.0, 0.0, 0.1, 0.05, 0.0, 0.0])

Step = Callable[[], float]  # runs one frame and returns its seconds


def field(count: int) -> np.ndarray:
    """Landmarks 2.5 m apart, nearest first, so that the view is the same in a map of any size."""
    side = np.arange(-160, 161) * 2.5 + 1.0
    points = np.stack([*np.meshgrid(side, side), np.ones((len(side),) * 2)], axis=-1).reshape(-1, 3)
    return points[np.argsort(np.linalg.norm(points, axis=1), kind="stable")[:count]]


def seen_after(seconds: float, points: np.ndarray) -> np.ndarray:
    return se3.transform(se3.exp(-max(0.0, seconds) * TWIST), points)


def stepper(add_twist: Callable, add_frame: Callable, points: np.ndarray, ids: np.ndarray | None, lag: float) -> Step:
    rng, now = np.random.default_rng(0), 1.0
    start = now + PERIOD

    def step() -> float:
        nonlocal now
        now += PERIOD
        add_twist(now, TWIST)
        seen = seen_after(now - lag - start, points) + rng.normal(size=points.shape) * 0.01
        began = perf_counter()
        add_frame(now - lag, ids, seen)
        return perf_counter() - began

    return step


def observer(mapped: int, seen: int = 10, lag: float = 0.0, labelled: bool = True) -> Step:
    slam, points = Slam(CONFIG), field(mapped)
    for start in range(0, mapped, 10_000):
        slam.add_sightings(0.5, range(start, min(mapped, start + 10_000)), points[start : start + 10_000])

    def add_twist(stamp: float, twist: np.ndarray) -> None:
        slam.add_twist(stamp, twist[:3], twist[3:])

    return stepper(add_twist, slam.add_sightings, points[:seen], np.arange(seen) if labelled else None, lag)


def peer(make: Callable, mapped: int) -> Step:
    estimator, points = make(as_noise(CONFIG), np.zeros(3)), field(mapped)
    estimator.add_twist(0.0, np.zeros(6))
    estimator.add_frame(0.5, np.arange(mapped), points)
    return stepper(estimator.add_twist, estimator.add_frame, points[:10], np.arange(10), 0.0)


def medians(steps: list[Step], frames: int) -> np.ndarray:
    """Microseconds. The contestants take turns, so that a busy spell hits all of them."""
    seconds = [[[step() for _ in range(frames)] for step in steps] for _ in range(1 + ROUNDS)]
    return np.median(seconds[1:], axis=(0, 2)) * 1e6


@numba.njit
def _barrier_pass(landmarks: np.ndarray, seen: np.ndarray, bounds: np.ndarray, pull: np.ndarray) -> None:
    """The least that any step must do: f = ΛE for each error, and g = Σ Hᵀ f."""
    for i in range(len(seen)):
        for k in range(3):
            force = barrier(landmarks[i, k] - seen[i, k], bounds[i, k], bounds[i, k])[0]
            pull[3 + k] += force
            pull[(k + 1) % 3] += seen[i, (k + 2) % 3] * force
            pull[(k + 2) % 3] -= seen[i, (k + 1) % 3] * force


def bare_pass(count: int) -> Step:
    points, bounds, pull = field(count), np.full((count, 3), 0.3), np.zeros(6)
    rng = np.random.default_rng(0)

    def step() -> float:
        seen = rng.normal(points, 0.01)
        began = perf_counter()
        _barrier_pass(points, seen, bounds, pull)
        return perf_counter() - began

    return step


def rows(arguments: Namespace) -> Iterator[Row]:
    ours, ekf = medians([observer(1_000), peer(InvariantEkf, 1_000)], 20)
    yield Row("10 sightings, map of 1,000", f"{ours:.1f} µs; EKF-SLAM {ekf:.0f} µs", ekf / ours)
    for label, options in (("in order", {}), ("200 ms late", {"lag": 0.2}), ("no ids", {"labelled": False})):
        small, large = medians([observer(100, **options), observer(100_000, **options)], 200)
        yield Row(f"Map of 100,000 against 100, {label}", f"{large:.1f} µs; {small:.1f} µs", large / small)
    few, many, bare = medians([observer(10_000, 100), observer(10_000, 10_000), bare_pass(10_000)], 30) * [10, 0.1, 0.1]
    yield Row("A sighting in a frame of 10,000 against 100", f"{many:.0f} ns; {few:.0f} ns", many / few)
    yield Row("The same against one bare barrier pass", f"{many:.0f} ns; {bare:.0f} ns", many / bare)
    draw(arguments.plot)


def draw(path: Path) -> None:
    curves = {
        "invariant EKF-SLAM": (lambda n: peer(InvariantEkf, n), [10, 30, 100, 300, 1_000]),
        "ppf_slam_ros": (observer, [10, 100, 1_000, 10_000, 100_000]),
    }
    if find_spec("gtsam"):
        from ..baselines.isam2 import Isam2

        curves["GTSAM iSAM2"] = (
            lambda n: peer(lambda *given: Isam2(*given, estimate_bias=False), n),
            [10, 100, 1_000, 10_000],
        )
    axes = Figure(figsize=(7, 4), layout="constrained").add_subplot()
    for label, (make, sizes) in curves.items():
        axes.loglog(sizes, medians([make(n) for n in sizes], 10), "o-", label=label)
    axes.set(xlabel="landmarks in the map", ylabel="µs for a frame of 10 sightings (median)")
    axes.grid(alpha=0.3)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(path, dpi=100)
