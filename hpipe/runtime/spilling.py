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

_lock = threading.RLock()
_held = [0]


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


def _hold(size: int) -> None:
    with _lock:
        _held[0] += size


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
