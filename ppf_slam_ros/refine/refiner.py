"""The smoother as a whole. It sends each stretch of data to the map's graph, or to a drive in a frame of its own.

| The robot's place in the map | Its data goes to |
| is known to the observer | the map |
| is not known | a drive, which joins the map once the observer or the landmarks that they share give that place |
| has been found here, and the observer does not know yet | the map |
"""

from functools import partial

import numpy as np

from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.arrays import joined
from ppf_slam_ros.refine.batches import stretches
from ppf_slam_ros.refine.exchange import Batch, Refinement
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.mapper import Mapper
from ppf_slam_ros.refine.own_frame import as_located, fit_to_map, in_map_frame, pose_of
from ppf_slam_ros.refine.path import as_rows, poses_at
from ppf_slam_ros.refine.schedule import SHORTEST_PERIOD, Schedule

Unjoined = dict[float, Refinement | None]  # drives by the time of their start; None for one that has joined the map


class Refiner:
    def __init__(
        self, keeps_path: bool = False, calm_period: float = SHORTEST_PERIOD, saves_on_the_way: bool = False
    ) -> None:
        """`calm_period` is the least time between solves, once under way and while nothing surprises."""
        self._new_schedule = partial(Schedule, calm_period, saves_on_the_way)
        self._retired: list[np.ndarray] | None = [] if keeps_path else None
        self._map: Mapper | None = None
        self._drive: Mapper | None = None  # of the present path, while that is in a frame of its own
        self._path, self._is_joined = -1, False  # that path's number; whether its drive has joined the map
        self._ended: list[Mapper] = []  # drives that ended before they met the map, until their last solve
        self._unjoined: Unjoined = {}

    @property
    def graph(self) -> Graph | None:
        return self._map.graph if self._map else None

    @property
    def is_due(self) -> bool:
        mapper = self._drive or self._map
        return bool(mapper and mapper.is_due)

    def add(self, batch: Batch) -> None:
        if batch.prior is not None:
            if self._map and self._retired is not None:
                self._retired.append(as_rows(self._map.graph.nodes))
            self._map = Mapper(batch.prior, self._new_schedule(), self._retired)
            self._drive, self._path, self._ended, self._unjoined = None, -1, [], {}
        if self._map is None:
            return
        if len(batch.references):
            self._map.graph.references = joined(self._map.graph.references, batch.references)
        if batch.settings["frozen"][0] or batch.settings["unlabelled"][0]:
            self._drive = None
            self._map.add(batch)
        elif self._drive is None and batch.ticks["located"].all():
            self._map.add(batch)
        else:
            for stretch in stretches(batch):
                self._route(stretch, self._map)

    def _route(self, stretch: Batch, whole: Mapper) -> None:
        first = stretch.ticks[:1]
        if len(first) and first["placements"][0] != self._path:
            self._ended += [self._drive] if self._drive else []
            self._drive, self._path, self._is_joined = None, int(first["placements"][0]), False
        if self._drive and first["located"].any():  # the observer has found the pose, or was given it
            self._drive.add(stretch._replace(ticks=first, measurements=stretch.measurements[:0]))
            if self._drive.take_in([]):
                self._join(self._drive, whole, pose_of(first[0]) @ pose_of(self._drive.graph.keyframes[-1]).inverse())
                stretch = stretch._replace(ticks=stretch.ticks[1:])
            self._drive = None
        elif not (self._drive or self._is_joined or first["located"].all()):
            self._drive = Mapper(whole.graph.prior.only(slice(0)), self._new_schedule())
        (self._drive or whole).add(as_located(stretch))

    def _join(self, drive: Mapper, whole: Mapper, motion: Pose) -> None:
        places = drive.graph.keyframes["position"]
        whole.graph.levers[drive.graph.nodes["time"][0]] = float(np.linalg.norm(places - places[-1], axis=1).max())
        whole.add(in_map_frame(drive.graph, motion))
        self._drive, self._is_joined, self._unjoined[drive.schedule.began] = None, True, None

    def solve(self, thoroughly: bool = False) -> Refinement | None:
        """With all that was added. None while the robot has no pose in the map."""
        whole, drive = self._map, self._drive
        while self._ended:
            self._solve_apart(self._ended.pop(), thoroughly=True)
        if whole and drive:
            whole.take_in([])
            own = self._solve_apart(drive, thoroughly)
            whole.graph.settings = drive.graph.settings
            if not (own and (motion := fit_to_map(own, whole.graph))):
                return None
            self._join(drive, whole, motion)
        return whole.solve(thoroughly) if whole else None

    def _solve_apart(self, drive: Mapper, thoroughly: bool) -> Refinement | None:
        if own := drive.solve(thoroughly):
            self._unjoined[drive.schedule.began] = own
        return own

    def take_unjoined(self) -> Unjoined:
        """What has become of the drives in frames of their own, since the last call."""
        news, self._unjoined = self._unjoined, {}
        return news

    def catch_up(self, solved: Refinement) -> Refinement | None:
        """Carry a solution on through what was added while it was being worked out."""
        return self._map.catch_up(solved) if self._map else None

    def poses_at(self, times: np.ndarray) -> np.ndarray | None:
        """The best path in hindsight, (n, 7), if `keeps_path`. None if there is none."""
        if self.graph is None or self._retired is None or len(self.graph.keyframes) < 2:
            return None
        return poses_at(self.graph, self._retired, times)
