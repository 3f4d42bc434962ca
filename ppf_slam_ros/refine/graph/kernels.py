"""The entry points that lay out the graph. Importing this module compiles them or loads them."""

from typing import Any

import numpy as np

from ppf_slam_ros.observer.algebra import put
from ppf_slam_ros.observer.jit import INT, array, kernel
from ppf_slam_ros.refine.graph.chain import advance, era_at, find_step, is_wheelless, step_of, take_pose
from ppf_slam_ros.refine.graph.follow import add_keyframe, keyframe_is_due, predict, take_sighting
from ppf_slam_ros.refine.graph.records import FOLLOWER, KEYFRAME, NODE, SIGHTING, SITE
from ppf_slam_ros.refine.graph.sighting import place

_VECTOR, _MATRIX, _NODES, _SIGHTINGS = array(float), array(float, 2), array(NODE), array(SIGHTING)


@kernel(
    *(array(FOLLOWER), _NODES, INT, array(KEYFRAME), _SIGHTINGS, array(SITE), array(np.int32, 2)),
    *(_VECTOR, _MATRIX, _VECTOR, _VECTOR),
)
def follow(
    followers: Any,
    nodes: Any,
    first: int,
    keyframes: Any,
    sightings: Any,
    sites: Any,
    by_slot: Any,
    eras: Any,
    terms: Any,
    variances: Any,
    free: Any,
) -> None:
    """Go from the keyframe before node `first` to the last node, which becomes one. `sightings` are the new ones."""
    follower, taken, bias = followers[0], 0, terms[len(terms) - 1]
    take_pose(nodes[first - 1], keyframes[follower.keyframes - 1])
    for i in range(first, len(nodes)):
        nodes[i].keyframe = follower.keyframes - 1
        predict(follower, nodes[i], nodes[i - 1], bias, terms[era_at(eras, nodes[i].time)], variances, free)
        while taken < len(sightings):
            sighting = sightings[taken]
            time = sighting.exposure
            if time > nodes[i].time and i < len(nodes) - 1:
                break
            taken, at, sighting.site = taken + 1, find_step(nodes, i + 1, time, i), -1
            if at >= 0:
                node, before = nodes[at], nodes[at - 1]
                placed = place(sighting, nodes, i + 1, at, terms[era_at(eras, sighting.time)])
                take_sighting(follower, sighting, placed, node, before, at == i, sites, by_slot, variances, free)
        ends_kind = i == len(nodes) - 1 or is_wheelless(nodes[i]) != is_wheelless(nodes[i + 1])
        if ends_kind or keyframe_is_due(follower, nodes[i], nodes[keyframes[follower.keyframes - 1].node]):
            add_keyframe(follower, keyframes, nodes, i)


@kernel(_NODES, _VECTOR, _MATRIX)
def dead_reckon(nodes: Any, eras: Any, terms: Any) -> None:
    """Give each node the pose to which the odometry alone leads from the start of its path."""
    for i in range(1, len(nodes)):
        if nodes[i].joined:
            turn, travel = step_of(nodes[i], terms[len(terms) - 1], terms[era_at(eras, nodes[i].time)])
            advance(nodes[i], nodes[i - 1], turn, travel)


@kernel(_NODES, _SIGHTINGS, _VECTOR, _MATRIX, _MATRIX)
def place_sightings(nodes: Any, sightings: Any, eras: Any, terms: Any, out: Any) -> None:
    """Rows of sightings that lie off the path stay as they are."""
    at = 0
    for k in range(len(sightings)):
        sighting = sightings[k]
        found = find_step(nodes, len(nodes), sighting.exposure, at)
        if found >= 0:
            at = found
            put(out[k], place(sighting, nodes, len(nodes), at, terms[era_at(eras, sighting.time)]).seen_at)
