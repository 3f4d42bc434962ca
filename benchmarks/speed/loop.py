"""Closing a loop in a large graph, against GTSAM's batch solve of the same keyframes, landmarks and sightings.

Both start from the last solution, followed by as much new driving as the node lets gather at this size. GTSAM is told
which landmark each sighting is of, and has no bias, calibration or covariance to work out.
"""

from argparse import Namespace
from collections.abc import Iterator
from time import process_time

import gtsam
import numpy as np
from gtsam.symbol_shorthand import L, X
from scipy.spatial.transform import Rotation

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.loops.closing import LEAST_COST_GAIN
from ppf_slam_ros.refine.refiner import Refiner
from ppf_slam_ros.refine.schedule import LONGEST_PERIOD

from .. import feeds
from ..baselines.gtsam_geometry import Planar
from ..observer import as_noise
from ..scoring import aligned_rmse
from . import Row
from .trek import STEP, TOPICS, Trek

CONFIG = Config({"motion.planar": True})
KEYFRAMES, SOLVES = 10_000, 2
AGREEMENT = 0.1  # m; two maps that differ by more did not solve the same problem


def _planar(records: np.ndarray) -> np.ndarray:
    """x, y and yaw."""
    return np.column_stack([records["position"][:, :2], Rotation.from_quat(records["attitude"]).as_rotvec()[:, 2]])


def like_graph(graph: Graph) -> gtsam.NonlinearFactorGraph:
    """The measurements of a solved graph. A sighting is moved to its keyframe along the solved path."""
    factors, keyframes, noise = gtsam.NonlinearFactorGraph(), graph.keyframes, as_noise(CONFIG)
    poses = [gtsam.Pose2(*row) for row in _planar(keyframes).tolist()]
    factors.add(gtsam.PriorFactorPose2(X(0), poses[0], gtsam.noiseModel.Isotropic.Sigma(3, 1e-6)))
    odometry_ends = _planar(keyframes[1:]) - keyframes["gap"][:-1, Planar.axes]
    for k, (end, drift) in enumerate(zip(odometry_ends.tolist(), keyframes["drift"], strict=False)):
        to_body = gtsam.Rot3.Yaw(-end[2]).matrix()
        model = gtsam.noiseModel.Gaussian.Covariance(to_body @ drift[np.ix_(Planar.axes, Planar.axes)] @ to_body.T)
        factors.add(gtsam.BetweenFactorPose2(X(k), X(k + 1), poses[k].between(gtsam.Pose2(*end)), model))
    sightings = graph.sightings[graph.sightings["keyframe"] >= 0]
    at = np.searchsorted(graph.nodes["time"], sightings["time"] - 1e-6).clip(max=len(graph.nodes) - 1)
    seen_from = _planar(graph.nodes[at]).tolist()
    for place, point, k, slot in zip(
        seen_from, *(sightings[name] for name in ("point", "keyframe", "slot")), strict=True
    ):
        ray = poses[k].transformTo(gtsam.Pose2(*place).transformFrom(point[:2]))
        factors.add(Planar.sighting(X(k), L(slot), ray, noise))
    return factors


def first_guess(before: tuple[np.ndarray, np.ndarray], factors: gtsam.NonlinearFactorGraph, count: int) -> gtsam.Values:
    """The keyframes and sites as they were. The rest follow from the odometry and from first sightings."""
    (keyframes, sites), values = before, gtsam.Values()
    for k, row in enumerate(_planar(keyframes).tolist()):
        values.insert(X(k), gtsam.Pose2(*row))
    for site in sites[sites["main"] != 0]:
        values.insert(L(site["slot"]), site["position"][:2])
    for k in range(len(keyframes), count):
        values.insert(X(k), values.atPose2(X(k - 1)).compose(factors.at(k).measured()))
    for factor in map(factors.at, range(count, factors.size())):
        pose, landmark = factor.keys()
        if not values.exists(landmark):
            seen = factor.measured()
            values.insert(landmark, values.atPose2(pose).transformFrom(seen.bearing().rotate([seen.range(), 0.0])))
    return values


def rows(arguments: Namespace) -> Iterator[Row]:
    pipeline, refiner, trek = Pipeline(CONFIG, lambda level, line: None), Refiner(), Trek()

    def go_on(seconds: float) -> tuple[float, bool]:
        """The solve's CPU time, and whether it closed a loop."""
        for message in feeds.from_bytes(trek.messages(round(seconds * SECOND / STEP)), TOPICS):
            pipeline.receive(*message)
        pipeline.estimator.refinement.expect(True)
        refiner.add(pipeline.estimator.refinement.take_batch())
        began = process_time()
        refined = refiner.solve()
        spent = process_time() - began
        if not (refined and pipeline.estimator.refinement.adopt(refined)):
            raise RuntimeError(f"the solve after {trek.steps} steps was not adopted")
        return spent, any(event[0] == "loop closed" for event in refined.events)

    go_on(10.0)
    pairs, passes = [], []
    while len(pairs) < SOLVES:
        before = refiner.graph.keyframes.copy(), refiner.graph.sites.copy()
        (ours, has_closed), graph = go_on(LONGEST_PERIOD), refiner.graph
        if len(graph.keyframes) > 2 * KEYFRAMES:
            raise RuntimeError("the trek closes no loops")
        if not has_closed or len(graph.keyframes) < KEYFRAMES:
            continue
        factors = like_graph(graph)
        values = first_guess(before, factors, len(graph.keyframes))
        settings = gtsam.GaussNewtonParams()
        settings.setAbsoluteErrorTol(
            0.5 * LEAST_COST_GAIN * (1.0 + len(graph.sightings) / 2000)
        )  # the refiner's rule to stop
        began = process_time()
        optimiser = gtsam.GaussNewtonOptimizer(factors, values, settings)
        values = optimiser.optimize()
        pairs.append((ours, process_time() - began))
        passes.append(optimiser.iterations())
        main = graph.sites[graph.sites["main"] != 0]
        theirs = np.array([Planar.point_at(values, L(slot)) for slot in main["slot"]])
        if not (gap := aligned_rmse(theirs, main["position"] * (1.0, 1.0, 0.0))) < AGREEMENT:
            raise RuntimeError(f"GTSAM's map is {gap:.2f} m from the refiner's")
    ours, theirs = np.mean(pairs, axis=0)
    figures = f"{ours:.2f} s; GTSAM's Gauss–Newton {theirs:.2f} s, in {np.mean(passes):.0f} iterations"
    yield Row(f"Closing a loop in {KEYFRAMES:,} keyframes, CPU", figures, ours / theirs, 1.0)
