"""Where landmarks agree with each other but not with the odometry, the robot slipped or was carried."""

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.graph.follow import VISIT_GAP
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.registration.verification import fit_motion, landmarks_needed, with_drift


def overrule_odometry(graph: Graph, newer: np.ndarray, older: np.ndarray) -> np.ndarray:
    """If one motion takes enough of the `newer` sites onto the `older`, move the path by it. Returns those rows."""
    sites, planar = graph.sites, len(graph.free) < 6
    if len(newer) < (needed := landmarks_needed(planar)):
        return np.empty(0, int)
    seen, mapped = sites["position"][newer], sites["position"][older]
    noise = np.trace(sites["noise"][newer] + sites["noise"][older], axis1=1, axis2=2)
    centre = np.median(seen, axis=0)
    fit = fit_motion(seen, mapped, with_drift(noise, seen, centre), centre, planar, needed)
    if fit is None:
        return np.empty(0, int)
    agreeing, seen_at = sites[newer[fit.inliers]], graph.sightings["time"]
    end, is_old = agreeing["born"].min(), sites["born"] <= agreeing["rival_seen"].max()
    began = seen_at[is_old[graph.sightings["site"]] & (seen_at < end)].max(initial=-np.inf)
    began, end = _longest_blind(seen_at, began, end)
    times = graph.nodes["time"][graph.keyframes["node"]]
    stop = min(int(np.searchsorted(times, end)), len(times) - 1)
    start = min(max(0, int(np.searchsorted(times, began, "right")) - 1), max(0, stop - 1))
    gap = np.linalg.norm(seen - mapped, axis=1)[fit.inliers].max()
    _widen_odometry_noise(graph, slice(start, stop), gap, fit.motion.orientation)
    _carry(graph, graph.keyframes[stop:], sites["born"] >= end, fit.motion)
    return fit.inliers


def _carry(graph: Graph, keyframes: np.ndarray, sites: np.ndarray, motion: Pose) -> None:
    turn = Rotation.from_quat(motion.orientation)
    shift = np.multiply(motion.position, graph.settings["free_axes"][0, 3:])
    keyframes["position"] = turn.apply(keyframes["position"]) + shift
    keyframes["attitude"] = (turn * Rotation.from_quat(keyframes["attitude"])).as_quat()
    graph.sites["position"][sites] = turn.apply(graph.sites["position"][sites]) + shift


def _longest_blind(times: np.ndarray, start: float, end: float) -> tuple[float, float]:
    """Where between these the odometry can have failed unseen. What was mapped on either side of that stays whole."""
    times = np.r_[start, np.sort(times[(times > start) & (times < end)]), end]
    k = int(np.diff(times).argmax())
    return (times[k], times[k + 1]) if times[k + 1] - times[k] > VISIT_GAP else (start, end)


def _widen_odometry_noise(graph: Graph, intervals: slice, gap: float, turn: tuple[float, ...]) -> None:
    """Widen the odometry's noise on these intervals until it can explain the gap and the turn."""
    keyframes = graph.keyframes[intervals]
    drift = np.diagonal(keyframes["drift"], axis1=1, axis2=2)
    levers = np.sum((keyframes["position"] - graph.keyframes["position"][intervals.stop]) ** 2, axis=1)
    angular, linear = drift[:, :3].max(axis=1, initial=0.0), drift[:, 3:].max(axis=1, initial=0.0)
    if len(keyframes):
        angle = Rotation.from_quat(turn).magnitude()
        keyframes["slack"] *= max(1.0, gap**2 / np.sum(linear + angular * levers), angle**2 / angular.sum())
        keyframes["weight"] = 1.0
