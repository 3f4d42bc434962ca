"""Writing a map and its constraints in one step: the step is the replacing of the map file.

Until then the new constraints have a name of their own, under which a reader also looks for them. So whenever the
writer is killed, the map file that is there finds the constraints that were saved with it.
"""

import contextlib
import os
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.constraints_file import CHECKSUM_DIGITS, SUFFIX, beside, checksum, encode
from ppf_slam_ros.maps.mapfile import map_text
from ppf_slam_ros.maps.value import Map
from ppf_slam_ros.textfile import write_atomically


def write_map(path: Path, content: Map, pause: Callable[[], None] = lambda: None) -> None:
    """Replace whatever is at `path`. `pause` is called between pieces of the text. Raises SlamError."""
    target = path.resolve()
    data = encode(content, content.constraints) if content.constraints and content.constraints.ids else b""
    digits = checksum(data) if data else ""
    pending = beside(target, digits)

    def text() -> Iterator[str]:
        for piece in map_text(content, digits):
            yield piece
            pause()
        if data:  # last, so that a disk that is too full for the text is left as it was
            _write_bytes(pending, data)

    try:
        write_atomically(path, text())
        if data:
            os.replace(pending, beside(target))
        else:
            beside(target).unlink(missing_ok=True)
    except OSError as error:
        raise SlamError(f"cannot write {beside(target)}: {error.strerror}") from None
    with contextlib.suppress(OSError):
        _remove_leftovers(target)


def copy_map(path: Path, copy: Path) -> None:
    """Byte for byte, with whatever constraints lie beside it. The map file comes last. Raises OSError."""
    target = path.resolve()
    for source in [*_matching(target, rf"{{}}{re.escape(SUFFIX)}(\.[0-9a-f]{{{CHECKSUM_DIGITS}}})?"), target]:
        with _replacing(copy.with_name(copy.name + source.name.removeprefix(target.name))) as partial:
            shutil.copy2(source, partial)


def _write_bytes(path: Path, data: bytes) -> None:
    with _replacing(path) as partial, partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _remove_leftovers(target: Path) -> None:
    """Those of saves that were killed."""
    for path in _matching(target, rf"{{}}{re.escape(SUFFIX)}\.[0-9a-f]{{{CHECKSUM_DIGITS}}}"):
        path.unlink()
    for path in _matching(target, r"\.{}(\.\w+)*\.\d+\.partial"):
        if not Path("/proc", path.suffixes[-2][1:]).exists():
            path.unlink()


def _matching(target: Path, pattern: str) -> list[Path]:
    """The files beside `target` whose names fit, with its own name in place of {}."""
    matches = re.compile(pattern.replace("{}", re.escape(target.name), 1)).fullmatch
    return [path for path in target.parent.iterdir() if matches(path.name)]
