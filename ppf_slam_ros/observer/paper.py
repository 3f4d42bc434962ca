"""The paper's constant gains, integrated over the time h since the last correction and put in the step's terms."""

from ppf_slam_ros.observer.algebra import cross, dot, vec
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.quaternion import matrix, quat
from ppf_slam_ros.observer.records import NEVER, Settings, Sighting, State, Term

# Some gain must remain at equal stamps, or nothing could hold an error inside its funnel.
SHORTEST_STEP, LONGEST_STEP = 1e-9, 1.0


@inner
def _elapsed(state: State) -> float:
    since = 0.0 if state.corrected_at == NEVER else state.stamp - state.corrected_at
    return min(max(since, SHORTEST_STEP), LONGEST_STEP)


@inner
def set_landmark_gain(state: State, settings: Settings, row: Sighting, term: Term) -> None:
    """p̂˙ = −k_p (Λ + Λ⁻¹) E gives S = h k_p (I + Λ⁻²). With C = diag(δξ)², the step's force is exactly Λ E."""
    h = 0.0 if term.fixed else _elapsed(state)
    for i in range(3):
        bound = row.bound[i]
        inverse_slope = max(0.0, bound - row.error_before[i] ** 2 / bound)
        for j in range(3):
            term.gain[i, j] = h * settings.k_p * (1.0 + inverse_slope**2) if i == j else 0.0
            term.noise[i, j] = bound * bound if i == j else 0.0


@inner
def set_pose_gain(state: State, settings: Settings) -> None:
    """W_U = −k_w Ad(T̂⁻¹) Σ [[R̂y + P̂]×; I] Λ E and b̂˙ = −(Γ/α) Ad(T̂)ᵀ Σ [[R̂y + P̂]×; I] Λ E.

    On the map's axes they give K = h k_w M Mᵀ + h² Γ/α, with M = [I, 0; −[P̂]×, I], and a bias gain of −h (Γ/α) R̂ᵀ.
    """
    h = _elapsed(state)
    k_w, k_b = h * settings.k_w, h * settings.k_b
    gain = state.riccati
    position = vec(state.position)
    rotation = matrix(quat(state.attitude))
    for j in range(3):
        axis = (1.0 * (j == 0), 1.0 * (j == 1), 1.0 * (j == 2))
        swing = cross(axis, position)
        for i in range(3):
            gain[i, j] = (k_w + h * k_b) * axis[i]
            gain[3 + i, j] = gain[j, 3 + i] = k_w * swing[i]
            gain[3 + i, 3 + j] = gain[i, j] + k_w * (dot(position, position) * axis[i] - position[i] * position[j])
            gain[6 + i, j] = gain[9 + i, 3 + j] = -k_b * rotation[j][i]
    for i in range(12):
        for j in range(6):
            gain[i, j] *= settings.free_axes[i % 6] * settings.free_axes[j]
