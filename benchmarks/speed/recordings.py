"""Recordings, frame by frame and whole, against iSAM2 on the same data."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from time import process_time

import numpy as np

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.offline.running.smoother import Smoother
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation import scenarios, sensors
from ppf_slam_ros.slam.estimator import Estimator

from .. import datasets
from ..baselines import run
from ..baselines.isam2 import Isam2
from ..datasets import Frame, Recording
from ..observer import as_noise
from . import Row


class Refined:
    """The observer behind the peers' interface. The refiner runs as in `ppf-slam run`, and so outside any frame."""

    def __init__(self, config: Config, sensor_origin: np.ndarray) -> None:
        self._estimator, self._origin = Estimator(config, None, lambda kind, text: None), sensor_origin
        self._smoother, self._mount = Smoother(self._estimator), Pose(tuple(sensor_origin.tolist()))

    def add_twist(self, stamp: float, twist: np.ndarray) -> None:
        rates = twist.tolist()
        self._estimator.add_motion(stamp, rates[:3], rates[3:])
        self._smoother.poll(round(stamp * SECOND))

    def add_frame(self, stamp: float, ids: np.ndarray, points: np.ndarray) -> None:
        self._estimator.add_frame(stamp, ids, points - self._origin, None, self._mount, sensors.SENSOR)

    def position(self) -> np.ndarray:
        return self._estimator.estimate().position

    def landmarks(self) -> dict[int, np.ndarray]:
        self._smoother.finish()
        content = self._estimator.to_map()
        return dict(zip(content.ids, content.positions, strict=True))


def simulated() -> Recording:
    room = dataclasses.replace(scenarios.room(), mount=scenarios.IDENTITY)
    samples = list(sensors.samples(room))
    twists = np.array([(s.time * 1e-9, *s.twist) for s in samples])
    frames = [Frame(s.time * 1e-9, s.ids, s.points) for s in samples if s.ids is not None and len(s.ids)]
    return Recording("room", twists, frames, np.zeros(3), np.empty((0, 8)), None, as_noise(Config.load(room.config)))


def rows(arguments: Namespace) -> Iterator[Row]:
    if (raw := arguments.data / "raw").is_dir():
        sets = [
            ("MRCLAM", "mrclam", datasets.mrclam(raw, 3)),
            ("Starry Night", "starry_night", datasets.starry_night(raw)),
        ]
    else:
        sets = [("a simulated room", "ground_robot", simulated())]
    for title, name, recording in sets:
        # With no bias every factor is C++, which is iSAM2 at its fastest.
        config = Config.load(name)
        first, peer = (Isam2(as_noise(config), recording.sensor_origin, estimate_bias=False) for _ in range(2))
        opening = dataclasses.replace(recording, twists=recording.twists[:50], frames=recording.frames[:5])
        for estimator in (first, Refined(config, recording.sensor_origin)):
            run(estimator, opening)  # so that neither is timed while it loads its code
        began = process_time()
        run(peer, recording)
        between = process_time()
        frames = run(Refined(config, recording.sensor_origin), recording).frame_seconds
        ours, theirs, updates = process_time() - between, between - began, sum(peer.update_seconds)
        figures = f"{ours:.2f} s; iSAM2 {theirs:.2f} s, of which {updates:.2f} s in `ISAM2.update`"
        yield Row(f"CPU for all of {title}, refiner included, over iSAM2's", figures, ours / theirs, 0.5)
        yield Row("The same over `ISAM2.update` alone", "", ours / updates)
        for label, percentile in (("median", 50), ("p99", 99)):
            own, update = (np.percentile(seconds, percentile) * 1e6 for seconds in (frames, peer.update_seconds))
            yield Row(f"One frame, {title}, {label}", f"{own:.1f} µs; `ISAM2.update` {update:.0f} µs", own / update)
