"""`make soak`: one building, driven for a simulated day through the pipeline, the outputs and the refiner."""

import argparse
import dataclasses
import math
import os
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from time import process_time
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.outputs.topics import Outputs
from ppf_slam_ros.simulation import building_sensors, sensors
from ppf_slam_ros.simulation.buildings import Building, building
from ppf_slam_ros.simulation.sample import Sample
from ppf_slam_ros.slam.refinement.background import POLL_PERIOD
from ppf_slam_ros.slam.refinement.inline import InlineRefiner
from ppf_slam_ros.slam.results import Estimate

from . import feeds, scoring
from .observer import by_number
from .processes import resident_bytes

START, HOUR = 1_700_000_000 * SECOND, 3600 * SECOND
RATES = {"rate": 5, "odometry_every": 1, "detections_per_second": 5.0}  # Hz; low, so that a day takes minutes
DRAW_PERIOD = 5 * SECOND
LEAST_HOURS = 6
# From the middle third of the run to the last. Whatever grew steadily from nothing would rise by two thirds.
MOST_GROWTH = 5.0  # MB
MOST_RISE = {"keyframes": 1.15, "solve": 1.25, "trajectory": 1.5, "map": 1.5}


class Hour(NamedTuple):
    memory: float  # MB
    keyframes: int
    solves: int
    solve: float  # s of processor time, on average
    trajectory: float
    map: float
    refused: float  # share of the hour's sightings
    restarts: int  # of the refiner, so far


def drive(plan: Building) -> Iterator[Hour]:
    pipeline = Pipeline(Config.load(plan.config), lambda level, line: None)
    estimator, notices, inline = pipeline.estimator, pipeline.notices, InlineRefiner(pipeline.estimator)
    wanted = {"odometry", "path", "markers", "bounds"}
    outputs = Outputs(
        pipeline, SimpleNamespace(wants=wanted.__contains__, send=lambda *_: None, send_transform=lambda *_: None)
    )
    latest: deque[Sample] = deque(maxlen=1)
    track, solves, refused, sightings = [], [], 0, 0

    def samples() -> Iterator[Sample]:
        for sample in sensors.samples(plan):
            latest.append(sample)
            yield sample

    def on_pose(stamp: int, estimate: Estimate) -> None:
        outputs.pose(stamp, estimate)
        if stamp % SECOND == 0 and stamp == START + latest[0].time:
            track.append((*estimate.position.tolist(), *latest[0].truth.position))

    pipeline.on_pose, pipeline.on_sightings = on_pose, outputs.sightings
    poll_at, draw_at, report_at = START, START, START + HOUR
    for message in feeds.from_bytes(building_sensors.publish(plan, samples(), START), sensors.topics(plan)):
        pipeline.receive(*message)
        now = pipeline.clock.now or 0
        if now >= poll_at:
            poll_at += round(POLL_PERIOD * SECOND)
            before, began = estimator.refinement.count, process_time()
            inline.when_due()
            if estimator.refinement.count > before:
                solves.append(process_time() - began)
        if now >= draw_at:
            draw_at += DRAW_PERIOD
            outputs.draw()
        if now >= report_at:
            yield Hour(
                resident_bytes(os.getpid()) / 1e6,
                len(inline.refiner.graph.keyframes),
                len(solves),
                float(np.mean(solves)) if solves else math.nan,
                scoring.aligned_rmse(*np.hsplit(np.array(track), 2)),
                scoring.map_rmse(by_number(estimator.to_map()), dict(enumerate(plan.landmarks))),
                (notices.refused.total() - refused) / (pipeline.sightings - sightings),
                notices.events["refiner restarted"],
            )
            report_at, refused, sightings = report_at + HOUR, notices.refused.total(), pipeline.sightings
            track.clear()
            solves.clear()


def faults(hours: Sequence[Hour]) -> list[str]:
    """The first third of the run is for the graph to fill."""
    if len(hours) < LEAST_HOURS:
        return [f"it takes {LEAST_HOURS} hours to tell whether anything levels off"]
    third = len(hours) // 3
    middle, last = (Hour(*np.mean(part, axis=0)) for part in (hours[-2 * third : -third], hours[-third:]))
    found = [
        f"{name} went from {getattr(middle, name):.4g} to {getattr(last, name):.4g}"
        for name, most in MOST_RISE.items()
        if not getattr(last, name) <= most * getattr(middle, name) < math.inf
    ]
    if last.memory - middle.memory > MOST_GROWTH:
        found.append(f"memory grew by {last.memory - middle.memory:.1f} MB")
    if hours[-1].restarts:
        found.append("the refiner failed and started afresh")
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0, help="of the building")
    arguments = parser.parse_args()
    plan = dataclasses.replace(building(arguments.seed), duration=arguments.hours * 3600.0, **RATES)
    gyro = "a gyro" if plan.gyro else "no gyro"
    print(
        f"Building {plan.seed}: {plan.kind}, {len(plan.landmarks)} tags, a tour of {plan.plan.length:.0f} m, {gyro}\n"
    )
    print("| hour | memory (MB) | keyframes | solves | mean solve (ms) | trajectory (m) | map (m) | refused |")
    print("|---" * 8 + "|")
    hours = []
    for hour in drive(plan):
        hours.append(hour)
        print(
            f"| {len(hours)} | {hour.memory:.1f} | {hour.keyframes} | {hour.solves} | {hour.solve * 1e3:.0f} | "
            f"{hour.trajectory:.3f} | {hour.map:.3f} | {hour.refused:.2%} |",
            flush=True,
        )
    found = faults(hours)
    print(f"\nFAILED: {'; '.join(found)}." if found else "\nMemory and solve time levelled off, and accuracy held.")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
