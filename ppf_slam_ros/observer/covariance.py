"""How far the pose may be from the truth, in the map as a whole. The gains need none of this; users do."""

from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    diagonal,
    inverse,
    mat,
    mat_add,
    mat_scale,
    put_symmetric,
    sub,
    vec,
)
from ppf_slam_ros.observer.dense import block, block_plus, put_block
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import NEW, REOPENED, Settings, State, Workspace
from ppf_slam_ros.observer.sighting import block_through, constants_spread

# A sighting's error is partly the same from one frame to the next, and that share of its variance never averages out.
LASTING_SHARE = 0.15


@inner
def inherit_map_covariance(state: State, settings: Settings, landmarks: Any, rows: Any, terms: Any) -> None:
    """The pose is as wrong as the map around it, however many sightings there are. So is a landmark mapped from it."""
    total, count = diagonal(ZERO), 0
    lasting = diagonal(ZERO)
    for i in range(len(rows)):
        if rows[i].verdict <= REOPENED:
            total, count = mat_add(total, mat(landmarks[rows[i].slot].global_covariance)), count + 1
            lasting = mat_add(lasting, mat(terms[i].first_weight))
    inherited = state.map_covariance[3:, 3:]
    if count:
        put_symmetric(state.view_covariance, mat_scale(LASTING_SHARE, inverse(lasting)))
        for i in range(3):
            for j in range(3):
                inherited[i, j] = total[i][j] / count * settings.free_axes[3 + i] * settings.free_axes[3 + j]
    for row in rows:
        if row.verdict == NEW:
            put_symmetric(landmarks[row.slot].global_covariance, mat_add(mat(inherited), mat(state.riccati[3:, 3:])))


@inner
def pose_covariance(state: State, settings: Settings, work: Workspace) -> None:
    """Leave P + Ṽ Σ Ṽᵀ + the map's covariance in work.information. Ṽ is V less what moves the whole map too."""
    lever, v, out = sub(vec(state.position), vec(state.map_centre)), work.sensitivity_step, work.information
    for j in range(0, state.width, 4):
        put_block(v, 0, j, block_plus(block(state.sensitivity, 0, j), -1.0, block(state.map_sensitivity, 0, j)))
        put_block(
            v, 3, j, block_plus(block(state.sensitivity, 3, j), -1.0, block_through(lever, state.map_sensitivity, j))
        )
    for first in (0, 3):
        constants_spread(state.constants_covariance, v[first:], state.width, v[6 + first :])
    for i in range(6):
        for k in range(i + 1):
            entry = state.riccati[i, k] + state.map_covariance[i, k]
            if k >= 3:
                entry += state.view_covariance[i - 3, k - 3] * settings.free_axes[i] * settings.free_axes[k]
            for j in range(state.width):
                entry += v[6 + i, j] * v[k, j]
            out[i, k] = out[k, i] = entry
