"""Lap beside lap on new ground, where nothing can be pruned and every lap closes loops with the one before."""

import numpy as np
import pytest

from benchmarks import feeds
from benchmarks.scoring import aligned_rmse
from benchmarks.speed.trek import TOPICS, Trek
from ppf_slam_ros import Config
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.refine import batches, mapper, schedule
from ppf_slam_ros.refine.solver import gauss_newton as solver
from ppf_slam_ros.slam.refinement.inline import InlineRefiner


def start(**parameters):
    return Pipeline(Config({"motion.planar": True, **parameters}), lambda level, line: None), Trek()


def go(pipeline, trek, steps):
    for message in feeds.from_bytes(trek.messages(steps), TOPICS):
        pipeline.receive(*message)


def map_error(pipeline, trek):
    slots, positions = pipeline.estimator.landmark_positions()
    assert len(slots) > 0.99 * len(trek.tags)
    return aligned_rmse(positions, trek.tags[[pipeline.estimator.names[slot] for slot in slots]])


def test_with_no_refiner_the_map_drifts_but_does_not_blow_up():
    pipeline, trek = start(**{"refinement.enabled": False})
    go(pipeline, trek, 6_000)
    state = pipeline.estimator._belief.state
    width = int(state["width"])
    assert np.linalg.eigvalsh(state["constants_covariance"][:width, :width]).min() > -1e-15
    assert map_error(pipeline, trek) < 1.5


def test_a_solve_ends_when_its_steps_hop_to_and_fro(monkeypatch):
    """Frames and odometry have the same stamps here, so the true delay lies on a kink of the cost."""
    for name in ("DELAY_STEP", "DELAY_STEP_SIGMAS"):  # as after an hour, when the delay is known well
        monkeypatch.setattr(f"ppf_slam_ros.refine.graph.graph.{name}", 1e-3)
    pipeline, trek = start()
    inline = InlineRefiner(pipeline.estimator)
    for _ in range(5):
        go(pipeline, trek, 200)
        inline.now()
    graph = inline.refiner.graph
    work = graph.work
    solver.optimise(graph, 1, 0.0)
    one_pass, work = graph.work - work, graph.work
    solver.optimise(graph, 40, mapper.FINAL_COST_GAIN, reweigh=False)
    assert graph.work - work < 10 * one_pass
    assert map_error(pipeline, trek) < 0.1


def test_however_dear_a_solve_is_the_next_covers_no_more_than_one_piece(monkeypatch):
    monkeypatch.setattr(schedule, "WORK_PER_SECOND", 1e-3)
    pipeline, trek = start()
    inline, solved_at = InlineRefiner(pipeline.estimator), [0.0]
    while trek.steps < 3_500:
        go(pipeline, trek, 25)
        inline.when_due()
        if pipeline.estimator.refinement.count == len(solved_at):
            solved_at.append(0.2 * trek.steps)
    assert np.diff(solved_at)[-2:] == pytest.approx(schedule.LONGEST_PERIOD, abs=10.0)
    assert np.diff(solved_at).max() <= batches.LONGEST_PIECE
