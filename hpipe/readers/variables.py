"""Several variables, side by side or in a long table, as one array with a leading dimension."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import xarray as xr

from hpipe.errors import DataError
from hpipe.model.kinds import MOST_VARIABLES
from hpipe.model.tags import SHARED, VARIABLE
from hpipe.readers.conventions.classes import classes_in, places_in
from hpipe.readers.conventions.measures import as_numbers
from hpipe.readers.sites import Sites, chunked_if_large


def check_names(names: Sequence[str]) -> None:
    if len(names) > MOST_VARIABLES:
        raise DataError(
            f"There are {len(names)} variables, and the limit is {MOST_VARIABLES}. Keep those that "
            "are most correlated with the one that you want."
        )
    if len(set(names)) < len(names) or not names:
        raise DataError(f"The values are {list(names)}. Name each variable once.")


def spread(
    table: xr.Dataset, value: str, column: str, order: Sequence[str] = ()
) -> tuple[xr.Dataset, dict[str, str]]:
    """Give each variable of a long table a column, which is NaN in the rows of the others.

    Returns the table, and each variable's column.
    """
    labels = table[column].variable
    check_names(names := order or classes_in(column, labels))
    places, values = places_in(labels, tuple(names)), as_numbers(value, table[value].variable)
    if places.isnull().any() and (places.isnull() & values.notnull()).any():
        raise DataError(f"Some values have no {column}. Give each row one, or remove those rows.")
    columns = {name: f"{value} of {name}" for name in names}
    spread = {own: values.where(places == i) for i, own in enumerate(columns.values())}
    if len(names) > 1:  # the column's units cannot be those of all
        spread = {own: xr.Variable(one.dims, one.data) for own, one in spread.items()}
    return table.drop_vars([value, column]).assign(spread), columns


def stacked(each: Sequence[xr.Variable]) -> xr.Variable:
    """Return these side by side, along the dimension of the variables."""
    sizes = {dim: size for one in each for dim, size in one.sizes.items()}
    if any(one.chunks for one in each):
        each = chunked_if_large(*each)
    return xr.Variable.concat([one.set_dims(sizes).astype(float) for one in each], VARIABLE)


def for_each_variable(sites: Sites) -> Sites:
    """Return the sites once for each variable, if there are several."""
    kinds = sites.geometry.kinds
    if not kinds.variables:
        return sites
    if VARIABLE in sites.dims:
        raise DataError(f"The sites have a dimension {VARIABLE!r}, which results need. Rename it.")
    count = len(kinds.variables)
    labels = sites.labels.drop_vars([VARIABLE, "variable_units"], errors="ignore")
    labels = labels.assign_coords({VARIABLE: list(kinds.variables)})
    if any(kinds.units):
        labels = labels.assign_coords(variable_units=(VARIABLE, list(kinds.units)))
    tags = {VARIABLE: xr.Variable(VARIABLE, np.arange(float(count))), SHARED: xr.Variable((), 0.0)}
    shape = (count, *sites.shape)
    return dataclasses.replace(
        sites, dims=(VARIABLE, *sites.dims), shape=shape, labels=labels, tags={**sites.tags, **tags}
    )
