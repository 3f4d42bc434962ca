"""Writing CDR, the wire format of ROS 2. Bytes go to a publisher or a bag alike, far faster than message objects."""

import struct
from typing import Any

import numpy as np

from ppf_slam_ros.inputs.header import LITTLE_ENDIAN, SECOND


class Cdr:
    def __init__(self) -> None:
        self._bytes = bytearray(LITTLE_ENDIAN)

    def raw(self, data: bytes, alignment: int = 1) -> "Cdr":
        self._bytes += bytes((len(LITTLE_ENDIAN) - len(self._bytes)) % alignment)
        self._bytes += data
        return self

    def words(self, codes: str, *values: Any) -> "Cdr":
        """Fields by their struct codes, the first of which is four bytes wide."""
        return self.raw(struct.pack(f"<{codes}", *values), 4)

    def doubles(self, *values: float) -> "Cdr":
        return self.raw(struct.pack(f"<{len(values)}d", *values), 8)

    def array(self, values: np.ndarray) -> "Cdr":
        return self.raw(np.asarray(values, "<f8").tobytes(), 8) if values.size else self

    def string(self, text: str) -> "Cdr":
        data = text.encode()
        return self.words(f"I{len(data)}sx", len(data) + 1, data)

    def header(self, stamp: int, frame: str) -> "Cdr":
        data = frame.encode()
        return self.words(f"iII{len(data)}sx", *divmod(stamp, SECOND), len(data) + 1, data)

    def done(self) -> bytes:
        return bytes(self._bytes)
