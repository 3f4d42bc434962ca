"""Reading a bag's file from front to back, without the index that a power loss takes with it.

The file is read twice, once to count and once to replay, and is never changed or held in memory.

The formats' own libraries recover less. The mcap package drops the whole chunk that was cut, which can be the whole
bag, stops at a damaged chunk, and takes a zeroed tail for data. rosbags refuses a ROS 1 bag that has no index.
"""

import bz2
import mmap
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import accumulate
from operator import itemgetter
from pathlib import Path
from typing import Any

from lz4.frame import LZ4FrameDecompressor

from ppf_slam_ros.offline.bags.definitions import Channel

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MCAP_MAGIC = b"\x89MCAP0\r\n"
ROS1_MAGIC = b"#ROSBAG V2.0\n"
SQLITE_MAGIC = b"SQLite format 3\0"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

Record = tuple[int, int, bytes]  # channel, log time in ns, serialized message

MALFORMED = (struct.error, ValueError, LookupError, OverflowError)
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
_PIECE = 2**14  # bytes fed to a decompressor at once; an error loses the output of one piece
_BATCH = 1024  # messages sorted at once


class Bytes:
    """Bytes whose tail may be missing, or zeros that the file system put in place of what was never written."""

    def __init__(self, data: Any, written: int | None = None) -> None:
        self.data = data
        self.written = len(data) if written is None else written

    def holds(self, end: int) -> bool:
        """Whether a record that ends here is whole. Zeros that stop just where it does are its own."""
        return end <= self.written or end == len(self.data)

    def up_to(self, start: int, end: int) -> bytes:
        return self.data[start : end if self.holds(end) else self.written]


@contextmanager
def mapped(path: Path) -> Iterator[Bytes]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = len(data)
        while end and not data[max(end - _PIECE, 0) : end].strip(b"\0"):
            end = max(end - _PIECE, 0)
        start = max(end - _PIECE, 0)
        yield Bytes(data, start + len(data[start:end].rstrip(b"\0")))


def _decompress(compression: str, data: Any, end: int, write: Callable[[bytes], Any]) -> bool:
    """Writes as much as decodes, and tells whether that was all of it."""
    position, decompressor = 0, _DECOMPRESSORS[compression]()
    while position < end:
        if decompressor.eof:
            decompressor = _DECOMPRESSORS[compression]()
        piece = data[position : min(position + _PIECE, end)]
        try:
            plain = [decompressor.decompress(piece)]
            while plain[-1] and not decompressor.eof:  # lz4 holds output back until it is asked again
                plain.append(decompressor.decompress(b"", _PIECE))
        except (zstd.ZstdError, RuntimeError, OSError):  # each library has its own
            return False
        write(b"".join(plain))
        position += len(piece) - len(decompressor.unused_data or b"")
    return bool(decompressor.eof)


def unpack_zstd(source: Path, target: Path) -> bool:
    """Decompresses a file as far as it goes, and tells whether it was whole."""
    with mapped(source) as packed, target.open("wb") as file:
        # A run of zeros can decode to nonsense, but a whole file may end in a few: an empty last block, a checksum.
        end = len(packed.data) if len(packed.data) - packed.written <= 4 else packed.written
        return _decompress("zstd", packed.data, end, file.write)


class Scan:
    """The messages of one file. `damaged` tells whether any part of it was missing or unreadable."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damaged = False
        self.channels: dict[int, Channel] = {}
        self.counts: Counter[int] = Counter()
        earliest: list[int] = []
        for number, (channel, time, _) in enumerate(self._readable()):
            self.counts[channel] += 1
            if number % _BATCH == 0:
                earliest.append(time)
            elif time < earliest[-1]:
                earliest[-1] = time
        self._horizons = list(accumulate(reversed(earliest), min))[::-1]  # nothing from a batch on is earlier
        self.start = min(earliest, default=0)

    def records(self, channels: Collection[int]) -> Iterator[Record]:
        """In time order, holding back only what a later batch could come before."""
        held: list[Record] = []
        # The range stops where the count did, should the file still be growing.
        for number, record in zip(range(self.counts.total()), self._readable(), strict=False):
            if number % _BATCH == 0:
                held.sort(key=itemgetter(1))
                horizon = self._horizons[number // _BATCH]
                ready = sum(time <= horizon for _, time, _ in held)
                yield from held[:ready]
                del held[:ready]
            if record[0] in channels:
                held.append(record)
        yield from sorted(held, key=itemgetter(1))

    def close(self) -> None:
        """Nothing stays open between passes."""

    def _readable(self) -> Iterator[Record]:
        with mapped(self.path) as source:
            yield from self._until_malformed(self._read(source))

    def _until_malformed(self, records: Iterator[Record]) -> Iterator[Record]:
        try:
            yield from records
        except MALFORMED:
            self.damaged = True

    def _inflated(self, compression: str, packed: bytes) -> bytes:
        pieces: list[bytes] = []
        self.damaged |= not _decompress(compression, packed, len(packed), pieces.append)
        return b"".join(pieces)

    def _read(self, source: Bytes) -> Iterator[Record]:
        """The messages in file order. Raises one of MALFORMED at the cut."""
        raise NotImplementedError


def _sized(data: Any, position: int) -> tuple[bytes, int]:
    """The bytes that follow their 32-bit length, and where they end."""
    end = position + 4 + struct.unpack_from("<I", data, position)[0]
    if end > len(data):
        raise ValueError("cut short")
    return data[position + 4 : end], end


def _texts(data: Any, position: int, count: int) -> list[str]:
    texts = []
    for _ in range(count):
        text, position = _sized(data, position)
        texts.append(text.decode(errors="replace"))
    return texts


def _ros2_name(type_name: str) -> str:
    """sensor_msgs/Imu is sensor_msgs/msg/Imu."""
    return type_name.replace("/", "/msg/") if type_name.count("/") == 1 else type_name


class McapScan(Scan):
    _FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6

    def _read(self, source: Bytes) -> Iterator[Record]:
        self._schemas: dict[int, list[str]] = {}
        self.damaged |= source.data[-len(MCAP_MAGIC) :] != MCAP_MAGIC
        return self._walk(source, len(MCAP_MAGIC), in_chunk=False)

    def _walk(self, source: Bytes, position: int, in_chunk: bool) -> Iterator[Record]:
        data = source.data
        while position < len(data):
            kind, length = struct.unpack_from("<BQ", data, position)
            start, position = position + 9, position + 9 + length
            if kind == self._CHUNK and not in_chunk:
                yield from self._until_malformed(self._chunk(source, start, position))
            elif kind == 0 or not source.holds(position):
                raise ValueError("cut short")
            elif kind == self._MESSAGE:
                channel, time = struct.unpack_from("<H4xQ", data, start)
                yield channel, time, data[start + 22 : position]
            elif kind == self._SCHEMA:
                self._schemas[struct.unpack_from("<H", data, start)[0]] = _texts(data, start + 2, 3)
            elif kind == self._CHANNEL:
                self._add_channel(data, start)
            elif kind == self._FOOTER:
                return

    def _add_channel(self, data: Any, start: int) -> None:
        channel, schema = struct.unpack_from("<HH", data, start)
        topic, encoding = _texts(data, start + 4, 2)
        name, _, definition = self._schemas.get(schema, ("", "", ""))
        self.channels[channel] = Channel(topic, _ros2_name(name), encoding, definition)

    def _chunk(self, source: Bytes, start: int, end: int) -> Iterator[Record]:
        (checksum,) = struct.unpack_from("<I", source.data, start + 24)
        compression, position = _sized(source.data, start + 28)
        whole = source.holds(end)
        self.damaged |= not whole
        if not (whole or compression):
            yield from self._walk(source, position + 8, in_chunk=True)
            return
        content = source.up_to(position + 8, end)
        if compression:
            content = self._inflated(compression.decode(), content)
        if whole and checksum and zlib.crc32(content) != checksum:
            raise ValueError("wrong checksum")
        yield from self._walk(Bytes(content), 0, in_chunk=True)


class Ros1Scan(Scan):
    _MESSAGE, _BAG_HEADER, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\2", b"\3", b"\5", b"\6", b"\7"

    def _read(self, source: Bytes) -> Iterator[Record]:
        self._unindexed = -1  # chunks that the header promises and the index has not listed yet
        yield from self._walk(source, len(ROS1_MAGIC))
        self.damaged |= self._unindexed != 0

    def _walk(self, source: Bytes, position: int) -> Iterator[Record]:
        data = source.data
        while position < len(data):
            packed_header, position = _sized(data, position)
            header = self._fields(packed_header)
            kind, start = header[b"op"], position + 4
            position = start + struct.unpack_from("<I", data, position)[0]
            if kind == self._CHUNK and header[b"compression"] == b"none":
                position = start  # its records lie in the file as they are
            elif kind == self._CHUNK:
                if position == start:  # the recorder fills in the length when it ends the chunk
                    position = len(data) + 1
                content = self._inflated(header[b"compression"].decode(), source.up_to(start, position))
                yield from self._until_malformed(self._walk(Bytes(content), 0))
            elif not source.holds(position):
                raise ValueError("cut short")
            elif kind == self._MESSAGE:
                channel, seconds, nanoseconds = struct.unpack("<III", header[b"conn"] + header[b"time"])
                yield channel, seconds * 10**9 + nanoseconds, data[start:position]
            elif kind == self._CONNECTION:
                self._add_channel(header, self._fields(data[start:position]))
            elif kind == self._BAG_HEADER and any(header[b"index_pos"]):
                self._unindexed = int.from_bytes(header[b"chunk_count"], "little")
            elif kind == self._CHUNK_INFO:
                self._unindexed -= 1

    def _add_channel(self, header: dict[bytes, bytes], details: dict[bytes, bytes]) -> None:
        texts = (header[b"topic"], details[b"type"], details.get(b"message_definition", b""))
        topic, name, definition = (text.decode(errors="replace") for text in texts)
        channel = Channel(topic, _ros2_name(name), "ros1", definition)
        self.channels[int.from_bytes(header[b"conn"], "little")] = channel

    @staticmethod
    def _fields(data: bytes) -> dict[bytes, bytes]:
        fields, position = {}, 0
        while position < len(data):
            field, position = _sized(data, position)
            name, _, value = field.partition(b"=")
            fields[name] = value
        return fields
