"""Arrays that wait between tasks, in memory up to a budget and beyond it on the local disk.

The downward pass needs every message of the upward pass, and scattered targets must all be
split before any subtree has its own. Kept in memory, both would grow with the data.
"""

from __future__ import annotations

import contextlib
import os
import tempfile
import threading
import weakref
from typing import Any

import dask

from hpipe.arrays import read_array, write_array
from hpipe.errors import StoreError

#: The bytes that one process keeps in memory.
BUDGET = 64 << 20
#: What it may also hold of things that can be made again: a share of its memory, up to a limit.
_SPARE_SHARE, _MOST_SPARE = 0.15, 2e9

_lock = threading.RLock()
_held, _perishing = [0], [0]


class Parcel:
    """Some arrays. A parcel that moves to another worker takes its contents along."""

    def __init__(self, *arrays: Any) -> None:
        self._size, self._count = sum(array.nbytes for array in arrays), len(arrays)
        self._arrays, self._path = arrays, ""
        with _lock:
            if self._size < 4096 or _held[0] + self._size <= BUDGET:
                _hold(self._size)
                weakref.finalize(self, _hold, -self._size)
                return
        folder = _folder()
        try:
            descriptor, self._path = tempfile.mkstemp(prefix="hpipe-parcel-", dir=folder)
            weakref.finalize(self, _remove, self._path)
            with open(descriptor, "wb") as file:
                for array in arrays:
                    write_array(file, array)
        except OSError as error:
            raise StoreError(
                f"Cannot write scratch files to {folder}: {error.strerror or error}. Free some "
                "space, or set Dask's temporary-directory."
            ) from None
        self._arrays = ()

    def open(self) -> tuple[Any, ...]:
        if not self._path:
            return self._arrays
        with open(self._path, "rb") as file:
            return tuple(read_array(file) for _ in range(self._count))

    def __sizeof__(self) -> int:
        return int(self._size)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, self.open()


class LocalParcel(Parcel):
    """Arrays that can be computed again. It is empty once it has moved, or if the disk is full."""

    def __init__(self, *arrays: Any) -> None:
        try:
            super().__init__(*arrays)
        except StoreError:
            _remove(self._path)
            super().__init__()

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalParcel, ()


class Perishable:
    """Anything that can be made again. It stays in memory, and is empty once it has moved."""

    def __init__(self) -> None:
        self.thing: Any = None
        self._size = 0

    def reserve(self, size: int) -> bool:
        """Return whether this process can spare so many bytes, and if so count them."""
        with _lock:
            if _perishing[0] + size > _spare_here():
                return False
            _hold(size, _perishing)
        self._size = size
        weakref.finalize(self, _hold, -size, _perishing)
        return True

    def __bool__(self) -> bool:
        """Whether it has room."""
        return self._size > 0

    def __sizeof__(self) -> int:
        return self._size

    def __reduce__(self) -> tuple[Any, ...]:
        return Perishable, ()


def _spare_here() -> float:
    from distributed import Worker
    from distributed.system import MEMORY_LIMIT

    limits = [one.memory_manager.memory_limit or MEMORY_LIMIT for one in list(Worker._instances)]
    return spare_bytes(min(limits, default=MEMORY_LIMIT))


def spare_bytes(limit: float) -> float:
    """Return what a process with so much memory may hold of things that can be made again."""
    return min(_SPARE_SHARE * limit, _MOST_SPARE)


def _hold(size: int, total: list[int] = _held) -> None:
    with _lock:
        total[0] += size


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def _folder() -> str:
    """A worker's own folder is cleared by Dask even if the worker is killed."""
    from distributed import Worker

    for worker in list(Worker._instances):
        if os.path.isdir(worker.local_directory):
            return str(worker.local_directory)
    return dask.config.get("temporary-directory", None) or tempfile.gettempdir()
