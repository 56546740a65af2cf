"""Working memory. Each thread keeps its own, because fresh pages cost as much as the algebra."""

from __future__ import annotations

import threading

import numpy as np

from hpipe.arrays import Floats

#: Enough for any subtree of a cube. Only dense algebra needs more.
LARGEST_KEPT = 96_000_000
_local = threading.local()


def aligned(length: int) -> Floats:
    """Return zeros that begin on a cache line."""
    return from_a_line(np.zeros(length + 8))[:length]


def from_a_line(memory: Floats) -> Floats:
    """Leave out the up to seven numbers before the first cache line."""
    return memory[-memory.ctypes.data % 64 // 8 :]


def workspace(length: int) -> Floats:
    """Return at least this much memory, valid until the thread's next call."""
    if len(getattr(_local, "memory", ())) <= length:
        _local.memory = ()
        if length > LARGEST_KEPT:
            return aligned(length)
        _local.memory = aligned(length + length // 8 + 1)
    memory: Floats = _local.memory
    return memory
