"""A floor that is not level, for a robot that is taken to be: the same window, solved with all six axes free."""

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.records import ADDED_VARIANCE, MOVED, NEVER
from ppf_slam_ros.refine.diagnosis.fit import POOR, cost
from ppf_slam_ros.refine.diagnosis.misfit import in_sigmas
from ppf_slam_ros.refine.diagnosis.restarts import FAR_BETTER
from ppf_slam_ros.refine.diagnosis.window import duplicate
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.gauss_newton import optimise

LEAST_SLOPE, RAMP_LENGTH = np.radians(1.5), 2.0  # rad, and the m over which it must hold
TILT_DENSITY = 0.03**2  # rad² for each metre or radian driven
ROCKING, ROCKING_TIME = np.radians(1.0), 0.7  # a tilt that mostly changes by this many rad in these s is no floor's
FEWEST_MISSES = 10  # sightings that are over 3σ too high or too low, for this to be worth a solve


def slope_of(level: Graph) -> float:
    """The steepest, in rad, if climbing fits far better than staying level does; else zero."""
    has_pitched = np.ptp(level.terms.values, axis=0).max() > LEAST_SLOPE  # the start of a ramp looks like a knock
    misses = np.count_nonzero(np.abs(in_sigmas(level.sightings)[1][:, 2]) > 3.0)
    if len(level.free) == 6 or level.is_wheelless.any() or misses < FEWEST_MISSES and not has_pitched:
        return 0.0
    free = duplicate(level)
    odometer, free.settings["free_axes"] = free.nodes["odometer"], 1.0
    driven = np.abs(odometer[:, MOVED : MOVED + 6]).sum(axis=1, keepdims=True)
    odometer[:, ADDED_VARIANCE : ADDED_VARIANCE + 2] += TILT_DENSITY * driven
    odometer[:, ADDED_VARIANCE + 5] = odometer[:, ADDED_VARIANCE + 4]
    free.set_terms(free.terms.divided(np.full(1, NEVER)))
    optimise(free, 8, 5.0)
    level.work = free.work

    places, times = free.keyframes["position"], free.nodes["time"][free.keyframes["node"]]
    driven = np.cumsum(np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1))
    slope = np.abs(np.interp(driven + RAMP_LENGTH, driven, places[:, 2]) - places[:, 2]).max() / RAMP_LENGTH
    ups = Rotation.from_quat(free.keyframes["attitude"]).apply([0.0, 0.0, 1.0])[:, :2] @ [1.0, 1j]
    rocking = np.median(np.abs(np.interp(times + ROCKING_TIME, times, ups) - ups))
    is_floor = slope > LEAST_SLOPE and rocking < ROCKING
    return float(slope) if is_floor and cost(free) < min(FAR_BETTER * cost(level), POOR) else 0.0
