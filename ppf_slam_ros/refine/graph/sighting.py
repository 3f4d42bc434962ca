"""Where a sighting puts its landmark, given the path and the calibration."""

from typing import Any, NamedTuple

from ppf_slam_ros.observer.algebra import ZERO, Mat, Vec, add, cross, part, scale, times, transposed, vec
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.lens import geometry_of, sweep_time, undistorted
from ppf_slam_ros.observer.quaternion import Quat, matrix, product
from ppf_slam_ros.observer.records import MOUNT_TWIST
from ppf_slam_ros.observer.sensor import mount_at_exposure
from ppf_slam_ros.observer.terms import DELAY, DISTORTION, FOCAL, HEIGHT, RANGE, RANGE_DISTORTION, SHIFT
from ppf_slam_ros.refine.graph.chain import pose_in_step, rates_around
from ppf_slam_ros.refine.graph.records import Sighting


class Placed(NamedTuple):
    """All on the map's axes."""

    seen_at: Vec  # R̂y + P̂
    ray: Vec  # from the sensor
    attitude: Quat  # from the sensor to the map
    rotation: Mat  # the same
    axes: Mat  # the base frame's, as rows
    speed: Vec  # at which the sensor's motion sweeps that point along
    turning: Vec  # the robot's angular rate
    later: float  # s from the moment of `attitude` to the exposure


@inner
def place(sighting: Sighting, nodes: Any, count: int, at: int, terms: Any) -> Placed:
    """`at` is the node whose step holds the exposure, and `count` the number of nodes that have a pose."""
    time, point, mount = sighting.exposure, vec(sighting.point), sighting.mount
    position, attitude = pose_in_step(nodes[at], nodes[at - 1], time)
    angular, linear = rates_around(nodes, count, at, time)
    if sighting.is_untimed:
        angular, linear = ZERO, ZERO
    tilt, shift, delay, later = ZERO, ZERO, 0.0, 0.0
    if sighting.sensor >= 0:
        geometry = geometry_of(sighting.sensor)
        tilt, shift, delay = part(terms, sighting.sensor), part(terms, geometry + SHIFT), terms[sighting.sensor + DELAY]
        # Small changes of the delay go by the mean rates. Along the path itself, they would fit the odometry's noise.
        later = sighting.time - delay - time + sweep_time(terms, geometry, point)
        if terms[geometry + FOCAL] or terms[geometry + DISTORTION] or terms[geometry + RANGE_DISTORTION]:
            point = undistorted(terms, geometry, point)[0]
    base, (origin, turned) = matrix(attitude), mount_at_exposure(mount, tilt, shift, delay)
    sensor = product(attitude, turned)
    rotation = matrix(sensor)
    ray = scale((1.0 + terms[RANGE]) * (1.0 + sighting.size) * (1.0 + sighting.rescaling), times(rotation, point))
    lever = add(ray, times(base, origin))
    speed = add(linear, cross(angular, lever))
    seen_at = add(add(position, lever), add(scale(later, speed), (0.0, 0.0, terms[HEIGHT])))
    on_base = add(times(base, part(mount, MOUNT_TWIST + 3)), cross(times(base, part(mount, MOUNT_TWIST)), ray))
    return Placed(seen_at, ray, sensor, rotation, transposed(base), add(speed, on_base), angular, later)
