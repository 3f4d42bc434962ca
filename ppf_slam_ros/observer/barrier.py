"""The implicit correction. Backward Euler asks for the errors e⁺ after the step, with f taken at e⁺:

    e⁺ᵢ = eᵢ − Sᵢ fᵢ(e⁺ᵢ) − Jᵢ x,      x = K Σ Jᵢᵀ fᵢ(e⁺ᵢ)

f is infinite at the funnel's edge, so e⁺ lies inside for any gains and any step. Each Newton pass replaces f by its
tangent; the sightings then couple only through x, at a constant cost each.

f(e) = C⁻¹e + (b² ΛE − e) / diag(C), with b the bound: the paper's ΛE where C = diag(b²), and always C⁻¹e at the centre.
"""

from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Vec,
    add,
    column,
    diagonal,
    dot,
    inverse,
    mat,
    mat_add,
    put,
    put_column,
    put_symmetric,
    scale,
    sub,
    times,
    vec,
)
from ppf_slam_ros.observer.dense import solve_in_place
from ppf_slam_ros.observer.funnel import approach, barrier
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import NEW, REOPENED, Record

MAX_PASSES = 60
# Newton stops when no error moves by more than this share of its distance to the edge. What remains is of the order
# of its square: far below the noise with scheduled gains, and below the discretisation error with the paper's.
SCHEDULED_TOLERANCE, PAPER_TOLERANCE = 0.25, 1e-4


@inner
def takes_part(settings: Record, row: Record) -> bool:
    """With scheduled gains a new landmark is put where it is seen, and has nothing to say about the pose."""
    return row.verdict <= (NEW if settings.paper else REOPENED)


@inner
def _beyond_linear(row: Record, term: Record, k: int) -> tuple[float, float]:
    """What the funnel adds to the force C⁻¹e on axis k, and to its derivative."""
    error, bound = term.iterate[k], row.bound[k]
    force, stiffness = barrier(error, bound, bound)
    weight = 1.0 / term.noise[k, k]
    return weight * (bound * bound * force - error), weight * (bound * bound * stiffness - 1.0)


@inner
def _take_tangent(row: Record, term: Record, at_centre: bool) -> None:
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


@inner
def _accumulate(row: Record, term: Record, work: Record) -> None:
    """A += Jᵀ W J and g += Jᵀ W (e − offset)."""
    weight, jacobian, weighted = mat(term.weight), term.jacobian, work.weighted
    residual = sub(vec(row.error_before), vec(term.offset))
    for j in range(12):
        put_column(weighted, 0, j, times(weight, column(jacobian, 0, j)))
    for i in range(12):
        work.gradient[i] += dot(column(weighted, 0, i), residual)
    for i in range(12):
        x, y, z = column(jacobian, 0, i)
        for j in range(12):
            work.information[i, j] += x * weighted[0, j] + y * weighted[1, j] + z * weighted[2, j]


@inner
def _solve_for_step(state: Record, work: Record) -> None:
    """(I + K A) x = K g, where K has one block for the pose and one for c. K may be singular."""
    system, information = work.system, work.information
    for i in range(12):
        first = 0 if i < 6 else 6
        for j in range(13):
            system[i, j] = 1.0 if i == j else 0.0
        for k in range(6):
            gain = state.riccati[i, k] if i < 6 else state.first_bias_learns * state.first_bias_covariance[i - 6, k]
            for j in range(12):
                system[i, j] += gain * information[first + k, j]
            system[i, 12] += gain * work.gradient[first + k]
    solve_in_place(system)
    for i in range(12):
        work.solution[i] = system[i, 12]


@inner
def _advance_iterate(row: Record, term: Record, work: Record, at_centre: bool) -> float:
    """Move the iterate toward the tangent's e⁺, staying inside. Returns how far it was asked to go."""
    explained: Vec = ZERO
    for j in range(12):
        explained = add(explained, scale(work.solution[j], column(term.jacobian, 0, j)))
    remaining = sub(vec(row.error_before), explained)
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
def solve(state: Record, settings: Record, rows: Any, terms: Any, work: Record) -> bool:
    """Find x (work.solution) and each force. False if Newton did not settle."""
    tolerance = PAPER_TOLERANCE if settings.paper else SCHEDULED_TOLERANCE
    for passes in range(1, MAX_PASSES + 1):
        for i in range(12):
            work.gradient[i] = 0.0
            for j in range(12):
                work.information[i, j] = 0.0
        for i in range(len(rows)):
            if takes_part(settings, rows[i]):
                _take_tangent(rows[i], terms[i], passes == 1)
                _accumulate(rows[i], terms[i], work)
        if passes == 1:  # the schedule follows the noise alone, not how hard the barrier had to push
            for i in range(12):
                for j in range(12):
                    work.first_information[i, j] = work.information[i, j]
        _solve_for_step(state, work)
        asked = 0.0
        for i in range(len(rows)):
            if takes_part(settings, rows[i]):
                asked = max(asked, _advance_iterate(rows[i], terms[i], work, passes == 1))
        if asked <= tolerance:
            return True
    return False
