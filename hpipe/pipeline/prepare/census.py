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

from hpipe.arrays import Floats, Ints
from hpipe.errors import DataError
from hpipe.model.covariates import Covariate
from hpipe.model.kinds import Kinds
from hpipe.pipeline.blocks import Block, Stream
from hpipe.readers.sentinels import Extremes
from hpipe.readers.sites import Sites
from hpipe.store.manifest import FIXED_COLUMNS, ID, Header
from hpipe.tree.cuts import box_of
from hpipe.tree.methods import Exact, Method, Separators, name_of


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
    #: The moments of the values of each variable or instrument, and the rows of each kind.
    levels: Floats
    in_kinds: Ints


def _moments(values: Floats) -> list[float]:
    values = values[~np.isnan(values)]
    mean = float(values.mean()) if len(values) else 0.0
    return [len(values), mean, float(((values - mean) ** 2).sum())]


def _count(block: Block, header: Header) -> Census:
    first, kinds = header.first_value, header.geometry.kinds
    groups = header.groups_of(block.rows) if kinds.groups else None
    levels = [_moments(block.rows[groups == g, first:]) for g in range(len(kinds.groups))]
    present = header.kinds_of(block.rows) if kinds.in_kernel else np.zeros(0, np.int64)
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
        levels=np.reshape(levels, (-1, 3)),
        in_kinds=np.bincount(present, minlength=len(kinds.layers)),
    )


def _merged(moments: list[Floats]) -> Floats:
    counts, means, squares = np.moveaxis(np.array(moments), 2, 0)
    mean = (counts * means).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    square = (squares + counts * (means - mean) ** 2).sum(axis=0)
    return np.column_stack([counts.sum(axis=0), mean, square])


def _merge(parts: list[Census]) -> Census:
    boxes = np.array([part.box for part in parts])
    return Census(
        n_sites=sum(part.n_sites for part in parts),
        n_observed=sum(part.n_observed for part in parts),
        dropped=sum((part.dropped for part in parts), Counter()),
        box=np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)]),
        moments=_merged([part.moments for part in parts]),
        levels=_merged([part.levels for part in parts]),
        in_kinds=np.sum([part.in_kinds for part in parts], axis=0),
        patterns=np.sum([part.patterns for part in parts], axis=0, dtype=np.uint64),
        digest=sum(part.digest for part in parts) % 2**64,
        extremes={
            name: sum((part.extremes[name] for part in parts[1:]), first)
            for name, first in parts[0].extremes.items()
        },
    )


def layout_of(sites: Sites) -> Header:
    """Return a header that knows only what the columns of these sites' rows are."""
    return Header(sites.geometry, (), (), (*sites.covariates,), (), (), tags=(*sites.tags,))


def take_census(stream: Stream, sites: Sites) -> Census:
    """Read the stream once. Its rows have the columns of these sites."""
    census: Census = stream.fold("read", functools.partial(_count, header=layout_of(sites)), _merge)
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


def check_kinds(kinds: Kinds, method: Method, census: Census | None = None) -> None:
    """Raise if the method cannot tell kinds apart, or some variable or instrument has no value."""
    if kinds.in_kernel and not isinstance(method, Exact | Separators):
        raise DataError(
            f"{'Several variables' if kinds.variables else 'Footprints'} cannot have the method "
            f'{name_of(method)}. Use separators, such as "precise", or "exact".'
        )
    for name, (count, _, _) in zip(kinds.groups, census.levels if census else (), strict=False):
        if not count:
            raise DataError(
                f"The {kinds.grouping} {name!r} has no valid values. Check it, or leave it out."
            )
