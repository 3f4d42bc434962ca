"""Detections on their way to the estimator: whole frames, with the user's ids, and a count of what is refused."""

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs.detectors import Detections, joined
from ppf_slam_ros.inputs.names import Names
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.results import Sightings

_REFUSALS = {
    "invalid": "it is not finite, at zero range, or beyond sighting.max_range",
    "duplicate": "the same id came twice in one frame, and the better fit was kept",
    "outlier": "it is too far from its landmark",
}


class LoneTags:
    """Adlink's apriltag_ros sends a message for each tag, and those of one image belong in one frame."""

    def __init__(self) -> None:
        self.waiting: dict[str, tuple[list[Detections], Pose]] = {}  # with their mount, by camera

    def is_of_next_image(self, tag: Detections) -> bool:
        return tag.frame in self.waiting and self.waiting[tag.frame][0][0].stamp != tag.stamp

    def add(self, tag: Detections, mount: Pose) -> None:
        self.waiting.setdefault(tag.frame, ([], mount))[0].append(tag)

    def pop(self) -> tuple[Detections, Pose]:
        """The frame that has waited longest."""
        tags, mount = self.waiting.pop(next(iter(self.waiting)))
        return joined(tags), mount


class SightingInput:
    def __init__(self, config: Config, notices: Notices) -> None:
        self._notices, self._names = notices, Names(config)
        self.count = 0  # of sightings, used or refused

    def usable(self, topic: str, data: Detections) -> Detections | None:
        """With the ids that the estimator is to know them by. None if the user has asked to ignore them all."""
        valid = self._with_valid_ids(topic, data)
        named = self._names.apply(valid)
        if ignored := len(valid.points) - len(named.points):
            self._notices.events["ignored sighting"] += ignored
        return None if ignored and not len(named.points) else named

    def note_result(self, topic: str, result: Sightings) -> None:
        self.count += len(result)
        if result.used.all():
            return
        refused = [verdict for verdict, used in zip(result.verdicts, result.used.tolist(), strict=True) if not used]
        self._notices.refused.update(refused)
        for verdict in _REFUSALS.keys() & refused:
            level = "info" if verdict == "outlier" else "warning"  # any detector gives a few; many are a finding
            self._notices.warn(verdict, topic, f"{topic}: refused a sighting ({verdict}): {_REFUSALS[verdict]}", level)

    def _with_valid_ids(self, topic: str, data: Detections) -> Detections:
        """A cloud's ids may be floats, of which only whole numbers name a landmark."""
        if not isinstance(data.ids, np.ndarray) or data.ids.dtype.kind != "f":
            return data
        with np.errstate(invalid="ignore"):
            valid = (np.abs(data.ids) <= 2**53) & (data.ids == np.round(data.ids))
        if invalid := int((~valid).sum()):
            self.count += invalid
            self._notices.refused["invalid"] += invalid
            self._notices.warn("invalid id", topic, f"{topic}: refused a sighting whose id is not a whole number")
        data = data.only(valid)
        return data._replace(ids=data.ids.astype(np.int64))
