"""The memory that the kernels work on: NumPy records, allocated once."""

from typing import Any

import numpy as np

Record = Any  # one element of a structured array; fields are attributes in kernels and keys in Python

NEVER = -1e30  # the stamp of something that has not happened

# What became of a sighting. Those up to NEW are used.
USED, REOPENED, NEW, OUTLIER, INVALID, DUPLICATE, UNKNOWN, LOST = range(8)
VERDICTS = ("used", "reopened", "new", "outlier", "invalid", "duplicate", "unknown", "lost")

# Where each part of a motion sample starts. A variance of zero means that none was given.
ANGULAR, LINEAR, VARIANCE, LEVER, SAMPLE_SIZE = 0, 3, 6, 12, 15


def _floats(**shapes: Any) -> list[tuple[str, str, Any]]:
    return [(name, "f8", shape) for name, shape in shapes.items()]


def _integers(*names: str) -> list[tuple[str, str, Any]]:
    return [(name, "i8", ()) for name in names]


SETTINGS = np.dtype(
    _floats(step=(), timeout=(), free_axes=6, noise=6, slip=6, bias_sigma=6, bias_drift=6)
    + _floats(range_sigma=(), range_growth=(), bearing_sigma=(), max_range=(), gate=())
    + _floats(bound=(), bound_sigmas=(), rate=(), reopen_after=())
    + _floats(k_p=(), k_w=(), k_b=(), xi_infinity=(), opening_gain=(), opening_margin=())
    + _integers("paper", "frozen"),
    align=True,
)

STATE = np.dtype(
    _floats(stamp=(), position=3, attitude=4, bias=6)
    # The gain schedule (see schedule.py): c, Cov(c), ∂(pose, bias)/∂c and Cov(pose, bias | c).
    + _floats(first_bias=6, first_bias_covariance=(6, 6), sensitivity=(12, 6), riccati=(12, 12))
    # The samples being held, with their variances turned into densities.
    + _floats(twist=SAMPLE_SIZE, twist_stamp=(), gyro=SAMPLE_SIZE, gyro_stamp=())
    + _floats(corrected_at=(), used_at=(), plane_seen_at=(), closed_at=(), drift_found=())
    # Frames are counted because stamps can run backwards when a bag loops.
    + _integers("frame", "recovered_in_frame", "located", "mapped", "first_bias_learns"),
    align=True,
)

LANDMARK = np.dtype(
    # `position` holds for c = `first_bias`; sensitivity = ∂p/∂c moves it to today's c when it is next needed.
    _floats(position=3, first_bias=6, sensitivity=(3, 6), covariance=(3, 3))
    + _floats(opened_at=(), steady=3, excess=3, used_at=())
    + _integers("sightings", "first_frame", "last_frame", "claimed_by")
    + [("pinned", "i4", ()), ("relearn", "i4", ())],
    align=True,
)

# The outcome of one sighting. `seen_at` is where it puts the landmark in the map, R̂y + P̂.
SIGHTING = np.dtype(
    _integers("slot", "verdict") + _floats(error=3, bound=3, error_before=3, seen_at=3, sigma=()),
    align=True,
)

# One sighting's part in the implicit step (see barrier.py).
TERM = np.dtype(
    _floats(lever=3, jacobian=(3, 12), noise=(3, 3), gain=(3, 3), weight=(3, 3), first_weight=(3, 3))
    + _floats(iterate=3, offset=3, force=3, linear_error=3, linear_force=3, steady=3, excess=3, distance=())
    + _integers("fixed"),
    align=True,
)

WORKSPACE = np.dtype(
    _floats(information=(12, 12), first_information=(12, 12), gradient=12, weighted=(3, 12))
    + _floats(system=(12, 13), pose_system=(6, 18), bias_system=(6, 12), solution=12, step=12)
    + _floats(left=(6, 6), right=(6, 6)),
    align=True,
)
