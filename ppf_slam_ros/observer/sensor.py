"""Where a sensor was when it took a frame, by its mount and its calibration; and how that depends on c."""

from typing import Any, NamedTuple

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    column,
    cross,
    part,
    put_column,
    scale,
    sub,
    times,
    transposed,
    vec,
)
from ppf_slam_ros.observer.excitation import quietened
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.quaternion import Quat, arc, exp, matrix, product
from ppf_slam_ros.observer.records import DELAY, FIRST_SENSOR, HEIGHT, PER_SENSOR, RANGE, WIDTH, Settings, State
from ppf_slam_ros.observer.trail import motion_since

SENSOR = 7  # a mount is (x y z qx qy qz qw), then the sensor's first entry in c, or −1


class View(NamedTuple):
    """A sensor at one frame, on the map's axes."""

    rotation: Mat  # from the sensor to the map
    offset: Vec  # from the robot to the sensor
    stretch: float  # true range over measured range
    axes: Mat  # the base frame's, as rows
    angular: Vec  # the robot's rates at the exposure, with their noise held back
    linear: Vec
    first: int  # its first entry in c; negative if it has none


@inner
def enrol_sensor(state: State, settings: Settings, first: int) -> None:
    """Widen c to hold the sensor whose entries start at `first`."""
    while FIRST_SENSOR <= state.width < first + PER_SENSOR:
        j = state.width
        for i in range(WIDTH):
            state.constants_covariance[j, i] = 0.0
        for i in range(j):
            state.constants_covariance[i, j] = 0.0
        state.constants[j], state.constants_covariance[j, j] = settings.prior[j], settings.prior_sigma[j] ** 2
        state.width += 1


@inner
def view_of(state: State, attitude: Quat, constants: Any, mount: Any) -> View:
    first = int(mount[SENSOR])
    tilt, delay = (part(constants, first), constants[first + DELAY]) if first >= 0 else (ZERO, 0.0)
    turn, travel, angular, linear = motion_since(state, delay)
    then = product(attitude, exp(scale(-1.0, turn)))
    base = matrix(then)
    return View(
        matrix(product(then, product(exp(tilt), (mount[3], mount[4], mount[5], mount[6])))),
        add(times(base, sub(vec(mount), arc(turn, travel))), (0.0, 0.0, constants[HEIGHT])),
        1.0 + constants[RANGE],
        transposed(base),
        times(base, quietened(state, 0, angular, vec(state.pace))),
        times(base, quietened(state, 3, linear, part(state.pace, 3))),
        first,
    )


@inlined
def ray_of(view: View, point: Vec) -> Vec:
    return scale(view.stretch, times(view.rotation, point))


@inlined
def add_own_coupling(view: View, ray: Vec, coupling: Any) -> None:
    """Add D: how the sensor's own entries of c move the point that it sees at `ray`."""
    put_column(coupling, 0, RANGE, add(column(coupling, 0, RANGE), scale(1.0 / view.stretch, ray)))
    coupling[2, HEIGHT] += 1.0
    if view.first < 0:
        return
    for k in range(3):
        j = view.first + k
        put_column(coupling, 0, j, add(column(coupling, 0, j), cross(view.axes[k], ray)))
    j, speed = view.first + DELAY, add(view.linear, cross(view.angular, add(ray, view.offset)))
    put_column(coupling, 0, j, sub(column(coupling, 0, j), speed))
