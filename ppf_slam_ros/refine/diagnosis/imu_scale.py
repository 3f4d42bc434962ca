"""An accelerometer knows its metres, so it can check the tags' size.

That is no term of the graph, where the accelerometer's noise would pass for motion. Over a second, it hardly does.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.records import FORCE, FORCE_TIME, VELOCITY_VARIANCE
from ppf_slam_ros.refine.diagnosis.window import duplicate
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.gauss_newton import optimise

SPAN, SEEN_WITHIN = 1.0, 0.2  # s between the places that are compared, and from each to a sighting
FEWEST_SPANS, SURE_SIGMAS = 10, 4.0  # and the σ by which the ratio must exceed the next figure
PASSES, FOLLOWS = 3, 0.5  # and the share of the path's σ that may be left by the reading
REPORTED = 0.05  # no accelerometer's own scale is so far off


def scale_against_imu(graph: Graph) -> float:
    """Distances by the landmarks over those by the accelerometer, if that is surely not 1; else 1."""
    nodes, seen = graph.nodes, np.unique(graph.sightings["time"])
    times, shares = nodes["time"], nodes["odometer"][:, FORCE_TIME]
    is_felt, grid = (shares > 0.5 * nodes["duration"]) & (nodes["joined"] != 0), np.arange(times[0], times[-1], SPAN)
    is_good = seen[np.minimum(np.searchsorted(seen, grid), len(seen) - 1)] - grid < SEEN_WITHIN
    gaps = np.interp(grid, times, np.cumsum(~is_felt))
    usable = is_good[:-2] & is_good[1:-1] & is_good[2:] & (gaps[2:] == gaps[:-2])
    if np.count_nonzero(usable) < FEWEST_SPANS:
        return 1.0

    def second_differences(places: np.ndarray) -> np.ndarray:
        at = np.column_stack([np.interp(grid, times, column) for column in places.reshape(len(times), -1).T])
        return np.diff(at, 2, axis=0)[usable].reshape(-1, *places.shape[2:])

    unfelt = duplicate(graph)  # the graph's own path has followed the accelerometer
    odometer, walk = unfelt.nodes["odometer"], graph.settings["linear_acceleration"][0] ** 2
    odometer[:, FORCE : FORCE_TIME + 1], odometer[:, VELOCITY_VARIANCE] = 0.0, walk * nodes["duration"]
    optimise(unfelt, PASSES, 0.0)
    graph.work = unfelt.work
    turns = Rotation.from_quat(unfelt.nodes["attitude"]).as_matrix()
    middles = 0.5 * (turns + np.roll(turns, 1, axis=0))
    force = middles @ (nodes["odometer"][:, FORCE : FORCE + 3] / np.where(is_felt, shares, np.inf)[:, None])[..., None]
    # The columns are the reading, and what any bias and any gravity would add to it.
    pushes = np.concatenate([force, middles, np.broadcast_to(np.eye(3), middles.shape)], axis=2)
    velocities = np.cumsum(pushes * nodes["duration"][:, None, None], axis=0)
    felt = second_differences(cumulative_trapezoid(velocities, times, axis=0, initial=0.0))
    moved = second_differences(unfelt.nodes["position"] + turns @ graph.settings["imu_position"][0])
    own, path = (each - felt[:, 1:] @ np.linalg.lstsq(felt[:, 1:], each, 1e-6)[0] for each in (felt[:, 0], moved))
    ratio = float(own @ path / (own @ own + 1e-30))
    sigma = np.std(path - ratio * own) / np.sqrt(own @ own + 1e-30)
    # At rest the reading is all noise, and the ratio is zero with a small σ. So the path must follow it closely.
    follows = np.std(path - ratio * own) < FOLLOWS * np.std(path)
    return ratio if follows and abs(ratio - 1.0) > REPORTED + SURE_SIGMAS * sigma else 1.0
