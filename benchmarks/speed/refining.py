"""The node's pose latency while a large graph is refined, against that with refinement off.

Both nodes are first sent the same long trek, as fast as they take it. Then its messages come at a real robot's rates:
200 Hz from the IMU, 50 Hz of odometry and 30 frames a second. A graph of this size is solved only once in minutes of
the data's time, so the stamps run ten times as fast as the clock, and the refiner works ten times as often as it would.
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
WINDOW = 25  # steps that are sent before their last pose is waited for; the node's queues hold twice that
SECONDS, MOST_ROUNDS, LEAST_SOLVES = 30.0, 10, 3


class Measured(NamedTuple):
    steps: int  # of the trek, before the measurement
    rounds: list[Outcome]
    before: dict[str, str]  # the diagnostics
    after: dict[str, str]

    @property
    def drops(self) -> str:
        """Empty if there were none."""
        return " and ".join(
            f"{cause} × {count} ({self.before.get(cause, 0)} of them before the measurement)"
            for cause, count in self.after.items()
            if cause.startswith("dropped: ")
        )

    def percentile(self, share: int) -> float:
        return float(np.percentile([each for outcome in self.rounds for each in outcome.latencies], share)) * 1e6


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
            if trek.steps > 100 * keyframes:
                raise RuntimeError(f"the graph does not grow: {robot.status.latest()}")
        robot.wait_for_refiner()
        steps, before, rounds = trek.steps, robot.status.fresh(), []
        while len(rounds) < MOST_ROUNDS and solves_between(before, robot.status.fresh()) < LEAST_SOLVES:
            rounds.append(one_round(robot, trek, seconds))
        return Measured(steps, rounds, before, robot.status.fresh())


def without_refinement(steps: int, count: int, seconds: float) -> Measured:
    with Robot(slam_node(refinement__enabled=False), diagnostics=True) as robot:
        trek = Trek()
        robot.connect()
        while trek.steps < steps:
            hurry(robot, trek)
        before = robot.status.fresh()
        return Measured(steps, [one_round(robot, trek, seconds) for _ in range(count)], before, robot.status.fresh())


def rows(keyframes: int = KEYFRAMES, seconds: float = SECONDS) -> Iterator[Row]:
    with ros_context():
        on = with_refinement(keyframes, seconds)
        off = without_refinement(on.steps, len(on.rounds), seconds)
    least = min(int(status["refiner keyframes"]) for status in (on.before, on.after))
    solves, title = solves_between(on.before, on.after), f"Node, refining {least:,} keyframes"
    faults = [
        fault
        for fault, is_so in {
            f"only {solves} solves were adopted": solves < LEAST_SOLVES,
            "the graph shrank": least < keyframes,
            "the refiner was restarted": on.after["refiner restarts"] != "0" or "event: refiner restarted" in on.after,
            f"refining, it {on.drops}": bool(on.drops),
            f"with refinement off, it {off.drops}": bool(off.drops),
            "the two nodes did not get the same sightings": on.after["sightings"] != off.after["sightings"],
            "poses were lost": any(outcome.lost for outcome in on.rounds + off.rounds),
        }.items()
        if is_so
    ]
    doubt = f"; **not valid**: {', '.join(faults)}" if faults else ""
    for share in (50, 99):
        figures = f"{on.percentile(share):.0f} µs; refinement off {off.percentile(share):.0f} µs{doubt}"
        yield Row(f"{title}, IMU to pose, p{share}", figures, on.percentile(share) / off.percentile(share))
    busy = np.mean([outcome.refiner_cpu for outcome in on.rounds])
    figures = f"{solves} solves adopted in {len(on.rounds) * (WARM_UP + seconds):.0f} s; {busy:.0%} of a core"
    yield Row(f"{title}, the refiner's work", figures)
    node, refiner, alone = np.array([on.rounds[-1].memory, on.rounds[-1].refiner_memory, off.rounds[-1].memory]) / 1e6
    figures = f"{node:.0f} MB, and the refiner's process {refiner:.0f} MB; refinement off {alone:.0f} MB"
    yield Row(f"{title}, memory", figures, node / alone)
