"""What the estimator has noticed and got over: slip, being carried, and landmarks that leave their places."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ppf_slam_ros.findings.finding import Check, Claim, Frame, keep_latest, named
from ppf_slam_ros.maps.mapfile import Id
from ppf_slam_ros.slam.results import News

MOST_KEPT, MOST_PLACES = 200, 2_000
ONE_INCIDENT, EXCUSED = 10.0, 3.0  # s
FAR, NEAR = 2.0, 0.4  # m between two places of one id; and within which two sightings are of one thing
PERSISTENT = 4  # frames
_CURES = {
    "wheel slip": ("wheel_slip", "check the floor, the tyres and what the robot ran into"),
    "carried": ("carried", "if nobody moved it, check that the odometry reports all motion"),
}


class Wheels(Check):
    def start(self) -> None:
        self._latest: dict[str, tuple[News, int]] = {}
        self._excused_at = -math.inf

    def hear(self, news: News) -> None:
        if news.kind in ("gyro", "twist"):  # in the moment before it was found out, it looked like slip
            self._excused_at = news.stamp
            self._latest = {
                kind: (last, count)
                for kind, (last, count) in self._latest.items()
                if count > 1 or abs(news.stamp - last.stamp) > EXCUSED
            }
        elif news.kind in _CURES and abs(news.stamp - self._excused_at) > EXCUSED:
            last, count = self._latest.get(news.kind, (news, 1))
            self._latest[news.kind] = news, count + (abs(news.stamp - last.stamp) > ONE_INCIDENT)

    def claims(self) -> Iterator[Claim]:
        for kind, (news, count) in self._latest.items():
            cause, cure = _CURES[kind]
            yield Claim(cause, f"{news.text} ({'once' if count == 1 else f'{count} times'}): {cure}")


class Elsewhere(NamedTuple):
    """An id that is seen far from its home."""

    home: list[float]
    place: list[float]
    frames: int


class Landmarks(Check):
    """A landmark that was moved stays away. An id that two things share comes back, or is seen in another's place."""

    def start(self) -> None:
        self._homes: dict[Id | None, list[float]] = {}
        self._away: dict[Id | None, Elsewhere] = {}
        self._shared: dict[Id | None, str] = {}
        self._twice: dict[Id | None, int] = {}
        self._moved: dict[Id | None, str] = {}
        self._is_labelled = False
        self._loaded = set(map(str, self.estimator.names))
        self._fitted: dict[Id | None, int] = {}  # frames since each was last mapped

    def hear(self, news: News) -> None:
        if news.kind in ("recovered", "localised", "loop closed"):  # it was the pose that was elsewhere
            self._homes.clear()
            self._away.clear()
        elif news.kind in ("moving landmark", "relearned", "misplaced") and self._is_labelled:
            # One that never had a settled place has not moved: its first sighting was a misreading.
            was_settled = self._fitted.pop(news.landmark, 0) >= PERSISTENT or str(news.landmark) in self._loaded
            if was_settled or news.kind == "moving landmark":
                keep_latest(self._moved, news.landmark, news.text, MOST_KEPT)

    def see(self, frame: Frame) -> None:
        self._is_labelled = self._is_labelled or frame.labelled
        if not frame.labelled:
            return
        for name, verdict, place in zip(frame.ids, frame.verdicts, frame.positions, strict=True):
            if verdict == "duplicate":
                self._seen_twice(name, frame)
            elif verdict in ("outlier", "moving"):
                self._note_return(name, place)
                self._seen_off(name, place)
            elif verdict in ("used", "reopened"):
                self._note_return(name, place)
                keep_latest(self._homes, name, place, MOST_PLACES)
                keep_latest(self._fitted, name, self._fitted.get(name, 0) + 1, MOST_PLACES)

    def _note_return(self, name: Id | None, place: list[float]) -> None:
        """Whatever the verdict, since the landmark may have been mapped anew meanwhile."""
        away = self._away.get(name)
        if away and math.dist(place, away.home) < 0.5 * FAR:
            del self._away[name]
            if away.frames >= PERSISTENT:
                self._share(name, f"is seen in two places {math.dist(away.home, away.place):.1f} m apart")

    def _seen_twice(self, name: Id | None, frame: Frame) -> None:
        keep_latest(self._twice, name, self._twice.get(name, 0) + 1, MOST_KEPT)
        if self._twice[name] >= 2 * PERSISTENT:
            self._share(name, f"came twice in one frame, {self._twice[name]} times or more")

    def _seen_off(self, name: Id | None, place: list[float]) -> None:
        home, away = self._homes.get(name), self._away.get(name)
        if home is None or math.dist(home, place) < FAR:
            return
        frames = away.frames + 1 if away and math.dist(away.place, place) < NEAR else 1
        if frames > 1 or not away or away.frames < PERSISTENT:
            keep_latest(self._away, name, Elsewhere(home, place, frames), MOST_KEPT)
        if frames == 2 * PERSISTENT:
            other = min(self._homes, key=lambda other: math.dist(self._homes[other], place))
            if math.dist(self._homes[other], place) < NEAR:
                self._share(name, f"is also seen {math.dist(home, place):.1f} m from its place, where {other} hangs")

    def _share(self, name: Id | None, how: str) -> None:
        keep_latest(self._shared, name, f"id {name} {how}", MOST_KEPT)

    def claims(self) -> Iterator[Claim]:
        if self._shared:
            cure = "give each tag an id of its own, use a family that is harder to misread, or set sighting.ignore"
            yield Claim("duplicate_id", f"{_with_others(self._shared)}: {cure}")
        if moved := {name: text for name, text in self._moved.items() if name not in self._shared}:
            yield Claim("moving_landmark", f"{_with_others(moved)}: fix it in place, or list it in sighting.ignore")


def _with_others(texts: dict[Id | None, str]) -> str:
    *others, last = texts
    return texts[last] + (f" (likewise {named(others)})" if others else "")
