"""Scheduled gains: K, the bias gain and each Sᵢ follow the sensors' noise instead of four constants.

There are no cross terms between landmarks. What they share most is the effect of the constants c: the twist's bias and
the calibration. So each keeps its own sensitivity Bᵢ = ∂pᵢ/∂c, and the robot keeps V = ∂(pose, bias)/∂c. This is
Friedland's separate-bias filter. c does not change with time, so landmarks out of view need no update; when more is
learned about c, the whole map follows, each landmark at the moment it is next read. Given c, the robot has one 12×12
Riccati matrix P, which also absorbs the bias's later drift, and each landmark has one 3×3 matrix Sᵢ.
"""

from typing import Any

from ppf_slam_ros.observer.algebra import (
    ONES,
    Vec,
    add,
    column,
    cross,
    diagonal,
    dot,
    mat,
    mat_add,
    put,
    put_symmetric,
    scale,
    sub,
    times,
    times_transposed,
    vec,
    whitening,
)
from ppf_slam_ros.observer.dense import (
    BLOCK_ZERO,
    QUAD_ZERO,
    block,
    block_plus,
    copy,
    four,
    plus,
    plus_cross,
    plus_dot,
    plus_each,
    plus_times,
    put_block,
    put_quad,
    quad,
    subtract_product,
    total,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.records import REOPENED, Landmark, State, Term, Workspace
from ppf_slam_ros.observer.sensor import View, add_own_coupling
from ppf_slam_ros.observer.sighting import applied, block_through, constants_spread, couple, pose_spread
from ppf_slam_ros.observer.terms import TURN

# The calibration is the dearest part of a sighting, so those of a large frame take turns at it. The refiner uses all.
MOST_CALIBRATING = 4
UNSETTLED = 0.15  # m that the first steps from a rough pose may leave, being linearised
# Where lap lies beside lap and no refiner resets them, V and B feed each other and grow exponentially. Past this size
# of U, in σ of the sighting for each unit of c, rounding would ruin Σ.
LARGEST_COUPLING = 1e7


@inlined
def _sum_of_squares(m: Any, width: int) -> float:
    squares = QUAD_ZERO
    for j in range(0, width, 4):
        x, y, z = block(m, 0, j)
        squares = plus_each(plus_each(plus_each(squares, x, x), y, y), z, z)
    return total(squares)


@inner
def _learn_from(state: State, error: Vec, calibrates: bool, term: Term, work: Workspace) -> None:
    """One Kalman update of the pose for a fixed c, and, if it `calibrates`, of c from what that leaves."""
    lever, width, u = vec(term.lever), state.width, work.coupling
    spread = mat_add(mat_add(pose_spread(work.riccati, lever), mat(term.gain)), mat(term.noise))
    for j in range(0, width, 4):
        put_block(u, 0, j, block_plus(block(term.coupling, 0, j), 1.0, block_through(lever, work.sensitivity_step, j)))
    if calibrates:
        left_over = diagonal(scale(UNSETTLED**2 * (state.frame <= state.settled_in_frame), ONES))
        whiten = whitening(
            mat_add(mat_add(spread, left_over), constants_spread(work.constants_covariance, u, width, work.spread))
        )
        surprise = times(whiten, sub(error, applied(u, work.constants_step, width)))
        step = work.constants_step
        for j in range(0, width, 4):
            gain = plus_times(BLOCK_ZERO, whiten, block(work.spread, 0, j))
            put_block(work.spread, 0, j, gain)
            step[j], step[j + 1], step[j + 2], step[j + 3] = plus_dot(four(step, j), surprise, gain)
        subtract_product(work.constants_covariance, width, width, work.spread, work.spread)  # Σ ← Σ − K_c U Σ
    whiten = whitening(spread)
    for j in range(0, 12, 4):
        put_block(work.gain, 0, j, plus_times(BLOCK_ZERO, whiten, block_through(lever, work.riccati, j)))
    for j in range(0, width, 4):
        put_block(u, 0, j, plus_times(BLOCK_ZERO, whiten, block(u, 0, j)))
    subtract_product(work.riccati, 12, 12, work.gain, work.gain)  # P ← P − K H P
    if _sum_of_squares(u, width) < LARGEST_COUPLING**2:
        subtract_product(work.sensitivity_step, 12, width, work.gain, u)  # V ← V − K U
    surprise = times(whiten, error)
    for j in range(6):
        work.solution[j] += dot(column(work.gain, 0, j), surprise)


@inner
def learn(state: State, rows: Any, terms: Any, work: Workspace) -> None:
    """Work out the step in c, and P, V and Σ after it. They follow the noise alone, not how hard the barrier pushes."""
    width, x, is_calibrating = state.width, work.solution, state.constants_covariance[TURN, TURN] > 0.0
    stride = 1 + is_calibrating * (len(rows) - 1) // MOST_CALIBRATING
    copy(work.riccati, 12, 12, state.riccati)
    copy(work.constants_covariance, width, width, state.constants_covariance)
    for j in range(width):
        work.constants_step[j] = 0.0
    for i in range(12):
        x[i % 6] = 0.0
        for j in range(0, width, 4):
            put_quad(work.sensitivity_step, i, j, QUAD_ZERO)
    for i in range(len(rows)):
        if rows[i].verdict <= REOPENED:
            explained = add(cross(vec(x), vec(terms[i].lever)), (x[3], x[4], x[5]))
            calibrates = state.learns != 0 and (rows[i].verdict == REOPENED or (i + state.frame) % stride == 0)
            _learn_from(state, sub(vec(rows[i].error_before), explained), calibrates, terms[i], work)
    for i in range(len(rows)):
        if rows[i].verdict <= REOPENED:
            explained = applied(terms[i].coupling, work.constants_step, width)
            put(terms[i].residual, sub(vec(rows[i].error_before), explained))


@inner
def adopt_gains(state: State, work: Workspace, shift: Vec) -> None:
    """Errors turn about the robot. So when a step moves it by `shift`, an error in attitude becomes one in position."""
    p, v, width = state.riccati, state.sensitivity, state.width
    copy(p, 12, 12, work.riccati)
    copy(state.constants_covariance, width, width, work.constants_covariance)
    for j in range(0, width, 4):
        for i in range(12):
            put_quad(v, i, j, plus(quad(v, i, j), 1.0, quad(work.sensitivity_step, i, j)))
        put_block(v, 3, j, block_through(shift, v, j))
    for j in range(0, 12, 4):
        put_block(p, 3, j, block_through(shift, p, j))
    for i in range(12):
        p[i, 3], p[i, 4], p[i, 5] = add(cross((p[i, 0], p[i, 1], p[i, 2]), shift), (p[i, 3], p[i, 4], p[i, 5]))


@inner
def found_map_here(state: State) -> None:
    """Gains follow the pose's covariance in the map, and the first landmarks are placed from this very pose."""
    for i in range(6):
        for j in range(12):
            state.riccati[i, j] = state.riccati[j, i] = 0.0


@inner
def start_landmark(state: State, landmark: Landmark, view: View, term: Term) -> None:
    """A new landmark is as unsure as the sighting and the pose together, and depends on c as they do."""
    lever = sub(vec(landmark.position), vec(state.position))
    put_symmetric(landmark.covariance, mat_add(mat(term.noise), pose_spread(state.riccati, lever)))
    for j in range(0, state.width, 4):
        put_block(landmark.sensitivity, 0, j, block_through(lever, state.sensitivity, j))
    add_own_coupling(view, vec(term.ray), landmark.sensitivity)
    put(landmark.settled, applied(landmark.sensitivity, state.constants, state.width))


@inner
def settle_landmark(state: State, landmark: Landmark, view: View, term: Term, moved: Vec) -> None:
    """With the landmark's gain G = S W: S ← G C and B ← B + G U, after B has moved along with it."""
    gain, b = times_transposed(mat(term.gain), mat(term.first_weight)), landmark.sensitivity
    put_symmetric(landmark.covariance, times_transposed(gain, mat(term.noise)))
    for j in range(0, state.width, 4):
        put_block(b, 0, j, plus_cross(block(b, 0, j), block(state.sensitivity, 0, j), moved))
    couple(state, landmark, view, vec(term.ray), term.coupling)
    for j in range(0, state.width, 4):
        put_block(b, 0, j, plus_times(block(b, 0, j), gain, block(term.coupling, 0, j)))
    put(landmark.settled, applied(b, state.constants, state.width))
