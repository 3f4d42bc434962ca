"""One frame of sightings: judge them, solve the implicit step, and apply it to pose, bias and landmarks."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    add,
    cross,
    diagonal,
    dot,
    mat,
    mat_add,
    mat_scale,
    part,
    put,
    put_column,
    put_symmetric,
    scale,
    sub,
    times,
    trace,
    transposed,
    vec,
)
from ppf_slam_ros.observer.alignment import align
from ppf_slam_ros.observer.barrier import takes_part
from ppf_slam_ros.observer.closure import begin_frame, end_frame
from ppf_slam_ros.observer.covariance import inherit_map_covariance
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.judge import claim, judge
from ppf_slam_ros.observer.paper import set_pose_gain
from ppf_slam_ros.observer.quaternion import exp, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import (
    INVALID,
    NEW,
    SENSOR,
    UNKNOWN,
    USED,
    Landmark,
    Settings,
    Sighting,
    State,
    Term,
    Workspace,
)
from ppf_slam_ros.observer.schedule import adopt_gains, found_map_here, settle_landmark, start_landmark
from ppf_slam_ros.observer.sensor import View, enrol_sensor, ray_of, rectified, view_of
from ppf_slam_ros.observer.sighting import current_position, in_range, noise_of
from ppf_slam_ros.observer.step import INSIDE, find_step, is_inside, seen_after
from ppf_slam_ros.observer.tag_state import settle_tags
from ppf_slam_ros.observer.wheelless import choose_sources, learn_gravity

# Landmarks define a plane when one lies off the others' line by more than this share of its length.
COLLINEAR = 0.02


@inner
def _read_sighting(
    state: State,
    settings: Settings,
    view: View,
    size: float,
    points: Any,
    covariances: Any,
    i: int,
    row: Sighting,
    term: Term,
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
    put(term.point, scale(1.0 + size, rectified(settings, view, point)))
    ray = ray_of(view, vec(term.point))
    noise = noise_of(settings, view.rotation, ray, covariances, i)
    put(term.ray, ray)
    put(term.lever, add(ray, view.offset))
    put(row.seen_at, add(vec(state.position), vec(term.lever)))
    row.verdict, row.sigma = UNKNOWN, math.sqrt(trace(noise))
    return noise


@inner
def _found_map_at_sensor(state: State, settings: Settings, first: int) -> None:
    """With no odometry, the map hangs on this view. What is learned of the sensor's mount then turns the robot."""
    state.placements += 1
    axes = transposed(matrix(quat(state.attitude))) if settings.free_axes[0] else diagonal(ZERO)
    for j in range(state.width):
        put_column(state.sensitivity, 0, j, scale(-1.0, axes[j - first]) if 0 <= first <= j < first + 3 else ZERO)
        put_column(state.sensitivity, 3, j, ZERO)


@inner
def _move_robot(state: State, settings: Settings, rows: Any, terms: Any, work: Workspace) -> None:
    shift = part(work.step, 3)
    put_unit(state.attitude, product(exp(vec(work.step)), quat(state.attitude)))
    put(state.position, add(vec(state.position), shift))
    for k in range(6):
        state.bias[k] += work.step[6 + k]
    if state.missing:
        learn_gravity(state, part(work.step, 9))
    for j in range(state.width):
        state.constants[j] = work.constants[j]
    for i in range(len(rows)):
        put(rows[i].seen_at, vec(state.position) if rows[i].verdict == INVALID else seen_after(terms[i], work))
    for half in range(2 if state.missing else 0):
        taken = mat_add(
            mat(state.riccati[3 * half :, 3 * half :]), mat_scale(-1.0, mat(work.riccati[3 * half :, 3 * half :]))
        )
        work.surprise += 0.5 * dot(part(work.solution, 3 * half), part(work.solution, 3 * half)) / trace(taken)
    if not settings.paper:
        adopt_gains(state, work, shift)
    state.corrected_at = state.stamp


@inner
def _move_landmark(state: State, settings: Settings, landmark: Landmark, view: View, row: Sighting, term: Term) -> None:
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
    if settings.paper:
        return
    if row.verdict == NEW:
        start_landmark(state, landmark, view, term)
    else:
        settle_landmark(state, landmark, view, term, sub(position, stored))


@inner
def _note_use(state: State, landmark: Landmark, view: View, row: Sighting, term: Term) -> None:
    if row.verdict == NEW:
        state.mapped += landmark.sightings == 0
        landmark.sightings, landmark.relearn, landmark.first_frame = 0, 0, state.frame
        landmark.born_at, landmark.born_after = state.stamp, state.distance
        put(landmark.born_ray, times(view.axes, vec(term.lever)))
    if row.verdict != USED:
        landmark.opened_at = state.stamp
        put(landmark.steady, vec(term.steady))
        put(landmark.excess, vec(term.excess))
    landmark.sightings += 1
    landmark.used_at, landmark.used_after, landmark.last_frame = state.stamp, state.distance, state.frame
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
    state: State,
    settings: Settings,
    landmarks: Any,
    points: Any,
    covariances: Any,
    mount: Any,
    orientations: Any,
    rows: Any,
    terms: Any,
    work: Workspace,
) -> int:
    """Apply one frame, whose rows name their landmarks' slots (negative for none). Returns how many were not used."""
    state.frame += 1
    choose_sources(state, settings, len(rows) > 0)
    begin_frame(state)
    enrol_sensor(state, settings, int(mount[SENSOR]))
    if state.mapped == 0 and len(rows) > 0:
        found_map_here(state)
        if state.missing:
            _found_map_at_sensor(state, settings, int(mount[SENSOR]))
    put(work.offset, ZERO)
    work.surprise = 0.0
    aligns = state.missing != 0
    while True:
        view = view_of(state, settings, quat(state.attitude), state.constants, mount)
        for i in range(len(rows)):
            row, term = rows[i], terms[i]
            size = landmarks[row.slot].size if row.slot >= 0 else 0.0
            if state.missing and not aligns:
                size = (1.0 + size) * term.stretch - 1.0
            noise = _read_sighting(state, settings, view, size, points, covariances, i, row, term)
            if aligns:
                term.stretch = 1.0
                put_symmetric(term.noise, noise)
            elif row.verdict != INVALID and row.slot >= 0:
                judge(state, settings, landmarks[row.slot], view, noise, row, term, work)
                if row.verdict <= NEW:
                    claim(landmarks[row.slot], i, rows, terms)
        if not aligns:
            break
        align(state, settings, landmarks, view, orientations, rows, terms, work)
        aligns = False
    if settings.paper:
        set_pose_gain(state, settings)
    if find_step(state, settings, mount, rows, terms, work):
        _move_robot(state, settings, rows, terms, work)
    unused = 0
    for i in range(len(rows)):
        row = rows[i]
        if row.verdict <= NEW:
            _move_landmark(state, settings, landmarks[row.slot], view, row, terms[i])
            _note_use(state, landmarks[row.slot], view, row, terms[i])
        else:
            unused += 1
    if state.missing:
        view = view_of(state, settings, quat(state.attitude), state.constants, mount)
        settle_tags(state, settings, landmarks, view, orientations, rows, terms, len(rows) - unused)
    end_frame(state, settings)
    inherit_map_covariance(state, settings, landmarks, rows, terms)
    if _defines_plane(rows):
        state.plane_seen_at = state.stamp
    return unused
