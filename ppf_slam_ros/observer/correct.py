"""One frame of sightings: judge them, solve the implicit step, and apply it to pose, bias and landmarks."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    cross,
    diagonal,
    dot,
    mat,
    put,
    scale,
    sub,
    times,
    trace,
    vec,
)
from ppf_slam_ros.observer.barrier import takes_part
from ppf_slam_ros.observer.closure import begin_frame, end_frame
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.judge import claim, judge
from ppf_slam_ros.observer.paper import set_pose_gain
from ppf_slam_ros.observer.quaternion import exp, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import INVALID, NEW, UNKNOWN, USED, Record
from ppf_slam_ros.observer.schedule import found_map_here, settle_landmark, shift_errors, shrink_gains, start_landmark
from ppf_slam_ros.observer.sighting import current_position, in_range, noise_of, sensor_in_map
from ppf_slam_ros.observer.step import INSIDE, find_step, is_inside, motion, seen_after

# Landmarks define a plane when one lies off the others' line by more than this share of its length.
COLLINEAR = 0.02


@inner
def _read_sighting(
    state: Record,
    settings: Record,
    rotation: Mat,
    offset: Vec,
    points: Any,
    covariances: Any,
    i: int,
    row: Record,
    term: Record,
) -> Mat:
    """Place sighting i in the map and return its noise."""
    put(row.error, ZERO)
    put(row.error_before, ZERO)
    put(row.bound, ZERO)
    point = (points[i, 0], points[i, 1], points[i, 2])
    if not in_range(settings, point):
        row.verdict, row.sigma = INVALID, 0.0
        put(row.seen_at, vec(state.position))
        return diagonal(ZERO)
    ray = times(rotation, point)
    noise = noise_of(settings, rotation, ray, covariances, i)
    put(term.lever, add(ray, offset))
    put(row.seen_at, add(vec(state.position), vec(term.lever)))
    row.verdict, row.sigma = UNKNOWN, math.sqrt(trace(noise))
    return noise


@inner
def _move_robot(state: Record, settings: Record, rows: Any, work: Record) -> None:
    angle, shift = motion(work)
    turn = matrix(exp(angle))
    for i in range(len(rows)):
        put(rows[i].seen_at, seen_after(state, rows[i], turn, shift))
    put_unit(state.attitude, product(exp(angle), quat(state.attitude)))
    put(state.position, add(vec(state.position), shift))
    for k in range(6):
        state.bias[k] += work.step[6 + k]
        state.first_bias[k] += work.solution[6 + k]
    if not settings.paper:
        shrink_gains(state, work)
        shift_errors(state, shift)


@inner
def _move_landmark(state: Record, settings: Record, landmark: Record, row: Record, term: Record) -> None:
    seen_at, stored = vec(row.seen_at), vec(landmark.position)
    position = seen_at
    if takes_part(settings, row):
        position = sub(current_position(state, landmark), times(mat(term.gain), vec(term.force)))  # p̂⁺ = p̂ − S f
        if not term.fixed and not is_inside(sub(position, seen_at), row):
            # The step was linearised in the pose. The landmark takes up the rest, so that containment is exact.
            position = add(seen_at, scale(INSIDE, vec(term.iterate)))
    put(row.error, sub(position, seen_at))
    if term.fixed:
        return
    put(landmark.position, position)
    for k in range(6):
        landmark.first_bias[k] = state.first_bias[k]
    if settings.paper:
        return
    if row.verdict == NEW:
        start_landmark(state, landmark, term)
    else:
        settle_landmark(state, landmark, term, sub(position, stored))


@inner
def _note_use(state: Record, landmark: Record, row: Record, term: Record) -> None:
    if row.verdict == NEW:
        state.mapped += landmark.sightings == 0
        landmark.sightings, landmark.relearn, landmark.first_frame = 0, 0, state.frame
    if row.verdict != USED:
        landmark.opened_at = state.stamp
        put(landmark.steady, vec(term.steady))
        put(landmark.excess, vec(term.excess))
    landmark.sightings += 1
    landmark.used_at, landmark.last_frame = state.stamp, state.frame
    state.used_at = state.stamp


@inner
def _defines_plane(rows: Any) -> bool:
    """The paper's Assumption 1: three or more landmarks in use that do not lie on a line."""
    count, first, longest = 0, ZERO, ZERO
    for i in range(len(rows)):
        if rows[i].verdict > NEW:
            continue
        count += 1
        if count == 1:
            first = vec(rows[i].seen_at)
        side = sub(vec(rows[i].seen_at), first)
        normal = cross(side, longest)
        if dot(side, side) > dot(longest, longest):
            longest = side
        if dot(normal, normal) > (COLLINEAR * dot(longest, longest)) ** 2:
            return True
    return False


@inner
def correct(
    state: Record,
    settings: Record,
    landmarks: Any,
    points: Any,
    covariances: Any,
    mount: Any,
    rows: Any,
    terms: Any,
    work: Record,
) -> int:
    """Apply one frame, whose rows name their landmarks' slots (negative for none). Returns how many were not used."""
    state.frame += 1
    begin_frame(state)
    if state.mapped == 0 and len(rows) > 0:
        found_map_here(state)
    rotation, offset = sensor_in_map(state, mount)
    for i in range(len(rows)):
        row, term = rows[i], terms[i]
        noise = _read_sighting(state, settings, rotation, offset, points, covariances, i, row, term)
        if row.verdict != INVALID and row.slot >= 0:
            judge(state, settings, landmarks[row.slot], noise, row, term)
            if row.verdict <= NEW:
                claim(landmarks[row.slot], i, rows, terms)
    if settings.paper:
        set_pose_gain(state, settings)
    if find_step(state, settings, landmarks, rows, terms, work):
        _move_robot(state, settings, rows, work)
        state.corrected_at = state.stamp
    unused = 0
    for i in range(len(rows)):
        row = rows[i]
        if row.verdict <= NEW:
            _move_landmark(state, settings, landmarks[row.slot], row, terms[i])
            _note_use(state, landmarks[row.slot], row, terms[i])
        else:
            unused += 1
    end_frame(state, settings)
    if _defines_plane(rows):
        state.plane_seen_at = state.stamp
    return unused
