"""A spatial hash over the map's x and y, and the search for landmarks that an unlabelled sighting could be."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import Vec, norm, put, sub, vec
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import State
from ppf_slam_ros.observer.sighting import current_position

BUCKETS = 2**18
# Columns of `links`, a row a landmark. Slots and buckets are stored plus one, so that zeroed memory is an empty grid.
NEXT_SLOT, BUCKET = 0, 1


@inner
def _bucket(x: float, y: float, cell: float, dx: int, dy: int) -> int:
    # Neighbouring cells never share a bucket, so no landmark is found twice.
    return ((math.floor(x / cell) + dx) * 40503 + math.floor(y / cell) + dy) & (BUCKETS - 1)


@inner
def file_landmark(state: State, landmarks: Any, heads: Any, links: Any, cell: float, slot: int) -> None:
    """Put a landmark in the bucket of its current position."""
    position = current_position(state, landmarks[slot])
    bucket = _bucket(position[0], position[1], cell, 0, 0) if landmarks[slot].sightings > 0 else -1
    old = links[slot, BUCKET] - 1
    if bucket == old:
        return
    if old >= 0 and heads[old] == slot + 1:
        heads[old] = links[slot, NEXT_SLOT]
    elif old >= 0:
        before = heads[old] - 1
        while links[before, NEXT_SLOT] != slot + 1:
            before = links[before, NEXT_SLOT] - 1
        links[before, NEXT_SLOT] = links[slot, NEXT_SLOT]
    links[slot, BUCKET] = bucket + 1
    if bucket >= 0:
        links[slot, NEXT_SLOT] = heads[bucket]
        heads[bucket] = slot + 1


@inner
def find_nearest(
    state: State,
    landmarks: Any,
    heads: Any,
    links: Any,
    cell: float,
    kinds: Any,
    heard: Any,
    kind: int,
    horizon: float,
    seen_at: Vec,
    reach: float,
    options: Any,
) -> bool:
    """Fill `options` with the nearest landmarks within `reach` metres. True if one was passed over as too old."""
    x, y, passed_over = seen_at[0] - reach, seen_at[1] - reach, False
    columns = math.floor((seen_at[0] + reach) / cell) - math.floor(x / cell) + 1
    rows = math.floor((seen_at[1] + reach) / cell) - math.floor(y / cell) + 1
    for neighbour in range(columns * rows):
        slot = heads[_bucket(x, y, cell, neighbour // rows, neighbour % rows)] - 1
        while slot >= 0:
            landmark, own_kind = landmarks[slot], heard[kinds[slot]]
            error, entry = sub(current_position(state, landmark), seen_at), slot
            if landmark.sightings > 0 and norm(error) <= reach and (kind == own_kind or kind * own_kind == 0):
                passed_over |= landmark.used_after < horizon
                for k in range(len(options) * (landmark.used_after >= horizon)):
                    option = options[k]
                    if entry >= 0 and (option.target < 0 or norm(error) < norm(vec(option.error))):
                        displaced, entry, option.target = vec(option.error), option.target, entry
                        put(option.error, error)
                        error = displaced
            slot = links[slot, NEXT_SLOT] - 1
    return passed_over
