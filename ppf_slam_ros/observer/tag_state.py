"""A tag's orientation in the map, as the observer keeps it while there is no odometry."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ONES,
    Mat,
    Vec,
    diagonal,
    dot,
    inverse,
    mat,
    mat_add,
    mat_scale,
    put_symmetric,
    scale,
    times,
    times_transposed,
    trace,
    vec,
)
from ppf_slam_ros.observer.jit import inlined, inner
from ppf_slam_ros.observer.judge import CAUCHY_SCALE
from ppf_slam_ros.observer.quaternion import Quat, exp, product, put_unit, quat
from ppf_slam_ros.observer.records import NEW, NO_GYRO, Landmark, Settings, State, Term
from ppf_slam_ros.observer.sensor import View
from ppf_slam_ros.observer.tag import LEAST_AGREEMENT, Turn, compare_tag
from ppf_slam_ros.observer.wheelless import UNKNOWN_POSE, decorrelate

FIRST_TILT_SIGMA = 0.25  # rad, at most, of a tag that is first seen head-on
GIVEN_TAG_SIGMA = 0.02  # rad, of an orientation that came with a map
VOTE_SHARE, MIRRORED = 0.2, 0.7  # of each sighting in a tag's running vote; and the share that overturns its tilt
FIRST_VISIT = 5.0  # s


@inlined
def measured_attitude(view: View, orientations: Any, i: int) -> Quat:
    """From the tag to the map; zero if it was not measured."""
    if i < len(orientations) and math.isfinite(orientations[i, 0]):
        return product(view.attitude, quat(orientations[i]))
    return (0.0, 0.0, 0.0, 0.0)


@inlined
def is_given(q: Quat) -> bool:
    return q[0] != 0.0 or q[1] != 0.0 or q[2] != 0.0 or q[3] != 0.0


@inlined
def tag_covariance(landmark: Landmark) -> Mat:
    own = mat(landmark.attitude_covariance)
    return own if trace(own) > 0.0 else diagonal(scale(GIVEN_TAG_SIGMA**2, ONES))


@inner
def compare_with(settings: Settings, landmark: Landmark, seen: Quat, ray: Vec, noise: Mat) -> Turn:
    tilt_variance = 0.5 * trace(tag_covariance(landmark))
    return compare_tag(quat(landmark.attitude), seen, ray, noise, settings.tag_size, tilt_variance)


@inner
def _settle_tag(
    state: State, settings: Settings, landmark: Landmark, view: View, seen: Quat, verdict: int, term: Term, alone: bool
) -> None:
    """After the step, with `view` as it then is: update the tag's orientation, or overturn a flipped one."""
    noise, ray = mat(term.noise), times(view.rotation, vec(term.point))
    is_new = verdict == NEW or not is_given(quat(landmark.attitude))
    if not is_new:
        found = compare_with(settings, landmark, seen, ray, noise)
        if abs(found.agreement) > LEAST_AGREEMENT:
            landmark.mirrored += VOTE_SHARE * ((found.agreement < 0.0) - landmark.mirrored)
        if landmark.mirrored > MIRRORED:
            # One tag cannot tell which of the two is flipped. A gyro or a second tag can, and so can the tag's age.
            holds_pose = alone and state.missing & NO_GYRO and not 0.0 <= state.stamp - landmark.born_at < FIRST_VISIT
            landmark.mirrored, is_new = 0.0, not (holds_pose or term.fixed)
            for first in (0, 3):
                if alone and not is_new:
                    decorrelate(state, first)
                    for k in range(first, first + 3):
                        state.riccati[k, k] = settings.free_axes[k] * UNKNOWN_POSE**2
        elif not term.fixed:
            own = tag_covariance(landmark)
            distance = dot(found.wanted, times(inverse(mat_add(own, found.covariance)), found.wanted))
            spread = mat_scale(1.0 + distance / CAUCHY_SCALE, found.covariance)
            gain = times_transposed(own, inverse(mat_add(own, spread)))
            put_unit(landmark.attitude, product(exp(times(gain, found.wanted)), quat(landmark.attitude)))
            put_symmetric(landmark.attitude_covariance, times_transposed(gain, spread))
    if is_new and not settings.frozen:
        own = inverse(compare_tag(seen, seen, ray, noise, settings.tag_size, 0.0).covariance)
        own = inverse(mat_add(own, diagonal(scale(FIRST_TILT_SIGMA**-2, ONES))))
        put_unit(landmark.attitude, seen)
        put_symmetric(landmark.attitude_covariance, mat_add(own, mat(state.riccati)))
        landmark.mirrored = 0.0


@inner
def settle_tags(
    state: State, settings: Settings, landmarks: Any, view: View, orientations: Any, rows: Any, terms: Any, used: int
) -> None:
    for i in range(len(rows)):
        seen = measured_attitude(view, orientations, i)
        if rows[i].verdict <= NEW and is_given(seen):
            _settle_tag(state, settings, landmarks[rows[i].slot], view, seen, rows[i].verdict, terms[i], used == 1)
