"""What a frame needs with no odometry, before the step.

The prediction may then be too far off to linearise about. So Gauss–Newton first finds the attitude at which the frame
fits, and the step is linearised there. The tags' orientations, which have no funnel, correct the pose on the way.
"""

import math
from typing import Any, NamedTuple

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    column,
    cross,
    diagonal,
    dot,
    each,
    inverse,
    mat,
    mat_add,
    mat_scale,
    norm,
    part,
    put,
    put_column,
    rotated,
    scale,
    sub,
    times,
    trace,
    vec,
    whitening,
)
from ppf_slam_ros.observer.barrier import accumulate, clear_equations, solve_for_step
from ppf_slam_ros.observer.dense import subtract_product
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.judge import CAUCHY_SCALE
from ppf_slam_ros.observer.quaternion import conjugate, exp, log, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import INVALID, NO_GYRO, Settings, State, Workspace
from ppf_slam_ros.observer.schedule import found_map_here
from ppf_slam_ros.observer.sensor import View
from ppf_slam_ros.observer.sighting import current_position, pose_spread
from ppf_slam_ros.observer.tag_state import compare_with, is_given, measured_attitude, tag_covariance
from ppf_slam_ros.observer.wheelless import is_unknown

MOST_PASSES, LEAST_TURN = 12, 0.002  # and the rad by which a pass must still turn the robot
TIGHTENING = 0.2  # each pass allows a sighting this share of the last one's room for the prediction's error
ROUGH_ATTITUDE, MOST_STARTS = 0.25, 3  # σ in rad, from which so many tags each propose an attitude too
FITTING, CONVINCING = 0.25, 3.0  # the weight of a measurement that fits; and the support that overrules a prediction
USUAL_SURPRISE = 16.0  # d² of a pose from its prediction, which one frame in a hundred exceeds
MOST_SCALING = 30.0  # of P after a jolt; the rest of a larger one says nothing of the twist


class Fit(NamedTuple):
    """A frame, at one step from the prediction."""

    turn: Vec
    shift: Vec
    cost: float
    support: float  # the positions and orientations that fit, less those that do not
    information: Mat  # of the orientations alone, on θ
    gradient: Vec


@inlined
def _is_known(landmarks: Any, row: Any) -> bool:
    if row.verdict == INVALID or row.slot < 0:
        return False
    landmark = landmarks[row.slot]
    return landmark.sightings > 0 and not (landmark.relearn or landmark.moving)


@inner
def _linearise(
    state: State,
    settings: Settings,
    landmarks: Any,
    view: View,
    orientations: Any,
    rows: Any,
    terms: Any,
    work: Workspace,
    turn: Vec,
    shift: Vec,
    room: float,
) -> Fit:
    """Leave in `work` the frame's normal equations, at this step from the prediction."""
    clear_equations(work)
    q, cost, support, information, gradient = exp(turn), 0.0, 0.0, diagonal(ZERO), ZERO
    rotation = matrix(q)
    for i in range(len(rows)):
        if not _is_known(landmarks, rows[i]):
            continue
        landmark, term = landmarks[rows[i].slot], terms[i]
        noise, seen, stretch = rotated(rotation, mat(term.noise)), measured_attitude(view, orientations, i), 1.0
        ray = times(rotation, vec(term.ray))
        if is_given(seen) and is_given(quat(landmark.attitude)):
            found = compare_with(settings, landmark, product(q, seen), ray, noise)
            spread = mat_add(found.covariance, tag_covariance(landmark))
            allowed = inverse(mat_add(spread, mat_scale(room, mat(state.riccati))))
            weight = 1.0 / (1.0 + dot(found.wanted, times(allowed, found.wanted)) / CAUCHY_SCALE)
            cost += math.log1p(dot(found.wanted, times(inverse(spread), found.wanted)) / CAUCHY_SCALE)
            own, support = mat_scale(weight, inverse(spread)), support + math.copysign(1.0, weight - FITTING)
            information, gradient = mat_add(information, own), add(gradient, times(own, sub(turn, found.wanted)))
            stretch += weight * (found.stretch - 1.0)
        term.stretch = stretch
        lever = sub(sub(current_position(state, landmark), vec(state.position)), shift)
        error = sub(lever, add(scale(stretch, ray), times(rotation, view.offset)))
        spread = mat_add(noise, mat(landmark.covariance))
        allowed = inverse(mat_add(spread, mat_scale(room, pose_spread(state.riccati, lever))))
        weight = 1.0 / (1.0 + dot(error, times(allowed, error)) / CAUCHY_SCALE)
        cost += math.log1p(dot(error, times(inverse(spread), error)) / CAUCHY_SCALE)
        support += math.copysign(1.0, weight - FITTING)
        accumulate(work, mat_scale(weight, inverse(spread)), lever, add(error, add(cross(turn, lever), shift)))
    for j in range(3):
        put_column(work.information, 0, j, add(column(work.information, 0, j), information[j]))
    put(work.gradient, add(vec(work.gradient), gradient))
    return Fit(turn, shift, CAUCHY_SCALE * cost, support, information, gradient)


@inner
def _solve(state: State, work: Workspace, looseness: float) -> float:
    """With P taken so many times larger. Returns xᵀ P⁻¹ x."""
    for k in range(6):
        work.gradient[k] *= looseness
        for j in range(6):
            work.information[k, j] *= looseness
    solve_for_step(state, work)
    distance = 0.0
    for k in range(6):  # P⁻¹ x = g − A x
        distance += work.solution[k] * work.gradient[k]
        for j in range(6):
            distance -= work.solution[k] * work.information[k, j] * work.solution[j]
    return distance


@inner
def _allow_for_jolt(state: State, settings: Settings, fit: Fit, factor: float) -> None:
    """Landmarks agree on a pose that the prediction ruled out. Real motion has such tails, and c is not to blame."""
    state.learns = state.learns and factor < MOST_SCALING
    for i in range(12):
        for j in range(12):
            if state.missing & NO_GYRO or not (6 <= i < 9 or 6 <= j < 9):
                state.riccati[i, j] *= min(factor, MOST_SCALING)
    for k in range(6 if factor > MOST_SCALING else 0):
        gap = fit.turn if k < 3 else fit.shift
        state.riccati[k, k] += settings.free_axes[k] * dot(gap, gap)


@inner
def _apply_orientations(state: State, view: View, information: Mat, gradient: Vec, work: Workspace) -> Vec:
    """A Kalman update by a measurement of θ. Returns the step in θ, which is left to the caller."""
    if not trace(information) > 0.0:
        return ZERO
    noise = inverse(information)
    whiten = whitening(mat_add(mat(state.riccati), noise))
    surprise = times(whiten, times(noise, gradient))
    for j in range(12):
        put_column(work.gain, 0, j, times(whiten, column(state.riccati, 0, j)))
        work.step[j] = dot(column(work.gain, 0, j), surprise)
    subtract_product(state.riccati, 12, 12, work.gain, work.gain)
    for k in range(3 if view.first >= 0 else 0):  # V ← V − K U. Of c, only the mount turns the view against the tag
        coupling = times(whiten, add(column(state.sensitivity, 0, view.first + k), view.axes[k]))
        for j in range(12):
            state.sensitivity[j, view.first + k] -= dot(column(work.gain, 0, j), coupling)
    put(state.position, add(vec(state.position), part(work.step, 3)))
    for k in range(6):
        state.bias[k] += work.step[6 + k]
    return vec(work.step)


@inner
def align(
    state: State,
    settings: Settings,
    landmarks: Any,
    view: View,
    orientations: Any,
    rows: Any,
    terms: Any,
    work: Workspace,
) -> None:
    """Turn the robot to where the frame fits. work.offset is left as the turn from there to the prediction."""
    for i in range(12):  # what rounding leaves unsymmetric, no update takes back
        for j in range(i):
            state.riccati[i, j] = state.riccati[j, i] = 0.5 * (state.riccati[i, j] + state.riccati[j, i])
    known = 0
    for i in range(len(rows)):
        known += _is_known(landmarks, rows[i])
    if not known:
        _go_on_from_new_landmarks(state, settings)
        return
    best, least, surprise, starts = Fit(ZERO, ZERO, 0.0, 0.0, diagonal(ZERO), ZERO), math.inf, math.inf, 0
    for start in range(-1, len(rows)):
        turn, shift, distance = ZERO, ZERO, 0.0
        if start >= 0:
            is_rough = trace(mat(state.riccati)) > 3.0 * ROUGH_ATTITUDE**2 or best.support < 0.0
            if starts == MOST_STARTS or not is_rough:
                break
            seen = measured_attitude(view, orientations, start)
            if not (_is_known(landmarks, rows[start]) and is_given(seen)):
                continue
            landmark = landmarks[rows[start].slot]
            if not is_given(quat(landmark.attitude)):
                continue
            turn = each(vec(settings.free_axes), log(product(quat(landmark.attitude), conjugate(seen))))
            seen_at = add(vec(state.position), times(matrix(exp(turn)), vec(terms[start].lever)))
            shift, starts = sub(current_position(state, landmark), seen_at), starts + 1
            distance = dot(turn, turn) / trace(mat(state.riccati)) + dot(shift, shift) / trace(
                mat(state.riccati[3:, 3:])
            )
        for passes in range(MOST_PASSES):
            room = TIGHTENING**passes
            fit = _linearise(state, settings, landmarks, view, orientations, rows, terms, work, turn, shift, room)
            distance = _solve(state, work, max(1.0, distance / USUAL_SURPRISE))
            change, moved = sub(vec(work.solution), turn), sub(part(work.solution, 3), shift)
            if norm(change) + 0.1 * norm(moved) < LEAST_TURN:
                break
            turn, shift = log(product(exp(change), exp(turn))), part(work.solution, 3)
        cost = fit.cost + min(distance, USUAL_SURPRISE * (1.0 + math.log(max(1.0, distance / USUAL_SURPRISE))))
        if cost < least:
            best, least, surprise = fit, cost, distance
    if starts:  # for the terms' stretch
        _linearise(state, settings, landmarks, view, orientations, rows, terms, work, best.turn, best.shift, 0.0)
    if best.support >= CONVINCING and surprise > USUAL_SURPRISE:
        _allow_for_jolt(state, settings, best, surprise / 6.0)
        work.surprise = surprise / 6.0
    elif not surprise <= settings.gate**2:
        return
    # Where the prediction says nothing, the fit takes its place.
    predicted = best.turn if is_unknown(state, 0) else ZERO
    if is_unknown(state, 3):
        put(state.position, add(vec(state.position), each(part(settings.free_axes, 3), best.shift)))
    gradient = sub(best.gradient, times(best.information, predicted))
    predicted = add(predicted, _apply_orientations(state, view, best.information, gradient, work))
    put_unit(state.attitude, product(exp(best.turn), quat(state.attitude)))
    put(work.offset, sub(predicted, best.turn))


@inner
def _go_on_from_new_landmarks(state: State, settings: Settings) -> None:
    """They are placed from a pose that may be far off. That error is then the map's, and no longer the pose's in it."""
    if not settings.frozen and trace(mat(state.riccati[3:, 3:])) > settings.bound**2:
        for i in range(6):
            for j in range(6):
                state.map_covariance[i, j] += state.riccati[i, j]
        found_map_here(state)
