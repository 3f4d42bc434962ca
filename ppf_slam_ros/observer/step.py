"""Finding a step that leaves every sighting in use inside its funnel, by refusing those that stand in the way."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Vec,
    add,
    dot,
    mat,
    mat_scale,
    part,
    put,
    put_matrix,
    put_part,
    scale,
    sub,
    times,
    vec,
)
from ppf_slam_ros.observer.barrier import solve, takes_part
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.judge import strain
from ppf_slam_ros.observer.quaternion import exp, product, quat
from ppf_slam_ros.observer.records import OUTLIER, Settings, Sighting, State, Term, Workspace
from ppf_slam_ros.observer.schedule import learn
from ppf_slam_ros.observer.sensor import view_of
from ppf_slam_ros.observer.sighting import applied
from ppf_slam_ros.observer.terms import WIDTH

# "Inside" leaves this margin, so that it still holds after rounding to float32 or to text.
INSIDE = 0.9999
MAX_RETRIES = 8


@inner
def _set_step(state: State, work: Workspace) -> None:
    """The change of (θ, δ, b̂): x for the pose, the bias gain times Σ Hᵀf for the bias, and V times the change of c."""
    for i in range(0, 12, 3):
        own = ZERO if i >= 6 else part(work.solution, i) if i else add(vec(work.solution), vec(work.offset))
        put_part(work.step, i, add(own, applied(state.sensitivity[i:], work.constants_step, state.width)))
    for k in range(6):
        pull = work.gradient[k]
        for j in range(6):
            pull -= work.information[k, j] * work.solution[j]
        for i in range(6, 12):
            work.step[i] += state.riccati[i, k] * pull
    for j in range(WIDTH):
        work.constants[j] = state.constants[j] + work.constants_step[j]


@inner
def _place_sensor(state: State, settings: Settings, mount: Any, work: Workspace) -> None:
    view = view_of(state, settings, product(exp(vec(work.step)), quat(state.attitude)), work.constants, mount)
    put_matrix(work.rotation, mat_scale(view.stretch, view.rotation))
    put(work.origin, add(add(vec(state.position), part(work.step, 3)), view.offset))


@inlined
def seen_after(term: Term, work: Workspace) -> Vec:
    """R̂⁺y + P̂⁺, exactly rather than linearised."""
    return add(vec(work.origin), times(mat(work.rotation), vec(term.point)))


@inner
def is_inside(error: Vec, row: Sighting) -> bool:
    bound = scale(INSIDE, vec(row.bound))
    return abs(error[0]) < bound[0] and abs(error[1]) < bound[1] and abs(error[2]) < bound[2]


@inner
def _refuse_uncontained(settings: Settings, rows: Any, terms: Any, work: Workspace, settled: bool) -> bool:
    """A fixed landmark cannot give way, so the pose alone may fail to bring it inside. True if one was refused."""
    finite = math.isfinite(dot(vec(work.origin), vec(work.origin)) + work.rotation[0, 0])
    refused = False
    for i in range(len(rows)):
        row, term = rows[i], terms[i]
        if not takes_part(settings, row):
            continue
        fails = not finite or (not settled and not is_inside(vec(term.iterate), row))
        if term.fixed and not fails:
            fails = not is_inside(sub(vec(term.place), seen_after(term, work)), row)
        if fails:
            row.verdict, refused = OUTLIER, True
    return refused


@inner
def _refuse_most_strained(settings: Settings, rows: Any, terms: Any) -> bool:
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
def find_step(state: State, settings: Settings, mount: Any, rows: Any, terms: Any, work: Workspace) -> bool:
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
        if not settings.paper:
            learn(state, rows, terms, work)
        settled = solve(state, settings, rows, terms, work)
        if _refuse_most_strained(settings, rows, terms):
            continue
        _set_step(state, work)
        _place_sensor(state, settings, mount, work)
        if not _refuse_uncontained(settings, rows, terms, work, settled):
            return True
    return False
