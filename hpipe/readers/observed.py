"""A user's source and options, read as observed sites."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.covariates import Covariate
from hpipe.readers.conventions import arrays, axes
from hpipe.readers.conventions.arrays import REPLICATE, listed
from hpipe.readers.conventions.classes import classes_in, holds_classes, indicators
from hpipe.readers.conventions.labels import as_label, labels_of, with_plain_types
from hpipe.readers.conventions.measures import as_numbers, in_measure, measure_of, mended_dates
from hpipe.readers.conventions.selection import select
from hpipe.readers.coordinates import (
    FLAT,
    GLOBE,
    is_time,
    named,
    pair_among,
    plays,
    usual_coordinates,
)
from hpipe.readers.files import as_dataset, is_paths
from hpipe.readers.long_tables import widened
from hpipe.readers.reference import described_pair, referenced
from hpipe.readers.sentinels import masked
from hpipe.readers.sites import Sites


def read_observed(
    source: Any,
    *,
    value: str | None = None,
    coords: str | Sequence[str] | None = None,
    geometry: str | None = None,
    crs: Any = None,
    replicates: str | None = None,
    covariates: Any = (),
    error: Any = None,
    missing: Sequence[float] = (),
    selection: Mapping[str, Any] | None = None,
    tags: Mapping[str, Any] | None = None,
) -> Sites:
    """Return the source's sites. The options are those of `prepare`."""
    if isinstance(source, tuple | list) and not is_paths(source):
        dataset = arrays.from_arrays(source, listed(coords), geometry == "sphere")
        coords, (value,) = [str(name) for name in dataset.coords], map(str, dataset.data_vars)
        if REPLICATE in dataset.dims:
            replicates = replicates or REPLICATE
            dataset = dataset.rename({REPLICATE: replicates})
    else:
        dataset = select(with_plain_types(as_dataset(source, value)), selection or {})
    notes = [str(dataset.attrs.get("hpipe_notes", ""))]
    extras = {
        name if given is not None else named(dataset, name, "a covariate"): given
        for name, given in arrays.covariate_table(covariates).items()
    }
    roles, errors = _per_site(dataset, {"error": error, **(tags or {})})
    names = [named(dataset, name, "a coordinate") for name in listed(coords)]
    along = None if replicates is None else named(dataset, replicates, "the replicates")
    chosen = [
        named(dataset, name, "a selection") for name in selection or () if _has(dataset, name)
    ]
    used = [*extras, *errors, *chosen, *([along] if along else [])]
    value = _value_name(dataset, value, names, used)
    dataset, system = referenced(dataset, value, crs)

    is_long = along is not None and _is_long(dataset, value, along)
    if along is not None and not is_long and along not in dataset[value].dims:
        raise DataError(
            f"{value!r} has no dimension {along!r} to use as the replicates. "
            + choices(along, dataset[value].dims)
        )
    dims = tuple(str(dim) for dim in dataset[value].dims if dim != along)
    if not names:
        names = usual_coordinates(dataset, dims, [value, *errors, *([along] if along else [])])
        axes.refuse_lone_axis(dataset, value, names, used)
        axes.refuse_unused_axis(dataset, value, names, used, along)
    if not coords and (depths := axes.unused_depths(dataset, value, [*names, *used])):
        notes.append(f"{', '.join(depths)}: not used as an axis")
    for name in set(names) - set(dataset.dims):
        dataset = dataset.assign({name: mended_dates(name, dataset[name].variable, missing)})
    per_site = [*dict.fromkeys([*names, *extras, *errors])]
    for name, given in (extras | errors).items():
        if is_long and not (given is None or np.isscalar(given)):
            raise DataError("In a long table, covariates and errors are columns. Give their names.")
        if given is not None:
            given = (
                dataset[named(dataset, given, "a covariate")] if isinstance(given, str) else given
            )
            dataset = with_plain_types(arrays.attach(dataset, name, given, dims))
    if is_long and along:
        dataset = widened(dataset, value, along, per_site)

    space = axes.geometry_of(dataset, names, geometry, system, crs is not None)
    axes.check_dimensions(dataset, value, dims, names, per_site)
    inside = [name for name, one in dataset.variables.items() if set(one.dims) <= set(dims)]
    placing = described_pair(dataset, inside, system) if system else []
    terms = tuple(_term(name, dataset[name].variable, missing) for name in extras)
    measured = [value, *errors, *(term.name for term in terms if term.classes is None)]
    labels = labels_of(dataset, dataset[value].dims, [*names, *placing], measured)
    values = xr.DataArray(as_numbers(value, dataset[value].variable), name=value)
    values.attrs, values.encoding = dataset[value].attrs, {}
    coordinates = {
        name: in_measure(name, dataset[name].variable, space.measure(name), missing)
        for name in space.axes
    }
    quantities = {
        term.name: coordinates[term.name]
        if term.name in coordinates
        else in_measure(term.name, dataset[term.name].variable, term.measure, missing)
        for term in terms
        if term.classes is None
    }
    known = {role: as_numbers(name, dataset[name].variable) for role, name in roles.items()}
    sites = Sites(
        geometry=space,
        dims=dims,
        shape=tuple(dataset.sizes[dim] for dim in dims),
        labels=labels.assign(
            {name: as_label(dataset[name].variable) for name in extras if name not in labels}
        ),
        coordinates=tuple(coordinates.values()),
        covariates=quantities,
        values=values,
        replicates=along,
        error=known.pop("error", None),
        tags=known,
        notes="; ".join(filter(None, notes)),
    )
    return with_terms(sites, terms, missing)


def with_terms(sites: Sites, terms: tuple[Covariate, ...], missing: Sequence[float]) -> Sites:
    """Return the sites with an indicator for each class of these terms."""
    columns: dict[str, xr.Variable] = {}
    for term in terms:
        if term.classes is None:
            columns[term.name] = sites.covariates[term.name]
        else:
            columns |= indicators(term, masked(sites.labels[term.name].variable, missing))
    return dataclasses.replace(sites, covariates=columns, terms=terms)


def _per_site(
    dataset: xr.Dataset, given: Mapping[str, Any]
) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the name of each of the error and the tags, and by name its numbers or None."""
    roles, numbers = {}, {}
    for role, one in given.items():
        if one is not None:
            roles[role] = named(dataset, one, f"the {role}") if isinstance(one, str) else role
            numbers[roles[role]] = None if isinstance(one, str) else one
    return roles, numbers


def _has(dataset: xr.Dataset, name: str) -> bool:
    return name.strip().lower() in (str(one).lower() for one in dataset.variables)


def _is_long(table: xr.Dataset, value: str, along: str) -> bool:
    return table[value].ndim == 1 and table[along].dims == table[value].dims != (along,)


def _term(name: str, variable: xr.Variable, missing: Sequence[float]) -> Covariate:
    if not holds_classes(variable):
        return Covariate(name, measure_of(name, variable))
    return Covariate(name, classes=classes_in(name, masked(as_label(variable), missing)))


def _value_name(dataset: xr.Dataset, value: str | None, names: list[str], used: list[str]) -> str:
    if value is not None:
        return named(dataset, value, "the value")
    if len(dataset.data_vars) == 1:
        return str(next(iter(dataset.data_vars)))
    bounds = {one.attrs.get("bounds") for one in dataset.variables.values()}
    numeric = [
        str(name)
        for name, one in dataset.data_vars.items()
        if one.ndim and one.dtype.kind in "fiub" and name not in [*names, *used, *bounds]
    ]
    pairs = [
        name for roles in (GLOBE, FLAT) for name in pair_among(dataset, dataset.variables, roles)
    ]
    is_placed = bool(names or pairs) or any(map(is_time, dataset.variables.values()))

    def is_coordinate(name: str) -> bool:
        """A variable called t, x or y is passed over only if the sites need it."""
        one = dataset[name].variable
        is_bare = len(name) == 1 and " since " not in str(one.attrs.get("units"))
        if is_bare and name not in pairs and (is_placed or one.ndim > 1):
            return False
        return any(plays(role, name, one) for role in (*GLOBE, *FLAT, "time"))

    free = [name for name in numeric if not is_coordinate(name)]
    if len(numeric) == 1 or len(free) == 1:
        return (free or numeric)[0]
    raise DataError(
        f"Say which variable holds the values, with value. {choices('', free or numeric)}"
    )
