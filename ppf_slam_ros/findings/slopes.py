"""A floor that is not level: where the slope changes, all that is in view rises or sinks by one angle."""

import math

import numpy as np

from ppf_slam_ros.findings.parallax import FITS, SIZE, Fit, Parallax, lengths

LEAST_TILT = math.radians(1.5)
FEWEST_PAIRS, FEWEST_LANDMARKS = 6, 2
MOMENT = 1.5  # s


class Slopes:
    def __init__(self) -> None:
        self._tilt = 0.0

    def review(self, parallax: Parallax, fit: Fit) -> None:
        pairs, shifts = parallax.pairs, parallax.shifts(fit.values)
        errors = shifts.errors(fit.values[SIZE])
        tilts = errors[:, 2] / shifts.ranges
        # A tilt keeps each range, and moves nothing sideways.
        rising = (0.0, 0.0, 1.0) - shifts.sight * shifts.sight[:, 2:]
        rise = rising * (errors[:, 2] / np.maximum(rising[:, 2], 0.1))[:, None]
        is_tilt = lengths(parallax.in_sigmas(errors - rise, shifts.sight)) < FITS
        least = max(LEAST_TILT, 8.0 * float(np.median(np.abs(tilts))))
        for sign in (1.0, -1.0):
            rows = np.flatnonzero(is_tilt & (sign * tilts > least))
            for end in np.unique(pairs.ends[rows])[:50]:
                own = rows[(pairs.ends[rows] >= end) & (pairs.ends[rows] <= end + MOMENT)]
                everything = np.count_nonzero((pairs.ends >= end) & (pairs.ends <= end + MOMENT))
                if len(own) >= max(FEWEST_PAIRS, 0.6 * everything) and len(set(pairs.ids[own])) >= FEWEST_LANDMARKS:
                    self._tilt = max(self._tilt, float(np.median(sign * tilts[own])))

    def text(self) -> str:
        return (
            f"the robot tilts by {math.degrees(self._tilt):.0f}°, as on a ramp, but is taken to stay level: "
            "set motion.planar to false, and give it an IMU"
        ) * bool(self._tilt)
