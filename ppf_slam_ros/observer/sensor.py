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
from ppf_slam_ros.observer.lens import geometry_of, sweep_time, undistorted
from ppf_slam_ros.observer.quaternion import Quat, arc, exp, matrix, product
from ppf_slam_ros.observer.records import MOUNT_TWIST, NO_GYRO, SENSOR, Settings, State
from ppf_slam_ros.observer.terms import DELAY, FIRST_SENSOR, HEIGHT, PER_SENSOR, RANGE, SHIFT, WIDTH
from ppf_slam_ros.observer.trail import motion_since


class View(NamedTuple):
    """A sensor at one frame, on the map's axes."""

    attitude: Quat  # from the sensor to the map
    rotation: Mat  # the same
    offset: Vec  # from the robot to the sensor
    stretch: float  # true range over measured range
    axes: Mat  # the base frame's, as rows
    angular: Vec  # the sensor's own rates at the exposure, with the noise of the robot's held back
    linear: Vec
    first: int  # its first entry in c; negative if it has none
    geometry: int  # the first of its further terms; negative if none is in use


@inner
def enrol_sensor(state: State, settings: Settings, first: int) -> None:
    """Widen c to hold the sensor whose entries start at `first`."""
    while FIRST_SENSOR <= state.width < min(first + PER_SENSOR, WIDTH):
        j = state.width
        for i in range(WIDTH):
            state.constants_covariance[j, i] = 0.0
        for i in range(j):
            state.constants_covariance[i, j] = 0.0
        state.constants[j], state.constants_covariance[j, j] = settings.prior[j], settings.prior_sigma[j] ** 2
        state.width += 1


@inlined
def mount_at_exposure(mount: Any, tilt: Vec, shift: Vec, delay: float) -> tuple[Vec, Quat]:
    """The sensor's true pose on the base. A mount that moves was elsewhere `delay` before the stamp."""
    attitude, swing = product(exp(tilt), (mount[3], mount[4], mount[5], mount[6])), part(mount, MOUNT_TWIST)
    if swing != ZERO:
        attitude = product(exp(scale(-delay, swing)), attitude)
    return add(sub(vec(mount), scale(delay, part(mount, MOUNT_TWIST + 3))), shift), attitude


@inner
def view_of(state: State, settings: Settings, attitude: Quat, constants: Any, mount: Any) -> View:
    first, geometry, tilt, shift, delay = int(mount[SENSOR]), -1, ZERO, ZERO, 0.0
    if first >= WIDTH:
        tilt, delay = part(settings.applied, first), settings.applied[first + DELAY]
    elif first >= 0:
        tilt, delay = part(constants, first), constants[first + DELAY]
    if state.missing & NO_GYRO:  # the pose is then that of the frame's own stamp
        delay = 0.0
    if first >= 0 and settings.has_geometry:
        geometry = geometry_of(first)
        shift = part(settings.applied, geometry + SHIFT)
    turn, travel, angular, linear = motion_since(state, delay)
    then = product(attitude, exp(scale(-1.0, turn)))
    base, (position, turned) = matrix(then), mount_at_exposure(mount, tilt, shift, delay)
    angular, linear = quietened(state, 0, angular, vec(state.pace)), quietened(state, 3, linear, part(state.pace, 3))
    return View(
        product(then, turned),
        matrix(product(then, turned)),
        add(times(base, sub(position, arc(turn, travel))), (0.0, 0.0, constants[HEIGHT])),
        1.0 + constants[RANGE],
        transposed(base),
        times(base, add(angular, part(mount, MOUNT_TWIST))),
        times(base, add(add(linear, cross(angular, position)), part(mount, MOUNT_TWIST + 3))),
        first if first < WIDTH else -1,
        geometry,
    )


@inlined
def ray_of(view: View, point: Vec) -> Vec:
    return scale(view.stretch, times(view.rotation, point))


@inlined
def rectified(settings: Settings, view: View, point: Vec) -> Vec:
    """The point as a sensor with a perfect lens and no sweep would have measured it."""
    if view.geometry < 0:
        return point
    true = undistorted(settings.applied, view.geometry, point)[0]
    speed = times(transposed(view.rotation), add(view.linear, cross(view.angular, ray_of(view, true))))
    return add(true, scale(sweep_time(settings.applied, view.geometry, point) / view.stretch, speed))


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
    j, speed = view.first + DELAY, add(view.linear, cross(view.angular, ray))
    put_column(coupling, 0, j, sub(column(coupling, 0, j), speed))
