"""A predictor's long run of numbers: in memory if it is small, and else in a temporary file.

Queries read such a file through a map, so the system holds the pages that are in use, and drops
them when it needs the room.
"""

from __future__ import annotations

import contextlib
import mmap
import tempfile
import threading
from collections.abc import Iterator

import dask
import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import StoreError

#: The most bytes that stay in memory.
HELD_BYTES = 500e6


class Shelf:
    """Room for so many numbers. Any threads may `put` them, and then `numbers` has them all."""

    def __init__(self, length: int) -> None:
        self._length, self._lock = int(length), threading.Lock()
        self._folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        self._held = np.zeros(length) if 8 * length <= HELD_BYTES else None
        if self._held is None:
            with self._writing():  # the file has no name, and goes when its map does
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115

    def put(self, start: int, numbers: Floats) -> None:
        if self._held is not None:
            self._held[start : start + len(numbers)] = numbers
            return
        with self._lock, self._writing():
            self._file.seek(8 * start)
            self._file.write(numbers.data)

    def numbers(self) -> Floats:
        if self._held is not None:
            return self._held
        self.put(self._length, np.zeros(64))  # a vector may reach beyond the last number
        with self._writing(), self._file as file:
            file.flush()
            return np.frombuffer(mmap.mmap(file.fileno(), 0), float, self._length)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"Cannot keep the predictor's {8e-9 * self._length:,.1f} GB in {self._folder}: "
                f"{error.strerror or error}. Free some space, or set Dask's temporary-directory."
            ) from None


def is_mapped(array: object) -> bool:
    """Return whether these are a Shelf's numbers on disk."""
    return isinstance(getattr(getattr(array, "base", None), "obj", None), mmap.mmap)
