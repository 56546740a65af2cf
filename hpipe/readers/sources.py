"""Several sources as one long table, in the geometry and the units of the first."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.covariates import Covariate
from hpipe.model.geometry import DATES, Geometry
from hpipe.model.tags import DEFAULTS, FOOTPRINT, INSTRUMENT, VARIABLE
from hpipe.readers.cf.decoding import dated
from hpipe.readers.conventions.classes import CLASSES
from hpipe.readers.conventions.measures import as_numbers, in_measure, size_of
from hpipe.readers.coordinates import is_time
from hpipe.readers.footprints import cell_diameters, in_classes, is_by_cell, stated_diameters
from hpipe.readers.formats.columns import SITE
from hpipe.readers.observed import read_observed
from hpipe.readers.sentinels import masked
from hpipe.readers.sites import Sites
from hpipe.readers.targets import in_geometry

#: As the `variable`, it makes each source a variable.
SOURCE = "source"
_ROWS = 1 << 19
_SPELLINGS = {
    "K": r"k|kelvins?|deg(rees?)?[ _]?k",
    "degC": r"°?c|(deg(rees?)?[ _]?)?celsius|deg(rees?)?[ _]?c",
}


def read_sources(source: Any, **options: Any) -> Sites:
    """Return the sites of a source, or of a dict of them. The options are those of `prepare`."""
    if not isinstance(source, dict):
        return in_classes(read_observed(source, **options), options["missing"])
    if len(source) < 2 or not all(isinstance(name, str) for name in source):
        raise DataError("A dict of sources needs two or more, each with a name. Give one as it is.")
    role, missing = VARIABLE if options[VARIABLE] == SOURCE else INSTRUMENT, options["missing"]
    if role == VARIABLE:
        options[VARIABLE] = None
    own = {name: _options_of(name, source, options) for name in source}
    for_all = [option for option in ("error", FOOTPRINT) if isinstance(options[option], str)]
    each = {name: _read(name, source[name], own[name], for_all) for name in source}
    first_name, first = next(iter(each.items()))
    known = [*dict.fromkeys(tag for one in each.values() for tag in _per_site(one))]
    if unheld := set(for_all) - set(known):  # the first source then says what it lacks
        _read(first_name, source[first_name], own[first_name], [*set(for_all) - unheld])
    if role == INSTRUMENT:
        _check_units(each)
    try:
        tables = [_table(name, one, first, known, own[name]) for name, one in each.items()]
        table = xr.concat(tables, SITE, join="outer", combine_attrs="override")
    except DataError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise DataError(
            f"The sources cannot be joined ({error}). Give them the same kinds of covariates and "
            "of replicates."
        ) from None
    geometry, value = first.geometry, _value_name(each, role)
    merged = read_observed(
        table.rename({"": value, SOURCE: role}),
        value=value,
        coords=geometry.columns,
        geometry="sphere" if geometry.sphere else "plane",
        crs=geometry.crs,
        replicates=first.replicates,
        covariates=[term.name for term in first.terms],
        missing=missing,
        order={name: _units(one) for name, one in each.items()},
        **{name: name for name in (*known, role)},  # type: ignore[arg-type]
    )
    notes = "; ".join(f"{name}: {one.notes}" for name, one in each.items() if one.notes)
    return in_classes(dataclasses.replace(merged, notes=notes), missing)


def _options_of(name: str, sources: Mapping[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """An option is by source if it is a table whose keys are among the sources' names."""
    own = dict(options)
    for option, given in options.items():
        is_a_table = option in ("selection", "covariates")
        if isinstance(given, Mapping) and not (is_a_table and given.keys().isdisjoint(sources)):
            for key in given.keys() - sources.keys():
                raise DataError(
                    f"{option} names {key!r}, which is no source. {choices(key, sources)}"
                )
            own[option] = given.get(name)
    return own


@contextlib.contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"In the source {source!r}: {error}") from None


def _read(name: str, source: Any, options: dict[str, Any], optional: Sequence[str]) -> Sites:
    with _naming(name):
        sites = read_observed(source, optional=optional, **options)
    if sites.geometry.kinds:
        raise DataError(
            f"The source {name!r} has several variables or instruments of its own, and several "
            "sources cannot. Give each of them as a source."
        )
    return sites


def _units(sites: Sites) -> str:
    assert sites.values is not None
    return str(sites.values.attrs.get("units", "")).strip()


def _check_units(each: Mapping[str, Sites]) -> None:
    def meaning(units: str) -> object:
        known = (name for name, forms in _SPELLINGS.items() if re.fullmatch(forms, units.lower()))
        return size_of(units) if size_of(units)[0] else next(known, units.replace(" ", ""))

    stated = {name: _units(one) for name, one in each.items() if _units(one)}
    if len(set(map(meaning, stated.values()))) > 1:
        listed = ", ".join(f"{name} in {units}" for name, units in stated.items())
        raise DataError(
            f"The instruments' units differ: {listed}. Convert them to the same units, or make "
            f'each a variable with variable="{SOURCE}".'
        )


def _value_name(each: Mapping[str, Sites], role: str) -> str:
    first = next(iter(each.values()))
    assert first.values is not None
    return str(first.values.name) if role == INSTRUMENT else "values"


def _per_site(sites: Sites) -> dict[str, xr.Variable]:
    return {**({} if sites.error is None else {"error": sites.error}), **sites.tags}


def _table(
    name: str, sites: Sites, first: Sites, known: Sequence[str], options: dict[str, Any]
) -> xr.Dataset:
    """Return a source's rows, in the first one's terms. The values have no name yet."""
    assert sites.values is not None
    _check_alike(name, sites, first)
    geometry, missing, own = first.geometry, options["missing"], _per_site(sites)
    placed = sites if sites is first else _in_geometry(name, sites, geometry, missing)
    columns = {axis: _axis(axis, placed) for axis in geometry.axes}
    with _naming(name):
        for term in first.terms:
            if term.name not in columns:
                columns[term.name] = _covariate(term, sites.labels[term.name].variable, missing)
        if FOOTPRINT in own and is_by_cell(options[FOOTPRINT]):
            own[FOOTPRINT] = cell_diameters(placed)
        elif FOOTPRINT in own:
            own[FOOTPRINT] = stated_diameters(FOOTPRINT, own[FOOTPRINT], geometry, missing)
    columns |= {tag: own.get(tag, xr.Variable((), DEFAULTS.get(tag, 0.0))) for tag in known}
    columns |= {SOURCE: xr.Variable((), name), "": sites.values.variable}
    sizes = dict(zip(sites.dims, sites.shape, strict=True))
    table = xr.Dataset({key: _flat(one, sizes, first.replicates) for key, one in columns.items()})
    if sites.replicates and sites.replicates in sites.labels.coords:
        table = table.assign_coords({first.replicates: sites.labels[sites.replicates].values})
    return table


def _check_alike(name: str, sites: Sites, first: Sites) -> None:
    forms = {(len(one.geometry.axes), one.replicates is None) for one in (sites, first)}
    if len(forms) > 1:
        raise DataError(
            f"The source {name!r} is on the {sites.geometry}, and the first is on the "
            f"{first.geometry}. Give all the same axes with coords, and replicates to all or to "
            "none."
        )
    own, wanted = ({term.name for term in one.terms} for one in (sites, first))
    for covariate in sorted(own ^ wanted):
        lacking = "The first source" if covariate in own else f"The source {name!r}"
        raise DataError(f"{lacking} lacks the covariate {covariate!r}. Give it to all.")


def _in_geometry(name: str, sites: Sites, geometry: Geometry, missing: Sequence[float]) -> Sites:
    labels, axes = sites.labels, set(sites.geometry.axes) - set(sites.dims)
    labels = labels.assign_coords({axis: masked(labels[axis].variable, missing) for axis in axes})
    other_dates = [
        label
        for label, one in labels.variables.items()
        if is_time(one) and label not in sites.geometry.axes
    ]
    try:
        return in_geometry(labels.drop_vars(other_dates), geometry)
    except DataError as error:
        text = str(error).replace("The targets'", "Its").replace("The targets have", "It has")
        raise DataError(f"The source {name!r} does not fit the first: {text}") from None


def _axis(axis: str, sites: Sites) -> xr.Variable:
    """Return a coordinate with its units."""
    geometry = sites.geometry
    position, measure = geometry.axes.index(axis), geometry.measure(axis)
    numbers = sites.coordinates[position]
    if measure.endswith(DATES):
        return _dates(numbers, measure.removesuffix(DATES).strip(), sites.labels)
    if geometry.sphere and position < 2:
        measure = ("degrees_east", "degrees_north")[position]
    return xr.Variable(numbers.dims, numbers.data, {"units": measure} if measure else {})


def _dates(days: xr.Variable, calendar: str, labels: xr.Dataset) -> xr.Variable:
    """Return days since 1970 as dates again, so that results are labelled with them."""
    for name, label in labels.variables.items():
        is_candidate = is_time(label) and label.dims == days.dims
        if is_candidate and as_numbers(str(name), label).equals(days):
            return label.to_base_variable()
    attrs = {"units": "days since 1970-01-01", "calendar": calendar.replace("zoned", "standard")}
    return dated("time", xr.Variable(days.dims, days.data, attrs))


def _covariate(term: Covariate, label: xr.Variable, missing: Sequence[float]) -> xr.Variable:
    """Return a source's covariate as classes, as dates, or in the units of the first one's term."""
    if term.classes is not None:
        return xr.Variable(label.dims, label.data, label.attrs | {CLASSES: 1})
    if is_time(label) or term.measure.endswith(DATES):
        return label.to_base_variable()
    converted = in_measure(term.name, label, term.measure, missing)
    return xr.Variable(label.dims, converted.data, label.attrs)


def _flat(variable: xr.Variable, sizes: dict[str, int], replicates: str | None) -> xr.Variable:
    """Return a row for each site, lazily if there are many."""
    rest = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    data = variable.to_base_variable().set_dims(sizes | rest).transpose(*sizes, *rest).data
    if np.prod(data.shape) > _ROWS and data.dtype.kind != "O":
        chunks = (max(_ROWS // int(np.prod(data.shape[1:])), 1), *[-1] * (data.ndim - 1))
        is_held = isinstance(data, np.ndarray)
        data = da.from_array(data, chunks, name=False) if is_held else data.rechunk(chunks)
    dims = (SITE, *[replicates] * len(rest))
    return xr.Variable(dims, data.reshape(-1, *rest.values()), variable.attrs)
