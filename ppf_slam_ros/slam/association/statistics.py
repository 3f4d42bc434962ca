"""What frames with no ids show by themselves: how close landmarks stand, and whether their classes hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.slam.association import kernels
from ppf_slam_ros.slam.store import Store

SAMPLED_POINTS = 32  # of a frame; the cost is quadratic in them
CLOSE_SHARE = 0.2  # of the sightings have a neighbour nearer than the spacing
FEWEST_GAPS, FRAME_DECAY = 10, 0.999  # before there is a spacing; and a frame's weight, from one frame to the next
FLICKER_SHARE, FEWEST_REPEATS = 0.3, 50  # classes are ignored if they change in this share of at least so many repeats
_SHARES = np.array([CLOSE_SHARE, 0.5])
_GAPS = np.geomspace(0.02, 50.0, 64)  # m


class Unlabelled(NamedTuple):
    """What goes with a frame that has no ids."""

    spacing: float  # m between close neighbours; zero while unknown
    usual_gap: float  # m from a landmark to its nearest neighbour, by the median; zero while unknown
    classes: np.ndarray  # (n,) zero for none
    first_track: int  # a candidate's track is numbered by its first sighting: this plus the row
    tracks: np.ndarray  # (n,) set as the frame is applied: the track of each sighting that matched no landmark, else −1


class FrameStatistics:
    def __init__(self, store: Store) -> None:
        self._store, self._counts, self.spacing = store, np.zeros(len(_GAPS)), 0.0
        self._last = np.empty((0, 3)), np.empty(0, np.int64)
        self._repeats = self._changes = self._usual_gap = 0.0
        self._sightings = 0

    def note(self, points: np.ndarray, classes: Sequence[str] | None) -> Unlabelled:
        self._note_gaps(points[:SAMPLED_POINTS])
        codes = np.zeros(len(points), np.int64) if classes is None else self._store.classes.codes_of(classes)
        if classes is not None and self._flickers(points[:SAMPLED_POINTS], codes[:SAMPLED_POINTS]):
            codes[:] = 0
        self._sightings += len(points)
        return Unlabelled(self.spacing, self._usual_gap, codes, self._sightings - len(points), np.full(len(points), -1))

    def _note_gaps(self, points: np.ndarray) -> None:
        self._counts *= FRAME_DECAY
        kernels.count_gaps(points, _GAPS, self._counts)
        below = self._counts.cumsum()
        if below[-1] >= FEWEST_GAPS:
            self.spacing, self._usual_gap = _GAPS[below.searchsorted(_SHARES * below[-1])].tolist()

    def _flickers(self, points: np.ndarray, codes: np.ndarray) -> bool:
        """Some detectors colour their markers by place in the list. Such a class would part a landmark from itself."""
        (before, earlier), self._last = self._last, (points, codes)
        with np.errstate(all="ignore"):
            now, then = np.nonzero(np.linalg.norm(points[:, None] - before, axis=2) < self.spacing / 3.0)
        self._repeats = FRAME_DECAY * self._repeats + len(now)
        self._changes = FRAME_DECAY * self._changes + np.count_nonzero(
            (codes[now] - earlier[then]) * codes[now] * earlier[then]
        )
        return bool(self._repeats >= FEWEST_REPEATS and self._changes > FLICKER_SHARE * self._repeats)
