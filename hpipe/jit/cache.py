"""Machine code on disk, safe for workers that start together.

numba's own cache misses edits to a callee in another file, and can be corrupted by processes
that fill it at once. Here a module's folder is named by a digest of all that shapes its code,
and a file lock lets one process at a time compile a function. A cache that cannot be written,
such as one in a container's image, is still read.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
import platformdirs
from numba.core import caching

from hpipe.jit.target import processor

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from hpipe\.([\w.]+) import (.*)", re.MULTILINE)
_IS_COMPILED = re.compile(r"^(from|import) (hpipe\.jit|numba|llvmlite)", re.MULTILINE)
_THREADS = threading.RLock()


def load(dispatcher: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Return the function's machine code for these types, compiling it if no cache has it."""
    folder = _writable(folder_of(dispatcher.__module__))
    with _THREADS, filelock.FileLock(folder / f"{dispatcher.__name__}.lock"), _no_collection():
        dispatcher._cache = _Cache(dispatcher.py_func, folder)
        machine_code: Callable[..., Any] = dispatcher.compile(signature)
    return machine_code


def is_wanted(function: Any) -> bool:
    """Return whether no cache has the entry, and another process could put it in ours."""
    folder = folder_of(function.__module__)
    writable, index = _writable(folder), f"*.{function.__name__}-*.nbi"
    private = writable not in _shared(folder)
    return not (private or any(folder.glob(index)) or any(writable.glob(index)))


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes so many lasting objects that collecting takes an eighth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Cache(caching.NullCache):
    """What numba asks before it compiles, and tells afterwards."""

    def __init__(self, function: Any, writable: Path) -> None:
        self._name = function.__name__
        folders = dict.fromkeys([folder_of(function.__module__), writable])
        self._caches: list[Any] = [_cache_in(folder, function) for folder in folders]

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._caches:
            with contextlib.suppress(OSError):
                if (found := cache.load_overload(signature, context)) is not None:
                    return found
        task = self._name.strip("_").replace("_", " ")
        print(f"hpipe: compiling '{task}' (once per installation)", file=sys.stderr)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next run its time, and no more
            self._caches[-1].save_overload(signature, result)


def _cache_in(folder: Path, function: Any) -> Any:
    """Return numba's cache of the function, kept in this folder wherever the source lies."""

    class Locator(caching._CacheLocator):
        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return folder.name

        def get_disambiguator(self) -> str:
            return "0"

        @classmethod
        def from_function(cls, *_: Any) -> Locator:
            return cls()

    class Files(caching.CompileResultCacheImpl):
        _locator_classes: Any = (Locator,)

    class Cache(caching.Cache):
        _impl_class: Any = Files

    return Cache(function)


@functools.cache
def folder_of(module: str) -> Path:
    """Return the folder that belongs to this exact source, Python, numba and processor."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, processor())
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(_sources(_file_of(module.removeprefix("hpipe.")), set())):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    root = os.environ.get("HPIPE_CACHE") or platformdirs.user_cache_dir("hpipe")
    return Path(root) / digest.hexdigest()[:16]


def _file_of(module: str) -> Path:
    path = _PACKAGE.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def _sources(path: Path, found: set[Path]) -> set[Path]:
    """Add the file and, if it holds compiled code, every file of ours that it imports from."""
    if path in found or not path.is_file():
        return found
    found.add(path)
    text = path.read_text(encoding="utf-8")
    for module, names in _IMPORT.findall(text) if _IS_COMPILED.search(text) else ():
        for name in (module, *(f"{module}.{one}" for one in re.findall(r"\w+", names))):
            _sources(_file_of(name), found)
    return found


def _shared(folder: Path) -> tuple[Path, Path]:
    return folder, Path(platformdirs.user_cache_dir("hpipe")) / folder.name


@functools.cache
def _writable(folder: Path) -> Path:
    """Return the folder if it can be written, or else its like among the user's own files."""
    for candidate in _shared(folder):
        with contextlib.suppress(OSError):
            candidate.mkdir(parents=True, exist_ok=True)
            if os.access(candidate, os.W_OK):
                return candidate
    (spare := Path(_scratch().name) / folder.name).mkdir()
    return spare


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="hpipe-cache-", ignore_cleanup_errors=True)
