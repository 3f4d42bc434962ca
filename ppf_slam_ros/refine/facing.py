"""Each tag's orientation in the map. It plays no part in the solve: it is too noisy, and now and then flipped."""

import numpy as np

from ppf_slam_ros.refine.graph.graph import Graph

ROUNDS = (0.5, 0.2, 0.1)  # rad, the Cauchy scale of each
NEEDED, AGREEING = 5, 0.4  # sightings; and the share of their weight that must remain


def orientations(graph: Graph, sites: np.ndarray) -> np.ndarray:
    """(n, 4) for `sites`: a robust mean, in which near sightings count most. NaN where there is none."""
    sightings, count = graph.sightings, len(graph.sites)
    usable = np.flatnonzero(np.isfinite(sightings["orientation"][:, 0]) & (sightings["weight"] > 0.1))
    result = np.full((count, 4), np.nan)
    if not len(usable):
        return result[sites]
    site, facing = sightings["site"][usable], sightings["facing"][usable]
    sharpness = np.sum(sightings["point"][usable] ** 2, axis=1) ** -2.0
    # Signs must agree within a site, so each starts from one of its own sightings.
    mean, weights = np.zeros((count, 4)), sharpness
    mean[site] = facing
    for scale in ROUNDS:
        signs = np.sign(np.sum(facing * mean[site], axis=1))
        mean = np.column_stack([np.bincount(site, weights * signs * part, count) for part in facing.T])
        mean /= np.maximum(np.linalg.norm(mean, axis=1, keepdims=True), 1e-300)
        squared_angles = 4.0 * (1.0 - np.sum(facing * mean[site], axis=1) ** 2)
        weights = sharpness / (1.0 + squared_angles / scale**2)
    known = np.bincount(site, minlength=count) >= NEEDED
    known &= np.bincount(site, weights, count) >= AGREEING * np.bincount(site, sharpness, count)
    result[known] = mean[known]
    return result[sites]
