"""The classes of landmarks with no ids, such as a cone's colour, as small numbers. Zero is none."""

from collections.abc import Sequence

import numpy as np

MOST_CLASSES = 1_000
_NO_CLASS = ("", "unknown", "none")


class Classes:
    def __init__(self) -> None:
        self.names, self._codes = [""], dict.fromkeys(_NO_CLASS, 0)
        # A class that only a loaded map has is another detector's word, and rules nothing out.
        self.heard = np.zeros(MOST_CLASSES, np.int64)

    def code_of(self, name: str) -> int:
        key = name.lower()
        if key not in self._codes and len(self.names) < MOST_CLASSES:
            self._codes[key] = len(self.names)
            self.names.append(name)
        return self._codes.get(key, 0)

    def codes_of(self, names: Sequence[str]) -> np.ndarray:
        """For the classes in a frame."""
        codes = np.array([self.code_of(name) for name in names], np.int64)
        self.heard[codes] = codes
        return codes
