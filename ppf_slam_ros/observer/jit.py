"""How kernels are compiled, and where the machine code is kept."""

import os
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
        folder = _cache_folder(Path(function.__code__.co_filename).parent)
        users_own = numba.config.CACHE_DIR, numba.config.SLP_VECTORIZE
        numba.config.CACHE_DIR, numba.config.SLP_VECTORIZE = str(folder), 1  # SIMD for short, unrolled loops
        try:
            dispatcher = numba.njit(cache=folder is not None, **_OPTIONS)(function)
            return _load_quickly(dispatcher, argument_types) or dispatcher.compile(argument_types)
        except Exception:
            if folder is None:
                raise
            # A full disk or a damaged cache must cost time only.
            return numba.njit(**_OPTIONS)(function).compile(argument_types)
        finally:
            numba.config.CACHE_DIR, numba.config.SLP_VECTORIZE = users_own

    return compile_now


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


@cache
def _cache_folder(package: Path) -> Path | None:
    """The first writable place. Numba notices edits to a kernel's own file only, so the name covers all of them."""
    here = Path(__file__).parent
    sources = [path.read_bytes() for path in sorted(here.glob("*.py"))]
    if package != here:
        sources += [text for path in sorted(package.glob("*.py")) if b"observer.jit" in (text := path.read_bytes())]
    name = f"kernels-{zlib.crc32(b''.join(sources)):08x}{'-checked' * bool(numba.config.BOUNDSCHECK)}"
    for place in _cache_places(package):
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
