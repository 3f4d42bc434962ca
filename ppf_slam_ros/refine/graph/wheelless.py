"""The path between two keyframes with no odometry: observer/wheelless.py's model, summed over the nodes.

Each such keyframe has a velocity as a further unknown. With no accelerometer that is a random walk.
"""

from typing import Any

from ppf_slam_ros.observer.algebra import (
    Vec,
    add,
    add_noise,
    column,
    cross,
    each,
    part,
    put,
    put_column,
    scale,
    sub,
    times,
    transposed,
    vec,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.quaternion import conjugate, exp, log, matrix, product, put_unit, quat
from ppf_slam_ros.observer.records import (
    ADDED_VARIANCE,
    ANGULAR_BIAS_TIME,
    FORCE,
    FORCE_TIME,
    QUIET_MOVED,
    VELOCITY_VARIANCE,
    Settings,
)
from ppf_slam_ros.observer.riccati import transpose_in_place
from ppf_slam_ros.refine.graph.chain import LEAST_VARIANCE, step_of, take_pose
from ppf_slam_ros.refine.graph.records import Keyframe

# The columns of the factor, after those of this keyframe's pose. Its rows are the attitude, position and velocity.
NEXT, VELOCITY, NEXT_VELOCITY, BIAS, FORCE_BIAS, GRAVITY, GYRO_SCALE, RESIDUAL = 6, 12, 15, 18, 21, 24, 27, 28


@inner
def _carry(m: Any, h: float, push: Vec, swing: Vec) -> None:
    """m ← F m, over a step in which the accelerometer adds `push` to the velocity."""
    for j in range(m.shape[1]):
        theta, velocity = column(m, 0, j), column(m, 6, j)
        change = cross(theta, push)
        travel = add(scale(h, add(velocity, scale(0.5, change))), cross(theta, swing))
        put_column(m, 3, j, add(column(m, 3, j), travel))
        put_column(m, 6, j, add(velocity, change))


@inlined
def _add_push(m: Any, j: int, h: float, push: Vec) -> None:
    put_column(m, 3, j, add(column(m, 3, j), scale(0.5 * h, push)))
    put_column(m, 6, j, add(column(m, 6, j), push))


@inner
def trace_wheelless(
    nodes: Any,
    start: Keyframe,
    end: Keyframe,
    bias: Any,
    terms: Any,
    gravity: Vec,
    settings: Settings,
    inflation: float,
    jacobian: Any,
    covariance: Any,
) -> None:
    """Fill in the nodes' poses, and the factor before whitening. Its residual is `end` less where the model ends."""
    free, imu, identity = part(settings.free_axes, 3), vec(settings.imu_position), matrix((0.0, 0.0, 0.0, 1.0))
    for i in range(9):
        for j in range(RESIDUAL + 1):
            jacobian[i, j] = 1.0 * (i == j < 6)
        for j in range(9):
            covariance[i, j] = LEAST_VARIANCE * (i == j)
    take_pose(nodes[start.node], start)
    rotation, last = matrix(quat(start.attitude)), matrix(quat(end.attitude))
    velocity, final = times(rotation, vec(start.velocity)), times(last, vec(end.velocity))
    for k in range(3):
        put_column(jacobian, 6, k, cross(identity[k], velocity))
        put_column(jacobian, 6, VELOCITY + k, transposed(rotation)[k])
    for i in range(start.node + 1, end.node + 1):
        node, before, odometer, h = nodes[i], nodes[i - 1], nodes[i].odometer, nodes[i].duration
        half, felt = exp(scale(0.5, step_of(node, bias, terms)[0])), odometer[FORCE_TIME]
        middle = product(quat(before.attitude), half)
        put_unit(node.attitude, product(middle, half))
        rotation, axes = matrix(middle), transposed(matrix(middle))
        push = each(free, times(rotation, sub(part(odometer, FORCE), scale(felt, part(bias, 3)))))
        gained = add(push, scale(felt, each(free, gravity)))
        lever = each(free, times(matrix(quat(node.attitude)), imu))
        swing = sub(each(free, times(matrix(quat(before.attitude)), imu)), lever)
        put(node.position, add(add(vec(before.position), swing), scale(h, add(velocity, scale(0.5, gained)))))
        velocity = add(velocity, gained)
        turning = times(rotation, part(odometer, QUIET_MOVED))
        for side in range(2):  # half of the turn comes before the push
            if side:
                _carry(jacobian, h, push, swing)
            for k in range(3):
                by_bias = scale(0.5 * odometer[ANGULAR_BIAS_TIME], axes[k])
                put_column(jacobian, 0, BIAS + k, sub(column(jacobian, 0, BIAS + k), by_bias))
            put_column(jacobian, 0, GYRO_SCALE, add(column(jacobian, 0, GYRO_SCALE), scale(0.5, turning)))
        put_column(jacobian, 3, GYRO_SCALE, add(column(jacobian, 3, GYRO_SCALE), cross(lever, turning)))
        for k in range(3):
            by_bias = cross(lever, scale(odometer[ANGULAR_BIAS_TIME], axes[k]))
            put_column(jacobian, 3, BIAS + k, sub(column(jacobian, 3, BIAS + k), by_bias))
            _add_push(jacobian, FORCE_BIAS + k, h, scale(-felt, each(free, axes[k])))
            _add_push(jacobian, GRAVITY + k, h, scale(felt, each(free, identity[k])))
        for _ in range(2):
            _carry(covariance, h, push, swing)
            transpose_in_place(covariance)
        add_noise(covariance, 0, rotation, scale(inflation * start.slack, part(odometer, ADDED_VARIANCE)))
        for k in range(3):
            walk = inflation * start.slack * odometer[VELOCITY_VARIANCE] * free[k]
            covariance[3 + k, 3 + k] += walk * h * h / 3.0
            covariance[3 + k, 6 + k] += 0.5 * walk * h
            covariance[6 + k, 3 + k] += 0.5 * walk * h
            covariance[6 + k, 6 + k] += walk
    angle = log(product(quat(end.attitude), conjugate(quat(nodes[end.node].attitude))))
    shift, began = sub(vec(end.position), vec(nodes[end.node].position)), nodes[start.node].time
    put_column(jacobian, 0, RESIDUAL, angle)
    put_column(jacobian, 3, RESIDUAL, shift)
    put_column(jacobian, 6, RESIDUAL, sub(final, velocity))
    for k in range(3):
        jacobian[k, NEXT + k] = jacobian[3 + k, NEXT + 3 + k] = -1.0
        put_column(jacobian, 6, NEXT + k, cross(final, identity[k]))
        put_column(jacobian, 6, NEXT_VELOCITY + k, scale(-1.0, transposed(last)[k]))
    for i in range(6):
        for j in range(6):
            start.drift[i, j] = covariance[i, j]
    # With the gap spread evenly in time, no node depends on the velocity.
    for i in range(start.node + 1, end.node + 1):
        node = nodes[i]
        node.share = (node.time - began) / (nodes[end.node].time - began)
        put(node.position, add(vec(node.position), scale(node.share, shift)))
        put_unit(node.attitude, product(exp(scale(node.share, angle)), quat(node.attitude)))
