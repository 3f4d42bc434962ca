"""Reading a bag's file from front to back, without the index that a power loss takes with it.

The file is read twice, once to count and once to replay, and is never changed or held in memory.
"""

import bz2
import mmap
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import accumulate
from operator import itemgetter
from pathlib import Path
from typing import Any

from lz4.frame import LZ4FrameDecompressor
from rosbags.typesys.msg import normalize_msgtype

from ppf_slam_ros.offline.definitions import Channel

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MCAP_MAGIC = b"\x89MCAP0\r\n"
ROS1_MAGIC = b"#ROSBAG V2.0\n"
SQLITE_MAGIC = b"SQLite format 3\0"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

Record = tuple[int, int, bytes]  # channel, log time in ns, serialized message

_MALFORMED = (struct.error, ValueError, LookupError, OverflowError)
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
_PIECE = 2**14  # bytes fed to a decompressor at once; an error loses the output of one piece
_BATCH = 1024  # messages sorted at once


class _Bytes:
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
def _mapped(path: Path) -> Iterator[_Bytes]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = len(data)
        while end and not data[max(end - _PIECE, 0) : end].strip(b"\0"):
            end = max(end - _PIECE, 0)
        start = max(end - _PIECE, 0)
        yield _Bytes(data, start + len(data[start:end].rstrip(b"\0")))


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
    with _mapped(source) as packed, target.open("wb") as file:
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
        with _mapped(self.path) as source:
            yield from self._until_malformed(self._read(source))

    def _until_malformed(self, records: Iterator[Record]) -> Iterator[Record]:
        try:
            yield from records
        except _MALFORMED:
            self.damaged = True

    def _inflated(self, compression: str, packed: bytes) -> bytes:
        pieces: list[bytes] = []
        self.damaged |= not _decompress(compression, packed, len(packed), pieces.append)
        return b"".join(pieces)

    def _read(self, source: _Bytes) -> Iterator[Record]:
        """The messages in file order. Raises one of _MALFORMED at the cut."""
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


class McapScan(Scan):
    _FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6

    def _read(self, source: _Bytes) -> Iterator[Record]:
        self._schemas: dict[int, list[str]] = {}
        self.damaged |= source.data[-len(MCAP_MAGIC) :] != MCAP_MAGIC
        return self._walk(source, len(MCAP_MAGIC), in_chunk=False)

    def _walk(self, source: _Bytes, position: int, in_chunk: bool) -> Iterator[Record]:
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
        self.channels[channel] = Channel(topic, normalize_msgtype(name) if "/" in name else name, encoding, definition)

    def _chunk(self, source: _Bytes, start: int, end: int) -> Iterator[Record]:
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
        yield from self._walk(_Bytes(content), 0, in_chunk=True)


class Ros1Scan(Scan):
    _MESSAGE, _BAG_HEADER, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\2", b"\3", b"\5", b"\6", b"\7"

    def _read(self, source: _Bytes) -> Iterator[Record]:
        self._unindexed = -1  # chunks that the header promises and the index has not listed yet
        yield from self._walk(source, len(ROS1_MAGIC))
        self.damaged |= self._unindexed != 0

    def _walk(self, source: _Bytes, position: int) -> Iterator[Record]:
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
                yield from self._until_malformed(self._walk(_Bytes(content), 0))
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
        channel = Channel(topic, normalize_msgtype(name), "ros1", definition)
        self.channels[int.from_bytes(header[b"conn"], "little")] = channel

    @staticmethod
    def _fields(data: bytes) -> dict[bytes, bytes]:
        fields, position = {}, 0
        while position < len(data):
            field, position = _sized(data, position)
            name, _, value = field.partition(b"=")
            fields[name] = value
        return fields


_INDEX_LEAF, _TABLE_LEAF = 10, 13
_INTEGER_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)  # by SQLite's serial type


def sqlite_was_closed(path: Path) -> bool:
    """Whether the file has all its pages, and no transaction waits beside it."""
    if _has_log(path, "-wal") or _has_log(path, "-journal"):
        return False
    with _mapped(path) as source, suppress(*_MALFORMED):
        size, (pages,) = _page_size(source.data), struct.unpack_from(">I", source.data, 28)
        last = source.data[(pages - 1) * size : pages * size]
        has_rows = last[0] in (_INDEX_LEAF, _TABLE_LEAF) and any(last[3:5])
        return len(last) == size and bool(_cells(last) if has_rows else any(last))
    return False


def _has_log(path: Path, suffix: str) -> bool:
    try:
        with open(f"{path}{suffix}", "rb") as file:
            return any(file.read(8))  # a finished one is left empty or zeroed
    except FileNotFoundError:
        return False


def _page_size(data: Any) -> int:
    (size,) = struct.unpack_from(">H", data, 16)
    if size != 1 and size < 512:
        raise ValueError("no page size")
    return 65536 if size == 1 else size


def _cells(page: bytes) -> tuple[int, ...]:
    """Where a leaf's rows start; nothing if it was only partly written."""
    offsets = struct.unpack_from(f">{int.from_bytes(page[3:5], 'big')}H", page, 8)
    return offsets if all(offset and page[offset] for offset in offsets) else ()


def _varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for index in range(position, position + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[position + 8], position + 9


def _columns(row: bytes) -> list[Any]:
    header_end, cursor = _varint(row, 0)
    position, values = header_end, list[Any]()
    while cursor < header_end:
        kind, cursor = _varint(row, cursor)
        size = (kind - 12) // 2 if kind >= 12 else _INTEGER_SIZES[kind]
        value, position = row[position : position + size], position + size
        if kind >= 12:
            values.append(value.decode(errors="replace") if kind % 2 else value)
        else:
            values.append(int.from_bytes(value, "big", signed=True) + (kind == 9) if kind else None)
    return values


def _is_message(row: list[Any]) -> bool:
    return list(map(type, row[1:])) == [int, int, bytes]


class _Pages:
    """A database's whole pages by number, with those in its write-ahead log in place of the older ones."""

    def __init__(self, main: _Bytes, log: _Bytes | None) -> None:
        self.size = _page_size(main.data)
        self._main, self._log = main.data, log.data if log else b""
        self._logged = dict(self._frames(log)) if log else {}
        self._last = min(len(main.data), main.written + self.size - 1) // self.size  # a page may end in zeros
        self.numbers = sorted({*range(2, self._last + 1), *self._logged} - {1})

    def _frames(self, log: _Bytes) -> Iterator[tuple[int, int]]:
        salt = log.data[16:24]  # frames with another are left over from before the log was last restarted
        for start in range(32, len(log.data), 24 + self.size):
            if not log.holds(start + 24 + self.size) or log.data[start + 8 : start + 16] != salt:
                return
            yield int.from_bytes(log.data[start : start + 4], "big"), start + 24

    def __getitem__(self, number: int) -> bytes:
        if number in self._logged:
            return self._log[self._logged[number] : self._logged[number] + self.size]
        if not 0 < number <= self._last:
            raise ValueError("past the cut")
        return self._main[(number - 1) * self.size : number * self.size]

    def row(self, page: bytes, offset: int) -> tuple[int, list[Any]]:
        """A row's id and columns. A long row goes on in a chain of other pages."""
        length, offset = _varint(page, offset)
        row_id, offset = _varint(page, offset)
        if length <= self.size - 35:
            return row_id, _columns(page[offset : offset + length])
        if length > len(self.numbers) * self.size:
            raise ValueError("past the cut")
        least = (self.size - 12) * 32 // 255 - 23
        local = least + (length - least) % (self.size - 4)
        local = local if local <= self.size - 35 else least
        parts, link = [page[offset : offset + local]], page[offset + local : offset + local + 4]
        for _ in range(local, length, self.size - 4):
            page = self[int.from_bytes(link, "big")]
            link = page[:4]
            parts.append(page[4:])
        return row_id, _columns(b"".join(parts))


class SqliteScan(Scan):
    """Reads the tables' leaves directly: the pages that lead SQLite to them are often past the cut."""

    def _read(self, source: _Bytes) -> Iterator[Record]:
        self.damaged = True  # else SQLite itself would be reading it
        with ExitStack() as stack:
            log = stack.enter_context(_mapped(Path(f"{self.path}-wal"))) if _has_log(self.path, "-wal") else None
            pages, newest = _Pages(source, log), 0
            for _, number in sorted(self._message_leaves(pages)):
                for row_id, row in self._rows(pages, number):
                    # A row is in two pages if the cut came while it was being moved.
                    if row_id > newest and _is_message(row):
                        newest = row_id
                        yield row[1], row[2], row[3]

    def _message_leaves(self, pages: _Pages) -> list[tuple[int, int]]:
        """The first row id and the number of each page of messages. Takes in the topics on the way."""
        leaves, topics, definitions = [], {}, {}
        for number in pages.numbers:
            for row_id, row in self._rows(pages, number):
                match row:  # the tables are told apart by their columns
                    case _ if _is_message(row):
                        leaves.append((row_id, number))
                        break
                    case [None, str(name), "ros2msg" | "ros2idl" | "unknown" | "", str(definition), str()]:
                        definitions[name] = definition
                    case [None, str(topic), str(name), str(encoding), *_]:
                        topics[row_id] = (topic, name, encoding)
        self.channels = {key: Channel(*topic, definitions.get(topic[1], "")) for key, topic in topics.items()}
        return leaves

    @staticmethod
    def _rows(pages: _Pages, number: int) -> Iterator[tuple[int, list[Any]]]:
        with suppress(*_MALFORMED):
            page = pages[number]
            for offset in _cells(page) if page[0] == _TABLE_LEAF else ():
                with suppress(*_MALFORMED):
                    yield pages.row(page, offset)
