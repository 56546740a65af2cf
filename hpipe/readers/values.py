"""Which of a source's variables hold the values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.readers.coordinates import FLAT, GLOBE, is_time, named, pair_among, plays
from hpipe.readers.variables import check_names, spread


def chosen_values(
    dataset: xr.Dataset,
    wanted: list[Any],
    variable: str | None,
    names: list[str],
    used: list[str],
    order: Mapping[str, str] | None,
) -> tuple[xr.Dataset, dict[str, str]]:
    """Return the dataset, and its name for each variable."""
    if variable is None:
        found = [_value_name(dataset, one, names, used) for one in wanted]
        check_names(found)
        return dataset, {name: name for name in found}
    if len(wanted) > 1:
        raise DataError("A long table has one column of values. Give that, or leave out variable.")
    column = named(dataset, variable, "the variable")
    value = _value_name(dataset, wanted[0], names, [*used, column])
    if column in dataset[value].dims and dataset[value].ndim > 1:  # they lie along a dimension
        each = {
            str(one.item()): dataset[value].sel({column: one}, drop=True) for one in dataset[column]
        }
        check_names(list(each))
        for name in [*names, *used]:
            if name in dataset.variables and column in dataset[name].dims:
                raise DataError(
                    f"{name!r} varies along {column!r} too, and only the values may. Make the "
                    "source a long table, with to_dataframe()."
                )
        return dataset.drop_dims(column).assign(each), {name: name for name in each}
    return spread(dataset, value, column, tuple(order or ()))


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
