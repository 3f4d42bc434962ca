"""Ids that do not name landmarks as the map needs them to."""

import math
import re
from collections.abc import Iterator

from ppf_slam_ros.findings.finding import CAUSES, SYMPTOMS, Check, Claim, Frame, keep_latest, named
from ppf_slam_ros.maps.mapfile import Id

FEWEST_UNKNOWN_IDS, MOST_IDS = 3, 500  # that the map lacks, before that is told; and that are remembered
FEWEST_CASES = 20
SAME_PLACE = 0.3  # m
LEAP = 1.0  # m


def _number(name: object) -> str:
    found = re.search(r"\d+$", str(name)[-20:])
    return found[0] if found else ""


class MapIds(Check):
    """None of the detector's ids is in the loaded map."""

    def start(self) -> None:
        self._in_map = set(map(str, self.estimator.names))
        self._examples = self.estimator.names[:MOST_IDS]
        self._unknown_ids: dict[str, None] = {}
        self._is_paused = False

    def pause(self) -> None:
        self._is_paused = True

    def see(self, frame: Frame) -> None:
        self._is_paused = False
        if self._in_map and frame.labelled:
            for name in map(str, frame.ids):
                keep_latest(self._unknown_ids, name, None, MOST_IDS)
            if not self._in_map.isdisjoint(self._unknown_ids):
                self._in_map, self._unknown_ids = set(), {}

    def claims(self) -> Iterator[Claim]:
        if not self._unknown_ids:
            return
        seen, by_number = list(self._unknown_ids), {_number(name): str(name) for name in self._examples}
        twins = [(name, by_number[_number(name)]) for name in seen if _number(name) and _number(name) in by_number]
        # A robot may well begin by adding landmarks to the map: from a known pose, or on its way to those of the map.
        is_on_its_way = self.estimator.refinement.is_running and not self._is_paused
        extends = (self.estimator.located or is_on_its_way) and not self.config["map.localize"]
        if twins:
            ours, theirs = twins[0]
            prefix = ours.removesuffix(theirs)
            cure = f"set sighting.id_prefix to '{self.config['sighting.id_prefix']}{prefix}'"
            cure = cure if prefix != ours else "rename the map's ids to match"
        elif len(seen) >= FEWEST_UNKNOWN_IDS and not extends:
            ours, theirs, cure = named(seen), named(self._examples), "load this place's map, or rename its ids"
        else:
            return
        text = f"none of the {len(seen)} ids seen is in the map: the detector says {ours} and the map has {theirs}"
        yield Claim("map_ids", f"{text}; {cure}", SYMPTOMS)


class UnstableIds(Check):
    """Ids that are places in the detector's list, or tracks that end while the landmark stays."""

    def start(self) -> None:
        self._last: dict[str, tuple[float, dict[Id | None, list[float]]]] = {}  # each sensor's numbered frame
        self._frames = self._numbered = self._leaps = 0
        self._known: dict[Id | None, None] = {}
        self._cells: dict[tuple[int, ...], tuple[Id | None, list[float]]] = {}
        self._births = self._rebirths = 0

    def see(self, frame: Frame) -> None:
        if frame.labelled:
            self._follow_list(frame)
            self._follow_tracks(frame)

    def _follow_list(self, frame: Frame) -> None:
        """In a list, one id takes over another's landmark when a landmark before it goes out of view."""
        self._frames += 1
        if _number(frame.ids[0]) not in ("0", "1"):
            return
        numbers = sorted({int(_number(name) or 0) for name in frame.ids})
        if numbers[-1] - numbers[0] != len(numbers) - 1:
            return
        self._numbered += 1
        points = dict(zip(frame.ids, frame.points.tolist(), strict=True))
        stamp, before = self._last.get(frame.sensor, (-math.inf, {}))
        keep_latest(self._last, frame.sensor, (frame.stamp, points), 10)
        if 0.0 < frame.stamp - stamp < 1.0:  # a turn changes no range, and driving changes all alike
            changes = [
                math.hypot(*point) - math.hypot(*before[name]) for name, point in points.items() if name in before
            ]
            self._leaps += any(
                abs(change) > 0.5 * LEAP + self.estimator.speed * (frame.stamp - stamp) for change in changes
            )

    def _follow_tracks(self, frame: Frame) -> None:
        for name, verdict, place in zip(frame.ids, frame.verdicts, frame.positions, strict=True):
            if name in self._known or verdict not in ("new", "used", "reopened"):
                continue
            keep_latest(self._known, name, None, 10 * MOST_IDS)
            x, y = (round(axis / (2.0 * SAME_PLACE) - 0.5) for axis in place[:2])
            cells = [(x + i, y + j) for i in (0, 1) for j in (0, 1)]
            earlier = [self._cells[cell] for cell in cells if cell in self._cells]
            self._births += 1
            self._rebirths += any(math.dist(at, place) < SAME_PLACE and old not in frame.ids for old, at in earlier)
            cell = tuple(round(axis / (2.0 * SAME_PLACE)) for axis in place[:2])
            keep_latest(self._cells, cell, (name, place), 10 * MOST_IDS)

    def claims(self) -> Iterator[Claim]:
        if self._numbered >= max(FEWEST_CASES, 0.95 * self._frames) and self._leaps >= max(5, 0.02 * self._frames):
            how = f"count up from the start in {self._numbered / self._frames:.0%} of frames, like places in a list"
        elif self._rebirths >= max(FEWEST_CASES, 0.4 * self._births):
            how = f"are short-lived, as {self._rebirths / self._births:.0%} of new ones appear where another was"
        else:
            return
        yield Claim("unstable_ids", f"the detector's ids {how}: set sighting.use_ids to false", frozenset(CAUSES))
