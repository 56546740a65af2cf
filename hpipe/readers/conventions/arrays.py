"""Sites, values and covariates that are given as bare arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.conventions.classes import CLASSES
from hpipe.readers.coordinates import named
from hpipe.readers.files import as_dataset
from hpipe.readers.formats.columns import SITE

REPLICATE = "replicate"


def listed(names: str | Sequence[str] | None) -> list[str]:
    """Return names given as a sequence, or as one string with commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",")]
    return [] if names is None else [str(name) for name in names]


def numbers(what: str, given: Any) -> Any:
    """Return array-like input as an array, with masked entries as NaN. Dask arrays stay lazy."""
    if hasattr(given, "dask") and not isinstance(given, xr.DataArray):
        return given
    try:
        if np.ma.isMaskedArray(given):
            return np.ma.filled(given if given.dtype.kind == "f" else given.astype(float), np.nan)
        array = np.asarray(given)
        return array.astype(float) if array.dtype.kind in "OUS" else array
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} is not an array of numbers ({error}). Give one.") from None


def array_of_sites(points: Any, names: Sequence[str], sphere: bool) -> xr.Dataset:
    """Return coordinates given as an array (n, d), or (n,) on a line."""
    points = numbers("The array of coordinates", points)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.shape[1]:
        raise DataError(
            f"The coordinates have shape {points.shape}. Give one row per site: (n, d)."
        )
    d = points.shape[1]
    usual = ["lon", "lat", "z"] if sphere else ["x", "y", "z"]
    names = names or (usual[:d] if d <= 3 else [f"x{axis}" for axis in range(d)])
    if len(names) != d:
        raise DataError(
            f"The coordinates have {d} columns, and {len(names)} are needed: {', '.join(names)}. "
            "Give one row per site."
        )
    return xr.Dataset(coords={name: (SITE, points[:, axis]) for axis, name in enumerate(names)})


def from_arrays(
    pair: Sequence[Any], names: list[str], sphere: bool, variables: Sequence[Any] = ()
) -> xr.Dataset:
    """Return (X, y) with the axes as its coordinates. Named columns of X keep their meaning.

    The columns of y are replicates, unless several `variables` name them.
    """
    if len(pair) != 2:
        raise DataError(f"The source is a sequence of {len(pair)}. Give a pair (X, y).")
    points, values = pair[0], numbers("y", pair[1])
    columns = listed(getattr(points, "columns", None))
    if isinstance(points, pd.DataFrame) and columns and set(names) <= set(columns):
        table = as_dataset(points.reset_index(drop=True))
        axes = [named(table, name, "a coordinate") for name in names or columns]
        held = {name: table[name].variable for name in axes}
        dataset = xr.Dataset(
            coords={name: (SITE, one.data, one.attrs) for name, one in held.items()}
        )
    else:
        dataset = array_of_sites(points, names or columns, sphere)
    if values.ndim not in (1, 2) or len(values) != dataset.sizes[SITE]:
        raise DataError(
            f"X has {dataset.sizes[SITE]} rows and y has shape {values.shape}. Give y one row per "
            "site: (n,) or (n, replicates)."
        )
    if len(variables) > 1:
        if values.shape[1:] != (len(variables),):
            raise DataError(
                f"y has shape {values.shape}. Give it a column for each of {variables}."
            )
        return dataset.assign({name: (SITE, values[:, i]) for i, name in enumerate(variables)})
    name = "y value" if "value" in dataset.coords else "value"
    return dataset.assign({name: ((SITE, REPLICATE)[: values.ndim], values)})


def attach(dataset: xr.Dataset, name: str, given: Any, dims: tuple[str, ...]) -> xr.Dataset:
    """Add an error or covariate that was given as an array and not by name."""
    try:
        if isinstance(given, xr.DataArray):
            return dataset.assign({name: xr.align(dataset, given, join="exact")[1].variable})
        if isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
            return dataset.assign({name: (dims, np.asarray(given, object), {CLASSES: 1})})
        is_text = not hasattr(given, "dask") and np.asarray(given).dtype.kind in "OUS"
        array = np.asarray(given) if is_text else numbers(name, given)
        return dataset.assign({name: (dims if array.ndim else (), array)})
    except ValueError:
        shape = tuple(dataset.sizes[dim] for dim in dims)
        raise DataError(f"{name} does not match the sites. Give it their shape, {shape}.") from None


def covariate_table(covariates: Any) -> dict[str, Any]:
    """Return covariates by name: None for those that the source holds, else their numbers."""
    if isinstance(covariates, Mapping) or hasattr(covariates, "columns"):
        return {str(name): covariates[name] for name in covariates}
    if (
        covariates is None
        or isinstance(covariates, str)
        or all(isinstance(one, str) for one in covariates)
    ):
        return dict.fromkeys(listed(covariates))
    table = numbers("covariates", covariates)
    table = table[:, None] if table.ndim == 1 else table
    return {f"covariate{i}": table[:, i] for i in range(table.shape[1])}
