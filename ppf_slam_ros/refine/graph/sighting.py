"""Where a sighting puts its landmark, given the path and the calibration."""

from typing import Any, NamedTuple

from ppf_slam_ros.observer.algebra import ZERO, Mat, Vec, add, cross, part, scale, times, transposed, vec
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.quaternion import Quat, exp, matrix, product
from ppf_slam_ros.observer.records import DELAY, HEIGHT, RANGE
from ppf_slam_ros.refine.graph.chain import pose_in_step, rates_around
from ppf_slam_ros.refine.graph.records import Sighting


class Placed(NamedTuple):
    """All on the map's axes."""

    seen_at: Vec  # R̂y + P̂
    ray: Vec  # from the sensor
    attitude: Quat  # from the sensor to the map
    rotation: Mat  # the same
    axes: Mat  # the base frame's, as rows
    speed: Vec  # at which the robot's motion sweeps that point along


@inner
def place(sighting: Sighting, nodes: Any, count: int, at: int, constants: Any) -> Placed:
    """`at` is the node whose step holds the exposure, and `count` the number of nodes that have a pose."""
    time = sighting.exposure
    position, attitude = pose_in_step(nodes[at], nodes[at - 1], time)
    angular, linear = rates_around(nodes, count, at, time)
    tilt, mount = part(constants, sighting.sensor) if sighting.sensor >= 0 else ZERO, sighting.mount
    base = matrix(attitude)
    sensor = product(attitude, product(exp(tilt), (mount[3], mount[4], mount[5], mount[6])))
    rotation = matrix(sensor)
    ray = scale(1.0 + constants[RANGE], times(rotation, vec(sighting.point)))
    lever = add(ray, times(base, vec(mount)))
    speed = add(linear, cross(angular, lever))
    # Small changes of the delay go by the mean rates. Along the path itself, they would fit the odometry's noise.
    later = sighting.time - constants[sighting.sensor + DELAY] - time if sighting.sensor >= 0 else 0.0
    seen_at = add(add(position, lever), add(scale(later, speed), (0.0, 0.0, constants[HEIGHT])))
    return Placed(seen_at, ray, sensor, rotation, transposed(base), speed)
