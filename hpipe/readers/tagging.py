"""Giving sites what else is known of them: errors, sizes, instruments and further variables."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.kinds import MOST_INSTRUMENTS, Kinds
from hpipe.model.tags import DEFAULTS, INSTRUMENT
from hpipe.readers.conventions.classes import classes_in, places_in
from hpipe.readers.conventions.measures import as_numbers
from hpipe.readers.sites import Sites
from hpipe.readers.variables import for_each_variable, stacked


def with_known(
    sites: Sites,
    dataset: xr.Dataset,
    roles: Mapping[str, Mapping[str, str]],
    columns: Mapping[str, str],
    order: Mapping[str, str] | None,
) -> Sites:
    """`roles` has the dataset's names for the error and the tags, and `columns` for the variables.

    The sites come with the first variable alone.
    """
    known = {
        role: _for_variables(dataset, role, names, columns)
        for role, names in roles.items()
        if role != INSTRUMENT
    }
    kinds = Kinds()
    for name in roles.get(INSTRUMENT, {}).values():
        instruments = tuple(order or classes_in(name, dataset[name].variable))
        _check_instruments(instruments, columns)
        if len(instruments) > 1:
            kinds = Kinds(instruments=instruments)
            known[INSTRUMENT] = places_in(dataset[name].variable, instruments)
    if len(columns) > 1:
        units = order or {
            name: str(dataset[own].attrs.get("units", "")) for name, own in columns.items()
        }
        kinds = Kinds(tuple(columns), tuple(units.values()))
        sites = dataclasses.replace(sites, values=_side_by_side(dataset, columns))
    geometry, error = dataclasses.replace(sites.geometry, kinds=kinds), known.pop("error", None)
    return for_each_variable(
        dataclasses.replace(sites, geometry=geometry, error=error, tags={**sites.tags, **known})
    )


def _for_variables(
    dataset: xr.Dataset, role: str, names: Mapping[str, str], columns: Mapping[str, str]
) -> xr.Variable:
    found = {key: as_numbers(name, dataset[name].variable) for key, name in names.items()}
    if "" in found:
        return found[""]
    for key in found.keys() - columns.keys():
        raise DataError(f"{role} names {key!r}, which is no variable. {choices(key, columns)}")
    each = [found.get(name, xr.Variable((), DEFAULTS.get(role, 0.0))) for name in columns]
    return stacked(each) if len(each) > 1 else each[0]


def _check_instruments(instruments: tuple[str, ...], columns: Mapping[str, str]) -> None:
    if len(columns) > 1:
        raise DataError(
            "Several variables cannot also have several instruments. Make each instrument a "
            "variable, or prepare one variable."
        )
    if len(instruments) > MOST_INSTRUMENTS:
        raise DataError(
            f"There are {len(instruments)} instruments, and the limit is {MOST_INSTRUMENTS}. Merge "
            "those that are alike."
        )


def _side_by_side(dataset: xr.Dataset, columns: Mapping[str, str]) -> xr.DataArray:
    first, *others = columns.values()
    for other in others:
        if set(dataset[other].dims) != set(dataset[first].dims):
            raise DataError(
                f"{first!r} and {other!r} have different dimensions. Give them as several sources: "
                f'prepare({{{first!r}: ..., {other!r}: ...}}, variable="source").'
            )
    each = [as_numbers(name, dataset[name].variable) for name in columns.values()]
    values = stacked(each)
    return xr.DataArray(xr.Variable(values.dims, values.data), name=", ".join(columns))
