"""Slip, being carried, and landmarks that leave their places. The refiner may refute what the observer reports."""

from collections import Counter, deque
from collections.abc import Iterator

from ppf_slam_ros.findings.finding import Check, Claim, Frame, named
from ppf_slam_ros.refine.diagnosis.faults import Displaced
from ppf_slam_ros.slam.results import News

MOST_INCIDENTS = 200  # that are remembered, so that memory is bounded
ONE_INCIDENT, REPORTING = 10.0, 3.0  # s within which reports are of one incident; and that a report may take
PERSISTENT = 8  # frames in which an id must come twice
_CAUSES = {
    "wheel slip": "wheel_slip",
    "carried": "carried",
    "moving landmark": "moving_landmark",
    "relearned": "moving_landmark",
    "misplaced": "misplaced",
    "gyro at odds": "gyro",
    "accelerometer at odds": "accelerometer",
}
_EVENTS = ("wheel_slip", "carried")
_CURES = {
    "gyro": "check its units, its stamps, and its frame on tf",
    "accelerometer": "either the tags' size is wrong, or its axes or their signs are (see REP-145)",
    "wheel_slip": "check the floor, the tyres and what the robot ran into",
    "carried": "if nobody moved it, check that the odometry reports all motion",
    "moving_landmark": "fix it in place, or list it in sighting.ignore",
    "misplaced": "correct its entry in the map, or hang it where that says",
    "duplicate_id": "give each tag an id of its own, use a family that is harder to misread, or set sighting.ignore",
}


class Incidents(Check):
    def start(self) -> None:
        self._news: deque[News] = deque(maxlen=MOST_INCIDENTS)
        self._twice, self._is_labelled = Counter[object](), False

    def hear(self, news: News) -> None:
        if news.kind in _CAUSES:
            self._news.append(news)

    def see(self, frame: Frame) -> None:
        self._is_labelled |= frame.labelled
        if frame.labelled and "duplicate" in frame.verdicts and len(self._twice) < MOST_INCIDENTS:
            self._twice.update(
                name for name, verdict in zip(frame.ids, frame.verdicts, strict=True) if verdict == "duplicate"
            )

    def _stands(self, news: News) -> bool:
        diagnosis, names = self.estimator.refinement.diagnosis, self.estimator.names
        if news.landmark is not None and not self._is_labelled:
            return False
        if diagnosis is None:
            return True
        return news.kind not in ("relearned", "misplaced") and not any(
            start <= news.stamp <= end + REPORTING and news.landmark == (names[slot] if slot >= 0 else None)
            for start, end, slot in diagnosis.withdrawn
        )

    def claims(self) -> Iterator[Claim]:
        texts: dict[str, dict[object, str]] = {cause: {} for cause in _CURES}  # by landmark, or by incident
        for news in filter(self._stands, self._news):
            is_event = _CAUSES[news.kind] in _EVENTS
            subject = news.stamp // ONE_INCIDENT if is_event else news.landmark
            texts[_CAUSES[news.kind]][subject] = news.text
        for each in self.estimator.refinement.diagnosis.displaced if self.estimator.refinement.diagnosis else ():
            cause, text = self._displaced(each)
            texts[cause].setdefault(self.estimator.names[each.slot], text)
        for slot in self.estimator.refinement.diagnosis.moving if self.estimator.refinement.diagnosis else ():
            name = self.estimator.names[slot]
            texts["moving_landmark"].setdefault(name, f"landmark {name} moves, and is left out until it rests")
        for label, count in self._twice.items():
            if count >= PERSISTENT:
                texts["duplicate_id"][label] = f"id {label} came twice in one frame, {count} times or more"
        for duplicate in texts["duplicate_id"]:
            texts["moving_landmark"].pop(duplicate, None)
        for cause, own in texts.items():
            if own:
                *others, last = own
                more = f"{len(own)} times" if cause in _EVENTS else f"likewise {named(others)}"
                yield Claim(cause, f"{own[last]}{f' ({more})' * bool(others)}: {_CURES[cause]}")

    def _displaced(self, each: Displaced) -> tuple[str, str]:
        name = self.estimator.names[each.slot]
        where = f", where {self.estimator.names[each.in_place_of]} belongs" if each.in_place_of >= 0 else ""
        if each.comes_back or where and not each.is_fixed:
            return "duplicate_id", f"id {name} is seen in two places {each.gap:.1f} m apart{where}"
        cause = "misplaced" if each.is_fixed else "moving_landmark"
        return cause, f"landmark {name} is seen {each.gap:.2f} m from its place in the map{where}"
