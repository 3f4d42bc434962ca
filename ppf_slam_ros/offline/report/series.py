"""Rows over time in bounded memory. Thinning keeps the extremes, so that a spike in a day's run is still drawn."""

from collections.abc import Sequence

import numpy as np


class Series:
    """Of each of at most `spans` equal runs of rows, the first row and the `watched` columns' extremes are kept."""

    def __init__(self, width: int, watched: Sequence[int], spans: int) -> None:
        self.rows = np.empty((0, width))
        self._watched, self._spans = watched, spans
        self._numbers, self._count = np.empty(0, np.int64), 0

    def extend(self, rows: np.ndarray) -> None:
        self._numbers = np.concatenate([self._numbers, self._count + np.arange(len(rows))])
        self.rows, self._count = np.vstack([self.rows, rows]), self._count + len(rows)
        if self._count <= self._spans:
            return
        # Runs only ever merge in pairs, so the extremes of a longer one are among the rows that were kept.
        runs = self._numbers >> ((self._count - 1) // self._spans).bit_length()
        starts = np.flatnonzero(np.diff(runs, prepend=-1))
        kept = [starts, np.array([len(runs) - 1])]
        for column in self._watched:
            values = self.rows[:, column]
            for extreme in (np.fmin, np.fmax):
                hits = np.flatnonzero(values == extreme.reduceat(values, starts)[runs])
                kept.append(hits[np.diff(runs[hits], prepend=-1) > 0])
        chosen = np.unique(np.concatenate(kept))
        self.rows, self._numbers = self.rows[chosen], self._numbers[chosen]


def thinned(rows: np.ndarray, watched: Sequence[int], spans: int) -> np.ndarray:
    series = Series(rows.shape[1], watched, spans)
    series.extend(rows)
    return series.rows
