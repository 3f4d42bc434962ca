"""Reviews the latest data now and then, remembers what it has found, and gives the graph the terms for that."""

import numpy as np

from ppf_slam_ros.observer.lens import geometry_of
from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.observer.terms import FIRST_SENSOR, LOOKS_ALONG_X, PER_SENSOR
from ppf_slam_ros.refine.diagnosis import incidents
from ppf_slam_ros.refine.diagnosis.explanation import Explanation, explain
from ppf_slam_ros.refine.diagnosis.faults import KINDS, Diagnosis, Fault, Found, faults_of
from ppf_slam_ros.refine.diagnosis.imu_scale import scale_against_imu
from ppf_slam_ros.refine.diagnosis.window import window_of, window_start
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.retractions import MOST_RETRACTIONS

FEWEST_SIGHTINGS, FEWEST_LANDMARKS = 40, 3  # fewer may all be of one vehicle, or of one wrong tag
CONTRADICTED = 16.0  # d² between a figure that is held and the data's own
SAME_ONSET = 2.0  # s


class Diagnoser:
    def __init__(self) -> None:
        self.diagnosis = Diagnosis({}, {}, None, 0.0, {}, [], [], [])
        self._saved: dict[Fault, np.ndarray] = {}  # every figure of the calibration file that has been taken in

    def review(self, graph: Graph) -> bool:
        """True if the graph's terms have changed by so much that its data must be associated again."""
        found, outdated = self._with_saved(graph), dict(self.diagnosis.outdated)
        since = window_start(graph)
        window = window_of(graph, since)
        if len(window.sightings) < FEWEST_SIGHTINGS or len(np.unique(window.sightings["slot"])) < FEWEST_LANDMARKS:
            self.diagnosis = self.diagnosis._replace(found=found)
            return False
        latest = explain(window, incidents.proposed(graph, since))
        graph.work = latest.fit.graph.work
        # Under a tilt, whatever was found before is likely its symptom, and the level fit contradicts nothing.
        dropped = [
            fault
            for fault, each in found.items()
            if (
                not each.is_saved
                if latest.tilt
                else fault not in latest.found and _is_contradicted(latest, fault, each.values)
            )
        ]
        for fault, values in () if latest.tilt else self._saved.items():
            if fault not in outdated and _is_contradicted(latest, fault, values):
                outdated[fault] = values
        found = {fault: each for fault, each in found.items() if fault not in dropped}
        # A fit that is not good speaks for no fault. Nor does a fit of fewer data, against one of all.
        if latest.misfit or since == NEVER:
            found = {fault: each._replace(is_sure=each.is_saved) for fault, each in found.items()}
        for fault, new in latest.found.items():
            found[fault] = _continued(found.get(fault), new, since)
        is_gross = bool(graph.settings["learns"][0]) and _apply(graph, latest, found, dropped)
        incidents.restore(graph, latest.withdrawn)
        if latest.moving:  # the graph's terms have followed it
            graph.retract(latest.moving)
            graph.terms.values[:], is_gross = graph.terms.means, True
        moving = sorted(
            {*self.diagnosis.moving, *(each.slot for each in latest.moving)} - {each.slot for each in latest.withdrawn}
        )
        withdrawn = [*self.diagnosis.withdrawn, *latest.withdrawn][-MOST_RETRACTIONS:]
        self.diagnosis = Diagnosis(found, outdated, latest.misfit, latest.tilt, latest.noise, [], moving, withdrawn)
        if graph.gravity.any():
            self.diagnosis = self.diagnosis._replace(imu_scale=scale_against_imu(latest.fit.graph))
            graph.work = latest.fit.graph.work
        return is_gross

    def _with_saved(self, graph: Graph) -> dict[Fault, Found]:
        found, (stated, prior) = dict(self.diagnosis.found), graph.settings[["stated", "prior"]][0]
        for fault in faults_of(graph.width):
            if fault not in self._saved and (prior != stated)[fault.entries].any():
                self._saved[fault] = prior[fault.entries]
                found[fault] = Found(((NEVER, prior[fault.entries]),), is_saved=True)
        return found


def _is_contradicted(latest: Explanation, fault: Fault, held: np.ndarray) -> bool:
    """By the data alone: with a wide prior for that fault."""
    test = latest.fit.test
    if not (rows := test.rows_of(fault)):
        return False
    estimate = test.values(fault, {*latest.fit.taken, rows[0]})
    gap, ordinary = estimate[0] - held, KINDS[fault.kind].ordinary
    return bool(gap @ np.linalg.solve(estimate[1] + ordinary**2 * np.eye(len(gap)), gap) > CONTRADICTED)


def _continued(old: Found | None, new: Found, since: float) -> Found:
    """What came before the window stays as it was found. An onset that has hardly moved stays where it is."""
    if old is None:
        return new
    history = list(new.history)
    if len(history) > 1 and abs(history[1][0] - old.history[-1][0]) < SAME_ONSET:
        history[1] = (old.history[-1][0], history[1][1])
    earlier = [entry for entry in old.history if entry[0] < since] or [history[0]]
    if since > NEVER and len(history) == 1:  # too little may be left of the time before to show an onset
        earlier = list(old.history)
    return new._replace(
        is_sure=new.is_sure or old.is_sure, history=(*earlier[:-1], (earlier[-1][0], history[0][1]), *history[1:])
    )


def _apply(graph: Graph, latest: Explanation, found: dict[Fault, Found], dropped: list[Fault]) -> bool:
    """Give each fault that the data needs a wide prior around its value. True if that is far from the graph's own."""
    starts = np.unique([NEVER, *(start for each in found.values() for start, _ in each.history)])
    terms, is_gross = graph.terms.divided(starts), not np.array_equal(starts, graph.terms.starts)
    lenses = [geometry_of(sensor) + LOOKS_ALONG_X for sensor in range(FIRST_SENSOR, graph.width, PER_SENSOR)]
    for fault in (*dropped, *latest.found):
        kind, entries = KINDS[fault.kind], fault.entries
        history = (
            found[fault].history
            if fault in found
            else ((NEVER, graph.settings["stated"][0, entries] if entries else np.zeros(1)),)
        )
        if fault.kind == "size":
            before, graph.sizes[fault.subject] = graph.sizes.get(fault.subject, 0.0), float(history[-1][1][0])
            graph.sightings["size"][graph.sightings["slot"] == fault.subject] = graph.sizes[fault.subject] * (
                fault in found
            )
            is_gross |= abs(graph.sizes[fault.subject] - before) > 0.5 * kind.reported
            if fault not in found:
                del graph.sizes[fault.subject]
            continue
        rows = np.searchsorted([start for start, _ in history], starts, "right") - 1
        values = np.array([values for _, values in history])[rows]
        spread = np.sqrt(np.diag(latest.fit.test.values(fault, latest.fit.taken)[1])) if fault in latest.found else 0.0
        is_far = bool((np.abs(values - terms.values[:, entries]) > np.maximum(0.5 * kind.reported, 3.0 * spread)).any())
        if is_far or not terms.sigmas[-1, entries].any():
            terms.values[:, entries] = values
        terms.changes[:, entries] = np.r_[True, np.diff(rows) != 0][:, None]
        terms.means[:, entries], terms.sigmas[:, entries] = values, kind.wide if fault in found else kind.reported
        is_gross |= is_far
    for entry in lenses:
        if terms.sigmas[-1, entry - LOOKS_ALONG_X : entry].any() and latest.fit.graph.constants[entry]:
            terms.values[:, entry] = 1.0
    graph.set_terms(terms)
    return is_gross
