"""One graph in one frame: take in its data, solve it, search it for faults, and say what came out."""

from collections.abc import Iterator

import numpy as np

from ppf_slam_ros.refine.batches import pieces
from ppf_slam_ros.refine.diagnosis.diagnoser import Diagnoser
from ppf_slam_ros.refine.diagnosis.incidents import displaced, fits_worse_since
from ppf_slam_ros.refine.exchange import Batch, Prior, Refinement
from ppf_slam_ros.refine.graph import references
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.prune import ALWAYS_KEPT, prune
from ppf_slam_ros.refine.graph.replay import replayed, unaccounted
from ppf_slam_ros.refine.loops.closing import CLOSING_PASSES, LEAST_COST_GAIN, close_loops, update
from ppf_slam_ros.refine.loops.sites import Event, settle_sites
from ppf_slam_ros.refine.orientations import overturn_flips
from ppf_slam_ros.refine.outcome import bring_up_to_date, describe
from ppf_slam_ros.refine.path import as_rows
from ppf_slam_ros.refine.schedule import Schedule
from ppf_slam_ros.refine.solver.equations import Equations, trace_path
from ppf_slam_ros.refine.solver.gauss_newton import optimise
from ppf_slam_ros.refine.solver.wheelless import level
from ppf_slam_ros.refine.summary import summarise
from ppf_slam_ros.refine.tidying.tidier import Tidier

CLEARLY_FEWER = 0.5  # sightings unaccounted for, with which a graph is kept over the one rebuilt from its data
FINAL_PASSES, FINAL_COST_GAIN = 10, 0.05  # of Gauss–Newton in a thorough solve, and the χ² that one must gain


class Mapper:
    def __init__(self, prior: Prior, schedule: Schedule, retired: list[np.ndarray] | None = None) -> None:
        """`retired` gets the nodes that the graph drops. Only a bag's run wants them."""
        self.graph, self.schedule, self._retired = Graph(prior), schedule, retired
        self._tidier, self._diagnoser = Tidier(), Diagnoser()
        self._batches: list[Batch] = []
        self._prune_at, self._is_referenced = ALWAYS_KEPT, False

    def add(self, batch: Batch) -> None:
        self.graph.register.add(batch.births)
        self._batches.append(batch)
        self.schedule.note_batch(batch)

    @property
    def is_due(self) -> bool:
        return self.schedule.solve_is_due(is_awaited=len(self.graph.references) > 0 and not self._is_referenced)

    def take_in(self, events: list[Event]) -> Equations | None:
        """Bring the graph up to all that was added. None if there was nothing, or too little to solve."""
        return self._take_in(self.graph, events)

    def solve(self, thoroughly: bool) -> Refinement | None:
        """With all that was added. None while the robot has no pose."""
        schedule, events, told_until, work = self.schedule, list[Event](), self.schedule.solved_at, self.graph.work
        if not schedule.has_begun:
            return None
        equations = self.take_in(events)
        fits_worse = fits_worse_since(self.graph, schedule.reviewed_at)
        schedule.note_solve(self.graph.work - work, len(np.unique(self.graph.sites["slot"])), fits_worse)
        if len(self.graph.keyframes) < 2:
            return None
        set_aside = np.unique(self.graph.set_aside["slot"])
        if schedule.review_is_due(thoroughly, is_last=thoroughly and self._retired is not None):
            work = self.graph.work
            equations = self._rebuild(events, told_until) if self._diagnoser.review(self.graph) else None
            schedule.note_review(self.graph.work - work)
            if equations is None and not thoroughly:
                equations = update(self.graph)
        graph = self.graph
        if equations is None or thoroughly:
            events += settle_sites(graph)
            equations = optimise(graph, FINAL_PASSES, FINAL_COST_GAIN)
        if equations.wheelless and overturn_flips(graph) | level(graph, thoroughly):
            equations = update(graph)
        outcome = self._describe(equations, thoroughly)
        events += settle_sites(graph)
        trace_path(graph, first=max(0, len(graph.keyframes) - 8))
        diagnosis = self._diagnoser.diagnosis._replace(displaced=displaced(graph))
        cleared = np.setdiff1d(set_aside, graph.set_aside["slot"])
        outcome = outcome._replace(events=events, diagnosis=diagnosis, cleared=cleared)
        return bring_up_to_date(outcome, graph) if graph.is_current else None

    def catch_up(self, solved: Refinement) -> Refinement | None:
        """Carry a solution on through what was added while it was being worked out."""
        if not len(self.graph.keyframes):
            return None
        for piece in self._pieces():
            self.graph.extend(piece)
        return bring_up_to_date(solved, self.graph) if self.graph.is_current else None

    def _describe(self, equations: Equations, thoroughly: bool) -> Refinement:
        graph, misfit = self.graph, self._diagnoser.diagnosis.misfit
        outcome = describe(graph, equations, misfit.spread if misfit else 0.0)
        is_mapping = len(graph.sites) and not graph.settings["frozen"][0]
        if is_mapping and (thoroughly or self.schedule.summary_is_due(len(graph.sites))):
            outcome = outcome._replace(constraints=summarise(graph, equations))
            self.schedule.note_summary()
        if len(graph.references):
            self._is_referenced = self._is_referenced or references.gives_frame(graph)
            share = references.share_at_odds(graph)
            outcome = outcome._replace(is_referenced=self._is_referenced, reference_outliers=share)
        return outcome

    def _rebuild(self, events: list[Event], told_until: float) -> Equations | None:
        """Associate all data again under the new terms, and keep whichever graph then accounts for more of it."""
        old, (fresh, batch), anew = self.graph, replayed(self.graph), list[Event]()
        self._batches, self._prune_at = [batch], ALWAYS_KEPT
        equations = self._take_in(fresh, anew)
        if not old.register.spacing and unaccounted(fresh):  # with no ids, the two share a register that has moved on
            old.work, of_old = fresh.work, optimise(old, CLOSING_PASSES, LEAST_COST_GAIN)
            if unaccounted(old) < CLEARLY_FEWER * unaccounted(fresh):
                return of_old
        self.graph, events[:] = fresh, [event for event in anew if event[1] > told_until]
        return equations

    def _pieces(self) -> Iterator[Batch]:
        batches, self._batches = self._batches, []
        return pieces(batches, self.schedule.began)

    def _take_in(self, graph: Graph, events: list[Event]) -> Equations | None:
        equations = None
        for piece in self._pieces():
            if equations:
                events += settle_sites(graph)
            if len(graph.biases) > self._prune_at:
                dropped = prune(graph)
                if self._retired is not None:
                    self._retired.append(as_rows(dropped))
                self._prune_at = max(ALWAYS_KEPT, len(graph.biases)) + ALWAYS_KEPT // 6
            graph.extend(piece)
            equations = self._settle(graph, events) if len(graph.keyframes) > 1 else None
        return equations

    def _settle(self, graph: Graph, events: list[Event]) -> Equations:
        if not graph.register.spacing or graph.settings["frozen"][0]:
            return close_loops(graph, events)
        self._tidier.admit_loaded(graph)
        return self._tidier.tidy(graph, close_loops(graph, events), events)
