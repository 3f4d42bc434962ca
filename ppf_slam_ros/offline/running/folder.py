"""The output folder. Only what this program wrote there is replaced, and only once the new results are whole."""

import contextlib
import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import TracebackType

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.offline.running.unrecorded import is_unrecorded_result
from ppf_slam_ros.textfile import write_atomically

RECORD = ".ppf-slam.sha256"  # what was written, in the format of sha256sum
_STAGE = ".ppf-slam.partial"

Record = set[tuple[str, str]]  # a file's digest, and its path in the folder


class ResultFolder:
    """Write the files `names` to `path`. They reach `folder` when the block ends without an error.

    If `live` and there is nothing to replace, `path` is `folder` itself, so that a killed run leaves what it had.
    Of the `optional` files, write only those for which `is_free` says so.
    """

    def __init__(
        self,
        folder: Path,
        names: Sequence[str],
        overwrite: bool,
        inputs: Sequence[Path] = (),
        live: bool = False,
        optional: Sequence[str] = (),
    ) -> None:
        self._folder, self._names, self._overwrite, self._inputs = folder, [*names], overwrite, inputs
        self._optional = optional
        self.earlier = claim_folder(folder, [*names, *filter(self._may_replace, optional)], overwrite, inputs)
        self.path = folder if live and not self.earlier else folder / _STAGE

    def is_free(self, name: str) -> bool:
        """Ask just before writing an optional file, since the user may put one there during the run."""
        if self._may_replace(name):
            self._names.append(name)
        return name in self._names

    def _may_replace(self, name: str) -> bool:
        path = self._folder / name
        return not os.path.lexists(path) or self._overwrite and not _is_input(path, self._inputs) and _is_ours(path)

    def __enter__(self) -> "ResultFolder":
        self._lock = os.open(self._folder, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise SlamError(f"another run is writing to {self._folder}; choose another --out") from None
        except OSError:
            pass  # some network file systems have no locks
        shutil.rmtree(self._folder / _STAGE, ignore_errors=True)  # of a run that was killed
        self.path.mkdir(exist_ok=True)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if self.path == self._folder:
                # After a full disk, the first error is the one to report.
                with contextlib.suppress(SlamError) if error else contextlib.nullcontext():
                    self._record(_others(self._folder, self._names) | _digests(self._folder, self._names))
            elif error is None:
                self._publish()
        finally:
            shutil.rmtree(self._folder / _STAGE, ignore_errors=True)
            os.close(self._lock)

    def _publish(self) -> None:
        written = sorted(os.listdir(self.path))
        names = sorted({*self._names, *written, *filter(self._may_replace, self._optional)})
        earlier = claim_folder(self._folder, names, self._overwrite, self._inputs)  # it may have changed meanwhile
        record = _others(self._folder, names) | _digests(self.path, written)
        # Both generations are on record until the last file has moved, so a crash here blocks no later run.
        self._record(record | _digests(self._folder, [path.name for path in earlier]))
        for path in earlier:
            if path.is_dir():
                shutil.rmtree(path)
            elif path.name not in written:
                path.unlink()
        for name in written:
            os.replace(self.path / name, self._folder / name)
        self._record(record)

    def _record(self, record: Record) -> None:
        write_atomically(self._folder / RECORD, (f"{digest}  {name}\n" for digest, name in sorted(record)))


def claim_folder(folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path]) -> list[Path]:
    """Make `folder`, and list the earlier results among `names`. Raises SlamError unless all may be replaced."""
    earlier = [folder / name for name in names if os.path.lexists(folder / name)]
    for path in earlier:
        if _is_input(path, inputs):
            raise SlamError(f"{path} is an input of this run and would be overwritten; choose another --out")
    for path in earlier:
        if not _is_ours(path):
            raise SlamError(
                f"{path} was not written by ppf-slam, or was changed since, so even --overwrite leaves it alone; "
                "move it, or choose another --out"
            )
    if earlier and not overwrite:
        raise SlamError(f"{folder} holds earlier results ({earlier[0].name}); choose another --out, or add --overwrite")
    folder.mkdir(parents=True, exist_ok=True)
    return earlier


def _is_input(path: Path, inputs: Sequence[Path]) -> bool:
    return any(given.resolve().is_relative_to(path.resolve()) for given in inputs)


def _is_ours(path: Path) -> bool:
    if path.is_symlink():
        return False
    recorded = _read_record(path.parent) - _others(path.parent, [path.name])
    if not recorded:
        return is_unrecorded_result(path)
    names = {name for _, name in recorded}
    files = _files(path.parent, [path.name])
    return names.issuperset(files) and _digests(path.parent, [path.name]) <= recorded  # names first: bags are large


def _read_record(folder: Path) -> Record:
    lines = (folder / RECORD).read_text("utf-8", "replace").splitlines() if (folder / RECORD).is_file() else []
    return {(line[:64], line[66:]) for line in lines}


def _others(folder: Path, names: Sequence[str]) -> Record:
    return {entry for entry in _read_record(folder) if entry[1].split("/")[0] not in names}


def _files(folder: Path, names: Iterable[str]) -> list[str]:
    paths = (path for name in names for path in (folder / name, *(folder / name).rglob("*")))
    return [str(path.relative_to(folder)) for path in paths if path.is_file()]


def _digests(folder: Path, names: Iterable[str]) -> Record:
    record = set()
    for name in _files(folder, names):
        digest = hashlib.sha256()
        with (folder / name).open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
        record.add((digest.hexdigest(), name))
    return record
