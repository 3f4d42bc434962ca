"""The constraints' file beside a map, which names it by its checksum. docs/maps.md describes both.

It is a line of text and one NumPy array. It has no ids: a point belongs to the landmark that still has the position
and the sigma that were saved with it. So a landmark that is renamed keeps its point, and one that is edited loses it.
"""

import hashlib
import io
import re
from pathlib import Path

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_LANDMARKS
from ppf_slam_ros.maps.constraints import Constraints
from ppf_slam_ros.maps.value import Id, Map
from ppf_slam_ros.textfile import read_bytes

CONSTRAINTS_VERSION = 1
SUFFIX = ".constraints"
START = "ppf_slam_ros constraints "
CHECKSUM_DIGITS = 16  # of SHA-256, in hexadecimal
_MAX_BYTES = 1024 * MAX_LANDMARKS
_DECIMALS = 6  # of the map file


def _record(width: int) -> np.dtype:
    return np.dtype(
        [
            ("position", "<f8", 3),
            ("window", "<i4", (width,)),
            ("weights", "<f4", (width, 3, 3)),
            ("saved", "<f8", 6),  # its landmark's position and sigma in the map file, or NaN
            ("pinned", "u1"),
        ]
    )


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:CHECKSUM_DIGITS]


def beside(path: Path, pending: str = "") -> Path:
    """The file that belongs to the map at `path`. During a save it has its checksum, `pending`, in its name."""
    return path.with_name(f"{path.name}{SUFFIX}{'.' * bool(pending)}{pending}")


def places(path: Path, wanted: str) -> list[Path]:
    """Where the file with this checksum may be, in the order in which a save moves it."""
    return [beside(path.resolve(), wanted), beside(path.resolve()), beside(path)]


def encode(content: Map, constraints: Constraints) -> bytes:
    row_of: dict[Id | None, int] = {name: row for row, name in enumerate(content.ids)}
    rows = np.array([row_of.get(name, -1) for name in constraints.ids], int)
    records, named = np.zeros(len(rows), _record(constraints.windows.shape[1])), rows >= 0
    records["position"], records["window"] = constraints.positions, constraints.windows
    records["weights"], records["saved"] = constraints.weights, np.nan
    records["saved"][named] = np.hstack([content.positions, content.sigmas])[rows[named]]
    records["pinned"][named] = content.pinned[rows[named]]
    file = io.BytesIO()
    file.write(f"{START}{CONSTRAINTS_VERSION} {'planar' if constraints.planar else 'spatial'}\n".encode())
    np.lib.format.write_array(file, records, allow_pickle=False)
    return file.getvalue()


def read_constraints(path: Path, wanted: object, content: Map) -> Constraints:
    """Those with the checksum `wanted`, for the map `content` that was read from `path`. Raises SlamError."""
    if not isinstance(wanted, str) or not re.fullmatch(f"[0-9a-f]{{{CHECKSUM_DIGITS}}}", wanted):
        raise SlamError(f"the checksum of its constraints, {wanted!r:.40}, is not as it was saved")
    problem = f"{beside(path)} is missing"
    for place in filter(Path.exists, places(path, wanted)):
        if checksum(data := read_bytes(place, "constraints", _MAX_BYTES)) == wanted:
            return _decode(place, data, content)
        problem = f"{place} is damaged, or belongs to another save"
    raise SlamError(problem)


def _decode(path: Path, data: bytes, content: Map) -> Constraints:
    file = io.BytesIO(data)
    try:
        version, kind, *_ = file.readline(100).decode().removeprefix(START).split()
        if int(version) > CONSTRAINTS_VERSION:
            raise SlamError(f"{path} has format version {version}, and this release reads up to {CONSTRAINTS_VERSION}")
        records = np.lib.format.read_array(file, allow_pickle=False)
        positions, windows, weights = records["position"], records["window"], records["weights"].astype(float)
        is_sound = records.dtype == _record(windows.shape[1]) and np.array_equal(windows[:, 0], range(len(records)))
    except (ValueError, IndexError, KeyError, EOFError, MemoryError):
        is_sound = False
    if not (is_sound and np.isfinite(positions.sum() + weights.sum()) and np.isin(windows, windows[:, 0]).all()):
        raise SlamError(f"{path} is damaged")
    ids = _owners(records, content)
    if not any(name is not None for name in ids):
        raise SlamError(f"every landmark has been changed since {path} was saved")
    return Constraints(ids, positions.copy(), windows.copy(), weights, kind == "planar")


def _owners(records: np.ndarray, content: Map) -> list[Id | None]:
    def keys(numbers: np.ndarray) -> list[tuple[float, ...]]:
        return [tuple(round(number, _DECIMALS) for number in row) for row in numbers.tolist()]  # as text is rounded

    rows_of: dict[tuple[float, ...], list[int]] = {}
    for index, key in enumerate(keys(np.hstack([content.positions, content.sigmas]))):
        rows_of.setdefault(key, []).append(index)
    ids: list[Id | None] = []
    for key, was_pinned in zip(keys(records["saved"]), records["pinned"].tolist(), strict=True):
        row = rows_of[key].pop(0) if rows_of.get(key) else None
        # The constraints were made with the pin in place, so they would go on holding a landmark that has lost it.
        ids.append(None if row is None or was_pinned and not content.pinned[row] else content.ids[row])
    return ids
