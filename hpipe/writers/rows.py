"""A result as a table with one row per value, a slab at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import pandas as pd
import xarray as xr

from hpipe.writers.labels import plain_values

_ROWS = 1 << 20


def slabs(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Yield the rows in C order: coordinates, then values."""
    first = next(iter(result.data_vars.values()))
    dims, shape = list(first.dims), first.shape
    varying = [name for name in result.coords if result[name].ndim]
    names = [
        *dict.fromkeys([*(d for d in dims if d in varying or len(dims) > 1), *varying]),
        *result.data_vars,
    ]
    result = result.assign_coords(
        {name: _plain(result[name].variable) for name in varying if result[name].dtype.kind in "OS"}
    )
    steps = [max(_ROWS // max(math.prod(shape[i + 1 :]), 1), 1) for i in range(len(dims))]
    starts = [range(0, max(size, 1), step) for size, step in zip(shape, steps, strict=True)]
    for corner in itertools.product(*starts):
        slab = result.isel(
            {d: slice(at, at + step) for d, at, step in zip(dims, corner, steps, strict=True)}
        )
        frame = slab.to_dataframe(dim_order=dims).reset_index()
        for dim, at in zip(dims, corner, strict=True):
            if dim not in result.coords:
                frame[dim] += at
        yield frame[names].rename(columns=str)


def _plain(label: xr.Variable) -> xr.Variable:
    """A table holds the dates of other calendars as text."""
    values = plain_values(label)
    if values.size and hasattr(values.flat[0], "calendar"):
        values = values.astype(str)
    return xr.Variable(label.dims, values)
