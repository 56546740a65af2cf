"""Long tables, which have a row for each station and time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.conventions.measures import as_numbers, check_sound
from hpipe.readers.formats.text_fields import FAULT, looks_like_date

_MOST_CELLS = 500_000_000


def widened(table: xr.Dataset, values: list[str], along: str, per_site: list[str]) -> xr.Dataset:
    """Return the values over (sites, along). A site is a distinct set of the `per_site` columns.

    A second row for one site and step becomes a repeat of that site.
    """
    (dim,) = table[values[0]].dims
    labels: Any = table[along].values
    if labels.dtype.kind != "O" or any(map(looks_like_date, map(str, labels[:9]))):  # not names
        check_sound(table[along].variable)
    steps, names = pd.factorize(pd.Series(labels).replace("", None).to_numpy(), sort=True)
    if (steps < 0).any():
        raise DataError(
            f"Row {np.argmin(steps) + 1} of the table has no {along}. Give it one, or remove it."
        )
    sizes = table[values[0]].sizes
    keys = pd.DataFrame({name: table[name].variable.set_dims(sizes).values for name in per_site})
    places = keys.groupby(per_site, dropna=False).ngroup().to_numpy()
    columns = [as_numbers(value, table[value].variable).values for value in values]
    seen = ~np.isnan(columns)
    # In a table with one variable in each row, the rows of two variables are no repeats.
    first = seen.argmax(axis=0) * (seen.sum(axis=0).max(initial=0) < 2)
    repeat = pd.Series(steps).groupby([places, steps, first]).cumcount().to_numpy()
    sites = pd.factorize(places * (repeat.max(initial=0) + 1) + repeat)[0]
    firsts = np.unique(sites, return_index=True)[1]
    if len(firsts) * len(names) > _MOST_CELLS:
        raise DataError(
            f"The table has {len(firsts):,} sites and {len(names):,} steps of {along}, with few "
            f"rows for each. Make {along} an axis with coords, and not the replicates."
        )
    kept = {}
    for name, one in table.variables.items():  # such as the stations' names
        if name in (dim, along, *values) or one.dims != (dim,):
            continue
        codes = pd.factorize(one.values)[0]
        if name in per_site or (codes[firsts][sites] == codes).all():
            kept[name] = one[firsts]
    attrs = {key: one for key, one in table[along].attrs.items() if key != FAULT}
    for value, column, own in zip(values, columns, seen, strict=True):
        wide = np.full((len(firsts), len(names)), np.nan)
        wide[sites[own], steps[own]] = column[own]
        kept[value] = xr.Variable((dim, along), wide, table[value].attrs)
    widest = table.drop_dims([dim]).assign(kept).assign_coords({along: (along, names, attrs)})
    return widest.set_coords([name for name in table.coords if name in kept])
