"""The first pass over a source: counts, ranges and digests.

Censuses of blocks merge into the same whole in any order, so nothing that follows depends on
row order, chunking or the number of workers.
"""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.covariates import Covariate
from hpipe.pipeline.blocks import Block, Stream
from hpipe.readers.sentinels import Extremes
from hpipe.readers.sites import Sites
from hpipe.store.manifest import FIXED_COLUMNS, ID
from hpipe.tree.cuts import box_of


def hash_rows(table: Floats, start: Any = 0x243F6A8885A308D3) -> Any:
    """Return a well-mixed 64-bit hash of each row."""
    hashes = np.zeros(len(table), dtype=np.uint64) + np.asarray(start, dtype=np.uint64)
    for column in table.T:
        hashes ^= column.view(np.uint64)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            hashes ^= hashes >> np.uint64(31)
            hashes *= np.uint64(multiplier)
    return hashes ^ (hashes >> np.uint64(29))


@dataclass(frozen=True)
class Census:
    n_sites: int
    #: The sites that have a value; the others are targets to be simulated.
    n_observed: int
    dropped: Counter[str]
    box: Floats
    #: (count, mean, sum of squared deviations) of each covariate and tag, and last of all values.
    moments: Floats
    #: For each replicate, the sum of the hashes of the ids at which it has a value.
    patterns: Any
    #: The sum of every row's hash.
    digest: int
    extremes: dict[str, Extremes]


def _moments(values: Floats) -> list[float]:
    values = values[~np.isnan(values)]
    mean = float(values.mean()) if len(values) else 0.0
    return [len(values), mean, float(((values - mean) ** 2).sum())]


def _count(block: Block, n_columns: int) -> Census:
    first = FIXED_COLUMNS + n_columns
    seen = np.ascontiguousarray(~np.isnan(block.rows[:, first:]).T)
    observed, ids = seen.any(axis=0), hash_rows(block.rows[:, ID : ID + 1])
    columns = [*block.rows[:, FIXED_COLUMNS:first].T, block.rows[:, first:]]
    rows = np.where(np.isnan(block.rows), np.inf, block.rows)
    return Census(
        n_sites=len(block.rows),
        n_observed=int(observed.sum()),
        dropped=Counter(block.dropped),
        box=box_of(block.points),
        moments=np.array([_moments(column) for column in columns]),
        patterns=np.array([ids[flags].sum() for flags in seen], dtype=np.uint64),
        digest=int(hash_rows(rows, hash_rows(block.points)).sum()),
        extremes=block.extremes,
    )


def _merge(parts: list[Census]) -> Census:
    counts, means, squares = np.moveaxis(np.array([part.moments for part in parts]), 2, 0)
    mean = (counts * means).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    square = (squares + counts * (means - mean) ** 2).sum(axis=0)
    boxes = np.array([part.box for part in parts])
    return Census(
        n_sites=sum(part.n_sites for part in parts),
        n_observed=sum(part.n_observed for part in parts),
        dropped=sum((part.dropped for part in parts), Counter()),
        box=np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)]),
        moments=np.column_stack([counts.sum(axis=0), mean, square]),
        patterns=np.sum([part.patterns for part in parts], axis=0, dtype=np.uint64),
        digest=sum(part.digest for part in parts) % 2**64,
        extremes={
            name: sum((part.extremes[name] for part in parts[1:]), first)
            for name, first in parts[0].extremes.items()
        },
    )


def take_census(stream: Stream, n_columns: int) -> Census:
    """Read the stream once."""
    census: Census = stream.fold("read", functools.partial(_count, n_columns=n_columns), _merge)
    return census


def sampled_terms(sites: Sites, census: Census) -> tuple[Covariate, ...]:
    """Return the sites' terms without the classes that no observation is in."""
    counts = dict(zip(sites.covariates, census.moments[:, 1] * census.n_sites, strict=False))
    terms = []
    for term in sites.terms:
        if term.classes:
            later = [counts[name] for name in term.columns]
            sizes = zip(term.classes, [census.n_sites - sum(later), *later], strict=True)
            term = dataclasses.replace(term, classes=tuple(one for one, n in sizes if n > 0.5))
        terms.append(term)
    return tuple(terms)


def groups_of(census: Census) -> tuple[tuple[int, ...], ...]:
    """Return the replicates that have values, grouped by where they have them."""
    groups: dict[int, list[int]] = {}
    for replicate, pattern in enumerate(census.patterns.tolist()):
        if pattern:
            groups.setdefault(pattern, []).append(replicate)
    return tuple(map(tuple, groups.values()))
