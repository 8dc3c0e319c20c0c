"""How kernels are compiled and cached.

Numba keys its cache on the one file that defines a function, so it would keep stale code after a change to
a kernel called from there, and it gives up when it finds no folder to write to. Here the key covers all of
this package, and a read-only install falls back on the user's cache folder, the temporary one, or none.
"""

import contextlib
import functools
import getpass
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])

_listeners: list[Callable[[], None]] = []


def on_compile(listener: Callable[[], None]) -> None:
    """Call `listener` once, when a kernel is next found missing from the cache and has to be compiled."""
    _listeners.append(listener)


def kernel(function: F) -> F:
    """Compile on first use, cached on disk and free of the GIL."""
    return _cached(function, nogil=True)


def brief_kernel(function: F) -> F:
    """A kernel that keeps the GIL, because winning it back can take far longer than the work."""
    return _cached(function)


def part(function: F) -> F:
    """A piece that only other kernels call. It is built without Numba's runtime, so it cannot allocate."""
    return cast(F, numba.njit(**_PART)(function))


def hot_part(function: F) -> F:
    """A part that runs for every sample, and is inlined into its callers."""
    return cast(F, numba.njit(forceinline=True, **_PART)(function))


def vector_part(function: F) -> F:
    """A part whose sums may be reordered, and so vectorised. NaN and infinity keep their meaning."""
    return cast(F, numba.njit(fastmath={"reassoc", "contract"}, **_PART)(function))


_PART = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _cached(function: F, nogil: bool = False) -> F:
    dispatcher = numba.njit(nogil=nogil, error_model="numpy", no_cfunc_wrapper=True)(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # nowhere to write
        dispatcher._cache = _NoCache()
    return cast(F, dispatcher)


def _announce() -> None:
    while _listeners:
        _listeners.pop(0)()


@functools.cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()


def _folders(source: Path) -> Iterator[Path]:
    name = hashlib.sha256(os.fsencode(source.parent)).hexdigest()[:16]
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, name)
    yield source.parent / "__pycache__"
    import platformdirs

    yield platformdirs.user_cache_path("lockfeed") / name
    with contextlib.suppress(OSError, KeyError):
        private = Path(tempfile.gettempdir(), f"lockfeed-{getpass.getuser()}")
        private.mkdir(mode=0o700, exist_ok=True)
        # A cache is code: never load one from a folder that someone else made.
        if not hasattr(os, "getuid") or private.lstat().st_uid == os.getuid():
            yield private / name


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], source: Path, folder: Path) -> None:
        self._line = function.__code__.co_firstlineno
        self._py_file = source
        self._folder = folder

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> tuple[str, str]:
        return _digest(Path(__file__).parent), _digest(self._py_file.parent)

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "_Locator | None":
        if Path(source).is_file():
            for folder in _folders(Path(source)):
                with contextlib.suppress(OSError):
                    locator = cls(function, Path(source), folder)
                    locator.ensure_cache_path()
                    return locator
        return None


class _CacheImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _CacheImpl

    def load_overload(self, signature: object, context: object) -> object:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # a damaged file is only a miss
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only the next start
            super().save_overload(signature, compiled)


class _NoCache(caching.NullCache):  # type: ignore[misc]
    def load_overload(self, signature: object, context: object) -> None:
        _announce()
