"""Cutting the observer's batches up."""

from collections.abc import Iterator

import numpy as np

from ppf_slam_ros.refine.arrays import chosen, joined
from ppf_slam_ros.refine.exchange import Batch
from ppf_slam_ros.refine.graph.graph import is_still

# Between two solves, the forward pass covers this share of the time so far, within these limits in s.
PIECE_SHARE, SHORTEST_PIECE, LONGEST_PIECE = 0.25, 10.0, 300.0


def stretches(batch: Batch) -> Iterator[Batch]:
    """The batch, cut where the pose was lost, found or given."""
    ticks, measurements = batch.ticks, batch.measurements
    *earlier, last = np.split(ticks, np.flatnonzero(np.diff(ticks["placements"]) | np.diff(ticks["located"])) + 1)
    for own in earlier:
        due = measurements["time"] <= own["stamp"][-1]
        yield batch._replace(ticks=own, measurements=chosen(measurements, due))
        measurements = chosen(measurements, ~due)
    yield batch._replace(ticks=last, measurements=measurements)


def pieces(batches: list[Batch], began: float) -> Iterator[Batch]:
    """The batches as one, cut where the forward pass alone would stray too far. The data `began` at that time."""
    if not batches:
        return
    ticks = joined(*(batch.ticks for batch in batches))
    measurements = joined(*(batch.measurements for batch in batches))
    last = batches[-1]._replace(retractions=[each for batch in batches for each in batch.retractions])
    while len(ticks):
        start = ticks["stamp"][0]
        end = start + min(max(SHORTEST_PIECE, PIECE_SHARE * (start - began)), LONGEST_PIECE)
        count = int(np.searchsorted(ticks["stamp"], end, "right"))
        if count == len(ticks) or is_still(ticks["odometer"][-1:] - ticks["odometer"][count - 1])[0]:
            break
        due = measurements["time"] <= end
        yield last._replace(ticks=ticks[:count], measurements=chosen(measurements, due))
        ticks, measurements = ticks[count:], chosen(measurements, ~due)
    yield last._replace(ticks=ticks, measurements=measurements)
