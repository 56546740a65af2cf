"""`prepare`: from a user's source to a store, one block at a time."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError, StoreError, choices
from hpipe.model.checks import positive
from hpipe.model.geometry import Geometry
from hpipe.pipeline.blocks import Reading, Stream, add_blocks, input_tiles
from hpipe.pipeline.observations import Observations
from hpipe.pipeline.prepare.build import build_parts
from hpipe.pipeline.prepare.census import Census, groups_of, take_census
from hpipe.pipeline.prepare.sampling import take_sample, usual_scales
from hpipe.readers.coordinates import is_time
from hpipe.readers.observed import read_observed
from hpipe.readers.sites import Sites
from hpipe.runtime.graph import Where
from hpipe.store.manifest import Header, Manifest, Naming
from hpipe.store.place import Place
from hpipe.store.store import existing, finish, locked, new_generation, open_store, write_labels
from hpipe.tree import methods


def prepare(
    source: Any,
    store: str | os.PathLike[str] | None = None,
    *,
    value: str | None = None,
    coords: str | Sequence[str] | None = None,
    geometry: str | None = None,
    replicates: str | None = None,
    covariates: Any = (),
    error: Any = None,
    missing: float | Sequence[float] | None = None,
    anomalies: bool = False,
    method: str | methods.Method = "auto",
    select: Mapping[str, Any] | None = None,
    scales: Mapping[str, float] | None = None,
    overwrite: bool = False,
) -> Observations:
    """Read observations, plan their tree, and write both to a store.

    source: a DataArray, Dataset, DataFrame or path, or (X, y) with X (n, d) and y (n,) or
        (n, replicates).
    store: a path or fsspec URL. Left out, the store is temporary. A store that already holds
        the same data and plan is reused; one that holds others needs `overwrite=True`.
    value, coords: names in the source, found by CF attributes and usual spellings if left out.
    geometry: "sphere" (the default for longitude and latitude) or "plane".
    replicates: the dimension of independent realisations.
    covariates: regressors for the mean, as names or as an array (n, q).
    error: each observation's standard deviation on top of the nugget, as a name or numbers.
    missing: values that mean no data, beside NaN. An undeclared code such as -9999 is an
        error, unless NaN is among these.
    anomalies: whether to remove each site's mean over the replicates.
    method: "auto", "fast", "balanced", "precise", "exact", "chen-stein", or a method object.
    select: one label for each further dimension, such as {"level": 500}.
    scales: rough correlation ranges by axis, which make the tree suit a very anisotropic or a
        space-time field. Only their ratios matter. On the sphere, space is in km.
    """
    methods.check_method(method)
    place = Place(store)
    existing(place)
    sites = read_observed(
        source,
        value=value,
        coords=coords,
        geometry=geometry,
        replicates=replicates,
        covariates=covariates,
        error=error,
        selection=select,
    )
    naming = _naming(sites)
    if anomalies and sites.n_replicates < 2:
        raise DataError(
            "Anomalies need at least two replicates. Name their dimension with replicates."
        )
    if sites.n_replicates > methods.MOST_REPLICATES:
        raise DataError(
            f"There are {sites.n_replicates:,} replicates, and a store takes "
            f"{methods.MOST_REPLICATES:,}. Prepare them in several stores, whose log-likelihoods "
            "add up."
        )
    tiling = input_tiles(sites, sites.n_replicates)
    reading = Reading(
        sites.geometry,
        tiling,
        tuple(sites.covariates),
        naming.name,
        _flags(missing),
        bool(anomalies),
    )
    where: Where = (
        "anywhere" if sites.is_lazy else "threads" if tiling.tile != sites.shape else "caller"
    )
    stream = Stream(lambda graph: add_blocks(graph, sites, reading), where)

    census = take_census(stream, len(sites.covariates))
    if not census.n_sites:
        reasons = "; ".join(f"{n:,} {reason}" for reason, n in census.dropped.items() if n)
        raise DataError(
            f"{naming.name!r} has no valid values ({reasons or 'it is empty'}). Check the "
            f"variable, "
            "the selection and the missing values."
        )
    if not np.isnan(reading.missing).any():
        for name, extremes in census.extremes.items():
            extremes.check(name)
    chosen = methods.resolve(method, census.n_sites, sites.geometry.dimensions, sites.n_replicates)
    sample = take_sample(stream, census)
    header = _header(sites, census, sample, scales)
    options = (
        census.digest,
        census.n_sites,
        header.geometry,
        header.scales,
        header.covariates,
        naming,
    )
    fingerprint = _fingerprint(sites, (*options, methods.to_table(chosen), bool(anomalies)))

    with locked(place):
        if (mark := existing(place)) and not overwrite:
            if mark.get("fingerprint") == fingerprint:
                return Observations(open_store(place))
            raise StoreError(
                f"The store {place} already exists, with other data or options. Choose another "
                "path, or replace it with overwrite=True (--overwrite)."
            )
        with new_generation(place) as generation:
            dates = [str(name) for name, one in sites.labels.variables.items() if is_time(one)]
            write_labels(place, generation, sites.labels, dates)
            manifest = Manifest(
                header=header,
                naming=naming,
                fingerprint=fingerprint,
                n_replicates=sites.n_replicates,
                groups=groups_of(census),
                has_error=sites.error is not None,
                anomalies=bool(anomalies),
                **build_parts(place, generation, header, chosen, census, sample, stream),
            )
            return Observations(finish(place, manifest))


def _flags(missing: Any) -> tuple[float, ...]:
    try:
        return () if missing is None else tuple(np.array(missing, dtype=float).ravel().tolist())
    except (TypeError, ValueError):
        raise DataError(f"missing is {missing!r}. Give a number or a list of numbers.") from None


def _naming(sites: Sites) -> Naming:
    assert sites.values is not None
    values, units = sites.values, sites.values.attrs.get("units")
    dims = tuple(map(str, values.dims))
    return Naming(
        str(values.name),
        None if units is None else str(units),
        dims,
        values.shape,
        sites.replicates,
    )


def _header(
    sites: Sites, census: Census, sample: Floats, scales: Mapping[str, float] | None
) -> Header:
    count, mean, squares = census.moments.T
    return Header(
        geometry=sites.geometry,
        box=tuple(map(tuple, census.box.tolist())),
        scales=usual_scales(sites.geometry, sample)
        if scales is None
        else _given_scales(sites.geometry, scales),
        covariates=tuple(sites.covariates),
        centres=tuple(mean.tolist()),
        spreads=tuple(np.sqrt(squares / count).tolist()),
    )


def _given_scales(geometry: Geometry, scales: Mapping[str, float]) -> tuple[float, ...]:
    for axis in set(scales) ^ set(geometry.axes):
        raise DataError(
            f"scales needs each axis once, and {axis!r} does not fit. "
            f"{choices(axis, geometry.axes)}"
        )
    lengths = [positive(f"The scale of {axis}", scales[axis]) for axis in geometry.axes]
    lengths = [lengths[0]] * 3 + lengths[2:] if geometry.sphere else lengths
    return tuple(length / lengths[0] for length in lengths)


def _fingerprint(sites: Sites, options: tuple[Any, ...]) -> str:
    """Digest the options, and the labels of the axes, which also place the gaps."""
    digest = hashlib.sha256(repr(options).encode())
    for name, index in sorted(sites.labels.indexes.items(), key=lambda item: str(item[0])):
        numeric = index.dtype.kind in "fiuM" and isinstance(index.dtype, np.dtype)
        digest.update(
            str(name).encode() + (index.values.tobytes() if numeric else repr(list(index)).encode())
        )
    return digest.hexdigest()[:32]
