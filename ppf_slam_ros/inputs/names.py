"""What the user has said about the detector's ids: which to leave out, what to take off them, or not to use them."""

import fnmatch
import re
from functools import lru_cache

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.inputs.detectors import Detections
from ppf_slam_ros.maps.mapfile import Id

_MAX_DIGITS = 18  # of a number that is sure to fit in 64 bits


class Names:
    def __init__(self, config: Config) -> None:
        self._prefix, self._uses_ids = config["sighting.id_prefix"], config["sighting.use_ids"]
        patterns = config["sighting.ignore"]
        patterns = [*patterns, *(f"*:{pattern}" for pattern in patterns if pattern.isdecimal())]
        self._matches = re.compile("|".join(map(fnmatch.translate, patterns)) or "(?!)").match
        self._edits = bool(patterns or self._prefix)
        self._name = lru_cache(maxsize=4096)(self._name_of)

    def apply(self, data: Detections) -> Detections:
        if data.ids is not None and self._edits:
            names = list(map(self._name, data.ids.tolist() if isinstance(data.ids, np.ndarray) else data.ids))
            data = data._replace(ids=names)
            if None in names:
                data = data.only(np.array([name is not None for name in names]))
        return data if self._uses_ids else data._replace(ids=None)

    def _name_of(self, given: Id) -> Id | None:
        """None if it is ignored."""
        short = str(given).removeprefix(self._prefix) or str(given)
        if self._matches(str(given)) or self._matches(short):
            return None
        if not isinstance(given, str) or short == given:
            return given
        return int(short) if len(short) <= _MAX_DIGITS and short.isdecimal() and str(int(short)) == short else short
