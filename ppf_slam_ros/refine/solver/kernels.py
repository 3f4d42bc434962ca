"""The refiner's entry points. Importing this module compiles them or loads them."""

from typing import Any

import numpy as np

from ppf_slam_ros.observer.algebra import add, put, vec
from ppf_slam_ros.observer.jit import INT, array, inner, kernel
from ppf_slam_ros.observer.quaternion import exp, product, put_unit, quat
from ppf_slam_ros.observer.records import RANGE
from ppf_slam_ros.refine.graph.chain import find_step, take_pose, trace_interval
from ppf_slam_ros.refine.graph.follow import add_keyframe, keyframe_is_due, predict, take_sighting
from ppf_slam_ros.refine.graph.records import FOLLOWER, KEYFRAME, KEYFRAME_BLOCKS, NODE, PAIR_BLOCK, SIGHTING, SITE
from ppf_slam_ros.refine.graph.sighting import place
from ppf_slam_ros.refine.solver.factors import (
    NEXT,
    OWN,
    SHARED,
    add_block,
    add_odometry,
    add_own_block,
    fill_odometry,
    fill_sighting,
)
from ppf_slam_ros.refine.solver.factors import SITE as SITE_COLUMN

_VECTOR, _MATRIX, _STACK = array(float), array(float, 2), array(float, 3)
_NODES, _KEYFRAMES, _SITES, _SIGHTINGS = array(NODE), array(KEYFRAME), array(SITE), array(SIGHTING)


@kernel(array(FOLLOWER), _NODES, INT, _KEYFRAMES, _SIGHTINGS, _SITES, array(np.int32, 2), _VECTOR, _VECTOR, _VECTOR)
def follow(
    followers: Any,
    nodes: Any,
    first: int,
    keyframes: Any,
    sightings: Any,
    sites: Any,
    by_slot: Any,
    constants: Any,
    variances: Any,
    free: Any,
) -> None:
    """Go from the keyframe before node `first` to the last node, which becomes one. `sightings` are the new ones."""
    follower, taken = followers[0], 0
    take_pose(nodes[first - 1], keyframes[follower.keyframes - 1])
    for i in range(first, len(nodes)):
        nodes[i].keyframe = follower.keyframes - 1
        predict(follower, nodes[i], nodes[i - 1], constants, constants, variances, free)
        while taken < len(sightings):
            sighting = sightings[taken]
            time = sighting.exposure
            if time > nodes[i].time and i < len(nodes) - 1:
                break
            taken, at, sighting.site = taken + 1, find_step(nodes, i + 1, time, i), -1
            if at >= 0:
                node, before = nodes[at], nodes[at - 1]
                placed = place(sighting, nodes, i + 1, at, constants)
                take_sighting(follower, sighting, placed, node, before, at == i, sites, by_slot, variances, free)
        if i == len(nodes) - 1 or keyframe_is_due(follower, nodes[i], nodes[keyframes[follower.keyframes - 1].node]):
            add_keyframe(follower, keyframes, nodes, i)


@kernel(_NODES, _KEYFRAMES, _MATRIX, _VECTOR, INT, array(KEYFRAME_BLOCKS), _STACK, _STACK, _MATRIX)
def linearise_odometry(
    nodes: Any,
    keyframes: Any,
    biases: Any,
    constants: Any,
    reweigh: int,
    blocks: Any,
    by_epoch: Any,
    scratch: Any,
    jacobian: Any,
) -> None:
    """Trace the path from the keyframes, and add each interval's odometry to `blocks` and `by_epoch`."""
    for k in range(len(keyframes)):
        start = keyframes[k]
        if not (start.joined and k + 1 < len(keyframes)):
            take_pose(nodes[start.node], start)
            continue
        angle, shift = trace_interval(nodes, start, keyframes[k + 1], biases[start.epoch], constants, scratch[0])
        fill_odometry(start, keyframes[k + 1], angle, shift, scratch[0], reweigh != 0, jacobian, scratch[1])
        add_odometry(jacobian, start.weight, blocks[k], blocks[k + 1], by_epoch[start.epoch])


@inner
def _pair(pairs: Any, count: int, open_pairs: Any, keyframe: int, site: int) -> int:
    """The block of this keyframe and site, or `count` if it is new. Sightings come in order, so two are open."""
    index = open_pairs[site, keyframe % 2]
    if index < 0 or pairs[index].keyframe != keyframe:
        index = open_pairs[site, keyframe % 2] = count
        pairs[index].keyframe, pairs[index].site = keyframe, site
    return index


@kernel(
    *(_NODES, _KEYFRAMES, _SITES, _SIGHTINGS, _VECTOR, INT),
    *(array(KEYFRAME_BLOCKS), array(PAIR_BLOCK), array(np.int64, 2), _STACK, _STACK, _STACK, _MATRIX, _MATRIX),
)
def linearise_sightings(
    nodes: Any,
    keyframes: Any,
    sites: Any,
    sightings: Any,
    constants: Any,
    reweigh: int,
    blocks: Any,
    pairs: Any,
    open_pairs: Any,
    site_blocks: Any,
    keyframe_borders: Any,
    site_borders: Any,
    corner: Any,
    jacobian: Any,
) -> int:
    """Add each sighting to the blocks. Borders and the corner are against c. Returns the number of pairs written."""
    count, at = 0, 0
    for sighting in sightings:
        time = sighting.exposure
        found = find_step(nodes, len(nodes), time, at)
        if found < 0:
            continue
        at, s = found, sighting.site
        node, before, k = nodes[at], nodes[at - 1], nodes[at].keyframe
        earlier = 0.0 if keyframes[k].node == at - 1 else before.share
        share = node.share + (node.share - earlier) * min(0.0, max(-1.0, (time - node.time) / node.duration))
        placed, site, stretch = (
            place(sighting, nodes, len(nodes), at, constants),
            vec(sites[s].position),
            1.0 + constants[RANGE],
        )
        fill_sighting(sighting, placed, site, keyframes[k], keyframes[k + 1], share, stretch, reweigh != 0, jacobian)
        for side in range(2):
            index = _pair(pairs, count, open_pairs, k + side, s)
            count = max(count, index + 1)
            add_block(pairs[index].block, jacobian, NEXT * side, 6, SITE_COLUMN, 3)
            add_block(blocks[k + side].own, jacobian, NEXT * side, 6, NEXT * side, 6)
            add_own_block(keyframe_borders[k + side], jacobian, NEXT * side, 6, sighting.sensor)
        add_block(blocks[k].with_next, jacobian, 0, 6, NEXT, 6)
        add_block(site_blocks[s], jacobian, SITE_COLUMN, 3, SITE_COLUMN, 3)
        add_own_block(site_borders[s], jacobian, SITE_COLUMN, 3, sighting.sensor)
        if sighting.sensor >= 0:
            add_own_block(corner[sighting.sensor :], jacobian, OWN, SHARED - OWN, sighting.sensor)
        add_own_block(corner[RANGE:], jacobian, SHARED, 2, sighting.sensor)
    return count


@kernel(_KEYFRAMES, _MATRIX)
def move_keyframes(keyframes: Any, steps: Any) -> None:
    for k in range(len(keyframes)):
        keyframe, step = keyframes[k], steps[k]
        put_unit(keyframe.attitude, product(exp(vec(step)), quat(keyframe.attitude)))
        put(keyframe.position, add(vec(keyframe.position), (step[3], step[4], step[5])))
