"""The implicit correction. Backward Euler asks for the errors e⁺ after the step, with f taken at e⁺:

    e⁺ᵢ = eᵢ − Sᵢ fᵢ(e⁺ᵢ) − Hᵢ x,      x = K Σ Hᵢᵀ fᵢ(e⁺ᵢ)

f is infinite at the funnel's edge, so e⁺ lies inside for any gains and any step. Each Newton pass replaces f by its
tangent; the sightings then couple only through x, at a constant cost each.

f(e) = C⁻¹e + (b² ΛE − e) / diag(C), with b the bound: the paper's ΛE where C = diag(b²), and always C⁻¹e at the centre.
"""

from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    column,
    cross,
    diagonal,
    inverse,
    mat,
    mat_add,
    part,
    put,
    put_column,
    put_part,
    put_symmetric,
    sub,
    times,
    transposed,
    vec,
)
from ppf_slam_ros.observer.dense import solve_in_place
from ppf_slam_ros.observer.funnel import approach, barrier
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.records import NEW, REOPENED, Settings, Sighting, State, Term, Workspace

MAX_PASSES = 60
# Newton stops when no error moves by more than this share of its distance to the edge. What remains is of the order
# of its square: far below the noise with scheduled gains, and below the discretisation error with the paper's.
SCHEDULED_TOLERANCE, PAPER_TOLERANCE = 0.25, 1e-4


@inner
def takes_part(settings: Settings, row: Sighting) -> bool:
    """With scheduled gains a new landmark is put where it is seen, and has nothing to say about the pose."""
    return row.verdict <= (NEW if settings.paper else REOPENED)


@inner
def _beyond_linear(row: Sighting, term: Term, k: int) -> tuple[float, float]:
    """What the funnel adds to the force C⁻¹e on axis k, and to its derivative."""
    error, bound = term.iterate[k], row.bound[k]
    force, stiffness = barrier(error, bound, bound)
    weight = 1.0 / term.noise[k, k]
    return weight * (bound * bound * force - error), weight * (bound * bound * stiffness - 1.0)


@inner
def _take_tangent(row: Sighting, term: Term, at_centre: bool) -> None:
    """Near the iterate, f = D (e⁺ − offset). That acts as a sighting with noise D⁻¹ and weight W = (S + D⁻¹)⁻¹."""
    if at_centre:
        put(term.iterate, ZERO)
        put(term.offset, ZERO)
        weight = inverse(mat_add(mat(term.gain), mat(term.noise)))
        put_symmetric(term.first_weight, weight)
    else:
        x, y, z = _beyond_linear(row, term, 0), _beyond_linear(row, term, 1), _beyond_linear(row, term, 2)
        stiffening = diagonal((x[1], y[1], z[1]))
        compliance = inverse(mat_add(inverse(mat(term.noise)), stiffening))
        put(term.offset, times(compliance, sub(times(stiffening, vec(term.iterate)), (x[0], y[0], z[0]))))
        weight = inverse(mat_add(mat(term.gain), compliance))
    put_symmetric(term.weight, weight)


@inlined
def clear_equations(work: Workspace) -> None:
    for i in range(6):
        work.gradient[i] = 0.0
        for j in range(6):
            work.information[i, j] = 0.0


@inlined
def accumulate(work: Workspace, weight: Mat, lever: Vec, error: Vec) -> None:
    """A += Hᵀ W H and g += Hᵀ W e."""
    a, force = work.information, times(weight, error)
    put(work.gradient, add(vec(work.gradient), cross(lever, force)))
    put_part(work.gradient, 3, add(part(work.gradient, 3), force))
    turned = transposed((cross(lever, weight[0]), cross(lever, weight[1]), cross(lever, weight[2])))
    for j in range(3):
        put_column(a, 0, j, add(column(a, 0, j), cross(lever, turned[j])))
        put_column(a, 3, j, add(column(a, 3, j), turned[j]))
        put_column(a, 0, 3 + j, add(column(a, 0, 3 + j), cross(lever, weight[j])))
        put_column(a, 3, 3 + j, add(column(a, 3, 3 + j), weight[j]))


@inner
def solve_for_step(state: State, work: Workspace) -> None:
    """(I + K A) x = K g. K may be singular."""
    system = work.system
    for i in range(6):
        for j in range(7):
            system[i, j] = 1.0 if i == j else 0.0
        for k in range(6):
            gain = state.riccati[i, k]
            for j in range(6):
                system[i, j] += gain * work.information[k, j]
            system[i, 6] += gain * work.gradient[k]
    solve_in_place(system)
    for i in range(6):
        work.solution[i] = system[i, 6]


@inner
def _advance_iterate(row: Sighting, term: Term, work: Workspace, at_centre: bool) -> float:
    """Move the iterate toward the tangent's e⁺, staying inside. Returns how far it was asked to go."""
    remaining = sub(vec(term.residual), add(cross(vec(work.solution), vec(term.lever)), part(work.solution, 3)))
    force = times(mat(term.weight), sub(remaining, vec(term.offset)))
    put(term.force, force)
    wanted = sub(remaining, times(mat(term.gain), force))
    if at_centre:
        put(term.linear_error, wanted)
        put(term.linear_force, force)
    asked = 0.0
    for k in range(3):
        error, bound = term.iterate[k], row.bound[k]
        asked = max(asked, abs(wanted[k] - error) / (bound - abs(error)))
        term.iterate[k] = approach(error, wanted[k], bound, bound)
    return asked


@inner
def solve(state: State, settings: Settings, rows: Any, terms: Any, work: Workspace) -> bool:
    """Find x (work.solution) and each force. False if Newton did not settle."""
    tolerance = PAPER_TOLERANCE if settings.paper else SCHEDULED_TOLERANCE
    for passes in range(1, MAX_PASSES + 1):
        clear_equations(work)
        for i in range(len(rows)):
            if takes_part(settings, rows[i]):
                term = terms[i]
                _take_tangent(rows[i], term, passes == 1)
                accumulate(work, mat(term.weight), vec(term.lever), sub(vec(term.residual), vec(term.offset)))
        solve_for_step(state, work)
        asked = 0.0
        for i in range(len(rows)):
            if takes_part(settings, rows[i]):
                asked = max(asked, _advance_iterate(rows[i], terms[i], work, passes == 1))
        if asked <= tolerance:
            return True
    return False
