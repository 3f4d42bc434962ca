"""Reading a damaged SQLite bag page by page, where SQLite itself refuses the whole file.

Even with `PRAGMA writable_schema`, SQLite reaches rows only through the pages above them, and can find none in a file
that is cut in half. Its `.recover` belongs to its shell, and Python's module does not have it.
"""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ppf_slam_ros.offline.bags.definitions import Channel
from ppf_slam_ros.offline.bags.salvage import MALFORMED, Bytes, Record, Scan, mapped

_INDEX_LEAF, _TABLE_LEAF = 10, 13
_INTEGER_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)  # by SQLite's serial type


def sqlite_was_closed(path: Path) -> bool:
    """Whether the file has all its pages, and no transaction waits beside it."""
    if _has_log(path, "-wal") or _has_log(path, "-journal"):
        return False
    with mapped(path) as source, suppress(*MALFORMED):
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

    def __init__(self, main: Bytes, log: Bytes | None) -> None:
        self.size = _page_size(main.data)
        self._main, self._log = main.data, log.data if log else b""
        self._logged = dict(self._frames(log)) if log else {}
        self._last = min(len(main.data), main.written + self.size - 1) // self.size  # a page may end in zeros
        self.numbers = sorted({*range(2, self._last + 1), *self._logged} - {1})

    def _frames(self, log: Bytes) -> Iterator[tuple[int, int]]:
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

    def _read(self, source: Bytes) -> Iterator[Record]:
        self.damaged = True  # else SQLite itself would be reading it
        with ExitStack() as stack:
            log = stack.enter_context(mapped(Path(f"{self.path}-wal"))) if _has_log(self.path, "-wal") else None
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
        with suppress(*MALFORMED):
            page = pages[number]
            for offset in _cells(page) if page[0] == _TABLE_LEAF else ():
                with suppress(*MALFORMED):
                    yield pages.row(page, offset)
