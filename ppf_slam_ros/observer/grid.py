"""A spatial hash over the map's x and y, and the search for landmarks that an unlabelled sighting could be."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import Mat, Vec, add, dot, inverse, mat, mat_add, sub, times, vec
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import State, Workspace
from ppf_slam_ros.observer.sensor import View
from ppf_slam_ros.observer.sighting import constants_spread, couple, current_position, pose_spread

BUCKETS = 2**18
# Columns of `links`, a row a landmark. Slots and buckets are stored plus one, so that zeroed memory is an empty grid.
NEXT, BUCKET = 0, 1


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
        heads[old] = links[slot, NEXT]
    elif old >= 0:
        before = heads[old] - 1
        while links[before, NEXT] != slot + 1:
            before = links[before, NEXT] - 1
        links[before, NEXT] = links[slot, NEXT]
    links[slot, BUCKET] = bucket + 1
    if bucket >= 0:
        links[slot, NEXT] = heads[bucket]
        heads[bucket] = slot + 1


@inner
def find_nearest(
    state: State,
    landmarks: Any,
    heads: Any,
    links: Any,
    cell: float,
    view: View,
    ray: Vec,
    noise: Mat,
    work: Workspace,
    slots: Any,
    distances: Any,
) -> None:
    """Fill `slots` and `distances` (d², preset to infinity) with the nearest landmarks within `cell` metres."""
    lever = add(ray, view.offset)
    seen_at = add(vec(state.position), lever)
    own = mat_add(noise, pose_spread(state.riccati, lever))
    for neighbour in range(9):
        slot = heads[_bucket(seen_at[0], seen_at[1], cell, neighbour // 3 - 1, neighbour % 3 - 1)] - 1
        while slot >= 0:
            landmark = landmarks[slot]
            error = sub(current_position(state, landmark), seen_at)
            if landmark.sightings > 0 and dot(error, error) <= cell * cell:
                couple(state, landmark, view, ray, work.coupling)
                from_constants = constants_spread(state.constants_covariance, work.coupling, state.width, work.spread)
                spread = mat_add(mat_add(own, mat(landmark.covariance)), from_constants)
                distance, entry = dot(error, times(inverse(spread), error)), slot
                for k in range(len(slots)):
                    if distance < distances[k]:
                        distance, distances[k] = distances[k], distance
                        entry, slots[k] = slots[k], entry
            slot = links[slot, NEXT] - 1
