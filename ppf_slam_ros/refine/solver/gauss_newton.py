"""Gauss–Newton, with Cauchy weights that are set anew at each pass."""

import numpy as np

from ppf_slam_ros.observer.quaternion import exp, log, product
from ppf_slam_ros.observer.terms import DELAY, FIRST_GEOMETRY, FIRST_SENSOR, GYRO, PER_SENSOR, RANGE, SPEED, TURN
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver import kernels
from ppf_slam_ros.refine.solver.equations import Equations

LARGEST_TURN, LARGEST_DELAY_STEP = 0.5, 0.1  # rad and s in one pass; beyond these the linearisation misleads
HOP = 0.7  # the share of the last step that the next takes back
LEAST_FACTOR = 0.2  # of a scale; zero would explain any data
LARGEST_GEOMETRY = 2.0  # m, s or a share; no sensor's shift, sweep or lens is further out
LARGE_MOUNT = 0.1  # rad, beyond which rotation vectors do not add


def optimise(graph: Graph, passes: int, enough: float, reweigh: bool = True, linear: float = 0.0) -> Equations:
    """Stop when a pass lowers χ² by less than `enough`, and as much again for each 2,000 sightings.

    Also stop after a pass that turns no keyframe by more than `linear` radians. Returns the last pass's equations.
    """
    undoing, pattern = None, None
    for _ in range(passes):
        equations = Equations(graph, reweigh, pattern)
        step, gradient, pattern = equations.step(), equations.gradient, equations.cholesky.pattern
        # The cost has a kink wherever a delay crosses an odometry sample, and the steps can hop across it for ever.
        hops = undoing is not None and step @ undoing > HOP
        step, gain = (0.5 * step if hops else step), step @ gradient
        turned = take_step(graph, equations, step)
        variances, present = np.diag(equations.covariance), equations.terms[-1]
        graph.variances[:] = np.where(present >= 0, variances[np.maximum(present - equations.split, 0)], 0.0)
        graph.variances[equations.free] = variances[: len(equations.free)]
        has_recentred = graph.recentre_delays()
        is_small = turned < linear or gain < enough * (1.0 + len(graph.sightings) / 2000)
        if hops or (is_small and not has_recentred):
            break
        undoing = -gradient / gain if gain > 0.0 else None
    return equations


def take_step(graph: Graph, equations: Equations, step: np.ndarray) -> float:
    """Shorten `step` in place to what can be trusted, and take it. Returns the largest turn that it asked for."""
    if not np.isfinite(step).all():
        raise ArithmeticError("the normal equations have no finite solution")
    poses, values = np.zeros((len(graph.keyframes), 6)), graph.terms.values
    poses[:, equations.free], changes = step[equations.keyframes], np.r_[step, 0.0][equations.terms]
    turn, delay = (
        np.abs(poses[:, :3]).max(),
        np.abs(changes[:, FIRST_SENSOR + DELAY : graph.width + DELAY : PER_SENSOR]),
    )
    share = 1.0 / max(1.0, turn / LARGEST_TURN, delay.max(initial=0.0) / LARGEST_DELAY_STEP)
    step *= share
    kernels.move_keyframes(graph.keyframes, share * poses)
    graph.sites["position"] += step[equations.sites]
    if equations.wheelless:
        equations.wheelless.take_step(step)
    if graph.inherited:
        graph.inherited.positions += step[equations.points]
    graph.biases[:, equations.free] += step[equations.biases]

    moved = values + share * changes
    for first in range(FIRST_SENSOR, graph.width, PER_SENSOR):
        mount = slice(first, first + 3)
        for era in np.flatnonzero(np.abs(values[:, mount]).max(axis=1) > LARGE_MOUNT).tolist():
            moved[era, mount] = log(product(exp(tuple(share * changes[era, mount])), exp(tuple(values[era, mount]))))
    scales = [SPEED, TURN, GYRO, RANGE]
    signs = np.sign(1.0 + values[:, scales])
    moved[:, scales] = signs * np.maximum(signs * (1.0 + moved[:, scales]), LEAST_FACTOR) - 1.0
    moved[:, FIRST_GEOMETRY:] = np.clip(moved[:, FIRST_GEOMETRY:], LEAST_FACTOR - 1.0, LARGEST_GEOMETRY)
    moved[:, :6] = graph.biases[-1]
    values[:] = moved
    return float(turn)
