"""Saving a running map: atomically, off the caller's thread, and never over a map that would then be lost."""

import contextlib
import itertools
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.constraints_file import beside
from ppf_slam_ros.maps.mapfile import Map, check_replaceable
from ppf_slam_ros.maps.surveys import holds_survey
from ppf_slam_ros.maps.writing import copy_map, write_map

WRITE_PAUSE = 0.0005  # s between pieces of text, in which the thread that publishes the pose gets the interpreter


def save_map(path: Path, content: Map) -> None:
    """Save once. Raises SlamError, and leaves the file alone, if it is a survey or no readable map."""
    _refuse_to_replace_others(path, "choose another file")
    write_map(path, content)


def _refuse_to_replace_others(path: Path, cure: str) -> None:
    try:
        check_replaceable(path)
    except SlamError as error:
        raise SlamError(f"{error}; it will not be overwritten, so move it or {cure}") from None


class MapKeeper:
    def __init__(self, path: Path, on_error: Callable[[str], None]) -> None:
        """Raises SlamError if `path` cannot be written, or holds anything but a map that this release can read."""
        self.path, self._on_error = path, on_error
        self._ours: tuple[int, int] | None = None
        self._thread: threading.Thread | None = None
        self._hurry = False
        try:  # better known now than at shutdown
            path.resolve().parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except OSError as error:
            raise SlamError(f"cannot write {path} (map.save): {error.strerror}") from None
        _refuse_to_replace_others(path, "change map.save")

    def save(self, content: Map) -> None:
        """Save now. Raises SlamError."""
        self._wait()
        self._write(content)

    def save_in_background(self, content: Map) -> None:
        if self._thread is None or not self._thread.is_alive():
            self._hurry = False
            self._thread = threading.Thread(target=self._save_slowly, args=(content,), name="save map")
            self._thread.start()

    def start_afresh(self) -> None:
        """The next map does not continue the saved one, which is therefore to be kept."""
        self._wait()
        self._ours = None

    def remove(self) -> None:
        """Delete the file, if it is as this keeper wrote it."""
        self._wait()
        with contextlib.suppress(OSError):
            if self._fingerprint() == self._ours:
                beside(self.path.resolve()).unlink(missing_ok=True)
                self.path.unlink()

    def _wait(self) -> None:
        self._hurry = True
        if self._thread:
            self._thread.join()

    def _save_slowly(self, content: Map) -> None:
        try:
            self._write(content)
        except SlamError as error:
            self._on_error(str(error))

    def _pause(self) -> None:
        if not self._hurry:
            time.sleep(WRITE_PAUSE)

    def _write(self, content: Map) -> None:
        try:
            if self.path.exists() and self._fingerprint() != self._ours:
                if holds_survey(self.path):  # put there while the node ran
                    _refuse_to_replace_others(self.path, "change map.save")
                self._keep_a_copy()
            write_map(self.path, content, self._pause)
            self._ours = self._fingerprint()
        except OSError as error:
            raise SlamError(f"cannot write {self.path}: {error.strerror}") from None

    def _fingerprint(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_mtime_ns, status.st_size

    def _keep_a_copy(self) -> None:
        """A file that this run did not write, or that was edited since, stays as NAME.1, NAME.2, ..."""
        copies = (self.path.with_name(f"{self.path.name}.{number}") for number in itertools.count(1))
        copy_map(self.path, next(copy for copy in copies if not copy.exists()))
        self._ours = self._fingerprint()
