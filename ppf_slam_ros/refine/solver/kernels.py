"""The entry points that linearise the graph. Importing this module compiles them or loads them."""

from typing import Any

import numpy as np

from ppf_slam_ros.observer.algebra import add, column, put, vec
from ppf_slam_ros.observer.jit import FLOAT, INT, array, kernel
from ppf_slam_ros.observer.quaternion import exp, product, put_unit, quat
from ppf_slam_ros.observer.records import SETTINGS
from ppf_slam_ros.refine.graph.chain import era_at, find_step, is_wheelless, take_pose, trace_interval
from ppf_slam_ros.refine.graph.records import KEYFRAME, NODE, SIGHTING, SITE
from ppf_slam_ros.refine.graph.sighting import place
from ppf_slam_ros.refine.graph.wheelless import trace_wheelless
from ppf_slam_ros.refine.solver.factors import (
    GEOMETRY,
    ODOMETRY_RESIDUAL,
    RESIDUAL,
    fill_geometry,
    fill_odometry,
    fill_sighting,
    fill_tag,
    weigh_interval,
)

_VECTOR, _MATRIX, _STACK = array(float), array(float, 2), array(float, 3)
_NODES, _KEYFRAMES = array(NODE), array(KEYFRAME)
_MODEL = (
    _VECTOR,
    _MATRIX,
    FLOAT,
    INT,
)  # the eras and their terms; a factor on the noise's variance; whether to reweigh
_OUT = (array(np.int64), _STACK, _MATRIX)  # which columns are wanted; the factors' Jacobians and residuals


@kernel(_NODES, _KEYFRAMES, _MATRIX, *_MODEL, *_OUT, _STACK, _MATRIX)
def linearise_odometry(
    nodes: Any,
    keyframes: Any,
    biases: Any,
    eras: Any,
    terms: Any,
    inflation: float,
    reweigh: int,
    wanted: Any,
    jacobians: Any,
    residuals: Any,
    scratch: Any,
    jacobian: Any,
) -> None:
    """Trace the path from the keyframes. Each gets two factors for the way to the next, zero if there is none."""
    for k in range(len(keyframes)):
        start = keyframes[k]
        if not (start.joined and k + 1 < len(keyframes)):
            take_pose(nodes[start.node], start)
            continue
        if is_wheelless(nodes[start.node + 1]):
            continue
        own, end = terms[era_at(eras, nodes[start.node].time)], keyframes[k + 1]
        angle, shift = trace_interval(nodes, start, end, biases[start.epoch], own, inflation, scratch[0])
        fill_odometry(start, end, angle, shift, scratch[0], reweigh != 0, jacobian, scratch[1])
        for half in range(2):
            put(residuals[2 * k + half], column(jacobian, 3 * half, ODOMETRY_RESIDUAL))
            for j in range(len(wanted)):
                put(jacobians[2 * k + half, j], column(jacobian, 3 * half, wanted[j]))


@kernel(_NODES, _KEYFRAMES, array(np.int64), _MATRIX, _VECTOR, array(SETTINGS), *_MODEL, _STACK, _STACK)
def linearise_wheelless(
    nodes: Any,
    keyframes: Any,
    rows: Any,
    biases: Any,
    gravity: Any,
    all_settings: Any,
    eras: Any,
    terms: Any,
    inflation: float,
    reweigh: int,
    jacobians: Any,
    scratch: Any,
) -> None:
    """The same for the keyframes `rows`, which have no odometry. Each gets one factor of nine rows."""
    for row in range(len(rows)):
        start, end, jacobian = keyframes[rows[row]], keyframes[rows[row] + 1], jacobians[row]
        bias, own = biases[start.epoch], terms[era_at(eras, nodes[start.node].time)]
        trace_wheelless(nodes, start, end, bias, own, vec(gravity), all_settings[0], inflation, jacobian, scratch[0])
        # A first guess is far rougher than an IMU's noise, which is no reason to weigh the IMU less.
        weigh_interval(start, jacobian, scratch[0], scratch[1], reweigh != 0 and not end.is_guess)


@kernel(_NODES, _KEYFRAMES, array(SITE), array(SIGHTING), array(SETTINGS), *_MODEL, *_OUT, _MATRIX)
def linearise_sightings(
    nodes: Any,
    keyframes: Any,
    sites: Any,
    sightings: Any,
    all_settings: Any,
    eras: Any,
    terms: Any,
    inflation: float,
    reweigh: int,
    wanted: Any,
    jacobians: Any,
    residuals: Any,
    jacobian: Any,
) -> None:
    """A factor for each sighting. One that lies off the path gets the keyframe −1.

    If there is room for as many more, those are of the tags' orientations, and zero where there is none.
    """
    at, settings = 0, all_settings[0]
    growth = settings.range_growth / settings.range_sigma
    for row in range(len(sightings)):
        sighting = sightings[row]
        time, sighting.keyframe = sighting.exposure, -1
        found = find_step(nodes, len(nodes), time, at)
        if found < 0:
            continue
        at, own = found, terms[era_at(eras, sighting.time)]
        node, before, k = nodes[at], nodes[at - 1], nodes[at].keyframe
        earlier = 0.0 if keyframes[k].node == at - 1 else before.share
        share = node.share + (node.share - earlier) * min(0.0, max(-1.0, (time - node.time) / node.duration))
        placed, site = place(sighting, nodes, len(nodes), at, own), vec(sites[sighting.site].position)
        whiten, ray = fill_sighting(
            sighting,
            placed,
            site,
            keyframes[k],
            keyframes[k + 1],
            share,
            own,
            inflation,
            growth,
            reweigh != 0,
            jacobian,
        )
        if wanted[len(wanted) - 1] >= GEOMETRY and sighting.sensor >= 0:
            fill_geometry(sighting, placed, own, whiten, ray, jacobian)
        sighting.keyframe = k
        for out in range(row, len(residuals), len(sightings)):
            if out > row:
                if not sighting.is_rigid:
                    break
                tag = sites[sighting.site if sites[sighting.site].link < 0 else sites[sighting.site].link]
                fill_tag(sighting, placed, tag, keyframes[k], share, settings, inflation, reweigh != 0, jacobian)
            put(residuals[out], column(jacobian, 0, RESIDUAL))
            for j in range(len(wanted)):
                put(jacobians[out, j], column(jacobian, 0, wanted[j]))


@kernel(_KEYFRAMES, _MATRIX)
def move_keyframes(keyframes: Any, steps: Any) -> None:
    for k in range(len(keyframes)):
        keyframe, step = keyframes[k], steps[k]
        put_unit(keyframe.attitude, product(exp(vec(step)), quat(keyframe.attitude)))
        put(keyframe.position, add(vec(keyframe.position), (step[3], step[4], step[5])))
