"""A user's source and options, read as observed sites."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.covariates import Covariate
from hpipe.model.tags import FOOTPRINT, INSTRUMENT
from hpipe.readers.cf.attributes import notes_of
from hpipe.readers.conventions import arrays, axes
from hpipe.readers.conventions.arrays import REPLICATE, listed
from hpipe.readers.conventions.classes import classes_in, holds_classes, indicators
from hpipe.readers.conventions.labels import as_label, labels_of, with_plain_types
from hpipe.readers.conventions.measures import as_numbers, in_measure, measure_of, mended_dates
from hpipe.readers.conventions.selection import select
from hpipe.readers.coordinates import named, usual_coordinates
from hpipe.readers.files import as_dataset
from hpipe.readers.footprints import cell_diameters, grid_areas, is_by_cell, stated_diameters
from hpipe.readers.long_tables import widened
from hpipe.readers.paths import is_paths
from hpipe.readers.reference import described_pair, referenced
from hpipe.readers.sentinels import masked
from hpipe.readers.sites import Sites
from hpipe.readers.tagging import with_known
from hpipe.readers.values import chosen_values
from hpipe.readers.variables import check_names


def read_observed(
    source: Any,
    *,
    value: Any = None,
    coords: str | Sequence[str] | None = None,
    geometry: str | None = None,
    crs: Any = None,
    replicates: str | None = None,
    covariates: Any = (),
    missing: Sequence[float] = (),
    selection: Mapping[str, Any] | None = None,
    variable: str | None = None,
    instrument: str | None = None,
    order: Mapping[str, str] | None = None,
    optional: Collection[str] = (),
    **known: Any,
) -> Sites:
    """Return the source's sites. The options are those of `prepare`, and footprints are diameters.

    `known` has the error, trials, exposure and footprint. `order` has the variables or instruments
    with their units, if the source cannot tell. Those of `known` that are `optional` are passed
    over if the source has no such column, or no cells.
    """
    several = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    wanted: list[Any] = [None if one is None else str(one) for one in several]
    check_names(wanted)
    if isinstance(source, tuple | list) and not is_paths(source):
        dataset = arrays.from_arrays(source, listed(coords), geometry == "sphere", wanted)
        coords, wanted = [str(name) for name in dataset.coords], [*map(str, dataset.data_vars)]
        if REPLICATE in dataset.dims:
            replicates = replicates or REPLICATE
            dataset = dataset.rename({REPLICATE: replicates})
    else:
        dataset = select(with_plain_types(as_dataset(source, wanted[0])), selection or {})
    notes = notes_of(dataset)
    extras = {
        name if given is not None else named(dataset, name, "a covariate"): given
        for name, given in arrays.covariate_table(covariates).items()
    }
    if by_cell := is_by_cell(known.get(FOOTPRINT)):
        del known[FOOTPRINT]
    known = {role: one for role, one in known.items() if role not in optional or _has(dataset, one)}
    roles, tagged = _per_site(dataset, known | {INSTRUMENT: instrument})
    names = [named(dataset, name, "a coordinate") for name in listed(coords)]
    along = None if replicates is None else named(dataset, replicates, "the replicates")
    chosen = [
        named(dataset, name, "a selection") for name in selection or () if _has(dataset, name)
    ]
    used = [*extras, *tagged, *chosen, *([along] if along else [])]
    dataset, columns = chosen_values(dataset, wanted, variable, names, used, order)
    value, *others = columns.values()
    dataset, system = referenced(dataset, value, crs)

    is_long = along is not None and _is_long(dataset, value, along)
    if along is not None and not is_long and along not in dataset[value].dims:
        raise DataError(
            f"{value!r} has no dimension {along!r} to use as the replicates. "
            + choices(along, dataset[value].dims)
        )
    dims, used = tuple(str(dim) for dim in dataset[value].dims if dim != along), used + others
    if not names:
        names = usual_coordinates(dataset, dims, [value, *others, *tagged, *filter(None, [along])])
        axes.refuse_lone_axis(dataset, value, names, used)
        axes.refuse_unused_axis(dataset, value, names, used, along)
    if not coords and (depths := axes.unused_depths(dataset, value, [*names, *used])):
        notes.append(f"{', '.join(depths)}: not used as an axis")
    for name in set(names) - set(dataset.dims):
        dataset = dataset.assign({name: mended_dates(name, dataset[name].variable, missing)})
    per_site = [*dict.fromkeys([*names, *extras, *tagged])]
    _check_unshadowed(roles, tagged, [value, *others, *names, *extras])
    for name, given in (extras | tagged).items():
        if is_long and not (given is None or np.isscalar(given)):
            raise DataError("In a long table, covariates and errors are columns. Give their names.")
        if given is not None:
            given = (
                dataset[named(dataset, given, "a covariate")] if isinstance(given, str) else given
            )
            dataset = with_plain_types(arrays.attach(dataset, name, given, dims))
    if is_long and along:
        dataset = widened(dataset, [value, *others], along, per_site)

    space = axes.geometry_of(dataset, names, geometry, system, crs is not None)
    axes.check_dimensions(dataset, value, dims, names, per_site)
    inside = [name for name, one in dataset.variables.items() if set(one.dims) <= set(dims)]
    placing = described_pair(dataset, inside, system) if system else []
    placing += roles.get(INSTRUMENT, {}).values()
    terms = tuple(_term(name, dataset[name].variable, missing) for name in extras)
    measured = [value, *others, *tagged, *(term.name for term in terms if term.classes is None)]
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
        notes="; ".join(notes),
    )
    if by_cell and (FOOTPRINT not in optional or grid_areas(sites) is not None):
        sites = dataclasses.replace(sites, tags={FOOTPRINT: cell_diameters(sites)})
    for name in roles.get(FOOTPRINT, {}).values():
        diameters = stated_diameters(name, dataset[name].variable, sites.geometry, missing)
        dataset = dataset.assign({name: diameters})
    sites = with_known(sites, dataset, roles, columns, order)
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
) -> tuple[dict[str, dict[str, str]], dict[str, Any]]:
    """Return the name of the error and of each tag, and by name its numbers or None.

    Any of them may be a table by variable, and then has a name for each. Else its key is "".
    """
    roles: dict[str, dict[str, str]] = {}
    numbers = {}
    for role, whole in given.items():
        for key, one in whole.items() if isinstance(whole, Mapping) else [("", whole)]:
            if one is not None:
                is_named = isinstance(one, str)
                name = named(dataset, one, f"the {role}") if is_named else f"{role} {key}".strip()
                roles.setdefault(role, {})[key] = name
                numbers[name] = None if is_named else one
    return roles, numbers


def _check_unshadowed(
    roles: Mapping[str, Mapping[str, str]], numbers: Mapping[str, Any], in_use: list[str]
) -> None:
    """Numbers join the dataset under their role's name, and must not replace a column in use."""
    held = [*in_use, *(name for names in roles.values() for name in names.values())]
    for name, given in numbers.items():
        if given is not None and held.count(name) > 1:
            raise DataError(
                f"The {name} is given as numbers, and the source's own {name!r} has another use. "
                "Rename that."
            )


def _has(dataset: xr.Dataset, name: str) -> bool:
    return name.strip().lower() in (str(one).lower() for one in dataset.variables)


def _is_long(table: xr.Dataset, value: str, along: str) -> bool:
    return table[value].ndim == 1 and table[along].dims == table[value].dims != (along,)


def _term(name: str, variable: xr.Variable, missing: Sequence[float]) -> Covariate:
    if not holds_classes(variable):
        return Covariate(name, measure_of(name, variable))
    return Covariate(name, classes=classes_in(name, masked(as_label(variable), missing)))
