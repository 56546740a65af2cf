"""Memory that a process can spare for things that can be made again.

Fresh pages cost a fifth of a pass, so what one pass gives back waits a moment for the next.
"""

from __future__ import annotations

import threading
import time
import weakref
from collections import deque
from typing import Any

import numpy as np

from hpipe.arrays import Floats

#: A share of the process's memory, up to a limit.
_SHARE, _MOST_BYTES = 0.15, 2e9
#: What is given back is freed within twice this time.
_WAIT_SECONDS = 2.0


class _Pool:
    def __init__(self) -> None:
        #: The bytes that are lent or idle.
        self._size = 0
        #: Arrays with the times of their return.
        self._returned: deque[tuple[Floats, float]] = deque()
        self._idle: list[tuple[Floats, float]] = []
        self._lock, self._is_watched = threading.Lock(), False

    def lend(self, length: int) -> Floats | None:
        limit = _spare_here()
        with self._lock:
            self._collect()
            for at, (memory, _) in enumerate(self._idle):
                if length <= len(memory) <= 1.1 * length:
                    return self._idle.pop(at)[0]
            if self._size - sum(one.nbytes for one, _ in self._idle) + 8 * length > limit:
                return None
            while self._size + 8 * length > limit:
                self._size -= self._idle.pop()[0].nbytes
            memory = np.empty(length)
            self._size += memory.nbytes
            if not self._is_watched:
                self._is_watched = True
                threading.Thread(target=self._watch, name="hpipe-spare", daemon=True).start()
            return memory

    def take_back(self, memory: Floats) -> None:
        """It takes no lock, since the garbage collector may call it at any moment."""
        self._returned.append((memory, time.monotonic()))

    def _collect(self) -> None:
        while self._returned:
            self._idle.append(self._returned.popleft())

    def _watch(self) -> None:
        while self._free_stale():
            time.sleep(_WAIT_SECONDS)

    def _free_stale(self) -> bool:
        """Return whether any memory is left."""
        with self._lock:
            self._collect()
            while self._idle and self._idle[0][1] < time.monotonic() - _WAIT_SECONDS:
                self._size -= self._idle.pop(0)[0].nbytes
            self._is_watched = self._size > 0
            return self._is_watched


_pool = _Pool()


class Perishable:
    """Anything that can be made again. It stays in memory, and is empty once it has moved."""

    def __init__(self) -> None:
        self.thing: Any = None
        self._size = 0

    def reserve(self, length: int) -> Floats | None:
        """Return at least so many numbers, if they can be spared. They last as long as this."""
        if (memory := _pool.lend(length)) is not None:
            self._size = memory.nbytes
            weakref.finalize(self, _pool.take_back, memory)
        return memory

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
    return min(_SHARE * limit, _MOST_BYTES)
