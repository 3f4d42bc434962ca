"""A tag's corners to a fraction of a pixel, as the crossings of lines fitted to its four edges.

The detectors' own corners lie up to 0.4 px inside the tag, which reads as a longer range. They also take the edges to
be straight in the picture, where a lens bends them.
"""

import numpy as np
from scipy.ndimage import map_coordinates

from ppf_slam_ros.offline.images.camera import Camera

ALONG = np.linspace(0.1, 0.9, 24)  # where an edge is measured; blur rounds its ends
ACROSS = np.linspace(-1.0, 1.0, 17)
BAND_SHARE = 1 / 14  # of the tag's width, to either side of an edge: half a cell, and so short of the next edge
NARROWEST_BAND, WIDEST_BAND = 1.5, 6.0  # px
HALF_WEIGHT_RESIDUAL = 0.3  # px off the line, at which a point has half its weight
EDGE_PASSES = 2  # the second is centred on what the first found


def refine_corners(grey: np.ndarray, corners: np.ndarray, camera: Camera | None) -> np.ndarray:
    """(n, 4, 2) pixels. NaN for a tag that has an edge mostly out of the picture, or with no contrast."""
    project, unproject = (camera.project, camera.unproject) if camera else (np.asarray, np.asarray)
    pixel = 1.0 / camera.intrinsics.fx if camera else 1.0
    sides = np.roll(corners, -1, 1) - corners
    with np.errstate(all="ignore"):
        normals = sides[..., ::-1] * (1.0, -1.0) / np.linalg.norm(sides, axis=2, keepdims=True)
        widths = np.abs(np.sum(normals * np.roll(sides, -1, 1), 2, keepdims=True))
        reach = (normals * np.clip(BAND_SHARE * widths, NARROWEST_BAND, WIDEST_BAND))[:, :, None]
        ideal = unproject(corners)  # where the edges are straight
        for _ in range(EDGE_PASSES):
            points = project(ideal[:, :, None] + ALONG[:, None] * (np.roll(ideal, -1, 1) - ideal)[:, :, None])
            offsets, weights = _edge_offsets(grey, points, reach)
            lines = _fit_lines(
                unproject(points + offsets[..., None] * reach), weights, ideal, HALF_WEIGHT_RESIDUAL * pixel
            )
            crossings = np.cross(np.roll(lines, 1, 1), lines)
            ideal = crossings[..., :2] / crossings[..., 2:]
        return project(ideal)


def _edge_offsets(grey: np.ndarray, points: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centroid of the gradient across the edge at each point, in units of `reach`, and the contrast there."""
    places = np.nan_to_num(points[..., None, :] + ACROSS[:, None] * reach[..., None, :], nan=-1.0)
    profiles = map_coordinates(grey, [places[..., 1], places[..., 0]], float, order=1, cval=np.nan)
    slopes = np.nan_to_num(np.diff(profiles) * np.isfinite(profiles).all(-1, keepdims=True))
    slopes = np.maximum(slopes * np.sign(slopes.sum((1, 2, 3), keepdims=True)), 0.0)  # some families are white inside
    energy = slopes**2  # which keeps noise in the flat parts from pulling at the centroid
    return np.nan_to_num(energy @ (0.5 * (ACROSS[1:] + ACROSS[:-1])) / energy.sum(-1)), slopes.sum(-1)


def _fit_lines(points: np.ndarray, contrast: np.ndarray, corners: np.ndarray, outlier: float) -> np.ndarray:
    """Homogeneous lines (n, 4, 3), by reweighted regression about the sides of `corners`."""
    sides = np.roll(corners, -1, 1) - corners
    along = sides / np.linalg.norm(sides, axis=2, keepdims=True)
    normals = along[..., ::-1] * (1.0, -1.0)
    u, v = (np.nan_to_num(np.sum((points - corners[:, :, None]) * axis[:, :, None], -1)) for axis in (along, normals))
    contrast = contrast * np.isfinite(points).all(-1)
    weights = contrast = contrast * ((contrast > 0.0).mean(-1, keepdims=True) > 0.5)
    for _ in range(3):
        weights = weights / weights.sum(-1, keepdims=True)
        mean_u, mean_v = (np.sum(weights * values, -1, keepdims=True) for values in (u, v))
        spread = weights * (u - mean_u)
        slope = np.sum(spread * v, -1, keepdims=True) / np.sum(spread * u, -1, keepdims=True)
        weights = contrast / (1.0 + ((v - mean_v - slope * (u - mean_u)) / outlier) ** 2)
    across = normals - slope * along
    return np.concatenate([across, slope * mean_u - mean_v - np.sum(across * corners, -1, keepdims=True)], -1)
