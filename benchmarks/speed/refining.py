"""The node's pose latency while a large graph is refined, against that with refinement off.

The node is first sent a long trek, as fast as it takes it. Then the messages come at a real robot's rates: 200 Hz from
the IMU, 50 Hz of odometry and 30 frames a second. A graph of this size is solved only once in minutes of the data's
time, so the stamps run ten times as fast as the clock, and the refiner works ten times as often as it would.

The node with refinement off gets the trek's start, where its map is small and has no seams to slow it. The two take
turns, since a machine's speed drifts.
"""

import time
from argparse import Namespace
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.ros.runtime import ros_context

from . import Row
from .load import DETECTOR_LAG, WARM_UP, Outcome, Robot
from .node import slam_node
from .trek import STEP, Trek

KEYFRAMES = 10_000
HASTE = 10
WINDOW = 5  # steps that are sent at once; within the observer's history, so that their order cannot matter
STRETCH = 1_000  # steps between waits for the refiner
SECONDS, LEAST_ROUNDS, MOST_ROUNDS, LEAST_SOLVES = 30.0, 3, 10, 3


class Round(NamedTuple):
    outcome: Outcome
    before: dict[str, str]  # the diagnostics
    after: dict[str, str]


def growth(rounds: list[Round], key: str) -> int:
    return sum(int(each.after[key]) - int(each.before[key]) for each in rounds)


def percentile(rounds: list[Round], share: int) -> float:
    return float(np.percentile([latency for each in rounds for latency in each.outcome.latencies], share)) * 1e6


def grow_graph(robot: Robot, trek: Trek, keyframes: int) -> None:
    while int(robot.status.latest().get("refiner keyframes", 0)) < keyframes:
        began = time.monotonic()
        robot.send_and_wait(list(trek.messages(WINDOW)))
        time.sleep(time.monotonic() - began)  # keeps the detections within the share of time that the node gives them
        if trek.steps % STRETCH == 0:
            robot.wait_for_refiner()  # at this speed it falls behind, and its count of keyframes with it
        if trek.steps > 100 * keyframes:
            raise RuntimeError(f"the graph does not grow: {robot.status.latest()}")
    robot.wait_for_refiner()


def one_round(robot: Robot, trek: Trek, seconds: float) -> Round:
    messages = list(trek.messages(round((WARM_UP + seconds) * HASTE * SECOND / STEP), imu=True))
    start, before = messages[0][1], robot.status.fresh()
    outcome = robot.play(
        ((stamp - start) // HASTE + DETECTOR_LAG * (topic == "landmarks"), topic, stamp, data)
        for topic, stamp, data in messages
    )
    return Round(outcome, before, robot.status.fresh())


def take_turns(keyframes: int, seconds: float) -> tuple[list[Round], list[Round]]:
    """The rounds with refinement on, and those with it off."""
    on, off, long_trek, short_trek = list[Round](), list[Round](), Trek(), Trek()
    with (
        ros_context(),
        Robot(slam_node(), diagnostics=True, namespace="refining") as refining,
        Robot(slam_node(refinement__enabled=False), diagnostics=True, namespace="alone") as alone,
    ):
        refining.connect()
        alone.connect()
        grow_graph(refining, long_trek, keyframes)
        while len(on) < LEAST_ROUNDS or (len(on) < MOST_ROUNDS and growth(on, "refinements") < LEAST_SOLVES):
            on.append(one_round(refining, long_trek, seconds))
            refining.wait_for_refiner()
            off.append(one_round(alone, short_trek, 0.5 * seconds))
    return on, off


def rows(arguments: Namespace, keyframes: int = KEYFRAMES, seconds: float = SECONDS) -> Iterator[Row]:
    on, off = take_turns(keyframes, seconds)
    least = min(int(status["refiner keyframes"]) for each in on for status in (each.before, each.after))
    solves, title, last = growth(on, "refinements"), f"Node, refining {least:,} keyframes", on[-1]
    faults = [
        fault
        for fault, is_so in {
            f"only {solves} solves were adopted": solves < LEAST_SOLVES,
            "the graph shrank": least < keyframes,
            "the refiner was restarted": last.after["refiner restarts"] != "0"
            or "event: refiner restarted" in last.after,
            "messages were dropped": growth(on + off, "dropped") > 0,
            "poses were lost": any(each.outcome.lost for each in on + off),
        }.items()
        if is_so
    ]
    caveat = f"; **not valid**: {', '.join(faults)}" if faults else ""
    for share, limit in ((50, None), (99, 1.5)):
        refining, alone = percentile(on, share), percentile(off, share)
        figures = f"{refining:.0f} µs; refinement off {alone:.0f} µs{caveat}"
        yield Row(f"{title}, IMU to pose, p{share}", figures, refining / alone, limit)
    busy = np.mean([each.outcome.refiner_cpu for each in on])
    figures = f"{solves} solves adopted in {len(on) * (WARM_UP + seconds):.0f} s; {busy:.0%} of a core"
    yield Row(f"{title}, the refiner's work", figures)
    node, refiner = last.outcome.memory / 1e6, last.outcome.refiner_memory / 1e6
    yield Row(f"{title}, memory", f"{node:.0f} MB, and the refiner's process {refiner:.0f} MB")
