"""The random numbers of some draws, from a generator keyed by (seed, part, replicate, draw)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hpipe.arrays import Floats
from hpipe.pipeline.prepare.census import hash_rows
from hpipe.readers.sites import Tiling

FIELD, NOISE, MEAN, ERRORS, FAMILY, SHARED = range(6)


@dataclass(frozen=True)
class Request:
    """Some of the draws."""

    draws: range
    seed: int
    noise: bool
    tiling: Tiling

    def generators(
        self, stream: int, part: int, replicates: Sequence[int]
    ) -> list[np.random.Generator]:
        """Return one for each draw and replicate."""
        key = self.seed + (stream << 64)
        counters = ([0, part, replicate, draw] for draw in self.draws for replicate in replicates)
        return [np.random.Generator(np.random.Philox(key=key, counter=one)) for one in counters]

    def normals(self, stream: int, part: int, replicates: Sequence[int], count: int) -> Floats:
        """Return (count, draws · replicates) standard normals."""
        randoms = self.generators(stream, part, replicates)
        return np.array([random.standard_normal(count) for random in randoms]).T.copy()

    def normals_at(self, places: Floats, stream: int, replicates: Sequence[int]) -> Floats:
        """As `normals`, but the same at one place whichever part asks, as shared nuggets need."""
        starts = [random.integers(2**63) for random in self.generators(SHARED, stream, replicates)]
        hashes = np.column_stack([hash_rows(places, start) for start in starts])
        return np.asarray(ndtri(((hashes >> np.uint64(12)) + 0.5) / 2.0**52))
