"""The places where a user wants predictions or draws, in the terms of the observations."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError, HpipeWarning, choices
from hpipe.model.covariates import Covariate
from hpipe.model.geometry import DATES, Geometry
from hpipe.model.tags import DEFAULTS
from hpipe.readers import coordinates, reference
from hpipe.readers.conventions import axes, placing
from hpipe.readers.conventions.arrays import array_of_sites, listed, numbers
from hpipe.readers.conventions.covariates import target_covariates
from hpipe.readers.conventions.labels import labels_of, with_plain_types
from hpipe.readers.conventions.measures import in_measure, units_of
from hpipe.readers.coordinates import FLAT, GLOBE, is_time, named, pair_among, plays
from hpipe.readers.files import as_dataset
from hpipe.readers.formats.columns import SITE
from hpipe.readers.paths import is_paths
from hpipe.readers.sentinels import masked
from hpipe.readers.sites import Sites

if TYPE_CHECKING:
    from pyproj import CRS

    from hpipe.store.manifest import Header

_LABELLED = (str, os.PathLike, pd.DataFrame, xr.DataArray, xr.Dataset)


def read_targets(targets: Any, header: Header, along: str | None = None) -> Sites:
    """Return targets for the observations that have this header, and replicates `along`."""
    geometry = header.geometry
    if isinstance(targets, _LABELLED) or is_paths(targets):
        dataset, system = _opened(targets)
    else:
        points = numbers("The array of targets", targets)
        columns = [*dict.fromkeys([*geometry.columns, *(term.name for term in header.terms)])]
        if points.ndim == 1 and len(points) in (0, len(columns)):
            points = points.reshape(-1, len(columns))
        dataset, system = array_of_sites(points, columns, geometry.sphere), None
    sites = _in_geometry(dataset, system, geometry, header)
    steps = [dim for dim, size in dataset.sizes.items() if size > 1 and dim in dataset.coords]
    unused = [dim for dim in steps if dim not in (*sites.dims, along)]
    if unused and not dataset.data_vars:
        warnings.warn(
            f"The grid's {unused[0]} is left out, since the observations are on the {geometry}. "
            "To use it, name it among their coords.",
            HpipeWarning,
            stacklevel=4,
        )
    return sites


def in_geometry(labels: xr.Dataset, geometry: Geometry) -> Sites:
    """Return the sites of these labels in the axes, the system and the units of other sites."""
    return _in_geometry(*_opened(labels), geometry, None)


def _in_geometry(
    dataset: xr.Dataset, system: CRS | None, geometry: Geometry, header: Header | None
) -> Sites:
    pair, own = _foreign_pair(dataset, system, geometry)
    spelt = dict(zip(geometry.east_north, pair, strict=False))
    spelt = {axis: spelt.get(axis) or _match(dataset, geometry, axis) for axis in geometry.axes}
    found = {
        axis: in_measure(name, dataset[name].variable, geometry.measure(axis))
        for axis, name in spelt.items()
        if name not in pair
    }
    if own is not None:
        own = reference.for_axis(own, pair[0], dataset[pair[0]].variable)
        x, y = (in_measure(name, dataset[name].variable, reference.units_in(own)) for name in pair)
        moved = reference.transformed(x, y, own.to_wkt(), geometry.crs or reference.WGS84)
        found |= dict(zip(geometry.east_north, moved, strict=True))
    elif header and system is not None and not (geometry.crs or geometry.sphere):
        _refuse_far(found, header, system)
    terms = header.terms if header else ()
    return _sites(dataset, geometry, spelt, found, terms, header, system, own)


def read_own_sites(labels: xr.Dataset, header: Header, dims: tuple[str, ...]) -> Sites:
    """Return a source's stored labels as targets."""
    geometry, (dataset, system) = header.geometry, reference.referenced(labels, None)
    order = dict.fromkeys([*geometry.axes, *sorted(map(str, dataset.coords))])  # a store keeps none
    dataset = xr.Dataset(
        {name: one.variable for name, one in dataset.data_vars.items()},
        {name: dataset.variables[name] for name in order},
        dataset.attrs,
    )
    found = {}
    for axis in geometry.axes:
        codes = () if axis in dataset.dims else header.codes
        found[axis] = in_measure(
            axis, masked(dataset[axis].variable, codes), geometry.measure(axis), codes
        )
    spelt = {axis: axis for axis in geometry.axes}
    sites = _sites(dataset, geometry, spelt, found, header.terms, header, system)
    rest = {name: one.variable for name, one in dataset.coords.items() if name not in sites.labels}
    return dataclasses.replace(sites, dims=dims, labels=sites.labels.assign_coords(rest))


def read_bare_targets(
    targets: Any, coords: str | Sequence[str] | None, kind: str | None, covariates: Sequence[str]
) -> Sites:
    """Return targets that have no observations to take their geometry from."""
    if isinstance(targets, _LABELLED):
        dataset, system = _opened(targets)
        names = [named(dataset, name, "a coordinate") for name in listed(coords)]
        if not names:
            names = coordinates.usual_coordinates(dataset, list(dataset.dims), [])
            axes.refuse_lone_axis(dataset, names[0], names, [*covariates])
            axes.refuse_unused_axis(dataset, names[0], names, [*covariates])
        if not coords and not dataset.data_vars:  # a bare grid, all of whose axes count
            located = {dim for name in names for dim in dataset[name].dims}
            names += [str(dim) for dim in dataset.dims if dim in dataset.coords.keys() - located]
    else:
        dataset, system = array_of_sites(targets, listed(coords), kind == "sphere"), None
        names = [str(name) for name in dataset.coords]
    geometry = axes.geometry_of(dataset, names, kind, system)
    found = {n: in_measure(n, dataset[n].variable, geometry.measure(n)) for n in geometry.axes}
    spelt, terms = {axis: axis for axis in geometry.axes}, [*map(Covariate, covariates)]
    return _sites(dataset, geometry, spelt, found, terms, None, system)


def _opened(targets: Any) -> tuple[xr.Dataset, CRS | None]:
    dataset = with_plain_types(as_dataset(targets))
    mapped = (n for n, one in dataset.items() if "grid_mapping" in one.attrs | one.encoding)
    return reference.referenced(dataset, next(mapped, None))


def _foreign_pair(
    dataset: xr.Dataset, system: CRS | None, geometry: Geometry
) -> tuple[list[str], CRS | None]:
    """Return the targets' coordinates that may need a transformation, with their system."""
    if not geometry.east_north or not (geometry.crs or geometry.sphere):
        return [], None
    globe, flat = (pair_among(dataset, dataset.variables, roles) for roles in (GLOBE, FLAT))
    if system is not None:
        own = reference.described_pair(dataset, dataset.variables, system)
        if not own and not globe:
            own = coordinates.hinted_pair(dataset.coords)
        if own and (own == globe or not (geometry.sphere and globe)):
            return own, system
    if geometry.sphere:
        is_beside = geometry.grid_crs and flat and not globe
        return (flat, reference.parsed(geometry.grid_crs)) if is_beside else ([], None)
    spellings = {str(name).lower() for name in dataset.variables}
    is_named = all(axis.lower() in spellings for axis in geometry.east_north)
    if globe and not is_named and flat in ([], globe):
        return globe, reference.parsed(reference.WGS84)
    return [], None


def _match(dataset: xr.Dataset, geometry: Geometry, axis: str) -> str:
    """Return the targets' name for one of the observations' axes."""
    names = {str(name).lower(): str(name) for name in dataset.variables}
    match = axis if axis in dataset.variables else names.get(axis.lower())
    like = [role for role in (*GLOBE, *FLAT, "time") if plays(role, axis, xr.Variable((), 0))]
    if geometry.sphere and axis in geometry.axes[:2]:
        like = [GLOBE[geometry.axes.index(axis)]]
        if match and not plays(like[0], match, dataset[match].variable):
            match = coordinates.find(like[0], dataset, list(dataset.dims)) or match
    elif axis in geometry.times:
        like = ["time"]
    if geometry.crs and axis in geometry.east_north:
        like.append(FLAT[geometry.east_north.index(axis)])
    for role in like:
        match = match or coordinates.find(role, dataset, list(dataset.dims))
    if match is None:
        raise DataError(
            f"The targets have no coordinate {axis!r}, and the observations are on the "
            f"{geometry}. Give the targets the same axes, or state the reference system of each "
            f"with crs. {choices(axis, dataset.variables)}"
        )
    if is_time(dataset[match].variable) and axis not in geometry.times:
        raise DataError(
            f"The targets' {match} holds dates, and the observations' does not. Give numbers."
        )
    return match


def _refuse_far(found: dict[str, xr.Variable], header: Header, system: CRS) -> None:
    """Raise if observations that state no system are plainly not in the targets' own."""
    geometry, (low, high) = header.geometry, np.array(header.box)
    places = [geometry.axes.index(axis) for axis in geometry.east_north]
    reach = 10 * max((high - low)[places], default=0)
    for axis, i in zip(geometry.east_north, places, strict=True):
        if (
            reach
            and found[axis].size
            and (found[axis].min() > high[i] + reach or found[axis].max() < low[i] - reach)
        ):
            raise DataError(
                f"The targets are in {system.name} and lie far from the observations, which state "
                "no reference system. State theirs with crs (--crs) in prepare."
            )


def _sites(
    dataset: xr.Dataset,
    geometry: Geometry,
    spelt: dict[str, str],
    found: dict[str, xr.Variable],
    terms: Sequence[Covariate],
    header: Header | None,
    stated: CRS | None,
    assumed: CRS | None = None,
) -> Sites:
    """`spelt` has the targets' name for each axis, and `found` its numbers."""
    covariates, quantities = target_covariates(dataset, found, terms, header)
    located = {dim for one in [*found.values(), *covariates.values()] for dim in one.dims}
    if not located:  # a single point
        axis = geometry.axes[0]
        dataset = dataset.assign_coords({spelt[axis]: dataset[spelt[axis]].variable.set_dims(SITE)})
        found, located = found | {axis: found[axis].set_dims(SITE)}, {SITE}
    fields = [one for one in dataset.data_vars.values() if located <= set(one.dims)]
    dims = tuple(str(dim) for dim in (fields[0] if fields else dataset).dims if dim in located)
    inside = [name for name, one in dataset.variables.items() if set(one.dims) <= located]
    own = reference.described_pair(dataset, inside, stated) if stated else []
    labels = labels_of(dataset, dims, [*spelt.values(), *own], quantities)

    pair = [spelt[axis] for axis in geometry.east_north]
    if own:
        placing.place(labels, own, stated)
    if set(pair) != set(own) and (geometry.sphere or geometry.crs):
        is_beside = geometry.sphere and stated is not None and assumed is None
        system = assumed or (reference.parsed(geometry.crs) if geometry.crs else None)
        placing.place(labels, pair, None if is_beside else system)
    for axis, name in spelt.items():
        if geometry.measure(axis).endswith(DATES) and is_time(labels.variables[name]):
            placing.describe(labels, name, "T", standard_name="time")
        elif axis in geometry.east_north:
            units = units_of(name, labels.variables[name]) or geometry.measure(axis)
            direction = "XY"[geometry.east_north.index(axis)]
            placing.describe(labels, name, direction, **({"units": units} if units else {}))
    return Sites(
        geometry=geometry,
        dims=dims,
        shape=tuple(dataset.sizes[dim] for dim in dims),
        labels=labels,
        coordinates=tuple(found[axis] for axis in geometry.axes),
        covariates=covariates,
        tags={tag: xr.Variable((), DEFAULTS[tag]) for tag in (header.tags if header else ())},
    )
