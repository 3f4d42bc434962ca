"""How the gain schedule's P and V grow between sightings. schedule.py says what they are."""

from typing import Any

from ppf_slam_ros.observer.algebra import (
    Mat,
    Vec,
    add,
    add_noise,
    column,
    cross,
    mat_scale,
    part,
    put_column,
    scale,
    times,
    vec,
)
from ppf_slam_ros.observer.dense import BLOCK_ZERO, block, block_plus, plus_cross, plus_times, put_block
from ppf_slam_ros.observer.excitation import quietened
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.motion import Reading, gyro_leads
from ppf_slam_ros.observer.records import Settings, State
from ppf_slam_ros.observer.terms import GYRO, SPEED, TURN, VEER

GAIN_STEP = 0.02  # s; the gains need a much less fine step than the pose


@inlined
def _transition(m: Any, columns: int, travel: Vec, angular_map: Mat, linear_map: Mat) -> None:
    """m ← F m, for the error dynamics θ̇ = −R̂ b̃_Ω, δ̇ = θ × (R̂ V) − R̂ b̃_V over one step."""
    for j in range(0, columns, 4):
        theta, turn = block(m, 0, j), plus_times(BLOCK_ZERO, angular_map, block(m, 6, j))
        swung = plus_cross(block(m, 3, j), block_plus(theta, -0.5, turn), travel)
        put_block(m, 3, j, plus_times(swung, mat_scale(-1.0, linear_map), block(m, 9, j)))
        put_block(m, 0, j, block_plus(theta, -1.0, turn))


@inlined
def transpose_in_place(m: Any) -> None:
    for i in range(m.shape[0]):
        for j in range(i):
            m[i, j], m[j, i] = m[j, i], m[i, j]


@inlined
def add_turn(sensitivity: Any, j: int, turn: Vec, travel: Vec) -> None:
    """Constant j adds `turn`, spread over `travel`."""
    put_column(sensitivity, 0, j, add(column(sensitivity, 0, j), turn))
    put_column(sensitivity, 3, j, add(column(sensitivity, 3, j), scale(0.5, cross(turn, travel))))


@inner
def grow_gains(
    state: State, settings: Settings, h: float, rotation: Mat, travel: Vec, angular: Reading, linear: Reading
) -> None:
    """P ← F P Fᵀ + Q, and V ← F V + ∂U/∂c, over `travel`."""
    per_step, v = mat_scale(h, rotation), state.sensitivity
    angular_map, linear_map = mat_scale(angular.biased, per_step), mat_scale(linear.biased, per_step)
    _transition(state.riccati, 12, travel, angular_map, linear_map)
    transpose_in_place(state.riccati)
    _transition(state.riccati, 12, travel, angular_map, linear_map)
    add_noise(state.riccati, 0, rotation, scale(h, angular.density))
    add_noise(state.riccati, 3, rotation, scale(h, linear.density))
    for k in range(6):
        state.riccati[6 + k, 6 + k] += h * settings.bias_drift[k] ** 2

    _transition(v, state.width, travel, angular_map, linear_map)
    turning, rolling = (
        scale(angular.believed, quietened(state, 0, angular.measured, vec(state.level))),
        scale(linear.believed, quietened(state, 3, linear.measured, part(state.level, 3))),
    )
    put_column(v, 3, SPEED, add(column(v, 3, SPEED), times(per_step, rolling)))
    if gyro_leads(state, settings):
        add_turn(v, GYRO, times(per_step, turning), travel)
    else:
        add_turn(v, TURN, times(per_step, turning), travel)
        add_turn(v, VEER, times(per_step, (0.0, 0.0, rolling[0])), travel)
