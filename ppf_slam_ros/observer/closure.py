"""Loop closure, as far as the observer can do it alone.

When a landmark returns after a loop, most of the gap that it shows is due to an error in c, and correcting c
straightens the loop. The rest is random drift, which only the refiner models. Every later sighting across the seam
shows that same drift again. Counted each time as fresh evidence, it would bend c and the map far out of shape. So the
closing frame is given extra noise, and c is then held still for a few seconds.
"""

from ppf_slam_ros.observer.algebra import Mat, trace
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import NO_GYRO, Landmark, Settings, State

DRIFT_SHARE = 0.3  # the random drift's variance, as a share of what c's uncertainty explains
SUSPECT_IMU = 5.0  # on its noise densities; the errors of such an IMU would be taken for c's
WAIT = 10.0  # s, for the landmarks on the near side of the seam to leave the view


@inner
def begin_frame(state: State) -> None:
    state.learns = not (0.0 <= state.stamp - state.closed_at < WAIT or state.missing & NO_GYRO)
    state.learns &= state.imu_inflation < SUSPECT_IMU or not state.missing
    state.drift_found = 0.0


@inner
def unmodelled_drift(state: State, settings: Settings, landmark: Landmark, from_constants: Mat, local: Mat) -> float:
    """The variance to add on each axis of a sighting that closes a loop; zero for any other, and in a frozen map."""
    # If nothing else was seen while it was away, the Riccati matrix holds all of the drift.
    came_by_others = state.used_at - landmark.used_at > settings.reopen_after
    if settings.frozen or not (came_by_others and trace(from_constants) > trace(local)):
        return 0.0
    return DRIFT_SHARE * trace(from_constants) / 3.0


@inner
def end_frame(state: State, settings: Settings) -> None:
    if state.drift_found > 0.0:
        state.closed_at = state.stamp
        for k in range(3, 6):
            state.riccati[k, k] += state.drift_found * settings.free_axes[k]
