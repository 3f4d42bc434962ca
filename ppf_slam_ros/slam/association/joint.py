"""Matching a frame as a whole. One error of the pose and of c must explain all the matches together.

A hypothesis starts from one pair and takes in the other sightings in turn, each by a Kalman update of that error. The
sum of their d² is the joint d² of Neira and Tardós's joint compatibility test.
"""

import math
from typing import Any

from ppf_slam_ros.observer.algebra import (
    ZERO,
    Mat,
    Vec,
    add,
    column,
    dot,
    inverse,
    mat,
    mat_add,
    norm,
    outer,
    part,
    put_column,
    scale,
    sub,
    times,
    vec,
    whitening,
)
from ppf_slam_ros.observer.jit import inner
from ppf_slam_ros.observer.records import fields, record
from ppf_slam_ros.observer.terms import WIDTH

OPTIONS, UNKNOWNS = 4, 6 + WIDTH  # landmarks that are considered for a sighting; and the errors of the pose and of c
MOST_GROWN, SEED_ROWS, MOST_HYPOTHESES = 24, 6, 32  # sightings in one, and that start one: they bound the time
# Odometry and stamps fail by far more than their noise now and then. So hypotheses are also grown from a variance this
# many times wider, and the step that one needs costs as in Student's t with so many degrees of freedom.
WIDENING, STUDENT_DOF = 25.0, 3.0
FEWEST_FOR_SLIP, FEWEST_FOR_LEAP = 3, 6  # matches, for a step beyond the gate; and for one that could be a place along
# Costs are in d². A pose that lags behind leaves fewer new landmarks at the edge of the view, so a match earns little.
# What counts is a hole, which is an unmatched sighting nearer than a matched one, and how closely the matches fit.
MATCH_REWARD, HOLE_COST, MISFIT_COST = 1.5, 3.0, 1.5
LEAST_RESIDUAL = 0.02  # d²; keeps the log of a perfect fit finite
AMBIGUITY_MARGIN = 4.0  # a hypothesis whose cost is within this of the best one's makes the frame ambiguous

# Something that a sighting might be. Its error is jacobian · (θ, δ, c's error) plus noise.
OPTION = record(
    fields(
        error=3,  # its place less the sighting's, m [map]
        noise=(3, 3),  # of both, m² [map]
        jacobian=(3, UNKNOWNS),
        distance=(),  # d², with the pose where the best hypothesis puts it
    ),
    fields("i8", target=()),  # a slot or a candidate's index; −1 ends the row
)
# The best hypothesis, and the memory in which it is found.
SOLUTION = record(
    fields(
        step=UNKNOWNS,  # the error that it implies: θ and δ in pose units [map], then c's
        covariance=(UNKNOWNS, UNKNOWNS),  # what is left of the prior
        gain=(3, UNKNOWNS),
        step_distance=(),  # d² of that error, by the prior
    ),
    fields(
        "i8",
        matches=(),
        ambiguous=(),  # flag: other matches, of other places, fit about as well
        loose=(),  # how many more of the pairs fit worse than usual than better
    ),
)
HYPOTHESIS = record(
    fields(
        widening=(),
        step_distance=(),  # d² of the error that it implies
        misfit=(),  # the mean log of its matches' d², so that noise figures need only be right in proportion
        cost=(),
    ),
    fields("i8", matches=(), choices=MOST_GROWN),  # each row's option, or −1
)


@inner
def _residual(option: Any, solution: Any, size: int) -> Vec:
    error = vec(option.error)
    for j in range(size):
        error = sub(error, scale(solution.step[j], column(option.jacobian, 0, j)))
    return error


@inner
def _innovation(option: Any, solution: Any, size: int) -> tuple[Vec, Mat]:
    """The error that the hypothesis leaves, and its covariance. J P is left in solution.gain."""
    spread = mat(option.noise)
    for j in range(size):
        along = ZERO
        for i in range(size):
            along = add(along, scale(solution.covariance[j, i], column(option.jacobian, 0, i)))
        put_column(solution.gain, 0, j, along)
        spread = mat_add(spread, outer(along, column(option.jacobian, 0, j)))
    return _residual(option, solution, size), spread


@inner
def distance(option: Any, solution: Any, size: int) -> float:
    error, spread = _innovation(option, solution, size)
    return dot(error, times(inverse(spread), error))


@inner
def _take(option: Any, solution: Any, size: int) -> float:
    error, spread = _innovation(option, solution, size)
    whiten = whitening(spread)
    error = times(whiten, error)
    for j in range(size):
        gain = times(whiten, column(solution.gain, 0, j))
        put_column(solution.gain, 0, j, gain)
        solution.step[j] += dot(gain, error)
        for i in range(j + 1):
            solution.covariance[i, j] -= dot(gain, column(solution.gain, 0, i))
            solution.covariance[j, i] = solution.covariance[i, j]
    return dot(error, error)


@inner
def _start(solution: Any, prior: Any, size: int, widening: float) -> None:
    for i in range(size):
        solution.step[i] = 0.0
        for j in range(size):
            solution.covariance[i, j] = widening * prior[i, j]


@inner
def _is_taken(options: Any, order: Any, choices: Any, target: int) -> bool:
    taken = False
    for row in range(len(order)):
        taken |= choices[row] >= 0 and options[order[row], choices[row]].target == target
    return taken


@inner
def _grow(options: Any, order: Any, solution: Any, size: int, gate: float, hypothesis: Any, seed: int, k: int) -> float:
    """From option k of row `seed`. Returns the joint d²."""
    choices = hypothesis.choices
    for row in range(len(order)):
        choices[row] = k if row == seed else -1
    joint, hypothesis.matches = _take(options[order[seed], k], solution, size), 1
    for row in range(len(order)):
        least, best = gate, -1
        for other in range(OPTIONS * (row != seed)):
            option = options[order[row], other]
            if option.target >= 0 and not _is_taken(options, order, choices, option.target):
                own = distance(option, solution, size)
                if own <= least:
                    least, best = own, other
        if best >= 0:
            choices[row], hypothesis.matches = best, hypothesis.matches + 1
            joint += _take(options[order[row], best], solution, size)
    return joint


@inner
def _rate(
    options: Any, order: Any, solution: Any, size: int, gate: float, leap: float, hypothesis: Any, joint: float
) -> None:
    matches, logs, holes, gaps = hypothesis.matches, 0.0, 0, 0
    for row in range(len(order)):
        if hypothesis.choices[row] < 0:
            gaps += 1
            continue
        option = options[order[row], hypothesis.choices[row]]
        error = _residual(option, solution, size)
        residual = dot(error, times(inverse(mat(option.noise)), error))
        joint, logs, holes = joint - residual, logs + math.log(residual + LEAST_RESIDUAL), gaps
    hypothesis.step_distance = step = hypothesis.widening * max(joint, 0.0)
    hypothesis.misfit = logs / matches + math.log(matches / max(matches - 1.5, 0.5))  # the fit takes up a part
    hypothesis.cost = (
        (STUDENT_DOF + 3.0) * math.log(1.0 + step / STUDENT_DOF) + HOLE_COST * holes - MATCH_REWARD * matches
    )
    needed = FEWEST_FOR_LEAP if norm(part(solution.step, 3)) > leap else FEWEST_FOR_SLIP
    if hypothesis.widening > 1.0 and (matches < FEWEST_FOR_SLIP or step > gate and matches < max(needed, 2 * holes)):
        hypothesis.cost = math.inf


@inner
def _is_elsewhere(options: Any, order: Any, one: Any, other: Any, apart: float) -> bool:
    """Whether two hypotheses put most of the sightings that both match at different places."""
    votes = 0
    for row in range(len(order)):
        if one[row] >= 0 and other[row] >= 0:
            gap = sub(vec(options[order[row], one[row]].error), vec(options[order[row], other[row]].error))
            votes += 1 if norm(gap) > apart else -1
    return votes > 0


@inner
def _grow_all(options: Any, order: Any, prior: Any, gate: float, leap: float, solution: Any, hypotheses: Any) -> int:
    """From each option of the first rows that no hypothesis has yet. Returns how many there are."""
    count, size = 0, len(prior)
    for widening in (1.0, WIDENING):
        first = count
        for seed in range(min(len(order), SEED_ROWS)):
            for k in range(OPTIONS):
                is_new = options[order[seed], k].target >= 0 and count - first < MOST_HYPOTHESES // 2
                for h in range(count):
                    is_whole = hypotheses[h].matches == len(order)
                    is_new &= hypotheses[h].choices[seed] != k or h < first and not is_whole
                if is_new:
                    _start(solution, prior, size, widening)
                    if distance(options[order[seed], k], solution, size) <= gate:
                        hypothesis, count = hypotheses[count], count + 1
                        hypothesis.widening = widening
                        joint = _grow(options, order, solution, size, gate, hypothesis, seed, k)
                        _rate(options, order, solution, size, gate, leap, hypothesis, joint)
    return count


@inner
def find_hypothesis(
    options: Any, order: Any, prior: Any, gate: float, leap: float, solution: Any, hypotheses: Any
) -> None:
    """`order` lists at most MOST_GROWN rows of `options`, the nearest first. `leap` is half the landmarks' spacing."""
    count, longest, best = _grow_all(options, order, prior, gate, leap, solution, hypotheses), 0, 0
    for h in range(count):
        longest = h if hypotheses[h].matches > hypotheses[longest].matches else longest
    for h in range(count):
        misfit = hypotheses[h].misfit - hypotheses[longest].misfit
        hypotheses[h].cost += MISFIT_COST * max(0, hypotheses[h].matches - 2) * misfit
        best = h if hypotheses[h].cost < hypotheses[best].cost else best
    winner = hypotheses[best]
    solution.matches = solution.ambiguous = solution.step_distance = 0
    if not (count and winner.cost < math.inf):
        _start(solution, prior, len(prior), 1.0)
        return
    solution.matches, solution.step_distance = winner.matches, winner.step_distance
    _start(solution, prior, len(prior), winner.widening)
    for row in range(len(order)):
        if winner.choices[row] >= 0:
            _take(options[order[row], winner.choices[row]], solution, len(prior))
    for h in range(count):
        if hypotheses[h].cost < winner.cost + AMBIGUITY_MARGIN:
            solution.ambiguous |= _is_elsewhere(options, order, winner.choices, hypotheses[h].choices, leap)
