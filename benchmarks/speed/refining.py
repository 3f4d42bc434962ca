"""The node's pose latency while a large graph is refined, against that with refinement off.

The node is first sent a long trek, as fast as it takes it. Then the messages come at a real robot's rates: 200 Hz from
the IMU, 50 Hz of odometry and 30 frames a second. A graph of this size is solved only once in minutes of the data's
time, so the stamps run ten times as fast as the clock, and the refiner works ten times as often as it would.

The node with refinement off gets the trek's start, where its map is small and has no seams to slow it. It is measured
before and after the other, since a machine's speed drifts.
"""

import time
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
SECONDS, MOST_ROUNDS, LEAST_SOLVES = 30.0, 10, 3


class Measured(NamedTuple):
    rounds: list[Outcome]
    before: dict[str, str]  # the diagnostics
    after: dict[str, str]

    @property
    def drops(self) -> str:
        """Those during the measurement. Empty if there were none."""
        counts = {cause: int(count) for cause, count in self.after.items() if cause.startswith("dropped: ")}
        counts = {cause: count - int(self.before.get(cause, 0)) for cause, count in counts.items()}
        return " and ".join(f"{cause} × {count}" for cause, count in counts.items() if count)


def percentile(rounds: list[Outcome], share: int) -> float:
    return float(np.percentile([each for outcome in rounds for each in outcome.latencies], share)) * 1e6


def solves_between(before: dict[str, str], after: dict[str, str]) -> int:
    return int(after["refinements"]) - int(before["refinements"])


def hurry(robot: Robot, trek: Trek) -> None:
    """One window. The pause keeps the detections within the share of time that the node gives them."""
    began = time.monotonic()
    robot.send_and_wait(list(trek.messages(WINDOW)))
    time.sleep(time.monotonic() - began)


def one_round(robot: Robot, trek: Trek, seconds: float) -> Outcome:
    messages = list(trek.messages(round((WARM_UP + seconds) * HASTE * SECOND / STEP), imu=True))
    start = messages[0][1]
    return robot.play(
        ((stamp - start) // HASTE + DETECTOR_LAG * (topic == "landmarks"), topic, stamp, data)
        for topic, stamp, data in messages
    )


def with_refinement(keyframes: int, seconds: float) -> Measured:
    with Robot(slam_node(), diagnostics=True) as robot:
        trek = Trek()
        robot.connect()
        while int(robot.status.latest().get("refiner keyframes", 0)) < keyframes:
            hurry(robot, trek)
            if trek.steps % STRETCH == 0:
                robot.wait_for_refiner()  # at this speed it falls behind, and its count of keyframes with it
            if trek.steps > 100 * keyframes:
                raise RuntimeError(f"the graph does not grow: {robot.status.latest()}")
        robot.wait_for_refiner()
        before, rounds = robot.status.fresh(), []
        while len(rounds) < MOST_ROUNDS and solves_between(before, robot.status.fresh()) < LEAST_SOLVES:
            rounds.append(one_round(robot, trek, seconds))
        return Measured(rounds, before, robot.status.fresh())


def without_refinement(count: int, seconds: float) -> Measured:
    with Robot(slam_node(refinement__enabled=False), diagnostics=True) as robot:
        trek = Trek()
        robot.connect()
        before = robot.status.fresh()
        return Measured([one_round(robot, trek, seconds) for _ in range(count)], before, robot.status.fresh())


def rows(keyframes: int = KEYFRAMES, seconds: float = SECONDS) -> Iterator[Row]:
    with ros_context():
        first = without_refinement(2, seconds)
        on = with_refinement(keyframes, seconds)
        last = without_refinement(2, seconds)
    off = first.rounds + last.rounds
    least = min(int(status["refiner keyframes"]) for status in (on.before, on.after))
    solves, title = solves_between(on.before, on.after), f"Node, refining {least:,} keyframes"
    faults = [
        fault
        for fault, is_so in {
            f"only {solves} solves were adopted": solves < LEAST_SOLVES,
            "the graph shrank": least < keyframes,
            "the refiner was restarted": on.after["refiner restarts"] != "0" or "event: refiner restarted" in on.after,
            f"refining, it {on.drops}": bool(on.drops),
            f"with refinement off, it {first.drops or last.drops}": bool(first.drops or last.drops),
            "poses were lost": any(outcome.lost for outcome in on.rounds + off),
        }.items()
        if is_so
    ]
    doubt = f"; **not valid**: {', '.join(faults)}" if faults else ""
    for share in (50, 99):
        refining, alone = percentile(on.rounds, share), percentile(off, share)
        figures = f"{refining:.0f} µs; refinement off {alone:.0f} µs{doubt}"
        yield Row(f"{title}, IMU to pose, p{share}", figures, refining / alone)
    busy = np.mean([outcome.refiner_cpu for outcome in on.rounds])
    figures = f"{solves} solves adopted in {len(on.rounds) * (WARM_UP + seconds):.0f} s; {busy:.0%} of a core"
    yield Row(f"{title}, the refiner's work", figures)
    node, refiner = on.rounds[-1].memory / 1e6, on.rounds[-1].refiner_memory / 1e6
    yield Row(f"{title}, memory", f"{node:.0f} MB, and the refiner's process {refiner:.0f} MB")
