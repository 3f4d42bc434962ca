"""Reading ROS 2 and ROS 1 bags in every form they come in, without ROS."""

import heapq
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from operator import itemgetter
from pathlib import Path
from typing import Any

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.decode import QUICK_TYPES, read_quickly
from ppf_slam_ros.offline.bags import salvage
from ppf_slam_ros.offline.bags.definitions import Channel, Types
from ppf_slam_ros.offline.bags.salvage import Record
from ppf_slam_ros.offline.bags.storage import METADATA, NotABag, StorageFile, open_file, scan_file, storage_files

Message = tuple[str, int, Any]  # topic, log time in ns, the message or None
Decoders = dict[int, tuple[str, Callable[[bytes, str], Any], str]]  # by channel: topic, deserializer, type


class Bag:
    """A recording. If part of it is lost, the rest is read and `warn` is called once."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._path, self._warn, self._warned = path, warn, False
        self._stack, self._types = ExitStack(), Types(path if path.is_dir() else path.parent)
        self._files: list[StorageFile] = []
        self._counts: Counter[str] = Counter()
        self.topics: dict[str, str] = {}
        try:
            with self._named_errors():
                self._open()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "Bag":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def count(self, topics: Collection[str]) -> int:
        return sum(self._counts[topic] for topic in set(topics))

    def messages(self, topics: Collection[str], quickly: bool = False) -> Iterator[Message]:
        """In recorded time order. A message that cannot be deserialized comes as None.

        If `quickly`, the commonest types have only the fields that the pipeline reads.
        """
        with self._named_errors():
            wanted = [(file, decoders) for file in self._files if (decoders := self._decoders(file, topics, quickly))]
        if len(wanted) == 1:
            return self._read(*wanted[0])
        merged = heapq.merge(*(self._read_when_due(*each) for each in wanted), key=itemgetter(1))
        return (message for message in merged if message[0] in topics)

    def _open(self) -> None:
        folder = self._path.parent if self._path.name == METADATA else self._path
        paths, notes = storage_files(folder) if folder.is_dir() else ([self._path], [])
        damage = []
        for path in paths:
            try:
                file = open_file(path, self._stack)
            except NotABag as error:
                if path == self._path:
                    raise
                damage.append(f"{path.name} is {error}")
                continue
            if file.damaged:
                damage.append(f"{'the file' if path == self._path else path.name} is cut off or damaged")
            if len(paths) > 1:
                file.close()  # a long recording has more files than a process may hold open
            self._add(file)
        if not self.topics:
            raise SlamError(f"{damage[0]}, and no message can be read" if damage else "the bag has no messages")
        if problems := damage + notes:
            self._warn_once(f"{problems[0]}; using the {self._counts.total()} messages that can be read")

    def _add(self, file: StorageFile) -> None:
        self._files.append(file)
        for key, channel in file.channels.items():
            if count := file.counts.get(key):
                self.topics.setdefault(channel.topic, channel.type)
                self._counts[channel.topic] += count

    def _decoders(self, file: StorageFile, topics: Collection[str], quickly: bool) -> Decoders:
        return {
            key: (channel.topic, self._deserializer(channel, quickly), channel.type)
            for key, channel in file.channels.items()
            if channel.topic in topics and file.counts.get(key)
        }

    def _deserializer(self, channel: Channel, quickly: bool) -> Callable[[bytes, str], Any]:
        if channel.type != self.topics[channel.topic]:
            return lambda *_: None  # a second type on the topic, which the caller would take for the first
        if channel.encoding not in ("cdr", "ros1"):
            raise SlamError(f"cannot read {channel.topic}: it is encoded as {channel.encoding!r}, not as CDR")
        try:
            store = self._types.store_for(channel)
        except SlamError as error:
            raise SlamError(f"cannot read {channel.topic}: {error}") from error
        if quickly and channel.encoding == "cdr" and channel.type in QUICK_TYPES:
            return lambda data, name: read_quickly(name, bytes(data)) or store.deserialize_cdr(data, name)
        return store.deserialize_cdr if channel.encoding == "cdr" else store.deserialize_ros1

    def _read_when_due(self, file: StorageFile, decoders: Decoders) -> Iterator[Message]:
        yield "", file.start, None  # holds the file's place in the merge, so that it is not opened before its time
        yield from self._read(file, decoders)
        file.close()

    def _read(self, file: StorageFile, decoders: Decoders) -> Iterator[Message]:
        with self._named_errors():
            for key, time, data in self._records(file, decoders):
                topic, deserialize, type_name = decoders[key]
                try:
                    message = deserialize(data, type_name)
                except Exception:  # bad bytes fail in many ways inside generated code
                    message = _from_zstd(deserialize, data, type_name)
                yield topic, time, message

    def _records(self, file: StorageFile, channels: Collection[int]) -> Iterator[Record]:
        """By the index, and from where that fails, by a scan."""
        time = -1
        try:
            for record in file.records(channels):
                time = record[1]
                yield record
        except Exception:
            self._warn_once(f"{file.path.name} is damaged inside; using the messages that can be read")
            scan = scan_file(file.path)
            yield from (record for record in scan.records(channels) if record[1] > time)

    def _warn_once(self, line: str) -> None:
        if not self._warned:
            self._warned = True
            self._warn(f"{self._path}: {line}")

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except NotABag as error:
            raise SlamError(f"{self._path}: the file is {error}") from error
        except SlamError as error:
            raise SlamError(f"{self._path}: {error}") from error
        except OSError as error:
            raise SlamError(f"{error.filename or self._path}: {(error.strerror or str(error)).lower()}") from error


def _from_zstd(deserialize: Callable[[bytes, str], Any], data: bytes, type_name: str) -> Any:
    """Only the metadata says that messages are compressed one by one, and it may be lost; but none is valid CDR."""
    try:
        return deserialize(salvage.zstd.decompress(data), type_name)
    except Exception:
        return None
