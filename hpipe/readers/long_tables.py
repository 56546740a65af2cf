"""Long tables, which have a row for each station and time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers import coordinates
from hpipe.readers.coordinates import as_numbers, check_sound
from hpipe.readers.formats.text_fields import looks_like_date

_MOST_CELLS = 500_000_000
_LOOKED_AT = 1_000_000


def widened(table: xr.Dataset, value: str, along: str, per_site: list[str]) -> xr.Dataset:
    """Return the value over (sites, along). A site is a distinct set of the `per_site` columns.

    A second row for one site and step becomes a repeat of that site.
    """
    (dim,) = table[value].dims
    labels: Any = table[along].values
    if labels.dtype.kind != "O" or looks_like_date(str(labels[0])):  # other text names the steps
        check_sound(table[along].variable)
    steps, names = pd.factorize(pd.Series(labels).replace("", None).to_numpy(), sort=True)
    if (steps < 0).any():
        raise DataError(
            f"Row {np.argmin(steps) + 1} of the table has no {along}. Give it one, or remove it."
        )
    keys = pd.DataFrame(
        {
            name: as_numbers(name, table[name].variable).set_dims(table[value].sizes).values
            for name in per_site
        }
    )
    places = keys.groupby(per_site, dropna=False).ngroup().to_numpy()
    repeat = pd.Series(steps).groupby([places, steps]).cumcount().to_numpy()
    sites = pd.factorize(places * (repeat.max(initial=0) + 1) + repeat)[0]
    firsts = np.unique(sites, return_index=True)[1]
    if len(firsts) * len(names) > _MOST_CELLS:
        raise DataError(
            f"The table has {len(firsts):,} sites and {len(names):,} steps of {along}, with few "
            f"rows for each. Make {along} an axis with coords, and not the replicates."
        )
    wide = np.full((len(firsts), len(names)), np.nan)
    wide[sites, steps] = as_numbers(value, table[value].variable).values
    kept = table[per_site].drop_vars([dim], errors="ignore").isel({dim: firsts})
    for name, one in table.variables.items():  # such as the stations' names
        if (
            one.dims == (dim,)
            and one.dtype.kind == "O"
            and name != along
            and (one.values[firsts][sites] == one.values).all()
        ):
            kept = kept.assign_coords({name: one[firsts]})
    return kept.assign({value: ((dim, along), wide, table[value].attrs)}).assign_coords(
        {along: names}
    )


def refuse_unused_time(table: xr.Dataset, value: str, axes: list[str], used: list[str]) -> None:
    """Raise if a few stations recur at many times, and the user has not said what time is."""
    dims = table[value].dims
    times = [
        str(name)
        for name, one in table.data_vars.items()
        if len(dims) == 1
        and one.dims == dims
        and name not in [value, *used]
        and coordinates.plays("time", name, one.variable)
    ]
    if not times or any(table[axis].dims != dims for axis in axes):
        return
    top = pd.DataFrame(
        {name: table[name].variable[:_LOOKED_AT].values for name in [*axes, times[0]]}
    )
    if 1.5 * len(top[axes].drop_duplicates()) < len(top.drop_duplicates()):
        raise DataError(
            f"The same sites recur at different values of {times[0]!r}. Make those replicates "
            f"(--replicates {times[0]}), choose one (--select {times[0]}=...), make it an axis "
            f"(--coords {','.join([*axes, times[0]])}), or ignore it (--coords {','.join(axes)})."
        )
