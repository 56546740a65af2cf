"""Arrays that are read a chunk at a time, and that hold no file open in between."""

from __future__ import annotations

import itertools
import math
import os
import tempfile
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import dask.local
import dask.threaded
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.task_spec import List, Task, TaskRef

from hpipe.arrays import read_layout, write_array
from hpipe.readers.paths import located
from hpipe.readers.sites import tiling_of

#: A chunk holds about this many numbers, unless the file's own chunks are larger.
CHUNK_NUMBERS = 1 << 19
_HELD_BYTES = 32 << 20

Window = tuple[slice, ...]


def chunks_for(shape: Sequence[int], stored: Sequence[int] | None) -> tuple[int, ...]:
    """Return chunks of whole stored chunks, which grow over the last two dimensions first."""
    grain = [max(min(pair), 1) for pair in zip(shape, stored or [1] * len(shape), strict=True)]
    most = max(CHUNK_NUMBERS, math.prod(grain))
    plane = tiling_of(tuple(shape[-2:]), most // math.prod(grain[:-2]), tuple(grain[-2:])).tile
    return tiling_of(tuple(shape[:-2]), most // math.prod(plane), tuple(grain[:-2])).tile + plane


def _windows(chunks: Sequence[Sequence[int]]) -> dict[tuple[int, ...], Window]:
    ends = [[0, *itertools.accumulate(sizes)] for sizes in chunks]
    return {
        index: tuple(slice(end[i], end[i + 1]) for end, i in zip(ends, index, strict=True))
        for index in np.ndindex(*map(len, chunks))
    }


def lazy_array(
    read: Callable[[str, Any, Window], Any],
    path: str,
    part: Any,
    shape: tuple[int, ...],
    dtype: Any,
    stored: Sequence[int] | None,
) -> da.Array:
    """Return the array whose chunks are `read(path, part, window)`, which closes what it opens."""
    files, where = located(path)
    name = "read-file-" + tokenize(path, part, str(files.info(where)))
    chunks = da.core.normalize_chunks(chunks_for(shape, stored), shape)
    tasks = {
        (name, *index): Task((name, *index), read, path, part, window)
        for index, window in _windows(chunks).items()
    }
    return da.Array(tasks, name, chunks, meta=np.empty((0,) * len(shape), dtype))


class _Parked:
    """A chunk that waits in a temporary file for as long as a task needs it."""

    def __init__(self, chunk: Any) -> None:
        handle, self.path = tempfile.mkstemp(prefix="hpipe-chunk-")
        weakref.finalize(self, os.unlink, self.path)
        chunk = np.ma.filled(chunk.astype(float), np.nan) if np.ma.isMA(chunk) else chunk
        with open(handle, "wb") as file:
            write_array(file, chunk)

    def __getitem__(self, window: Window) -> Any:
        with open(self.path, "rb") as file:
            layout = read_layout(file)
            return np.array(np.memmap(file, mode="r", offset=file.tell(), **layout)[window])


def _gather(parked: list[_Parked], window: Window) -> Any:
    return np.concatenate([one[window] for one in parked], axis=-1)


def with_whole_rows(array: da.Array, tile: tuple[int, ...]) -> da.Array:
    """Return the array in these tiles, each with the whole of the last dimension.

    If every tile needs a little of every chunk, as when replicates are stored one by one, Dask's
    threads would hold the whole array. The chunks then go through the disk. Workers spill anyway.
    """
    in_process = get_scheduler() in (None, dask.threaded.get, dask.local.get_sync)
    cut = any(max(sizes) > step for sizes, step in zip(array.chunks, tile, strict=False))
    if not (in_process and cut and array.numblocks[-1] > 1 and array.nbytes > _HELD_BYTES):
        return array.rechunk((*tile, -1))
    coarse = [
        step * math.ceil(max(sizes) / step) for sizes, step in zip(array.chunks, tile, strict=False)
    ]
    array = array.rechunk((*coarse, array.chunks[-1]))
    parked = array.map_blocks(_Parked, meta=array._meta)
    name = "gather-" + tokenize(array, tile)
    chunks = da.core.normalize_chunks((*tile, -1), array.shape)
    tasks = dict(parked.__dask_graph__())
    for index, window in _windows(chunks).items():
        spans = list(zip(window, coarse, strict=False))
        at = [span.start // size for span, size in spans]
        within = tuple(
            slice(span.start % size, span.start % size + span.stop - span.start)
            for span, size in spans
        )
        sources = List(*(TaskRef((parked.name, *at, i)) for i in range(array.numblocks[-1])))
        tasks[name, *index] = Task((name, *index), _gather, sources, within)
    return da.Array(tasks, name, chunks, meta=array._meta)
