"""How the robot moved in the last second, so that a sighting can be taken from where it was at the exposure."""

from ppf_slam_ros.observer.algebra import ZERO, Vec, add, part, scale, sub, vec
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import TRAIL_POINTS, State

SPACING = 0.045  # s


@inner
def extend_trail(state: State) -> None:
    last = (state.trail_points - 1) % TRAIL_POINTS
    if state.trail_points == 0 or state.stamp - state.trail[last, 0] >= SPACING:
        point = state.trail[state.trail_points % TRAIL_POINTS]
        point[0] = state.stamp
        for k in range(6):
            point[1 + k] = state.swept[k]
        state.trail_points += 1


@inner
def motion_since(state: State, delay: float) -> tuple[Vec, Vec, Vec, Vec]:
    """The turn and the travel in the last `delay` seconds, and both rates at their start, on the base frame's axes.

    Beyond either end of the trail, the twist at that end is taken to hold.
    """
    age, turn, travel = 0.0, ZERO, ZERO  # at the later end of a piece of the trail
    angular, linear = ZERO, ZERO
    for back in range(min(state.trail_points, TRAIL_POINTS)):
        point = state.trail[(state.trail_points - 1 - back) % TRAIL_POINTS]
        span = state.stamp - point[0] - age
        if span < 0.5 * SPACING:
            continue
        whole_turn, whole_travel = sub(vec(state.swept), part(point, 1)), sub(part(state.swept, 3), part(point, 4))
        angular, linear = scale(1.0 / span, sub(whole_turn, turn)), scale(1.0 / span, sub(whole_travel, travel))
        age, turn, travel = age + span, whole_turn, whole_travel
        if age >= delay:
            break
    return add(turn, scale(delay - age, angular)), add(travel, scale(delay - age, linear)), angular, linear
