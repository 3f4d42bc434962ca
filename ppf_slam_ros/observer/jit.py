"""How kernels are compiled, and where the machine code is kept."""

import contextlib
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ppf_slam_ros.errors import SlamError

try:
    import numba
    from numba.core.errors import NumbaError
    from numba.extending import register_jitable
except Exception as error:  # beside an old `coverage`, for one, it raises AttributeError
    raise SlamError(
        f"numba cannot be imported ({type(error).__name__}: {' '.join(str(error).split())}); install it with: "
        f'python3 -m pip install numba "coverage>=7.6.1" "numpy=={np.__version__}"'
    ) from None

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so reference counting (_nrt) is off. NaN checks must survive, so fastmath is partial.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}, "_nrt": False}

NEWEST_TRIED = (0, 68)
_loaded: list[Any] = []  # machine code lives only as long as these
uncached: list[str] = []  # the kernels that could not be kept, and will be compiled at every start
_ROOT = Path(__file__).parents[2]

FLOAT = numba.float64
INT = numba.int64


def inner(function: F) -> F:
    """Compile `function` into the kernels that call it. Called from Python, it stays plain Python."""
    register_jitable(**_OPTIONS)(function)
    return function


def inlined(function: F) -> F:
    """Like `inner`, for small functions: inlined, their tuples stay in registers and their loops get fixed lengths."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


def array(dtype: Any, dimensions: int = 1) -> Any:
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")


def kernel(*argument_types: Any) -> Callable[[F], F]:
    """Compile an entry point now, for exactly these types, so that no message can ever set off a compilation.

    The result skips Numba's dispatcher, whose type checks would cost as much as a whole frame. So callers must pass
    C-contiguous arrays of exactly these types.
    """

    def compile_now(function: F) -> F:
        folder = _cache_folder(Path(function.__code__.co_filename))
        users_own = numba.config.CACHE_DIR, numba.config.SLP_VECTORIZE
        numba.config.CACHE_DIR, numba.config.SLP_VECTORIZE = str(folder), 1  # SIMD for short, unrolled loops
        try:
            if folder and (compiled := _through_cache(function, argument_types, folder)):
                return compiled
            uncached.append(function.__name__)
            return numba.njit(**_OPTIONS)(function).compile(argument_types)
        finally:
            numba.config.CACHE_DIR, numba.config.SLP_VECTORIZE = users_own

    return compile_now


def _through_cache(function: Any, argument_types: tuple[Any, ...], folder: Path) -> Any:
    """A damaged entry, as a power cut leaves one, is written anew. None if that fails too, as on a full disk."""
    for _ in range(2):
        try:
            dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
            return _load_quickly(dispatcher, argument_types) or dispatcher.compile(argument_types)
        except NumbaError:
            raise
        except Exception:  # unpickling a damaged file can raise nearly anything
            _say_once("the kernels' cache is damaged or cannot be written, so they are compiled again")
            for path in folder.glob(f"*/*.{function.__name__}-*.nb[ci]"):
                with contextlib.suppress(OSError):
                    path.unlink()
    return None


def _load_quickly(dispatcher: Any, argument_types: tuple[Any, ...]) -> Any:
    """Before it loads cached code, Numba imports its whole compiler and SciPy, which these kernels do not need.

    Skipping that shortens the start and saves memory. It reaches into Numba, so it is done only
    on versions that have been tried; later ones take the slow way.
    """
    if numba.version_info.short > NEWEST_TRIED or not hasattr(dispatcher._cache, "_load_overload"):
        return None
    result = dispatcher._cache._load_overload(argument_types, dispatcher.targetctx)
    _loaded.append(result)
    return result and result.entry_point


def _sources(module: Path) -> dict[Path, bytes]:
    """The text of a module, and of every module of this package that it imports, directly or not."""
    found, waiting = dict[Path, bytes](), [module]
    while waiting:
        if (path := waiting.pop()) not in found:
            found[path] = path.read_bytes()
            names = re.findall(rb"(?m)^from (ppf_slam_ros[.\w]+) import", found[path])
            paths = (_ROOT / f"{name.decode().replace('.', '/')}.py" for name in names)
            waiting += filter(Path.exists, paths)
    return found


@cache
def _cache_folder(module: Path) -> Path | None:
    """The first writable place. Numba notices edits to a kernel's own file only, so the name covers its imports."""
    name = f"kernels-{zlib.crc32(b''.join(_sources(module).values())):08x}{'-checked' * bool(numba.config.BOUNDSCHECK)}"
    for place in _cache_places(module.parent):
        try:
            (place / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place / name).close()
        except OSError:
            continue
        if not any((place / name).iterdir()):
            _say_once("compiling the kernels, once; this can take a few minutes")
        return place / name
    _say_once("compiling the kernels; to keep them, set NUMBA_CACHE_DIR to a writable folder")
    return None


@cache
def _say_once(line: str) -> None:
    print(f"ppf_slam_ros: {line}", file=sys.stderr)


def _cache_places(package: Path) -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield package / "__pycache__"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():
        yield user_cache / "ppf_slam_ros"
