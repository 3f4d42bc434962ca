"""The smoother as a whole: take batches, solve when it is worth the cost, and say what came out."""

import numpy as np

from ppf_slam_ros.observer.records import NEVER, ODOMETER_SIZE
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.arrays import chosen, joined
from ppf_slam_ros.refine.diagnosis.diagnoser import Diagnoser
from ppf_slam_ros.refine.diagnosis.incidents import displaced, fits_worse_since
from ppf_slam_ros.refine.exchange import Batch, Refinement
from ppf_slam_ros.refine.graph import references
from ppf_slam_ros.refine.graph.follow import LONGEST_REST
from ppf_slam_ros.refine.graph.graph import Graph, is_still
from ppf_slam_ros.refine.graph.prune import ALWAYS_KEPT, prune
from ppf_slam_ros.refine.graph.replay import replayed, unaccounted
from ppf_slam_ros.refine.loops.links import link_sites
from ppf_slam_ros.refine.loops.sites import Event, settle_sites
from ppf_slam_ros.refine.outcome import bring_up_to_date, describe
from ppf_slam_ros.refine.own_frame import as_located, fit_to_map, in_map_frame, pose_of, stretches
from ppf_slam_ros.refine.path import as_rows, poses_at
from ppf_slam_ros.refine.solver.equations import Equations, trace_path
from ppf_slam_ros.refine.solver.gauss_newton import optimise
from ppf_slam_ros.refine.solver.narrowing import narrow_priors
from ppf_slam_ros.refine.summary import summarise
from ppf_slam_ros.refine.tidying.tidier import Tidier

# The time between solves grows with the graph, so that the refiner's share of the processor does not.
SHORTEST_PERIOD = 1.0  # s
WORK_PER_SECOND = 2500.0  # under one percent of a core
HASTE = 6.0  # how many times sooner it solves when the observer meets landmarks where it does not expect them
SURPRISES, SURPRISE_SHARE = 3, 0.02  # of the sightings since the last solve
LONGEST_GUESS, GUESS_SHARE = 10.0, 0.25  # the forward pass covers at most this many s, or this share of the time so far
REPORTED_GAP = 0.5  # m
LONGEST_PIECE, LONGEST_PERIOD = 300.0, 280.0  # s
# The data is searched for faults after this share of the time so far, within these limits in s.
REVIEW_SHARE, SHORTEST_REVIEW, LONGEST_REVIEW = 1.0, 3.0, 600.0
SHORTEST_SUMMARY, SUMMARY_PER_SITE = 30.0, 0.2  # s between two fits of the constraints, whose cost grows with the map
CLEARLY_FEWER = 0.5  # sightings unaccounted for, with which a graph is kept over its rebuilt twin
PASSES, CLOSING_PASSES, FINAL_PASSES = 3, 20, 10
ENOUGH, FINAL_ENOUGH = 6.0, 0.05  # χ²
LINEAR = 0.03  # rad; a pass that turns less needs no second, since the next solve goes on from it
MOST_ROUNDS, SETTLED = 6, 0.02  # links are judged again while they move the map by this many metres


class Refiner:
    def __init__(
        self, keeps_path: bool = False, calm_period: float = SHORTEST_PERIOD, saves_on_the_way: bool = False
    ) -> None:
        """`calm_period` is the least time between solves, once under way and while nothing surprises."""
        self._calm_period, self._saves_on_the_way, self._summarised_at = calm_period, saves_on_the_way, NEVER
        self._retired: list[np.ndarray] | None = [] if keeps_path else None
        self._prune_at, self._tidier = ALWAYS_KEPT, Tidier()
        self._diagnoser, self._reviewed_at, self._review_work = Diagnoser(), NEVER, 0.0
        self._unreviewed, self._is_troubled = 0, False  # since then: sightings, and whether some did not fit
        self.graph: Graph | None = None
        self._batches: list[Batch] = []
        self._solved_at: float | None = None
        self._began = self._now = self._moved_at = self._last_work = 0.0
        self._odometer = np.zeros(ODOMETER_SIZE)
        self._sightings, self._surprises, self._has_retractions = 0, 0, False
        self._doubtful = 0
        self._is_referenced = False
        self._drive: Refiner | None = None  # of the path in hand, while that is in a frame of its own
        self._path, self._is_joined = -1, False  # that path's number; whether it has been in the map's frame

    def add(self, batch: Batch) -> None:
        if batch.prior is not None:
            if self.graph:
                self._retire(self.graph.nodes)
            self.graph, self._batches, self._solved_at, self._prune_at = Graph(batch.prior), [], None, ALWAYS_KEPT
            self._tidier, self._diagnoser, self._reviewed_at = Tidier(), Diagnoser(), NEVER
            self._drive, self._path, self._is_referenced = None, -1, False
        if self.graph:
            self.graph.register.add(batch.births)
            if len(batch.references):
                self.graph.references = joined(self.graph.references, batch.references)
        self._doubtful += batch.births.doubtful
        if self.graph is None or batch.settings["frozen"][0] or batch.settings["unlabelled"][0]:
            self._drive = None
            self._queue(batch)
        elif self._drive is None and batch.ticks["located"].all():
            self._queue(batch)
        else:
            for stretch in stretches(batch._replace(prior=None, references=batch.references[:0])):
                self._route(stretch, self.graph)

    def _route(self, stretch: Batch, graph: Graph) -> None:
        first = stretch.ticks[:1]
        if len(first) and first["placements"][0] != self._path:
            self._drive, self._path, self._is_joined = None, int(first["placements"][0]), False
        if self._drive and first["located"].any():  # the observer has found the pose, or was given it
            self._drive.add(stretch._replace(ticks=first, measurements=stretch.measurements[:0]))
            if (own := self._drive.graph) and self._drive._take_in(own, []):
                self._join(own, pose_of(first[0]) @ pose_of(own.keyframes[-1]).inverse())
                stretch = stretch._replace(ticks=stretch.ticks[1:])
            self._drive = None
        elif not (self._drive or self._is_joined or first["located"].all()):
            self._drive, self._is_joined = Refiner(calm_period=self._calm_period), False
            stretch = stretch._replace(prior=graph.prior.only(slice(0)))
        if self._drive:
            self._drive.add(as_located(stretch))
        else:
            self._queue(as_located(stretch))

    def _join(self, drive: Graph, motion: Pose) -> None:
        self._queue(in_map_frame(drive, motion))
        self._drive, self._is_joined = None, True

    def _queue(self, batch: Batch) -> None:
        self._batches.append(batch)
        self._has_retractions |= bool(batch.retractions)
        self._sightings += len(batch.measurements)
        self._surprises += int(np.count_nonzero(batch.measurements["surprise"]))
        if len(batch.ticks):
            self._now, odometer = float(batch.ticks["stamp"][-1]), batch.ticks["odometer"][-1]
            if not is_still((odometer - self._odometer)[None])[0]:
                self._moved_at = self._now
            self._odometer = odometer.copy()
            if self._solved_at is None:
                self._began = self._solved_at = float(batch.ticks["stamp"][0])

    @property
    def is_due(self) -> bool:
        if self._drive:
            return self._drive.is_due
        if self.graph is None or self._solved_at is None:
            return False
        period = max(self._last_work / WORK_PER_SECOND, min(self._calm_period, self._solved_at - self._began))
        if (
            self._has_retractions
            or self._doubtful >= SURPRISES
            or self._surprises >= max(SURPRISES, SURPRISE_SHARE * self._sightings)
        ):
            period /= HASTE
        elif len(self.graph.references) and not self._is_referenced:  # no pose is published until then
            period = self._last_work / WORK_PER_SECOND
        elif self._moved_at <= self._solved_at:
            period += LONGEST_REST
        elif not self._sightings:
            period += LONGEST_GUESS
        # A longer wait would take several solves to make up, whose cost would lengthen the next wait without end.
        return self._now - self._solved_at >= min(max(SHORTEST_PERIOD, period), LONGEST_PERIOD)

    def solve(self, thoroughly: bool = False) -> Refinement | None:
        """With all that was added. None while the robot has no pose."""
        graph, events = self.graph, list[Event]()
        if graph and self._drive:
            self._take_in(graph, events)
            drive = self._drive.solve(thoroughly)
            graph.settings = self._drive.graph.settings if self._drive.graph else graph.settings
            if not (drive and self._drive.graph and (motion := fit_to_map(drive, graph))):
                return None
            self._join(self._drive.graph, motion)
        if graph is None or self._solved_at is None:
            return None
        told_until = self._solved_at
        work, is_troubled = graph.work, self._has_retractions or self._surprises >= SURPRISES
        equations = self._take_in(graph, events)
        self._unreviewed += self._sightings
        self._is_troubled |= is_troubled or fits_worse_since(graph, self._reviewed_at)
        self._solved_at, self._sightings, self._surprises, self._has_retractions = self._now, 0, 0, False
        self._doubtful = 0
        self._last_work = 0.5 * (self._last_work + graph.work - work)
        if len(graph.keyframes) < 2:
            return None
        cleared = np.unique(graph.set_aside["slot"])
        if self._review_is_due(thoroughly):
            work, equations = graph.work, None
            if self._diagnoser.review(graph):
                graph, equations = self._rebuild(graph, events, told_until)
            self._reviewed_at, self._review_work, self._unreviewed, self._is_troubled = (
                self._now,
                graph.work - work,
                0,
                False,
            )
            if equations is None and not thoroughly:
                equations = optimise(graph, PASSES, ENOUGH, linear=LINEAR)
        if equations is None or thoroughly:
            events += settle_sites(graph)
            equations = optimise(graph, FINAL_PASSES, FINAL_ENOUGH)
        misfit = self._diagnoser.diagnosis.misfit
        outcome = describe(graph, equations, misfit.spread if misfit else 0.0)
        if len(graph.sites) and not graph.settings["frozen"][0] and (thoroughly or self._summary_is_due(graph)):
            outcome, self._summarised_at = outcome._replace(constraints=summarise(graph, equations)), self._now
        if len(graph.references):
            self._is_referenced = self._is_referenced or references.gives_frame(graph)
            outcome = outcome._replace(is_referenced=self._is_referenced, at_odds=references.share_at_odds(graph))
        events += settle_sites(graph)
        trace_path(graph, first=max(0, len(graph.keyframes) - 8))
        diagnosis = self._diagnoser.diagnosis._replace(displaced=displaced(graph))
        outcome = outcome._replace(
            events=events, diagnosis=diagnosis, cleared=np.setdiff1d(cleared, graph.set_aside["slot"])
        )
        return bring_up_to_date(outcome, graph) if graph.is_current else None

    def _rebuild(self, old: Graph, events: list[Event], told_until: float) -> tuple[Graph, Equations | None]:
        """Associate all data again under the new terms, and keep whichever graph then accounts for more of it."""
        (fresh, batch), anew = replayed(old), list[Event]()
        self._batches, self._prune_at = [batch], ALWAYS_KEPT
        equations = self._take_in(fresh, anew)
        if not old.register.spacing and unaccounted(fresh):  # with no ids, the two share a register that has moved on
            old.work, of_old = fresh.work, optimise(old, CLOSING_PASSES, ENOUGH)
            if unaccounted(old) < CLEARLY_FEWER * unaccounted(fresh):
                return old, of_old
        self.graph, events[:] = fresh, [event for event in anew if event[1] > told_until]
        return fresh, equations

    def _summary_is_due(self, graph: Graph) -> bool:
        """For a map that is saved on the way. A bag's is saved at the end alone."""
        period = max(SHORTEST_SUMMARY, SUMMARY_PER_SITE * len(graph.sites))
        return self._saves_on_the_way and self._now - max(self._summarised_at, self._began) >= period

    def _review_is_due(self, thoroughly: bool) -> bool:
        waited = self._now - max(self._reviewed_at, self._began)
        period = min(REVIEW_SHARE * (self._reviewed_at - self._began), LONGEST_REVIEW)
        period = max(period, self._review_work / WORK_PER_SECOND) / (HASTE if self._is_troubled or thoroughly else 1.0)
        return self._unreviewed > 0 and (
            waited >= max(SHORTEST_REVIEW, period) or thoroughly and self._retired is not None
        )

    def _take_in(self, graph: Graph, events: list[Event]) -> Equations | None:
        equations = None
        for piece in self._pieces():
            if equations:
                events += settle_sites(graph)
            if len(graph.biases) > self._prune_at:
                self._retire(prune(graph))
                self._prune_at = max(ALWAYS_KEPT, len(graph.biases)) + ALWAYS_KEPT // 6
            graph.extend(piece)
            equations = self._settle(graph, events) if len(graph.keyframes) > 1 else None
        return equations

    def catch_up(self, solved: Refinement) -> Refinement | None:
        """Carry a solution on through what was added while it was being worked out."""
        graph = self.graph
        if graph is None or not len(graph.keyframes):
            return None
        for piece in self._pieces():
            graph.extend(piece)
        return bring_up_to_date(solved, graph) if graph.is_current else None

    def poses_at(self, times: np.ndarray) -> np.ndarray | None:
        """The best path in hindsight, (n, 7), if `keeps_path`. None if there is none."""
        if self.graph is None or self._retired is None or len(self.graph.keyframes) < 2:
            return None
        return poses_at(self.graph, self._retired, times)

    def _retire(self, nodes: np.ndarray) -> None:
        if self._retired is not None:
            self._retired.append(as_rows(nodes))

    def _pieces(self) -> list[Batch]:
        """The batches as one, cut where the forward pass alone would stray too far."""
        if not self._batches:
            return []
        last, pieces = self._batches[-1], list[Batch]()
        ticks = joined(*(batch.ticks for batch in self._batches))
        measurements = joined(*(batch.measurements for batch in self._batches))
        last = last._replace(retractions=[each for batch in self._batches for each in batch.retractions])
        self._batches = []
        while not pieces or len(ticks):
            start = ticks["stamp"][0] if len(ticks) else self._now
            end = start + min(max(LONGEST_GUESS, GUESS_SHARE * (start - self._began)), LONGEST_PIECE)
            count = int(np.searchsorted(ticks["stamp"], end, "right"))
            if len(ticks) and is_still(ticks["odometer"][-1:] - ticks["odometer"][count - 1])[0]:
                count = len(ticks)
            due = measurements["time"] <= (end if count < len(ticks) else np.inf)
            pieces.append(last._replace(ticks=ticks[:count], measurements=chosen(measurements, due)))
            ticks, measurements = ticks[count:], chosen(measurements, ~due)
        return pieces

    def _settle(self, graph: Graph, events: list[Event]) -> Equations:
        if not graph.register.spacing or graph.settings["frozen"][0]:
            return self._close_loops(graph, events)
        self._tidier.admit_loaded(graph)
        return self._tidier.tidy(graph, self._close_loops(graph, events), events)

    def _close_loops(self, graph: Graph, events: list[Event]) -> Equations:
        equations = optimise(graph, PASSES, ENOUGH, linear=LINEAR)
        if len(graph.references) and not graph.anchored and references.move_to_reference(graph):
            equations = optimise(graph, PASSES, ENOUGH, linear=LINEAR)
        narrow_priors(graph.terms, equations)
        before, was_linked = graph.sites["position"].copy(), graph.sites["link"] >= 0
        for _ in range(MOST_ROUNDS):
            positions = graph.sites["position"].copy()
            if not link_sites(graph, equations):
                break
            # The weights stay as they were until the map has followed, or they would write off whatever lags behind.
            equations = optimise(graph, CLOSING_PASSES, ENOUGH, reweigh=False, linear=LINEAR)
            if np.abs(graph.sites["position"] - positions)[graph.sites["main"] != 0].mean() < SETTLED:
                break
        closed = graph.sites[(graph.sites["link"] >= 0) & ~was_linked]
        gaps = np.linalg.norm(before[(graph.sites["link"] >= 0) & ~was_linked] - before[closed["link"]], axis=1)
        gaps *= closed["born"] - closed["rival_seen"] > LONGEST_GUESS
        gaps *= graph.register.entries["unlabelled"][closed["slot"]] == 0  # the observer had closed those itself
        if gaps.max(initial=0.0) > REPORTED_GAP:
            site = closed[gaps.argmax()]
            events.append(("loop closed", float(site["returned"]), int(site["slot"]), float(gaps.max())))
        return equations
