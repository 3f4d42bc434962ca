"""Numbers from outside, in the form that the kernels need; or a refusal that names the cause."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.limits import MAX_ANGULAR_RATE, MAX_SIGHTINGS, MAX_SPEED, MAX_UNLABELLED_SIGHTINGS

MAX_TWIST_VARIANCE = 100.0  # drivers write 1e3 and more for an axis that they do not measure
_NO_VARIANCE = (0.0,) * 6
_NO_COVARIANCES, _NO_ORIENTATIONS = np.empty((0, 3, 3)), np.empty((0, 4))


def check_frame_size(count: int, labelled: bool) -> None:
    limit = MAX_SIGHTINGS if labelled else MAX_UNLABELLED_SIGHTINGS
    if count > limit:
        raise BadMessage(
            "too many points",
            f"{count} points{'' if labelled else ' with no ids'} in one frame, over the limit of {limit}: "
            "this looks like a raw lidar or depth cloud, not a list of landmarks",
        )


def motion_sample(
    angular: Sequence[float], linear: Sequence[float], variance: Sequence[float] | None, lever: Sequence[float]
) -> np.ndarray:
    if not (math.hypot(*angular) <= MAX_ANGULAR_RATE and math.hypot(*linear) <= MAX_SPEED):
        rates = ", ".join(f"{rate:.3g}" for rate in (*angular, *linear))
        raise BadMessage("invalid twist", f"the twist ({rates}) is not finite, or faster than any robot")
    usable = _NO_VARIANCE if variance is None else [v if 0.0 < v < MAX_TWIST_VARIANCE else 0.0 for v in variance]
    return np.array((*angular, *linear, *usable, *lever), float)


def frame_arrays(
    points: Any, covariances: Any, orientations: Any, labelled: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Copies, since a replay reads them again. What was not given has no rows."""
    try:
        points = np.array(points, float, order="C")
        covariances = _NO_COVARIANCES if covariances is None else np.array(covariances, float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise BadMessage("invalid points", "points must be numbers in the shape (n, 3)") from None
    n = len(points) if points.ndim else -1
    if points.shape != (n, 3):
        if n != 0:
            raise BadMessage("invalid points", f"points must have the shape (n, 3), not {points.shape}")
        points = points.reshape(0, 3)
    if n > MAX_UNLABELLED_SIGHTINGS:
        check_frame_size(n, labelled)
    if covariances is not _NO_COVARIANCES and covariances.shape != (n, 3, 3):
        raise BadMessage("invalid points", f"covariances must have the shape {(n, 3, 3)}, not {covariances.shape}")
    return points, covariances, _NO_ORIENTATIONS if orientations is None else _unit_rows(orientations, n)


def id_list(ids: Any, count: int) -> list[Any]:
    try:
        ids = ids.tolist() if isinstance(ids, np.ndarray) and ids.ndim else list(ids)
    except TypeError:
        raise BadMessage("invalid id", f"ids must be a list or None, not {ids!r:.40}") from None
    if len(ids) != count:
        raise BadMessage("invalid points", f"there are {len(ids)} ids for {count} points")
    return ids


def _unit_rows(orientations: Any, count: int) -> np.ndarray:
    """Rows that are no rotation become NaN."""
    try:
        rows = np.array(orientations, float, order="C").reshape(count, 4)
    except (TypeError, ValueError, OverflowError):
        raise BadMessage("invalid points", f"orientations must be numbers in the shape {(count, 4)}") from None
    with np.errstate(all="ignore"):
        return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]


def class_names(classes: Any, count: int) -> list[str]:
    if isinstance(classes, str) or not hasattr(classes, "__len__") or len(classes) != count:
        raise BadMessage("invalid points", f"classes must be a list of {count}, not {classes!r:.40}")
    return ["" if name is None else str(name) for name in classes]
