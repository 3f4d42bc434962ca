"""Each tag's orientation in the map. Beside odometry it plays no part in the solve, to which it would add nothing."""

import numpy as np

from ppf_slam_ros.refine.graph.graph import Graph

CAUCHY_ANGLES = (0.5, 0.2, 0.1)  # rad, the scale of each round of reweighting
FEWEST_ORIENTATIONS, INLIER_WEIGHT = 5, 0.4  # sightings; and the share of their weight that must remain


def orientations(graph: Graph, sites: np.ndarray) -> np.ndarray:
    """(n, 4) for `sites`: as solved for, where most of its sightings took part in that. NaN where there is none."""
    sightings, count = graph.sightings, len(graph.sites)
    is_solved = np.bincount(sightings["site"], sightings["is_rigid"] - 0.5, count) > 0.0
    is_solved &= graph.sites["attitude"].any(axis=1)
    return np.where(is_solved[:, None], graph.sites["attitude"], _means(graph))[sites]


def overturn_flips(graph: Graph) -> bool:
    """A tag that began flipped stays so under Gauss–Newton. Start those again that most sightings vote against."""
    sightings, count = graph.sightings, len(graph.sites)
    votes, voters = (
        np.bincount(sightings["site"], each, count) for each in (sightings["vote"], sightings["vote"] ** 2)
    )
    if not (flipped := votes < -np.sqrt(voters)).any():
        return False
    graph.sites["attitude"][flipped] = np.nan_to_num(_means(graph, sightings["vote"] < 0)[flipped])
    return True


def _means(graph: Graph, wanted: np.ndarray | bool = True) -> np.ndarray:
    """A robust mean for each site, in which near sightings count most."""
    sightings, count = graph.sightings, len(graph.sites)
    usable = np.flatnonzero(np.isfinite(sightings["orientation"][:, 0]) & (sightings["weight"] > 0.1) & wanted)
    result = np.full((count, 4), np.nan)
    if not len(usable):
        return result
    site, facing = sightings["site"][usable], sightings["facing"][usable]
    sharpness = np.sum(sightings["point"][usable] ** 2, axis=1) ** -2.0
    # Signs must agree within a site, so each starts from one of its own sightings.
    mean, weights = np.zeros((count, 4)), sharpness
    mean[site] = facing
    for scale in CAUCHY_ANGLES:
        signs = np.sign(np.sum(facing * mean[site], axis=1))
        mean = np.column_stack([np.bincount(site, weights * signs * part, count) for part in facing.T])
        mean /= np.maximum(np.linalg.norm(mean, axis=1, keepdims=True), 1e-300)
        squared_angles = 4.0 * (1.0 - np.sum(facing * mean[site], axis=1) ** 2)
        weights = sharpness / (1.0 + squared_angles / scale**2)
    known = np.bincount(site, minlength=count) >= FEWEST_ORIENTATIONS
    known &= np.bincount(site, weights, count) >= INLIER_WEIGHT * np.bincount(site, sharpness, count)
    result[known] = mean[known]
    return result
