"""Reading the YAML files that people edit, and writing files so that a crash never leaves half of one."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from ppf_slam_ros.errors import SlamError

_Loader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MAX_DEPTH = 20  # of nesting; no real file comes near, and the parser recurses
# Characters that aliases may add, beyond ten times the file's length. Nested ones can make 500 bytes into 10 GB.
_ALIAS_ALLOWANCE = 2**20


class Unquoted(str):
    """A scalar as it was typed. YAML's own guesses are not wanted: it reads 007 as 7, 36:11 as 2171, 1e-3 as text."""

    __slots__ = ()


class _Anchors:
    """The values that aliases stand for. They are shared here, but whoever walks the document meets every copy."""

    def __init__(self, allowance: int) -> None:
        self.values: dict[str, Any] = {}
        self._allowance = allowance  # characters

    def expand(self, event: Any, depth: int) -> Any:
        if event.anchor not in self.values:
            raise yaml.MarkedYAMLError(problem=f"unknown alias *{event.anchor}", problem_mark=event.start_mark)
        self._count(self.values[event.anchor], depth, event.start_mark)
        return self.values[event.anchor]

    def _count(self, value: Any, depth: int, mark: Any) -> None:
        self._allowance -= 1 + len(value) if isinstance(value, str) else 1
        if self._allowance < 0:
            raise yaml.MarkedYAMLError(problem="its aliases expand to too much text", problem_mark=mark)
        if depth > _MAX_DEPTH:
            raise yaml.MarkedYAMLError(problem="nested too deeply", problem_mark=mark)
        for item in (*value, *value.values()) if isinstance(value, dict) else value if isinstance(value, list) else ():
            self._count(item, depth + 1, mark)


def read_bytes(path: Path, kind: str, max_bytes: int) -> bytes:
    """`kind` names the file in errors."""
    try:
        with path.open("rb") as file:
            # A pipe has no size until it is read.
            if os.fstat(file.fileno()).st_size <= max_bytes and len(data := file.read(max_bytes + 1)) <= max_bytes:
                return data
    except OSError as error:
        raise SlamError(f"cannot read {kind} {path}: {error.strerror}") from None
    raise SlamError(f"{kind} {path} is larger than the limit of {max_bytes // 2**20} MiB")


def parse_yaml(data: bytes, name: str, collectors: Mapping[str, Any] | None = None) -> Any:
    """The file as dicts, lists and strings, or None if it is empty. `name` starts each error.

    A long list need not be held whole: the items under a top-level key are appended to its entry in `collectors`.
    """
    try:
        text = decode(data).replace("\u00a0", " ")  # pasted from a web page, and invisible in an editor
        return _parse(text, collectors or {})
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise SlamError(f"{name}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = " (indent with spaces, not tabs)" if "\t" in "".join(text.split("\n")[line - 1 : line]) else ""
        raise SlamError(f"{name}, line {line}: not valid YAML: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise SlamError(f"{name} is not valid YAML: {str(error).splitlines()[0]}") from None


def decode(data: bytes, errors: str = "strict") -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", errors)
    if 0 in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors)
    return data.decode("utf-8-sig", errors)


def _parse(text: str, collectors: Mapping[str, Any]) -> Any:
    loader: Any = _Loader(text)
    anchors = _Anchors(_ALIAS_ALLOWANCE + 10 * len(text))
    documents = []
    while loader.check_event():
        if isinstance(loader.get_event(), yaml.DocumentStartEvent):
            mark = loader.peek_event().start_mark
            documents.append(_value(loader, anchors, 0, collectors))
            if len(documents) > 1 and documents[-1] != "":
                raise yaml.MarkedYAMLError(problem="a second document", problem_mark=mark)
    return documents[0] if documents and documents[0] != "" else None


def _value(loader: Any, anchors: _Anchors, depth: int, collector: Any = None) -> Any:
    event = loader.get_event()
    start = event.start_mark
    if depth > _MAX_DEPTH:
        raise yaml.MarkedYAMLError(problem="nested too deeply", problem_mark=start)
    value: Any
    if isinstance(event, yaml.AliasEvent):
        return anchors.expand(event, depth)
    if isinstance(event, yaml.ScalarEvent):
        value = event.value if event.style else Unquoted(event.value)
    elif isinstance(event, yaml.SequenceStartEvent):
        value = [] if collector is None or depth == 0 else collector
        while not isinstance(loader.peek_event(), yaml.SequenceEndEvent):
            value.append(_value(loader, anchors, depth + 1))
        loader.get_event()
    else:
        value = _mapping(loader, anchors, depth, collector)
    if event.anchor:
        anchors.values[event.anchor] = value
    return value


def _mapping(loader: Any, anchors: _Anchors, depth: int, collectors: Any) -> dict[str, Any]:
    own: dict[str, Any] = {}
    merged: dict[str, Any] = {}
    while not isinstance(loader.peek_event(), yaml.MappingEndEvent):
        mark = loader.peek_event().start_mark
        key = _value(loader, anchors, depth + 1)
        if not isinstance(key, str):
            raise yaml.MarkedYAMLError(problem="a key must be a name", problem_mark=mark)
        if key in own:
            raise yaml.MarkedYAMLError(problem=f"'{key}' is given twice", problem_mark=mark)
        value = _value(loader, anchors, depth + 1, collectors.get(key) if depth == 0 else None)
        if key == "<<" and isinstance(key, Unquoted):  # YAML's merge key: the first source that has a key gives it
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise yaml.MarkedYAMLError(problem="'<<' can merge only names and values", problem_mark=mark)
                merged = source | merged
        else:
            own[str(key)] = value
    loader.get_event()
    return merged | own if merged else own


def to_number(value: Any) -> float:
    """Raises ValueError unless `value` is a number or spells one."""
    if isinstance(value, bool) or not isinstance(value, str) and not hasattr(value, "__float__"):
        raise ValueError(value)
    return float(value.replace("\u2212", "-") if isinstance(value, str) else value)


def to_bool(value: Any) -> bool:
    """Raises ValueError unless `value` is true or false in one of YAML's spellings."""
    if not re.fullmatch("true|yes|on|false|no|off", str(value).strip(), re.IGNORECASE):
        raise ValueError(value)
    return str(value).strip().lower() in ("true", "yes", "on")


def write_atomically(path: Path, chunks: Iterable[str]) -> None:
    """Replace `path` in one step, and only once all of the new text is on the disk."""
    target = path.resolve()  # a symbolic link stays one
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w", encoding="utf-8") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise SlamError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
