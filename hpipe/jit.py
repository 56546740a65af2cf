"""Compilation, with a cache that is safe for workers that start together.

numba's own cache misses edits to a callee in another file, and can be corrupted by
processes that fill it at once. Here the cache folder is named by a digest of all the
source that may be called, and a file lock lets one process at a time compile or load.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
import numpy as np
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
#: The packages whose compiled code a package's own may call.
_CALLS = {
    "tree": (),
    "engine": ("tree",),
    "hodlr": ("tree", "engine"),
    "queries": ("tree", "engine"),
}
#: NumPy's flags for C order, Fortran order, aligned and writeable.
_LAYOUT_FLAGS = 0x1 | 0x2 | 0x100 | 0x400
_THREADS = threading.RLock()


def compiled(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    ready: dict[tuple[Any, ...], Callable[..., Any]] = {}
    dispatcher: Any = numba.njit(**_OPTIONS)(function)

    def code_for(*arguments: Any) -> Callable[..., Any]:
        if (kinds := _kind(arguments)) not in ready:
            ready[kinds] = _load(dispatcher, tuple(map(dispatcher.typeof_pyval, arguments)))
        return ready[kinds]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return code_for(*arguments)(*arguments)

    vars(call)["code_for"] = code_for
    return cast(Function, call)


def _kind(value: Any) -> Any:
    """Return all that decides a value's numba type, which takes numba far longer to work out."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num & _LAYOUT_FLAGS
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    return type(value), type(value) is int and value >= 1 << 63


def unchecked(function: Function, *examples: Any) -> Function:
    """Return an entry's machine code, which must be given arguments of just these types."""
    return cast(Function, vars(function)["code_for"](*examples))


def _load(dispatcher: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    folder = cache_folder(dispatcher.__module__)
    name = f"{dispatcher.__module__}.{dispatcher.__name__}"
    with _THREADS, filelock.FileLock(folder / f"{name}.lock"):
        if not dispatcher.signatures:
            _cache_in(dispatcher, folder)
        done = folder / f"{name}.done"
        if not done.exists():
            task = dispatcher.__name__.strip("_").replace("_", " ")
            print(f"hpipe: compiling '{task}' (once per installation)", file=sys.stderr)
        machine_code = dispatcher.compile(signature)
        done.touch()
    return cast(Callable[..., Any], machine_code)


def _cache_in(dispatcher: Any, folder: Path) -> None:
    """numba reads its cache folder from a global setting, once, when caching is enabled."""
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        config.CACHE_DIR = usual


@functools.cache
def cache_folder(module: str) -> Path:
    """Return a writable folder that belongs to this exact source, Python and numba."""
    package = Path(__file__).parent
    digest = hashlib.sha256(f"{package} {sys.version} {numba.__version__}".encode())
    own = module.removeprefix("hpipe.").partition(".")[0]
    for name in (own, *_CALLS.get(own, _CALLS)):
        for path in sorted((package / name).glob("*.py")):
            digest.update(path.read_bytes())
    root = os.environ.get("HPIPE_CACHE") or platformdirs.user_cache_dir("hpipe")
    folder = Path(root) / digest.hexdigest()[:16]
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.mkdtemp(prefix="hpipe-cache-"))
