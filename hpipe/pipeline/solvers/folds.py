"""Ways to deal the sites into folds, which are held out in turn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.pipeline.prepare.census import hash_rows
from hpipe.store.manifest import Header

#: The number of a site that is never held out.
KEPT = -1


class Dealing(Protocol):
    def numbers(self, points: Floats, header: Header) -> Ints:
        """Return the fold of each embedded point."""


@dataclass(frozen=True)
class Fold:
    dealing: Dealing
    number: int
    #: The one variable or instrument that is held out, if the others stay.
    only: int | None = None

    def holds(self, points: Floats, header: Header, rows: Floats | None = None) -> Flags:
        """Return which of the rows, at these embedded points, are in this fold."""
        found = np.asarray(self.dealing.numbers(points, header) == self.number)
        return (
            found
            if self.only is None or rows is None
            else found & (header.groups_of(rows) == self.only)
        )


@dataclass(frozen=True)
class Everywhere:
    """One fold, of every place."""

    number: int

    def numbers(self, points: Floats, header: Header) -> Ints:
        return np.full(len(points), self.number)


@dataclass(frozen=True)
class Blocks:
    """Cubes of this size, dealt into `count` folds by a seeded hash."""

    size: float
    count: int
    seed: int

    def numbers(self, points: Floats, header: Header) -> Ints:
        shift = np.random.default_rng(self.seed).random(points.shape[1])
        cells = np.floor((points - header.box[0]) / header.scales / self.size + shift) + 0.0
        return np.asarray(hash_rows(cells, 2 * self.seed + 1) % self.count, dtype=np.int64)


@dataclass(frozen=True)
class Groups:
    """Sites that agree in some embedded coordinates, such as a station's or a day's.

    A seeded hash shuffles the groups, and each fold after the first begins at one of the `starts`.
    """

    columns: tuple[int, ...]
    #: Whether the coordinates need agree only in their whole part, as the times of a day do.
    whole: bool
    seed: int
    starts: tuple[int, ...] = ()

    def hashes(self, points: Floats) -> Ints:
        """Return a number below 2⁶³ that tells each point's group."""
        keys = points[:, list(self.columns)]
        keys = np.floor(keys) if self.whole else keys
        return np.asarray(hash_rows(keys + 0.0, 2 * self.seed + 1) >> np.uint64(1), dtype=np.int64)

    def numbers(self, points: Floats, header: Header) -> Ints:
        return np.searchsorted(np.array(self.starts, np.int64), self.hashes(points), side="right")


@dataclass(frozen=True)
class Future:
    """One fold: the sites from a time on."""

    column: int
    start: float

    def numbers(self, points: Floats, header: Header) -> Ints:
        return np.where(points[:, self.column] >= self.start, 0, KEPT)
