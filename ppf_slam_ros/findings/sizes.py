"""A tag of another size than its detector assumes: its range, and so its parallax, is off by a constant factor."""

from collections.abc import Iterator

import numpy as np

from ppf_slam_ros.findings.finding import keep_latest, named
from ppf_slam_ros.findings.parallax import FITS, Fit, Parallax, lengths
from ppf_slam_ros.maps.mapfile import Id

LEAST_ERROR, SMALLEST, LARGEST = 0.1, 0.25, 4.0
FEWEST_PAIRS, FEWEST_OTHERS, MOST_KEPT = 6, 3, 200
ANOTHER_VISIT = 10.0  # s


class Sizes:
    def __init__(self) -> None:
        self._wrong: dict[Id, float] = {}
        self._suspects: dict[Id, tuple[float, float]] = {}  # the factor, and when the landmark was first seen with it

    def review(self, parallax: Parallax, fit: Fit) -> Iterator[None]:
        pairs, shifts = parallax.pairs, parallax.shifts(fit.values)
        seen, expected = (parallax.in_sigmas(shift, shifts.sight) for shift in (shifts.seen, shifts.expected))
        weights, products = np.einsum("ij,ij->i", expected, expected), np.einsum("ij,ij->i", seen, expected)
        rows_of: dict[Id, list[int]] = {}
        for row, name in enumerate(pairs.ids):
            rows_of.setdefault(name, []).append(row)
        factors = {}
        for name, rows in rows_of.items():
            if len(rows) >= FEWEST_PAIRS and weights[rows].sum() > (3.0 * fit.noise / LEAST_ERROR) ** 2:
                factors[name] = float(products[rows].sum() / weights[rows].sum())
        yield None
        if len(factors) < FEWEST_OTHERS:
            return
        usual = float(np.median(list(factors.values())))
        common = lengths(seen - usual * expected)
        for name, factor in factors.items():
            rows, ratio = rows_of[name], factor / usual if usual else 0.0
            if abs(ratio - 1.0) < 0.5 * LEAST_ERROR:
                self._wrong.pop(name, None)
            if abs(ratio - 1.0) < LEAST_ERROR or not SMALLEST < ratio < LARGEST:
                continue
            own = lengths(seen[rows] - factor * expected[rows])
            fits = own < FITS * max(1.0, ratio)
            if fits.mean() < 0.9 or np.median(own) > 0.5 * np.median(common[rows]):
                continue
            # At a steady speed, a landmark that drives along looks the same. Another speed or visit tells them apart.
            speeds = (lengths(shifts.expected[rows]) / (pairs.ends - pairs.starts)[rows])[fits]
            earlier, since = self._suspects.get(name, (ratio, pairs.starts[rows[0]]))
            last_gap = np.diff(pairs.ends[rows], prepend=since).max()
            is_back = last_gap > ANOTHER_VISIT and abs(earlier / ratio - 1.0) < LEAST_ERROR
            keep_latest(self._suspects, name, (ratio, pairs.ends[rows[-1]]), MOST_KEPT)
            # Slipping wheels change the parallax of all that is in view.
            others = common[np.isin(pairs.ends, pairs.ends[rows]) & (pairs.ids != name)]
            is_alone = len(others) >= FEWEST_PAIRS and np.mean(others < 0.5 * np.median(common[rows])) > 0.5
            if is_back or is_alone and np.sort(speeds)[1] < 0.5 * speeds.max():
                keep_latest(self._wrong, name, ratio, MOST_KEPT)

    def text(self) -> str:
        if not self._wrong:
            return ""
        each = named([f"{name} ({ratio - 1.0:+.0%})" for name, ratio in self._wrong.items()])
        return f"the range is off against the other landmarks' for {each}: give the detector each tag's true size"
