"""The best explanation of one window: the faults that it needs, and what is left that none explains."""

from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.observer.terms import FIRST_SENSOR, PER_SENSOR
from ppf_slam_ros.refine.diagnosis import incidents
from ppf_slam_ros.refine.diagnosis.faults import Fault, Found, Misfit, is_reported
from ppf_slam_ros.refine.diagnosis.fit import POOR, Fit, cost, fit
from ppf_slam_ros.refine.diagnosis.hypotheses import ONSET_PENALTY, testable
from ppf_slam_ros.refine.diagnosis.misfit import by_probes, excess_cost, shared_error
from ppf_slam_ros.refine.diagnosis.restarts import FAR_BETTER, searched
from ppf_slam_ros.refine.diagnosis.slope import slope_of
from ppf_slam_ros.refine.exchange import Retraction
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.retractions import covered
from ppf_slam_ros.refine.solver.residuals import misfits

SURE_ODDS, RIVAL_MARGIN = 3.0, 2.5  # log odds for a fault to be named; and within which two cannot be told apart
DOMINANCE = 5.0  # how many times the evidence for what is left a fault's own must be, for the fit with it to be good
DRAWS = 24


class Explanation(NamedTuple):
    fit: Fit
    found: dict[Fault, Found]
    misfit: Misfit | None
    tilt: float
    noise: dict[str, float]
    withdrawn: list[Retraction]
    moving: list[Retraction]  # landmarks that the observer took to stand


def explain(window: Graph, proposed: list[Retraction]) -> Explanation:
    """`proposed` is what has been set aside as slip or as a moving landmark."""
    unjudged = [each for each in proposed if each.slot < 0 and not incidents.can_be_judged(window, each)]
    proposed = [each for each in proposed if incidents.can_be_judged(window, each)]
    best, standing = _fit_with_incidents(window, proposed, unjudged)
    withdrawn, moving = [each for each in proposed if each not in standing], sorted(set(standing) - set(proposed))
    if tilt := slope_of(best.graph):
        return Explanation(best, {}, None, tilt, {}, [], [])

    test, misfit = best.test, shared_error(best.graph)
    with_probes = test.select(np.ones(len(test.options), bool), best.taken)
    left = test.total(with_probes) - test.total(best.taken)
    least = DOMINANCE * left + excess_cost(best.graph)
    found = _found(best, [row for row in best.taken if row in with_probes and test.support(with_probes, row) >= least])
    if best.equations.wheelless:  # nothing but the sightings themselves would check an unsure correction
        found = {fault: each for fault, each in found.items() if each.is_sure}
    # What is left is reported if it passed for a fault. Else it must be sure, and no fault may be reported, whose rest
    # it would likely be.
    reported = _reported(found, window)
    if misfit:
        found = {}
    elif _reported(_found(best, best.taken), window) - reported or not reported and left >= SURE_ODDS:
        misfit = by_probes(best, with_probes)
    if misfit:  # no landmark is blamed for it
        withdrawn = [each for each in proposed if each in withdrawn or each.slot >= 0]
    noise = misfits(best.graph, best.equations, best.equations.sample(DRAWS))
    return Explanation(best, found, misfit, 0.0, noise, withdrawn, [] if misfit else moving)


def _fit_with_incidents(
    window: Graph, proposed: list[Retraction], unjudged: list[Retraction]
) -> tuple[Fit, list[Retraction]]:
    """The best fit, and the data that it must still leave out. The `unjudged` stays out of every fit."""
    faults, suspects = testable(window), incidents.suspects(window, proposed)
    best = _fit_from_anywhere(incidents.without(window, suspects + unjudged), faults)
    whole = incidents.put_back(best.graph, window, suspects)
    others = [each for each in {*proposed, *suspects} if not _is_an_onset(each, best)]
    standing = [each for each in others if not incidents.fits(whole, each)]
    if set(standing) != set(suspects) and len((rest := incidents.without(whole, standing + unjudged)).sightings):
        best = fit(rest, faults)
    # Slip that is let in can bend the terms until it seems to fit, or pass for a landmark that moves. So this fit
    # must beat the observer's own.
    has_slip = any(each.slot < 0 for each in proposed)
    if has_slip and len((rest := incidents.without(window, proposed + unjudged)).sightings):
        rest.work = best.graph.work
        own = fit(rest, faults)
        best.graph.work = rest.work
        if cost(rest) <= POOR and _penalised_cost(own, proposed, window) < _penalised_cost(best, standing, window):
            best, standing = own, [each for each in proposed if not _is_an_onset(each, own)]
    return best, standing


def _is_an_onset(stretch: Retraction, candidate: Fit) -> bool:
    eras = [era for row in candidate.taken if (era := candidate.test.options[row].era)]
    return incidents.is_at_an_onset(stretch.start, stretch.end, candidate.graph.terms.starts[eras])


def _reported(found: dict[Fault, Found], window: Graph) -> set[Fault]:
    stated = window.settings["stated"][0]
    return {fault for fault, each in found.items() if each.is_sure and is_reported(fault, each.values, stated)}


def _penalised_cost(candidate: Fit, set_aside: list[Retraction], window: Graph) -> float:
    """In χ², of all the window's data. What is set aside costs what any data does, and each incident its odds."""
    intervals = len(np.unique(window.nodes["keyframe"][covered(window.nodes, set_aside)]))
    fitted = cost(candidate.graph) * len(window.sightings)
    return fitted + intervals * len(window.free) + 2.0 * ONSET_PENALTY * len(set_aside)


def _fit_from_anywhere(window: Graph, faults: list[Fault]) -> Fit:
    best = fit(window, faults)
    if cost(best.graph) <= POOR or best.equations.wheelless:  # the other starts need odometry
        return best
    other = fit(searched(best.graph), faults, with_onsets=False)
    best.graph.work = other.graph.work
    return other if cost(other.graph) < FAR_BETTER * cost(best.graph) else best


def _found(best: Fit, rows: list[int]) -> dict[Fault, Found]:
    test, found = best.test, dict[Fault, Found]()
    for row in sorted(rows, key=lambda row: test.options[row].era):
        fault, era = test.options[row].subject, test.options[row].era
        history = [(NEVER, test.values(fault, best.taken, at_first=era > 0)[0])]
        history += [(float(best.graph.terms.starts[era]), test.values(fault, best.taken)[0])] * (era > 0)
        found[fault] = Found(tuple(history), _rivals(best, row), is_sure=test.support(best.taken, row) >= SURE_ODDS)
    return found


def _rivals(best: Fit, row: int) -> tuple[tuple[Fault, np.ndarray], ...]:
    """Faults that would do as well in this one's place, and are not needed beside it."""
    test, graph, others = best.test, best.graph, set(best.taken) - {row}
    own, instead, beside = test.options[row], test.gains(others), test.gains(best.taken)
    least = np.maximum(instead[row] - RIVAL_MARGIN, beside + RIVAL_MARGIN)
    rivals = {
        option.subject: test.values(option.subject, others | {k})[0]
        for k in np.flatnonzero(test.is_fault & (instead > least)).tolist()
        if (option := test.options[k]).subject != own.subject and k not in others and bool(option.era) == bool(own.era)
    }
    if own.subject.kind == "delay" and graph.gyro_epoch < 0 and graph.width == FIRST_SENSOR + PER_SENSOR:
        rivals[Fault("lag")] = -test.values(own.subject, best.taken)[0]  # with no third clock, one is the other
    return tuple(rivals.items())
