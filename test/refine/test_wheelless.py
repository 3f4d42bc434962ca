"""The factor of the way with no odometry, against finite differences."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.refined import Refined

from benchmarks.faults.run import from_scenario
from ppf_slam_ros.observer.terms import GYRO
from ppf_slam_ros.refine.diagnosis.window import duplicate
from ppf_slam_ros.refine.graph import wheelless
from ppf_slam_ros.refine.solver.wheelless import trace_wheelless
from ppf_slam_ros.simulation.flight import drone

STEP, ROW = 1e-6, 12


def nudge(graph, keyframe, column):
    step, k = STEP * np.eye(3)[column % 3], keyframe + (column in (*range(6, 12), *range(15, 18)))
    own = graph.keyframes[k]
    if column in (0, 1, 2, 6, 7, 8):
        own["attitude"] = (Rotation.from_rotvec(step) * Rotation.from_quat(own["attitude"])).as_quat()
    elif column < wheelless.BIAS:
        own["position" if column < wheelless.VELOCITY else "velocity"] += step
    elif column < wheelless.GRAVITY:
        graph.biases[:, column - wheelless.BIAS] += STEP
    elif column < wheelless.GYRO_SCALE:
        graph.gravity += step
    else:
        graph.terms.values[:, GYRO] += STEP


def test_the_jacobian():
    run = from_scenario(drone(2, duration=4.0, rate=100, starts_moving=True))
    graph = Refined(run.items, config="handheld").smoother.refiner.graph
    rows, jacobians = trace_wheelless(graph, 0, False)
    for column in range(wheelless.RESIDUAL):
        nudge(moved := duplicate(graph), rows[ROW], column)
        change = (jacobians[ROW, :, -1] - trace_wheelless(moved, 0, False)[1][ROW, :, -1]) / STEP
        size = max(np.abs(change).max(), 1.0)
        assert jacobians[ROW, :, column] == pytest.approx(change, abs=0.02 * size)
