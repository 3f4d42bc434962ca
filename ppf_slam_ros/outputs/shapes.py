"""How landmarks look: a tag is a plate that faces its way; one with no id is a cone in its class's colour."""

import math
from functools import lru_cache

import numpy as np

from ppf_slam_ros.slam.estimator import Estimator

WHITE, BLACK, BLUE = (1.0, 1.0, 1.0, 1.0), (0.03, 0.03, 0.03, 1.0), (0.3, 0.6, 1.0, 1.0)
NO_CLASS = (0.8, 0.8, 0.8, 1.0)
_NAMED = {
    "blue": (0.15, 0.4, 1.0, 1.0),
    "yellow": (1.0, 0.85, 0.1, 1.0),
    "orange": (1.0, 0.45, 0.05, 1.0),
    "red": (0.95, 0.15, 0.15, 1.0),
    "green": (0.2, 0.8, 0.25, 1.0),
    "purple": (0.65, 0.3, 0.9, 1.0),
    "white": WHITE,
    "grey": (0.5, 0.5, 0.5, 1.0),
    "black": BLACK,
}
STALE_SHARE = 0.01  # of the map that may be new before its appearance is read again, which copies it all

_ANGLES = np.linspace(0.0, math.tau, 33)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def _square(side: float, z: float) -> np.ndarray:
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, -1), (1, 1), (-1, 1)]) * side / 2.0
    return np.column_stack([corners, np.full(6, z)])


# Triangles of unit size. Detectors agree that z is a tag's normal, but not on its sign, so both faces are printed.
_PLATE = np.vstack([_square(1.0, 0.0), _square(0.65, 0.02), _square(0.65, -0.02)])
_PLATE_COLOURS = np.array([WHITE] * 6 + [BLACK] * 12)
_FOOT = np.column_stack([0.28 * _CIRCLE[::4], np.full(9, -0.2)])
_CONE = np.stack([_FOOT[:-1], _FOOT[1:], np.tile((0.0, 0.0, 0.55), (8, 1))], axis=1).reshape(-1, 3)


def ellipse(shape: np.ndarray) -> np.ndarray:
    """The closed, level outline (n, 3) of xᵀ shape⁻¹ x = 1."""
    squares, axes = np.linalg.eigh(shape)
    outline = np.zeros((len(_CIRCLE), 3))
    outline[:, :2] = _CIRCLE * np.sqrt(np.maximum(squares, 0.0)) @ axes.T
    return outline


@lru_cache(maxsize=256)
def class_colour(name: str) -> tuple[float, ...]:
    """The colour in its name, as in `big_orange_cones`. Classes with other names, or numbers, take them in turn."""
    if not name:
        return NO_CLASS
    colours = list(_NAMED.values())[:-2]
    return next((_NAMED[word] for word in _NAMED if word in name.lower()), colours[sum(name.encode()) % len(colours)])


def _turned(points: np.ndarray, quaternions: np.ndarray) -> np.ndarray:
    """(n, m, 3), from m points and n unit quaternions."""
    if not len(quaternions):
        return np.empty((0, *points.shape))
    axes, w = quaternions[:, None, :3], quaternions[:, None, 3:]
    return points + 2.0 * np.cross(axes, np.cross(axes, points) + w * points)


_LOOK = np.dtype([("colour", "<f4", 4), ("orientation", float, 4), ("has_id", bool), ("is_cone", bool)])


class Appearance:
    """`looks` has a record for each slot."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._read_at = estimator, (0, 0)  # the counts of landmarks and of refinements
        self.looks, self.has_cones = np.empty(0, _LOOK), False

    def update(self, slots: np.ndarray) -> None:
        """`slots` are all that hold landmarks."""
        if new := len(self._estimator.names) - len(self.looks):
            self.looks = np.append(self.looks, np.array([(BLUE, [np.nan] * 4, False, False)], _LOOK).repeat(new))
        count, refinements = self._read_at
        if refinements == self._estimator.refinement.count and abs(len(slots) - count) <= STALE_SHARE * count:
            return
        self._read_at, content = (len(slots), self._estimator.refinement.count), self._estimator.to_map()
        is_cone = np.zeros(len(slots), bool) if content.viewpoints is None else ~np.isnan(content.viewpoints[:, 0])
        looks, self.has_cones = self.looks, bool(is_cone.any())
        looks["orientation"][slots] = np.nan if content.orientations is None else content.orientations
        looks["has_id"][slots], looks["is_cone"][slots] = ~is_cone, is_cone
        if self.has_cones:
            colours = [class_colour(name) for name in content.classes] if content.classes else NO_CLASS
            looks["colour"][slots] = np.where(is_cone[:, None], colours, BLUE)

    def triangles(self, slots: np.ndarray, positions: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """The corners (n, 3) and their colours (n, 4). A tag whose orientation is not known has none."""
        looks = self.looks[slots]
        is_plate, is_cone = ~np.isnan(looks["orientation"][:, 0]), looks["is_cone"]
        plates = positions[is_plate, None] + _turned(size * _PLATE, looks["orientation"][is_plate])
        cones = positions[is_cone, None] + size * _CONE
        colours = np.tile(_PLATE_COLOURS, (len(plates), 1)), looks["colour"][is_cone].repeat(len(_CONE), axis=0)
        return np.vstack([plates.reshape(-1, 3), cones.reshape(-1, 3)]), np.vstack(colours)
