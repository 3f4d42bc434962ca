"""Before the step: give each sighting its funnel and its gains, and refuse those that would drag the map."""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    cross,
    diagonal,
    dot,
    inverse,
    mat,
    mat_add,
    mat_scale,
    put,
    put_symmetric,
    sub,
    times,
    vec,
)
from ppf_slam_ros.observer.closure import unmodelled_drift
from ppf_slam_ros.observer.funnel import width
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.paper import set_landmark_gain
from ppf_slam_ros.observer.records import (
    DUPLICATE,
    LOST,
    MOVING,
    NEW,
    OUTLIER,
    REOPENED,
    UNKNOWN,
    USED,
    Landmark,
    Settings,
    Sighting,
    State,
    Term,
    Workspace,
)
from ppf_slam_ros.observer.sensor import View
from ppf_slam_ros.observer.sighting import constants_spread, couple, current_position, deviations, pose_spread

CAUCHY_SCALE = 5.0  # a sighting's weight is 1 / (1 + d²/5)
PLAIN_FIT = 5.0  # d²
OPENING_GAIN = 1.2  # a funnel opens to the steady bound plus this many times the error
OUTGROWN = 1.5  # a funnel reopens when the noise asks for this many times its steady bound
# The barrier can pull a sighting in from at most this many sigmas of the estimate outside this share of the bound.
REACH_SIGMAS, REACH_SHARE = 3.0, 0.9


@inner
def _must_open(state: State, settings: Settings, landmark: Landmark, sigma: Vec) -> bool:
    absent = not 0.0 <= state.stamp - landmark.used_at <= settings.reopen_after
    if absent or landmark.last_frame <= state.recovered_in_frame:
        return True
    outgrown = False
    for k in range(3):
        outgrown |= settings.bound_sigmas * sigma[k] > OUTGROWN * max(settings.bound, landmark.steady[k])
    return outgrown and not settings.paper


@inner
def _set_funnel(state: State, settings: Settings, landmark: Landmark, sigma: Vec, row: Sighting, term: Term) -> None:
    """Work out the bound. The landmark takes the funnel over only if the sighting is used."""
    if row.verdict == USED and _must_open(state, settings, landmark, sigma):
        row.verdict = REOPENED
    decay = math.exp(-settings.rate * (state.stamp - landmark.opened_at)) if row.verdict == USED else 1.0
    for k in range(3):
        size = abs(row.error_before[k])
        if row.verdict == USED:
            steady, excess = landmark.steady[k], landmark.excess[k]
        elif settings.paper:
            delta = settings.opening_gain * size + settings.opening_margin  # ξ⁰ = δ = 1.2 |e(0)| + 1.8
            steady, excess = delta * settings.xi_infinity, delta * max(0.0, delta - settings.xi_infinity)
        else:
            steady, excess = settings.bound_sigmas * sigma[k], OPENING_GAIN * size + sigma[k]
        term.steady[k], term.excess[k] = steady, excess
        row.bound[k] = width(max(settings.bound, steady), excess, decay)


@inner
def _weigh(
    state: State, settings: Settings, landmark: Landmark, noise: Mat, row: Sighting, term: Term, work: Workspace
) -> None:
    """Set the scheduled gains of one sighting, or refuse it."""
    error = vec(row.error_before)
    gain = diagonal(ZERO) if term.fixed else mat(landmark.covariance)
    spread, drift = mat_add(pose_spread(state.riccati, vec(term.lever)), gain), 0.0
    term.distance = dot(error, times(inverse(mat_add(spread, noise)), error))
    # c's share is the dearest to work out, and changes nothing for a sighting that fits without it.
    if state.learns and (term.distance > PLAIN_FIT or row.verdict == REOPENED):
        from_constants = constants_spread(state.constants_covariance, term.coupling, state.width, work.spread)
        drift = unmodelled_drift(state, settings, landmark, from_constants, mat_add(spread, noise))
        spread, noise = mat_add(spread, from_constants), mat_add(noise, diagonal((drift, drift, drift)))
        term.distance = dot(error, times(inverse(mat_add(spread, noise)), error))
    plausible = term.distance <= settings.gate**2
    give = deviations(spread)
    for k in range(3):
        plausible &= abs(error[k]) <= REACH_SHARE * row.bound[k] + REACH_SIGMAS * give[k]
    if plausible:
        state.drift_found = max(state.drift_found, drift)
    else:
        row.verdict = OUTLIER
    put_symmetric(term.gain, gain)
    put_symmetric(term.noise, mat_scale(1.0 + term.distance / CAUCHY_SCALE, noise))


@inner
def judge(
    state: State,
    settings: Settings,
    landmark: Landmark,
    view: View,
    noise: Mat,
    row: Sighting,
    term: Term,
    work: Workspace,
) -> None:
    """Fill in the verdict, the bound and the gains, from row.seen_at and term.lever."""
    is_new = landmark.sightings == 0 or landmark.relearn != 0
    term.fixed = settings.frozen or landmark.pinned
    term.distance = 0.0
    if is_new and settings.frozen:
        row.verdict = UNKNOWN
        return
    if not state.located:
        row.verdict = LOST
        return
    row.verdict = NEW if is_new else USED
    if settings.paper or not is_new:  # the paper starts every landmark at the origin
        put(term.place, current_position(state, landmark))
        error = sub(vec(term.place), vec(row.seen_at))  # e = p̂ − (R̂y + P̂)
        error = sub(error, cross(vec(work.offset), vec(term.lever)))
        put(term.residual, error)
        put(row.error_before, error)
        put(row.error, error)
    if landmark.moving:
        row.verdict = MOVING
        return
    if term.fixed:  # a landmark that cannot move adds its uncertainty to the sighting's noise
        noise = mat_add(noise, mat(landmark.covariance))
    _set_funnel(state, settings, landmark, deviations(noise), row, term)
    if settings.paper:
        set_landmark_gain(state, settings, row, term)
    elif is_new:
        put_symmetric(term.noise, noise)
    else:
        couple(state, landmark, view, vec(term.ray), term.coupling)
        _weigh(state, settings, landmark, noise, row, term, work)


@inner
def strain(settings: Settings, term: Term) -> float:
    """After the step: above 1 if the sighting looked plausible alone, but not beside the others in its frame.

    Either its error is beyond the gate though the pose has settled, or the barrier had to pull too hard. Extra force
    times extra travel is that pull in σ² of the settled estimate.
    """
    error, force = vec(term.linear_error), vec(term.linear_force)
    misfit = dot(error, force) * (1.0 + term.distance / CAUCHY_SCALE)
    pull = dot(sub(vec(term.force), force), sub(error, vec(term.iterate)))
    return max(misfit / settings.gate**2, pull / REACH_SIGMAS**2)


@inner
def claim(landmark: Landmark, i: int, rows: Any, terms: Any) -> None:
    """Of two sightings of one landmark in a frame, keep the one that fits better."""
    rival = landmark.claimed_by
    if 0 <= rival < i and rows[rival].slot == rows[i].slot and rows[rival].verdict <= NEW:
        if terms[i].distance >= terms[rival].distance:
            rows[i].verdict = DUPLICATE
            return
        rows[rival].verdict = DUPLICATE
    landmark.claimed_by = i
