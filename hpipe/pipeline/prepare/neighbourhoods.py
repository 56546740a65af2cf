"""Small sets of observations around some of the sampled sites, gathered in one pass.

A neighbourhood is picked from a ball: most of the nearest sites, and ever fewer of those beyond,
so that it shows short lags and long ones. Nothing depends on row order or chunks.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.pipeline.blocks import Block, Stream
from hpipe.pipeline.prepare.census import Census, hash_rows
from hpipe.pipeline.prepare.sampling import ranks
from hpipe.store.manifest import FIXED_COLUMNS
from hpipe.tree.shape import Shape

#: There are up to so many neighbourhoods, of so many sites each, from balls of about so many.
COUNT, SITES, _BALL = 64, 40, 400
#: Along any axis, a ball's sites spread at least this share as far as along the widest.
_ROUND = 0.4
#: The columns of a table of members, which go on with the covariates and the embedded point.
_NUMBER, _DISTANCE, _VALUE = range(3)


class Neighbourhoods(NamedTuple):
    """Each array is over (neighbourhoods, sites, ...)."""

    values: Floats
    covariates: Floats
    #: Embedded coordinates, less those of the first site.
    offsets: Floats


@dataclass(frozen=True)
class Balls:
    """Balls in the planning coordinates of a shape, each with the replicate that it looks at."""

    shape: Shape
    centres: Floats
    radii: Floats
    replicates: Ints


def balls_for(shape: Shape, units: Ints, census: Census, sample: Floats) -> Balls:
    """Return balls of about this shape, but stretched along any axis that they would not span.

    A ball that held one station's record, or one day's map, would say nothing of the other axes.
    `units` labels the coordinates, and those with one label are stretched together.
    """
    from scipy.spatial import cKDTree

    replicates = np.flatnonzero(census.patterns)
    filled = census.moments[-1, 0] / (census.n_sites * len(replicates))
    sampled = float(ranks(sample[-1:], census.box)[0]) / 2.0**64
    held = min(max(round(_BALL * sampled / filled), 8), 8 * _BALL, len(sample))
    count = min(COUNT, len(sample) // SITES)
    for _ in range(16):
        places = shape.planned(sample)
        search = cKDTree(places, balanced_tree=False, compact_nodes=False)
        distances, members = search.query(places[:count], held)
        within = np.median(_spreads(places[members], units), axis=0)
        thin = within < _ROUND * np.minimum(within.max(), _spreads(places, units))
        if not thin.any() or shape.shear:
            break
        shape = Shape(tuple(np.where(thin[units], 2.5, 1.0) * shape.lengths))
    # Off the sites, in no special direction, so that no two of a grid's are equally far.
    radii, aside = distances[:, -1], np.sqrt([2, 3, 5, 7, 11])[: sample.shape[1]]
    centres = places[:count] + 1e-3 * np.outer(radii, aside)
    return Balls(shape, centres, radii, replicates[np.arange(count) * len(replicates) // count])


def _spreads(places: Floats, units: Ints) -> Floats:
    """Return the standard deviation of (..., sites, coordinates) in each unit."""
    members = units[:, None] == np.arange(units.max() + 1)
    return np.asarray(np.sqrt(places.var(axis=-2) @ members))


def gather(stream: Stream, balls: Balls, n_covariates: int) -> Neighbourhoods:
    """Read the stream once. A ball with too few observed sites gives no neighbourhood."""
    each = functools.partial(_members, balls=balls, n_covariates=n_covariates)
    table: Floats = stream.fold("neighbours", each, _merge)
    _, starts, sizes = np.unique(table[:, _NUMBER], return_index=True, return_counts=True)
    starts, sizes = starts[sizes >= SITES], sizes[sizes >= SITES]
    skipped = np.outer(np.minimum(sizes, 2 * _BALL) - SITES, np.linspace(0, 1, SITES) ** 4)
    picked = table[starts[:, None] + np.arange(SITES) + skipped.astype(int)]
    covariates, points = np.split(picked[..., _VALUE + 1 :], [n_covariates], axis=-1)
    return Neighbourhoods(picked[..., _VALUE], covariates, points - points[:, :1])


def _members(block: Block, balls: Balls, n_covariates: int) -> Floats:
    places, tables = balls.shape.planned(block.points), []
    first_value, along = FIXED_COLUMNS + n_covariates, places[:, 0].copy()
    for number, (centre, radius) in enumerate(zip(balls.centres, balls.radii, strict=True)):
        rows = np.flatnonzero((along > centre[0] - radius) & (along < centre[0] + radius))
        squares = sum((places[rows, axis] - at) ** 2 for axis, at in enumerate(centre))
        inside = squares < radius**2
        rows = rows[inside]
        values = block.rows[rows, first_value + balls.replicates[number]]
        columns = [np.full(len(rows), number), np.compress(inside, squares), values]
        columns += [block.rows[rows, FIXED_COLUMNS:first_value], block.points[rows]]
        tables.append(np.column_stack(columns)[~np.isnan(values)])
    return _merge(tables)


def _merge(tables: list[Floats]) -> Floats:
    """Sort the members by ball and distance, and keep one row of a repeated site."""
    table = np.vstack(tables)
    table = table[np.lexsort([table[:, _DISTANCE], table[:, _NUMBER]])]
    is_new = np.diff(table[:, :_VALUE], axis=0, prepend=np.nan).any(axis=1)
    if not is_new.all():
        table = table[np.lexsort([hash_rows(table[:, _VALUE, None]), np.cumsum(is_new)])]
    return table[is_new]
