"""What a store says of its source: the count of its sites, its names and its header."""

from __future__ import annotations

import warnings

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError, HpipeWarning
from hpipe.model.model import Model
from hpipe.pipeline.blocks import (
    NO_EXTRA,
    NO_PLACE,
    Reading,
    Stream,
    add_blocks,
    codes_by_variable,
    input_tiles,
)
from hpipe.pipeline.prepare.census import Census, sampled_terms, take_census
from hpipe.pipeline.prepare.sampling import usual_scales
from hpipe.pipeline.prepare.scales import Scales, given_scales, model_shapes
from hpipe.readers.conventions.classes import warn_of_twins
from hpipe.readers.observed import with_terms
from hpipe.readers.sites import Sites
from hpipe.runtime.graph import Where
from hpipe.store.manifest import Header, Naming
from hpipe.tree.shape import Shape


def counted(
    sites: Sites, codes: tuple[float, ...], anomalies: bool
) -> tuple[Sites, Stream, Census]:
    """Read the sites once, and keep only the classes at which some value was observed."""
    name, tiling = naming_of(sites).name, input_tiles(sites, sites.n_replicates)
    missing = codes_by_variable(sites, codes)
    reading = Reading(
        sites.geometry, tiling, sites.columns, name, missing, anomalies, (*sites.tags,)
    )
    where: Where = (
        "anywhere" if sites.is_lazy else "threads" if tiling.tile != sites.shape else "caller"
    )
    stream = Stream(lambda graph: add_blocks(graph, sites, reading), where)
    census = take_census(stream, sites)
    if not census.n_sites:
        reasons = "; ".join(f"{n:,} {reason}" for reason, n in census.dropped.items() if n)
        raise DataError(
            f"{name!r} has no valid values ({reasons or 'it is empty'}). Check the variable, the "
            "selection and the missing values."
        )
    if (terms := sampled_terms(sites, census)) != sites.terms:
        return counted(with_terms(sites, terms, codes), codes, anomalies)
    for term in terms:
        warn_of_twins(f"The classes of {term.name!r}", term.classes or ())
    warn_of_twins("The variables", sites.geometry.kinds.variables)
    warn_of_twins("The instruments", sites.geometry.kinds.instruments)
    if not np.isnan(codes).any():
        for column, extremes in census.extremes.items():
            extremes.check(column)
    if 0 in codes and (lost := census.dropped[NO_PLACE] + census.dropped[NO_EXTRA]):
        warnings.warn(
            f"{lost:,} values were dropped for a coordinate, covariate or error that is missing or "
            "zero, since missing names 0. To keep true zeros there, set the gaps to NaN yourself.",
            HpipeWarning,
            stacklevel=3,
        )
    return sites, stream, census


def naming_of(sites: Sites) -> Naming:
    assert sites.values is not None
    values, units = sites.values, sites.values.attrs.get("units")
    dims = tuple(map(str, values.dims))
    return Naming(
        str(values.name),
        None if units is None else str(units),
        dims,
        values.shape,
        sites.replicates,
        sites.notes,
    )


def header_for(
    sites: Sites,
    census: Census,
    sample: Floats,
    scales: Scales | None,
    codes: tuple[float, ...],
) -> Header:
    count, mean, squares = census.moments.T
    lengths, planning = usual_scales(sites.geometry, sample), None
    if isinstance(scales, Model):
        planning = next(iter(model_shapes(scales, sites.geometry, census.box)), None)
    elif scales is not None:
        lengths = given_scales(sites.geometry, scales)
        planning = Shape(lengths, basis="given")
    return Header(
        geometry=sites.geometry,
        box=tuple(map(tuple, census.box.tolist())),
        scales=lengths,
        planning=planning,
        covariates=tuple(sites.covariates),
        centres=tuple(mean.tolist()),
        spreads=tuple(np.sqrt(squares / count).tolist()),
        terms=sites.terms,
        tags=tuple(sites.tags),
        levels=tuple(
            (n / sites.n_replicates, m, (s / n) ** 0.5) for n, m, s in census.levels.tolist()
        ),
        missing=tuple(sorted(set(map(repr, codes)))),
    )
