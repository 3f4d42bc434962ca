"""Scheduled gains: K, the bias gain and each Sᵢ follow the sensors' noise instead of four constants.

There are no cross terms between landmarks. What they share most is the effect of the twist's bias, so each keeps its
own sensitivity Bᵢ = ∂pᵢ/∂c to c, the bias at the start of the run, and the robot keeps V = ∂(pose, bias)/∂c. This is
Friedland's separate-bias filter. c is a constant, so landmarks out of view need no update; when a closed loop corrects
c, the whole map straightens, each landmark at the moment it is next read. Given c, the robot has one 12×12 Riccati
matrix P, which also absorbs the bias's later drift, and each landmark has one 3×3 matrix Sᵢ.
"""

from ppf_slam_ros.observer.algebra import (
    Vec,
    add,
    column,
    cross,
    mat,
    mat_add,
    put_column,
    put_symmetric,
    sub,
    times,
    times_transposed,
    vec,
)
from ppf_slam_ros.observer.dense import solve_in_place
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import Record
from ppf_slam_ros.observer.sighting import pose_spread, through


@inner
def _shrink_riccati(state: Record, work: Record) -> None:
    """P ← (P⁻¹ + A)⁻¹, where the information A touches the pose alone."""
    p, a, system, coupling = state.riccati, work.first_information, work.pose_system, work.left
    for i in range(6):
        for j in range(6):
            pose_term, bias_term = 1.0 * (i == j), 0.0
            for k in range(6):
                pose_term += p[i, k] * a[k, j]
                bias_term += p[6 + i, k] * a[k, j]
            system[i, j], coupling[i, j] = pose_term, bias_term
        for j in range(12):
            system[i, 6 + j] = p[i, j]
    solve_in_place(system)
    for i in range(6):
        for j in range(i + 1):
            learned = 0.0
            for k in range(6):
                learned += coupling[i, k] * system[k, 12 + j]
            p[6 + i, 6 + j] = p[6 + j, 6 + i] = p[6 + i, 6 + j] - learned
            p[i, j] = p[j, i] = 0.5 * (system[i, 6 + j] + system[j, 6 + i])
        for j in range(6):
            p[i, 6 + j] = p[6 + j, i] = system[i, 12 + j]


@inner
def _shrink_first_bias(state: Record, work: Record) -> None:
    """V ← V − P A_pose,c; then Cov(c) takes in the information on c that the pose did not absorb."""
    a, absorbed, left_over, system = work.first_information, work.left, work.right, work.bias_system
    covariance = state.first_bias_covariance
    for i in range(12):
        for j in range(6):
            change = 0.0
            for k in range(6):
                change += state.riccati[i, k] * a[k, 6 + j]
            state.sensitivity[i, j] -= change
            if i < 6:
                absorbed[i, j] = change
    if not state.first_bias_learns:
        return
    for i in range(6):
        for j in range(6):
            information = a[6 + i, 6 + j]
            for k in range(6):
                information -= a[6 + i, k] * absorbed[k, j]
            left_over[i, j] = information
    for i in range(6):
        for j in range(6):
            entry = 1.0 * (i == j)
            for k in range(6):
                entry += covariance[i, k] * left_over[k, j]
            system[i, j], system[i, 6 + j] = entry, covariance[i, j]
    solve_in_place(system)
    for i in range(6):
        for j in range(6):
            covariance[i, j] = 0.5 * (system[i, 6 + j] + system[j, 6 + i])


@inner
def shrink_gains(state: Record, work: Record) -> None:
    _shrink_riccati(state, work)
    _shrink_first_bias(state, work)


@inner
def shift_errors(state: Record, shift: Vec) -> None:
    """Errors turn about the robot. When a correction moves it, an error in attitude becomes one in position too."""
    p = state.riccati
    for j in range(6):
        put_column(state.sensitivity, 3, j, through(shift, state.sensitivity, j))
    for j in range(12):
        put_column(p, 3, j, through(shift, p, j))
    for i in range(12):
        p[i, 3], p[i, 4], p[i, 5] = add(cross((p[i, 0], p[i, 1], p[i, 2]), shift), (p[i, 3], p[i, 4], p[i, 5]))


@inner
def found_map_here(state: Record) -> None:
    """Gains follow the pose's doubt relative to the map, and the first landmarks are placed from this very pose."""
    for i in range(6):
        for j in range(12):
            state.riccati[i, j] = state.riccati[j, i] = 0.0


@inner
def start_landmark(state: Record, landmark: Record, term: Record) -> None:
    """A new landmark is as unsure as the sighting and the pose together, and depends on c as the pose does."""
    lever = sub(vec(landmark.position), vec(state.position))
    put_symmetric(landmark.covariance, mat_add(mat(term.noise), pose_spread(state, lever)))
    for j in range(6):
        put_column(landmark.sensitivity, 0, j, through(lever, state.sensitivity, j))


@inner
def settle_landmark(state: Record, landmark: Record, term: Record, moved: Vec) -> None:
    """With the landmark's gain G = S W: S ← G C and B ← B + G (H V − B), after B has moved along with it."""
    gain = times_transposed(mat(term.gain), mat(term.first_weight))
    put_symmetric(landmark.covariance, times_transposed(gain, mat(term.noise)))
    lever = sub(vec(landmark.position), vec(state.position))
    for j in range(6):
        own = add(column(landmark.sensitivity, 0, j), cross(column(state.sensitivity, 0, j), moved))
        put_column(landmark.sensitivity, 0, j, add(own, times(gain, sub(through(lever, state.sensitivity, j), own))))
