"""One detection frame through the Python API, against iSAM2 on the same frames."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

from ppf_slam_ros import Config, Slam
from ppf_slam_ros.simulation import scenarios, sensors

from .. import datasets
from ..baselines import run
from ..datasets import Frame, Recording
from ..observer import as_noise
from . import Row


def frame_seconds(config: Config, recording: Recording) -> list[float]:
    """The twists between frames are fed too, so the processor's caches are as cold as in real use."""
    slam, seconds = Slam(config), []
    twists, fed = recording.twists.tolist(), 0
    for frame in recording.frames:
        while fed < len(twists) and twists[fed][0] <= frame.stamp:
            slam.add_twist(twists[fed][0], twists[fed][1:4], twists[fed][4:])
            fed += 1
        stamp, ids, points = frame.stamp, frame.ids, frame.points
        began = perf_counter()
        slam.add_sightings(stamp, ids, points)
        seconds.append(perf_counter() - began)
    return seconds


def simulated() -> Recording:
    room = dataclasses.replace(scenarios.room(), mount=scenarios.IDENTITY)
    samples = list(sensors.samples(room))
    twists = np.array([(s.time * 1e-9, *s.twist) for s in samples])
    frames = [Frame(s.time * 1e-9, s.ids, s.points) for s in samples if s.ids is not None and len(s.ids)]
    return Recording("room", twists, frames, np.zeros(3), np.empty((0, 8)), None, as_noise(Config.load(room.config)))


def rows(data: Path) -> Iterator[Row]:
    from ..baselines.isam2 import Isam2

    raw = data / "raw"
    if raw.is_dir():
        sets = [
            ("MRCLAM", "mrclam", [datasets.mrclam(raw, robot) for robot in datasets.MRCLAM_ROBOTS]),
            ("Starry Night", "starry_night", [datasets.starry_night(raw)]),
        ]
    else:
        sets = [("simulated room", "ground_robot", [simulated()])]
    for title, name, recordings in sets:
        config, ours, updates, whole = Config.load(name), [], [], []
        for recording in recordings:
            # With no bias every factor is C++, which is iSAM2 at its fastest.
            peer = Isam2(as_noise(config), recording.sensor_origin, estimate_bias=False)
            whole += run(peer, recording).frame_seconds.tolist()
            updates += peer.update_seconds
            ours += frame_seconds(config, recording)
        for label, percentile in (("median", 50), ("p99", 99)):
            own, update, frame = (np.percentile(seconds, percentile) * 1e6 for seconds in (ours, updates, whole))
            figures = f"{own:.1f} µs; `ISAM2.update` {update:.0f} µs (its whole frame {frame:.0f} µs)"
            yield Row(f"One frame, {title}, {label}", figures, update / own)
