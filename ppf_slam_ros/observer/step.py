"""Finding a step that leaves every sighting in use inside its funnel, by refusing those that stand in the way."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    Mat,
    Vec,
    add,
    dot,
    scale,
    sub,
    times,
    vec,
)
from ppf_slam_ros.observer.barrier import solve, takes_part
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.judge import strain
from ppf_slam_ros.observer.quaternion import exp, matrix
from ppf_slam_ros.observer.records import OUTLIER, Record
from ppf_slam_ros.observer.sighting import current_position

# "Inside" leaves this margin, so that it still holds after rounding to float32 or to text.
INSIDE = 0.9999
MAX_RETRIES = 8


@inner
def _set_step(state: Record, work: Record) -> None:
    """The change of (θ, δ, b̂): x for the pose, the bias gain times Σ Hᵀf for the bias, and V times the change of c."""
    for i in range(12):
        work.step[i] = work.solution[i] if i < 6 else 0.0
    for k in range(6):
        pull = work.gradient[k]
        for j in range(12):
            pull -= work.information[k, j] * work.solution[j]
        for i in range(6, 12):
            work.step[i] += state.riccati[i, k] * pull
        for i in range(12):
            work.step[i] += state.sensitivity[i, k] * work.solution[6 + k]


@inner
def motion(work: Record) -> tuple[Vec, Vec]:
    step = work.step
    return (step[0], step[1], step[2]), (step[3], step[4], step[5])


@inner
def seen_after(state: Record, row: Record, turn: Mat, shift: Vec) -> Vec:
    """R̂⁺y + P̂⁺, exactly rather than linearised."""
    position = vec(state.position)
    return add(add(position, shift), times(turn, sub(vec(row.seen_at), position)))


@inner
def is_inside(error: Vec, row: Record) -> bool:
    bound = scale(INSIDE, vec(row.bound))
    return abs(error[0]) < bound[0] and abs(error[1]) < bound[1] and abs(error[2]) < bound[2]


@inner
def _refuse_uncontained(
    state: Record, settings: Record, landmarks: Any, rows: Any, terms: Any, work: Record, settled: bool
) -> bool:
    """A fixed landmark cannot give way, so the pose alone may fail to bring it inside. True if one was refused."""
    angle, shift = motion(work)
    turn = matrix(exp(angle))
    finite = math.isfinite(dot(angle, angle) + dot(shift, shift))
    refused = False
    for i in range(len(rows)):
        row, term = rows[i], terms[i]
        if not takes_part(settings, row):
            continue
        fails = not finite or (not settled and not is_inside(vec(term.iterate), row))
        if term.fixed and not fails:
            error = sub(current_position(state, landmarks[row.slot]), seen_after(state, row, turn, shift))
            fails = not is_inside(error, row)
        if fails:
            row.verdict, refused = OUTLIER, True
    return refused


@inner
def _refuse_most_strained(settings: Record, rows: Any, terms: Any) -> bool:
    """Those near the worst only: a bad sighting strains its neighbours too. True if one was refused."""
    if settings.paper:
        return False
    worst = 0.0
    for i in range(len(rows)):
        if takes_part(settings, rows[i]):
            worst = max(worst, strain(settings, terms[i]))
    if worst <= 1.0:
        return False
    for i in range(len(rows)):
        if takes_part(settings, rows[i]) and strain(settings, terms[i]) > max(1.0, 0.5 * worst):
            rows[i].verdict = OUTLIER
    return True


@inner
def find_step(state: Record, settings: Record, landmarks: Any, rows: Any, terms: Any, work: Record) -> bool:
    """Leave in work.step a step that contains every sighting still in use. False if none takes part."""
    for attempt in range(MAX_RETRIES + 1):
        any_left = False
        for i in range(len(rows)):
            if takes_part(settings, rows[i]):
                if attempt == MAX_RETRIES:
                    rows[i].verdict = OUTLIER
                else:
                    any_left = True
        if not any_left:
            break
        settled = solve(state, settings, rows, terms, work)
        if _refuse_most_strained(settings, rows, terms):
            continue
        _set_step(state, work)
        if not _refuse_uncontained(state, settings, landmarks, rows, terms, work, settled):
            return True
    return False
