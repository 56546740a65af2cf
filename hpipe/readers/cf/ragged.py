"""Ragged and gathered arrays, which store each profile's or station's place only once."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.cf.missing import is_wanted

_LINKS = ("sample_dimension", "instance_dimension")


def unpacked(dataset: xr.Dataset, value: str | None) -> xr.Dataset:
    """Return the dataset with what belongs to a profile, station or cell at each of its samples."""
    wanted = [name for name in dataset.data_vars if is_wanted(dataset, name, value)]
    dims = {dim for name in wanted for dim in dataset[name].dims}
    for name, one in dataset.variables.items():
        if one.ndim != 1:
            continue
        if "compress" in one.attrs and one.dims[0] in dims:
            return unpacked(_scattered(dataset, name), value)
        counted, indexed = (one.attrs.get(key) for key in _LINKS)
        if counted in dims and counted != one.dims[0]:
            counts = np.nan_to_num(one.values).astype(int)
            if counts.sum() > dataset.sizes[counted] or (counts < 0).any():
                raise DataError(
                    f"{name!r} counts {counts.sum():,} samples, and {counted!r} has "
                    f"{dataset.sizes[counted]:,}. Use the whole file, or mend the counts."
                )
            owners = np.repeat(np.arange(len(counts)), counts)
            dataset = dataset.drop_vars([name]).isel({counted: slice(len(owners))})
            return unpacked(_spread(dataset, one.dims[0], counted, owners, wanted), value)
        if indexed in dataset.dims and one.dims[0] in dims:
            owners = one.values
            used = np.flatnonzero(~np.isnan(owners))
            if ((owners < 0) | (owners >= dataset.sizes[indexed])).any():
                raise DataError(
                    f"{name!r} points outside {indexed!r}. Count from 0, as CF asks, and use the "
                    "whole file."
                )
            dataset = dataset.drop_vars([name])
            dataset = dataset.isel({one.dims[0]: used}) if len(used) < len(owners) else dataset
            owners = owners[used].astype(int)
            return unpacked(_spread(dataset, indexed, one.dims[0], owners, wanted), value)
    return dataset


def _spread(
    dataset: xr.Dataset, instance: Any, sample: Any, owners: Any, wanted: list[Any]
) -> xr.Dataset:
    """Repeat each instance's variables for its samples. The values' own coordinates come first."""
    dataset = dataset.drop_indexes([instance], errors="ignore")
    dataset = dataset.isel({instance: xr.Variable((sample,), owners)})
    own = {
        word
        for name in wanted
        if name in dataset
        for word in str(dataset[name].encoding.get("coordinates", "")).split()
    }
    others = [
        name
        for name, one in dataset.coords.items()
        if own and one.ndim and name not in own and name not in dataset.xindexes
    ]
    labels = [name for name, one in dataset.data_vars.items() if "cf_role" in one.attrs]
    return dataset.reset_coords(others).set_coords(labels)


def _scattered(dataset: xr.Dataset, name: Any) -> xr.Dataset:
    """Give each point of a list, such as the land points of a grid, the grid's coordinates."""
    points, dims = dataset.variables[name], str(dataset[name].attrs["compress"]).split()
    try:
        places = np.unravel_index(points.values.astype(int), [dataset.sizes[dim] for dim in dims])
    except (KeyError, ValueError):
        raise DataError(
            f"{name!r} lists cells that {', '.join(dims)} do not have. Use the whole file."
        ) from None
    dataset = dataset.drop_vars([name]).drop_indexes(dims, errors="ignore")
    return dataset.isel(
        {dim: xr.Variable(points.dims, at) for dim, at in zip(dims, places, strict=True)}
    )
