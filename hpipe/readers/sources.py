"""Several sources as one long table, in the geometry and the units of the first."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.geometry import DATES, Geometry
from hpipe.model.tags import FOOTPRINT, INSTRUMENT, VARIABLE
from hpipe.readers.conventions.classes import CLASSES
from hpipe.readers.conventions.measures import size_of
from hpipe.readers.coordinates import is_time
from hpipe.readers.footprints import in_classes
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
    role = VARIABLE if options.pop(VARIABLE) == SOURCE else INSTRUMENT
    each = _each(source, options)
    first = next(iter(each.values()))
    if role == INSTRUMENT:
        _check_units(each)
    shared = {tag: None for one in each.values() for tag in _per_site(one)}
    try:
        tables = [
            _table(name, one, first, shared, options["missing"]) for name, one in each.items()
        ]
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
        missing=options["missing"],
        order={name: _units(one) for name, one in each.items()},
        **{name: name for name in (*shared, role)},  # type: ignore[arg-type]
    )
    return in_classes(merged, ())


def _each(sources: Mapping[str, Any], options: dict[str, Any]) -> dict[str, Sites]:
    """An error or a footprint that is named for all is taken by those sources that have it."""
    named = [option for option in ("error", FOOTPRINT) if isinstance(options[option], str)]
    subsets = [kept for n in range(len(named), -1, -1) for kept in itertools.combinations(named, n)]
    found, taken, faults = {}, set[str](), []
    for name in sources:
        for kept in subsets:
            try:
                found[name] = _one(name, sources, options | dict.fromkeys(set(named) - set(kept)))
            except DataError as fault:
                faults.append(fault)
                continue
            taken |= set(kept)
            break
        else:
            raise faults[-1]
    if set(named) - taken:
        raise faults[0]
    return found


def _one(name: str, sources: Mapping[str, Any], options: dict[str, Any]) -> Sites:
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
    try:
        sites = read_observed(sources[name], **own)
    except DataError as error:
        raise DataError(f"In the source {name!r}: {error}") from None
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
    name: str, sites: Sites, first: Sites, shared: Mapping[str, None], missing: Any
) -> xr.Dataset:
    """The values have no name yet."""
    geometry, sizes = first.geometry, dict(zip(sites.dims, sites.shape, strict=True))
    assert sites.values is not None
    if (sites.replicates is None) != (first.replicates is None) or len(sites.geometry.axes) != len(
        geometry.axes
    ):
        raise DataError(
            f"The source {name!r} is on the {sites.geometry}, and the first is on the {geometry}. "
            "Give all the same axes with coords, and replicates to all or to none."
        )
    placed = sites if sites is first else _in_geometry(name, sites, geometry, missing)
    columns = {
        axis: _axis(axis, one, placed, geometry)
        for axis, one in zip(geometry.axes, placed.coordinates, strict=True)
    }
    for term in first.terms:
        if term.name not in [one.name for one in sites.terms]:
            raise DataError(
                f"The source {name!r} lacks the covariate {term.name!r}. Give it to all."
            )
        if term.name not in columns:
            label = sites.labels[term.name].variable
            columns[term.name] = xr.Variable(
                label.dims, label.data, label.attrs | {CLASSES: 1} if term.classes else label.attrs
            )
    own = _per_site(sites)
    columns |= {
        tag: own.get(tag, xr.Variable((), float(tag not in ("error", FOOTPRINT)))) for tag in shared
    }
    columns |= {SOURCE: xr.Variable((), name), "": sites.values.variable}
    table = xr.Dataset({key: _flat(one, sizes, first.replicates) for key, one in columns.items()})
    if sites.replicates and sites.replicates in sites.labels.coords:
        table = table.assign_coords({first.replicates: sites.labels[sites.replicates].values})
    return table


def _in_geometry(name: str, sites: Sites, geometry: Geometry, missing: Any) -> Sites:
    labels, axes = sites.labels, set(sites.geometry.axes) - set(sites.dims)
    labels = labels.assign_coords({axis: masked(labels[axis].variable, missing) for axis in axes})
    try:
        return in_geometry(labels, geometry)
    except DataError as error:
        text = str(error).replace("The targets'", "Its").replace("The targets have", "It has")
        raise DataError(f"The source {name!r} does not fit the first: {text}") from None


def _axis(axis: str, numbers: xr.Variable, sites: Sites, geometry: Geometry) -> xr.Variable:
    """Dates become dates again, so that results are labelled with them."""
    measure = geometry.measure(axis)
    if not measure.endswith(DATES):
        if geometry.sphere and axis in geometry.axes[:2]:
            measure = ("degrees_east", "degrees_north")[geometry.axes.index(axis)]
        return xr.Variable(numbers.dims, numbers.data, {"units": measure} if measure else {})
    dates = [
        one.variable
        for one in sites.labels.coords.values()
        if is_time(one.variable) and one.dims == numbers.dims
    ]
    return dates[0].to_base_variable()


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
