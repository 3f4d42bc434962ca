"""The covariance of a pose on `initialpose`."""

import math
from typing import Any

import numpy as np

from ppf_slam_ros.slam.estimator import GIVEN_POSE_COVARIANCE

_ROTATION_FIRST = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)
_WIDEST = np.array([math.pi] * 3 + [1e3] * 3) ** 2  # publishers write 1e6 and more for "unknown"


def pose_covariance(entries: Any) -> np.ndarray | None:
    """The message's 36 entries as (6, 6), rotation first; None if they are no covariance.

    A variance of zero means "not given", as RViz leaves height, roll and pitch. Such an axis gets the usual figure.
    """
    given = np.reshape(np.asarray(entries, float), (6, 6))[_ROTATION_FIRST]
    if not np.isfinite(given).all() or (given.diagonal() < 0.0).any():
        return None
    unset = given.diagonal() == 0.0
    if given[unset].any():
        return None
    given = given + np.diag(unset * GIVEN_POSE_COVARIANCE.diagonal())
    sigmas = np.sqrt(given.diagonal())
    with np.errstate(all="ignore"):
        correlation = given / np.outer(sigmas, sigmas)
        if not np.abs(correlation - correlation.T).max() < 1e-6 or np.linalg.eigvalsh(correlation)[0] < -1e-6:
            return None
    sigmas = np.minimum(sigmas, np.sqrt(_WIDEST))
    return 0.5 * (correlation + correlation.T) * np.outer(sigmas, sigmas)
