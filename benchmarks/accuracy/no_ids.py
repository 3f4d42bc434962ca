"""Recordings and simulated tracks whose landmarks have no ids."""

import math
from collections import Counter, defaultdict
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.circuit import cones
from ppf_slam_ros.simulation.sample import FALSE

from .. import feeds, scoring
from ..observer import play
from .jobs import START
from .tables import NONE, table

# By name: the number of landmarks, where it is known; and the shipped config that comes nearest.
RECORDINGS = {
    "cmu": (239, "cones"),
    "victoria": (None, "cones"),
    "dlr": (576, "ground_robot"),
    "canterbury": (16, "ground_robot"),
}


class Counted(NamedTuple):
    landmarks: int
    trajectory: float  # RMSE in metres


class Lapped(NamedTuple):
    cones: int
    once: int  # cones that have exactly one landmark
    doubled: int  # and more than one
    false: int  # landmarks that are no cone
    wrong: float  # share of the used sightings that went to another cone's landmark
    trajectory: float


def recording(folder: Path, config: Config) -> Counted:
    """Scored at the truth's own stamps, since GPS has long gaps."""
    config = Config({**config, "sighting.use_ids": False})
    trace, truth = play(feeds.from_bag(folder / "bag", config), config), np.loadtxt(folder / "truth.tum")
    return Counted(
        len(trace.map.ids), scoring.aligned_rmse(scoring.positions_at(truth[:, 0], trace.trajectory), truth[:, 1:4])
    )


def track(seed: int) -> Lapped:
    circuit = cones(seed)
    samples = {START + sample.time: sample for sample in sensors.samples(circuit)}
    given: dict[int, Counter] = defaultdict(Counter)

    def note(stamp: int, frame) -> None:
        for name, cone, used in zip(frame.ids, samples[stamp].ids.tolist(), frame.used, strict=True):
            if used:
                given[name][cone] += 1

    messages = feeds.from_bytes(sensors.messages(circuit, START), sensors.topics(circuit))
    trace = play(messages, Config.load(circuit.config), note)
    cone_of = {name: counts.most_common(1)[0][0] for name, counts in given.items()}
    mapped = Counter(cone_of.get(name, FALSE) for name in trace.map.ids)
    false = mapped.pop(FALSE, 0)
    right = sum(counts[cone_of[name]] + counts[FALSE] * (cone_of[name] != FALSE) for name, counts in given.items())
    truth = np.array([(stamp / SECOND, *sample.truth.position) for stamp, sample in samples.items()])
    once = list(mapped.values()).count(1)
    wrong = 1.0 - right / sum(counts.total() for counts in given.values())
    return Lapped(
        len(circuit.landmarks), once, len(mapped) - once, false, wrong, scoring.trajectory_rmse(trace.trajectory, truth)
    )


def report(pool: Executor, data: Path, seeds: int) -> str:
    results = {
        name: [
            pool.submit(recording, data / "runs" / name, config)
            for config in (Config.load(data / "configs" / f"{name}.yaml"), Config.load(shipped), Config())
        ]
        for name, (_, shipped) in RECORDINGS.items()
        if (data / "runs" / name / "bag").is_dir()
    }
    rows = [
        [name, RECORDINGS[name][0] or NONE, *("{}; {:.2f}".format(*each.result()) for each in row), RECORDINGS[name][1]]
        for name, row in results.items()
    ]
    header = ["", "true landmarks", "its own config", "a shipped one", "no config", "the shipped one"]
    laps = [
        [seed, *each[:4], f"{each.wrong:.2%}", f"{each.trajectory:.2f}" if math.isfinite(each.trajectory) else NONE]
        for seed, each in enumerate(pool.map(track, range(seeds)))
    ]
    lap_header = ["seed", "cones", "mapped once", "twice", "false landmarks", "wrong matches", "trajectory"]
    return "\n".join(
        [
            table("With no ids, landmarks; and trajectory RMSE in metres:", header, rows),
            table("The simulator's cone tracks, with `cones`:", lap_header, laps),
        ]
    )
