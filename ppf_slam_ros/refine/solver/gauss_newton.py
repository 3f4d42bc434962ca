"""Gauss–Newton, with Cauchy weights that are set anew at each pass."""

import numpy as np

from ppf_slam_ros.observer.records import DELAY, FIRST_SENSOR, GYRO, PER_SENSOR, RANGE, SPEED, TURN
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver import kernels
from ppf_slam_ros.refine.solver.equations import Equations

LARGEST_TURN = 0.5  # rad in one pass; beyond this the linearisation misleads
LARGEST_DELAY_STEP = 0.1  # s
HOP = 0.7  # the share of the last step that the next takes back
LEAST_FACTOR = 0.2  # of a scale; zero would explain any data


def optimise(graph: Graph, passes: int, enough: float, reweigh: bool = True, linear: float = 0.0) -> Equations:
    """Stop when a pass lowers χ² by less than `enough`, and as much again for each 2,000 sightings.

    Also stop after a pass that turns no keyframe by more than `linear` radians. Returns the last pass's equations.
    """
    undoing = None
    for _ in range(passes):
        equations = Equations(graph, reweigh)
        step = equations.solve(equations.gradient)
        if not np.isfinite(step).all():
            raise ArithmeticError("the normal equations have no finite solution")
        # The cost has a kink wherever a delay crosses an odometry sample, and the steps can hop across it for ever.
        hops = undoing is not None and step @ undoing > HOP
        step, gain = (0.5 * step if hops else step), step @ equations.gradient
        turned = _apply(graph, equations, step)
        graph.variances[np.concatenate([equations.free, equations.learned])] = np.diag(equations.covariance)
        has_recentred = graph.recentre_delays()
        is_small = turned < linear or gain < enough * (1.0 + len(graph.sightings) / 2000)
        if hops or (is_small and not has_recentred):
            break
        undoing = -equations.gradient / gain if gain > 0.0 else None
    return equations


def _apply(graph: Graph, equations: Equations, step: np.ndarray) -> float:
    poses, constants = np.zeros((len(graph.keyframes), 6)), np.zeros_like(graph.constants)
    poses[:, equations.free], constants[equations.learned] = step[equations.keyframes], step[equations.calibration]
    delays = constants[FIRST_SENSOR + DELAY :: PER_SENSOR]
    share = 1.0 / max(1.0, np.abs(poses[:, :3]).max() / LARGEST_TURN, np.abs(delays).max() / LARGEST_DELAY_STEP)
    kernels.move_keyframes(graph.keyframes, share * poses)
    graph.sites["position"] += share * step[equations.sites]
    graph.biases[:, equations.free] += share * step[equations.biases]
    graph.constants += share * constants
    graph.constants[:6] = graph.biases[-1]
    scales = [SPEED, TURN, GYRO, RANGE]
    graph.constants[scales] = np.maximum(graph.constants[scales], LEAST_FACTOR - 1.0)
    return float(np.abs(poses[:, :3]).max())
