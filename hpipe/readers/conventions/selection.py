"""One step of a dimension, or the rows of a table that have one label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.readers.coordinates import named


def select(dataset: xr.Dataset, selection: Mapping[str, Any]) -> xr.Dataset:
    """Return the dataset at one label of each named dimension, or one position if it has none."""
    for name, label in selection.items():
        dim = named(dataset, name, "a selection")
        if getattr(label, "tzinfo", None):
            label = pd.Timestamp(label).tz_convert(None)
        if dataset[dim].ndim > 1:
            raise DataError(
                f"{dim} varies along {', '.join(map(str, dataset[dim].dims))}, so it has no one "
                "step to select. Select a position along one of those, or make it an axis."
            )
        if dim not in dataset.dims:
            dataset = _where_equal(dataset, dim, label)
            continue
        try:
            if dim in dataset.coords and dataset[dim].dtype.kind in "fiu":
                label = (
                    dataset[dim].dtype.type(label)
                    if dataset[dim].dtype.kind == "f"
                    else float(label)
                )
            dataset = dataset.sel({dim: label if dim in dataset.coords else int(label)})
            dataset = dataset.squeeze(dim) if dataset.sizes.get(dim) == 1 else dataset
        except (KeyError, IndexError, ValueError, TypeError):
            raise DataError(f"{dim} has no {label}. {choices('', dataset[dim].values)}") from None
    return dataset


def _where_equal(dataset: xr.Dataset, name: str, label: Any) -> xr.Dataset:
    """Return the rows at which a column, or a coordinate that is no dimension, has this label."""
    column = dataset[name].values
    try:
        if column.dtype.kind in "OUS":
            same = (column == label) | (np.char.strip(column.astype(str)) == str(label))
        else:
            same = column == np.array(label, column.dtype if column.dtype.kind in "fM" else float)
        rows = np.flatnonzero(same)
    except (TypeError, ValueError):
        rows = np.arange(0)
    if not len(rows):
        raise DataError(
            f"{name} has no {label}. {choices('', dict.fromkeys(column.ravel()[:1000]))}"
        )
    return dataset.isel(dict.fromkeys(dataset[name].dims, rows))
