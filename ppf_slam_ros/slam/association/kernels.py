"""The entry points for sightings with no ids. Importing this module compiles them or loads them."""

import math
from typing import Any

import numpy as np

from ppf_slam_ros.observer.algebra import (
    ONES,
    add,
    diagonal,
    mat,
    mat_add,
    mat_scale,
    norm,
    put,
    put_symmetric,
    scale,
    sub,
    vec,
)
from ppf_slam_ros.observer.jit import FLOAT, array, inner, kernel
from ppf_slam_ros.observer.quaternion import quat
from ppf_slam_ros.observer.records import LANDMARK, SENSOR, SETTINGS, STATE
from ppf_slam_ros.observer.sensor import enrol_sensor, ray_of, rectified, view_of
from ppf_slam_ros.observer.sighting import couple, current_position, in_range, noise_of
from ppf_slam_ros.slam.association.grid import file_landmark, find_nearest
from ppf_slam_ros.slam.association.joint import HYPOTHESIS, MOST_GROWN, OPTION, OPTIONS, SOLUTION, find_hypothesis
from ppf_slam_ros.slam.association.pairs import pair_up

HEADING_SIGMAS = 4.0  # of the heading's error that the search for a sighting's landmark allows for

_STATE, _LANDMARKS, _OPTIONS = array(STATE), array(LANDMARK), array(OPTION, 2)
_NUMBERS, _MATRIX, _STACK = array(np.int64), array(float, 2), array(float, 3)
_GRID = (array(np.int32), array(np.int32, 2), FLOAT)  # heads, links, cell


@kernel(_STATE, _LANDMARKS, *_GRID, _NUMBERS)
def file_landmarks(states: Any, landmarks: Any, heads: Any, links: Any, cell: float, slots: Any) -> None:
    for slot in slots:
        if slot >= 0:
            file_landmark(states[0], landmarks, heads, links, cell, slot)


@inner
def _put_pose_jacobian(jacobian: Any, lever: Any) -> None:
    """H = [−[lever]×, I]."""
    x, y, z = lever
    for i, row in enumerate(((0.0, z, -y), (-z, 0.0, x), (y, -x, 0.0))):
        for j in range(3):
            jacobian[i, j], jacobian[i, 3 + j] = row[j], i == j


@kernel(
    *(_STATE, array(SETTINGS), _LANDMARKS, *_GRID, _NUMBERS, _NUMBERS, FLOAT, FLOAT, FLOAT),
    *(_MATRIX, _STACK, array(float), _NUMBERS, _MATRIX, _STACK, _OPTIONS, _MATRIX),
)
def find_options(
    states: Any,
    all_settings: Any,
    landmarks: Any,
    heads: Any,
    links: Any,
    cell: float,
    landmark_classes: Any,
    heard: Any,
    horizon: float,
    noise_scale: float,
    least_sigma: float,
    points: Any,
    covariances: Any,
    mount: Any,
    classes: Any,
    seen_at: Any,
    noises: Any,
    options: Any,
    coupling: Any,
) -> int:
    """For each usable point: its place and noise in the map, and its nearest landmarks. Other rows stay as given.

    Landmarks last used before the distance `horizon` are passed over. Returns how many points had such a one near.
    """
    state, settings, passed_over = states[0], all_settings[0], 0
    enrol_sensor(state, settings, int(mount[SENSOR]))
    view = view_of(state, settings, quat(state.attitude), state.constants, mount)
    for i in range(len(points)):
        point = (points[i, 0], points[i, 1], points[i, 2])
        for k in range(OPTIONS):
            options[i, k].target = -1
        if not in_range(settings, point):
            continue
        ray = ray_of(view, rectified(settings, view, point))
        lever, noise = add(ray, view.offset), noise_of(settings, view.rotation, ray, covariances, i)
        place = add(vec(state.position), lever)
        noise = mat_add(mat_scale(noise_scale, noise), diagonal(scale(least_sigma**2, ONES)))
        put(seen_at[i], place)
        put_symmetric(noises[i], noise)
        if not state.located:
            continue
        # An error in the heading moves far sightings most. Were their own landmarks out of reach, others would match.
        reach = cell + min(cell, HEADING_SIGMAS * math.sqrt(abs(state.riccati[2, 2])) * norm(lever))
        passed_over += find_nearest(
            state, landmarks, heads, links, cell, landmark_classes, heard, classes[i], horizon, place, reach, options[i]
        )
        for option in options[i]:
            if option.target >= 0:
                landmark = landmarks[option.target]
                put(option.error, sub(current_position(state, landmark), place))
                put_symmetric(option.noise, mat_add(noise, mat_scale(noise_scale, mat(landmark.covariance))))
                _put_pose_jacobian(option.jacobian, lever)
                couple(state, landmark, view, ray, coupling)
                for j in range(state.width):
                    for axis in range(3):
                        option.jacobian[axis, 6 + j] = coupling[axis, j]
    return passed_over


@kernel(_OPTIONS, _MATRIX)
def set_pose_jacobians(options: Any, levers: Any) -> None:
    for i in range(len(options)):
        for option in options[i]:
            _put_pose_jacobian(option.jacobian, vec(levers[i]))


@kernel(_OPTIONS, _MATRIX, array(float), _MATRIX, FLOAT, FLOAT, array(SOLUTION), array(HYPOTHESIS), array(np.int64, 2))
def match(
    options: Any,
    places: Any,
    robot: Any,
    prior: Any,
    gate: float,
    leap: float,
    solutions: Any,
    hypotheses: Any,
    out: Any,
) -> None:
    """Leave each sighting's target in out[0]. out[1] is for the rows that have options, the nearest first."""
    targets, order, count = out[0], out[1], 0
    for i in range(len(options)):
        targets[i] = -1
        if options[i, 0].target >= 0:
            own, at = norm(sub(vec(places[i]), vec(robot))), count
            while at and norm(sub(vec(places[order[at - 1]]), vec(robot))) > own:
                order[at], at = order[at - 1], at - 1
            order[at], count = i, count + 1
    find_hypothesis(options, order[: min(count, MOST_GROWN)], prior, gate, leap, solutions[0], hypotheses)
    pair_up(options, order[:count], len(prior), gate, leap, solutions[0], targets)


@kernel(_MATRIX, array(float), array(float))
def count_gaps(points: Any, edges: Any, counts: Any) -> None:
    """Add each point's distance from its nearest neighbour to a histogram. A lone one has none within its range."""
    for i in range(len(points)):
        gap, at = norm(vec(points[i])) if len(points) == 1 else math.inf, 0
        for j in range(len(points)):
            distance = norm(sub(vec(points[i]), vec(points[j])))
            if j != i and distance < gap:  # false for NaN
                gap = distance
        while at < len(edges) - 1 and edges[at] < gap:
            at += 1
        counts[at] += gap < math.inf
