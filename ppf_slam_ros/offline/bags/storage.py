"""The files that a bag is made of: finding them, and opening each by its format."""

import os
import re
import sqlite3
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Protocol

import yaml

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.offline.bags import salvage
from ppf_slam_ros.offline.bags.definitions import Channel
from ppf_slam_ros.offline.bags.salvage import Record, Scan
from ppf_slam_ros.offline.bags.sqlite_salvage import SqliteScan, sqlite_was_closed

METADATA = "metadata.yaml"
_STORAGE_NAME = re.compile(r"(?!\.)(.+?)(_\d+)?\.(mcap|db3)(\.zstd)?")  # the first group names the recording
_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".tif", ".tiff", ".webp")
_VIDEOS = (".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi", ".mts", ".mpg", ".mpeg", ".3gp", ".h264", ".mjpeg")


def picture_files(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.suffix.lower() in _PICTURES and not path.name.startswith(".")]


def holds_pictures(path: Path) -> bool:
    """Whether this is a video or a folder of pictures, and no bag."""
    if path.is_dir():
        return not any(_STORAGE_NAME.fullmatch(name) for name in os.listdir(path)) and bool(picture_files(path))
    try:
        return path.suffix.lower() in _VIDEOS and not _magic(path)
    except NotABag:
        return path.is_file()


def storage_files(folder: Path) -> tuple[list[Path], list[str]]:
    """A folder's files in order, and what is amiss. The metadata is written last, so it is only a guide."""
    found = {path.name: match[1] for path in folder.iterdir() if (match := _STORAGE_NAME.fullmatch(path.name))}
    if not found:
        raise SlamError("not a bag: the folder has no .mcap or .db3 file, and no JPEG or PNG pictures")
    listed = _listed_files(folder / METADATA)
    recordings = {found[name] for name in found if _plain(name) in listed}
    if recordings:
        missing = listed - {_plain(name) for name in found}
        notes = [f"{name} is missing" for name in sorted(missing, key=natural_order)]
    else:
        recordings = set(found.values())
        notes = [] if listed else [f"{METADATA} is missing or damaged, so the recording may have been cut off"]
        if len(recordings) > 1:
            raise SlamError(f"the folder holds {len(recordings)} recordings; name one file, such as {min(found)}")
    # Where both forms are there, the compressed one may be half written.
    names = [
        name for name in found if found[name] in recordings and (name == _plain(name) or _plain(name) not in found)
    ]
    return [folder / name for name in sorted(names, key=natural_order)], notes


def _listed_files(metadata: Path) -> set[str]:
    try:
        content = yaml.load(metadata.read_bytes(), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        paths = content["rosbag2_bagfile_information"]["relative_file_paths"]
        names = (Path(path).name for path in paths)  # before Foxy they began with the folder's name
        return {_plain(name) for name in names if _STORAGE_NAME.fullmatch(name)}
    except (OSError, yaml.YAMLError, LookupError, TypeError):
        return set()


def _plain(name: str) -> str:
    return name.removesuffix(".zstd")


def natural_order(name: str) -> list[Any]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


class NotABag(Exception):
    """Says what the file is instead."""


class StorageFile(Protocol):
    """One storage file. It opens itself again if it is read after `close`."""

    path: Path
    damaged: bool
    start: int  # no message is earlier
    channels: dict[int, Channel]

    @property
    def counts(self) -> Mapping[int, int]: ...

    def records(self, channels: Collection[int]) -> Iterator[Record]: ...

    def close(self) -> None: ...


def open_file(path: Path, stack: ExitStack) -> StorageFile:
    whole = True
    if _magic(path) == salvage.ZSTD_MAGIC:
        path, whole = _unpacked(path, stack)
    if (magic := _magic(path)) not in _FORMATS:
        raise NotABag("not a bag: it is compressed twice")
    indexed, scan = _FORMATS[magic]
    try:
        file = indexed(path)
    except NotABag:
        raise
    except Exception:  # no index, or something in it that rosbags refuses, be it on a topic that nobody wants
        file = scan(path)
    stack.callback(file.close)
    file.damaged |= not whole
    return file


def scan_file(path: Path) -> Scan:
    """The file without its index."""
    return _FORMATS[_magic(path)][1](path)


def _unpacked(path: Path, stack: ExitStack) -> tuple[Path, bool]:
    try:
        target = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ppf_slam_"))) / _plain(path.name)
        whole = salvage.unpack_zstd(path, target)
    except OSError as error:
        raise SlamError(
            f"cannot unpack {path.name} into the temporary folder (see TMPDIR): {error.strerror}"
        ) from error
    if not whole and not target.stat().st_size:
        raise NotABag("cut off or damaged at its start")
    return target, whole


def _magic(path: Path) -> bytes:
    """The format is told from the content, since files get renamed."""
    if path.exists() and not path.is_file():
        raise NotABag("not a bag: it is no regular file")
    with path.open("rb") as file:
        head = file.read(64)
    written = head.rstrip(b"\0")
    if not written:
        raise NotABag("empty")
    for magic in (*_FORMATS, salvage.ZSTD_MAGIC):
        if head.startswith(magic):
            return magic
        if magic.startswith(written):
            raise NotABag("cut off at its start")
    raise NotABag("not a bag: it is neither MCAP, SQLite nor a ROS 1 bag of version 2.0")


class _Indexed:
    """A file that one of rosbags' readers can read by its index."""

    def __init__(self, path: Path, reader: Any) -> None:
        self.path, self.damaged, self.start = path, False, 0
        self._reader = reader
        reader.open()
        self._is_open = True
        self.counts = {each.id: each.msgcount for each in reader.connections}
        self.channels = {
            each.id: Channel(
                each.topic, each.msgtype, getattr(each.ext, "serialization_format", "ros1"), each.msgdef.data
            )
            for each in reader.connections
        }

    def records(self, channels: Collection[int]) -> Iterator[Record]:
        if not self._is_open:
            self._reader.open()
            self._is_open = True
        wanted = [each for each in self._reader.connections if each.id in channels]
        return ((connection.id, time, data) for connection, time, data in self._reader.messages(wanted))

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._reader.close()


def _indexed_mcap(path: Path) -> StorageFile:
    # Not public, but rosbags' public reader goes by the file's suffix and hides the chunks, which are checked below.
    # Should this class change, open_file falls back on the scan.
    from rosbags.rosbag2.storage_mcap import McapReader

    reader = McapReader(path)
    file = _Indexed(path, reader)
    file.start = reader.metadata.start_time
    indexed = sum(sum(chunk.channel_count.values()) for chunk in reader.chunks)
    if not indexed or indexed != sum(file.counts.values()):  # rosbags would skip messages, or leave them unsorted
        file.close()
        raise LookupError("not every message is in the index")
    return file


def _indexed_ros1(path: Path) -> StorageFile:
    from rosbags.rosbag1 import Reader

    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if not any(file.read()):  # the index ends with a count of messages, and rosbags would believe a zero
            raise LookupError("the index is cut off")
    return _Indexed(path, Reader(path))


class _Sqlite:
    """Queried directly: rosbags refuses a whole file over one topic's QoS or definition, or a '#' in its path."""

    def __init__(self, path: Path) -> None:
        self.path, self.damaged = path, False
        if not sqlite_was_closed(path):
            raise LookupError("pages are missing")
        with self._connect() as database:
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
            if not {"topics", "messages"} <= tables:
                raise NotABag("not a bag: it is a database of something else" if tables else "empty")
            self.channels = self._channels(database, tables)
            query = "SELECT topic_id, count(*), min(timestamp), max(timestamp) FROM messages GROUP BY topic_id"
            rows = database.execute(query).fetchall()
        if not all(isinstance(value, int) for row in rows for value in row):
            raise LookupError("a row is damaged")
        self.counts = {key: count for key, count, _, _ in rows}
        self.start = min((time for _, _, time, _ in rows), default=0)

    @staticmethod
    def _channels(database: sqlite3.Connection, tables: set[str]) -> dict[int, Channel]:
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
        definitions = dict(database.execute(query)) if "message_definitions" in tables else {}
        topics = database.execute("SELECT id, name, type, serialization_format FROM topics")
        return {key: Channel(topic, name, encoding, definitions.get(name, "")) for key, topic, name, encoding in topics}

    def _connect(self) -> "closing[sqlite3.Connection]":
        # Immutable, or SQLite would put its lock and log files beside the bag.
        database = sqlite3.connect(f"{self.path.resolve().as_uri()}?immutable=1", uri=True)
        database.text_factory = lambda text: text.decode(errors="replace")
        return closing(database)

    def records(self, channels: Collection[int]) -> Iterator[Record]:
        keys = ",".join(map(str, channels))
        with self._connect() as database:
            yield from database.execute(
                f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({keys}) ORDER BY timestamp, id"
            )

    def close(self) -> None:
        """Nothing stays open between queries."""


_FORMATS: dict[bytes, tuple[Callable[[Path], StorageFile], type[Scan]]] = {
    salvage.MCAP_MAGIC: (_indexed_mcap, salvage.McapScan),
    salvage.SQLITE_MAGIC: (_Sqlite, SqliteScan),
    salvage.ROS1_MAGIC: (_indexed_ros1, salvage.Ros1Scan),
}
