"""The map as a value, whichever file it came from."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppf_slam_ros.maps.constraints import Constraints

SURVEY_SIGMA = 0.02  # m, for a landmark that gives no sigma
PINNED_SIGMA, LEAST_SIGMA = 1e-3, 0.01  # m, by which a map's landmarks may give way: a pinned one, and any other
SCALE_SIGMA = 0.004  # what sets a map's scale, a tag's size or a wheel's, is no truer than this
MAX_SIGMA = 1e6  # m
NO_ORIENTATION: tuple[float, ...] = (math.nan,) * 4

Id = int | str


@dataclass
class Map:
    frame: str
    ids: list[Id]
    positions: np.ndarray  # (n, 3)
    sigmas: np.ndarray  # (n, 3)
    pinned: np.ndarray  # (n,)
    sightings: np.ndarray  # (n,)
    # Keys that the user added, by landmark id, and under None for the file's top level. They are written back.
    notes: dict[Id | None, dict[str, Any]] = field(default_factory=dict)
    # (n, 4): each tag's quaternion xyzw in the map, on the axes that its detector reports. NaN where unknown.
    orientations: np.ndarray | None = None
    # (n, 3): how far off each may be in the map as a whole, where `sigmas` is only beside its neighbours. Else NaN.
    global_sigmas: np.ndarray | None = None
    # (n, 3): for each landmark that came with no id, a place from which it was seen. NaN for the others.
    viewpoints: np.ndarray | None = None
    classes: list[str] | None = None  # "" for none
    # How the landmarks hang together. One that has no point there is known by its position and sigma alone.
    constraints: Constraints | None = None


def id_from_text(text: str) -> Id:
    """7 and 7.0, as a table of floats is saved, are the number. 007, 7.1 and 36:11 stay text."""
    whole = re.fullmatch(r"(0|-?[1-9][0-9]{0,19})(\.0+)?", text)
    return int(whole[1]) if whole else str(text)


def unit_quaternion(numbers: Sequence[float]) -> list[float] | None:
    """Normalised, or None unless these are four numbers whose length is 1 but for rounding."""
    length = math.hypot(*numbers)
    return [number / length for number in numbers] if len(numbers) == 4 and abs(length - 1.0) < 0.02 else None
