"""Loop closure: a landmark returns whose offset from the robot depends on c more than on anything local.

Most of the gap that it shows is the bias's doing, and correcting c straightens the loop. The rest is random drift,
which no gain here models. Every later sighting across the seam would show that same rest again, and c, counting each
as fresh evidence, would bend the map far out of shape. So c gets one cautious look at a closure, and then waits.
"""

from ppf_slam_ros.observer.algebra import Mat, trace
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import Record

DRIFT_SHARE = 0.3  # the random drift's variance, as a share of what c's uncertainty explains
WAIT = 10.0  # s, for the landmarks on the near side of the seam to leave the view


@inner
def begin_frame(state: Record) -> None:
    state.first_bias_learns = not 0.0 <= state.stamp - state.closed_at < WAIT
    state.drift_found = 0.0


@inner
def unmodelled_drift(state: Record, settings: Record, landmark: Record, from_bias: Mat, local: Mat) -> float:
    """The variance to add on each axis of a sighting that closes a loop; zero for any other."""
    # If nothing else was seen while it was away, the Riccati matrix holds all of the drift.
    came_by_others = state.used_at - landmark.used_at > settings.reopen_after
    if not (came_by_others and trace(from_bias) > trace(local)):
        return 0.0
    return DRIFT_SHARE * trace(from_bias) / 3.0


@inner
def end_frame(state: Record, settings: Record) -> None:
    if state.drift_found > 0.0:
        state.closed_at = state.stamp
        for k in range(3, 6):
            state.riccati[k, k] += state.drift_found * settings.free_axes[k]
