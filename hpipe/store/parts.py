"""One part on disk: a tree with the observations at its points. Every read is checksummed."""

from __future__ import annotations

import threading
import zlib
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from hpipe.arrays import Floats, Ints
from hpipe.errors import StoreError
from hpipe.store.manifest import Header, Manifest
from hpipe.store.packing import pack, unpack
from hpipe.store.place import Place
from hpipe.tree.tree import FIELDS, Tree, make_tree

_ARRAYS = ("nodes", "slots", "points", "rows")
CACHE_BYTES = 48 << 20


@dataclass(frozen=True)
class Part:
    """The rows are sorted by point. A landmark has none, and a repeated site has several."""

    tree: Tree
    counts: Ints
    rows: Floats
    #: The kind of each landmark, if there are several. A site has that of its rows.
    landmarks: Ints | None = None

    def kinds(self, header: Header) -> Ints:
        found = np.zeros(len(self.counts), dtype=np.int64)
        if header.geometry.kinds.in_kernel:
            found[self.counts == 0] = 0 if self.landmarks is None else self.landmarks
            found[self.point_of_row] = header.kinds_of(self.rows)
        return found

    @cached_property
    def point_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def first_own_row(self) -> int:
        """Earlier rows are copies of rows that belong to other parts."""
        return int(self.counts[: self.tree.n_borrowed].sum())

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.tree, self.rows)) + 2 * self.counts.nbytes


class Readable(Protocol):
    """A part that a task can read."""

    @property
    def header(self) -> Header: ...

    @property
    def path(self) -> str:
        """What tells it from the other parts of a pass."""

    def read(self) -> Part: ...


class Parts(Protocol):
    """What a pass needs of a store."""

    @property
    def manifest(self) -> Manifest: ...

    def part(self, index: int | str) -> Readable: ...

    def span(self, parts: range) -> Sequence[Readable]:
        """Return a run of parts, in a form that travels lightly."""


@dataclass(frozen=True)
class Held:
    """A part in memory."""

    part: Part
    header: Header
    path: str = "held"

    def read(self) -> Part:
        return self.part


@dataclass(frozen=True)
class PartRef:
    """All that a task needs in order to read a part: what graphs hold in place of data."""

    place: Place
    path: str
    checksum: int
    header: Header

    def read(self) -> Part:
        """Return the part, from this process's cache if it is there."""
        key = (self.place.url, self.path, self.checksum)
        with _lock:
            if key in _cache:
                _cache.move_to_end(key)
                return _cache[key]
        part = _decode(self.verified())
        with _lock:
            _cache[key] = part
            while sum(one.nbytes for one in _cache.values()) > CACHE_BYTES or len(_cache) > 256:
                _cache.popitem(last=False)
        return part

    def verified(self) -> list[Any]:
        """Return the arrays as they are on disk."""
        store = self.place.zarr(self.path)
        try:
            node: Any = zarr.open(store, mode="r", zarr_format=3)
            if isinstance(node, zarr.Group):  # as versions 1 and 2 have it
                arrays = [zarr.open_array(store, path=name, mode="r")[...] for name in _ARRAYS]
            else:
                arrays = unpack(node[...], [node.attrs[name] for name in _ARRAYS])
            if _checksum(arrays) == self.checksum:
                return arrays
        except (OSError, ValueError, KeyError, TypeError, RuntimeError, MemoryError):
            if not self.place.names(self.path.partition("/")[0]):
                raise self.place.unseen() from None
        raise StoreError(
            f"The store {self.place} is damaged: {self.path} is missing or altered. Copy the store "
            "again, or prepare it again with overwrite=True (--overwrite)."
        )


@dataclass(frozen=True)
class Span(Sequence[PartRef]):
    """References to a run of parts, which take a few bytes each."""

    place: Place
    generation: str
    parts: range
    checksums: tuple[int, ...]
    header: Header

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return replace(self, parts=self.parts[at], checksums=self.checksums[at])
        path = f"{self.generation}/{self.parts[at]}"
        return PartRef(self.place, path, self.checksums[at], self.header)


_cache: OrderedDict[tuple[str, str, int], Part] = OrderedDict()
_lock = threading.Lock()


def _checksum(arrays: list[Any]) -> int:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(repr(array.shape).encode(), checksum)
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, checksum)
    return checksum


def _decode(arrays: list[Any]) -> Part:
    nodes, slots, points, rows = arrays
    tree = make_tree(nodes[:, :-1], nodes[:, -1], slots, points[:, :-1])
    counts = points[:, -1].astype(np.int64)
    return Part(tree, np.maximum(counts, 0), rows, -counts[counts <= 0])


def write_part(place: Place, path: str, part: Part) -> int:
    """Write the part as one chunk, and return the part's checksum."""
    tree, slots = part.tree, part.tree.signed_slots()
    nodes = np.column_stack([*(tree.nodes[name] for name in FIELDS), tree.cuts])
    counts = part.counts.copy()
    counts[counts == 0] = 0 if part.landmarks is None else -part.landmarks
    arrays = [
        nodes,
        slots.astype(np.int16 if tree.slots.max(initial=0) < 1 << 15 else np.int32),
        np.column_stack([tree.points, counts]),
        np.asarray(part.rows, dtype=float),
    ]
    raw, layouts = pack(arrays)
    with place.writing():
        zarr.create_array(
            place.zarr(path),
            data=raw,
            chunks=raw.shape,
            compressors=ZstdCodec(level=1, checksum=True),
            attributes=dict(zip(_ARRAYS, layouts, strict=True)),
            chunk_key_encoding={"name": "default", "separator": "."},
            overwrite=True,
        )
    return _checksum(arrays)
