"""A user's source and options, read as observed sites."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.readers import coordinates
from hpipe.readers.coordinates import as_numbers, named
from hpipe.readers.files import as_dataset, is_paths
from hpipe.readers.formats.text import SITE
from hpipe.readers.formats.text_fields import FAULT
from hpipe.readers.long_tables import refuse_unused_time, widened
from hpipe.readers.sites import Sites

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


def _from_arrays(pair: Sequence[Any], names: list[str], sphere: bool) -> xr.Dataset:
    if len(pair) != 2:
        raise DataError(f"The source is a sequence of {len(pair)}. Give a pair (X, y).")
    names = names or listed(getattr(pair[0], "columns", None))
    dataset, values = array_of_sites(pair[0], names, sphere), numbers("y", pair[1])
    if values.ndim not in (1, 2) or len(values) != dataset.sizes[SITE]:
        raise DataError(
            f"X has {dataset.sizes[SITE]} rows and y has shape {values.shape}. Give y one row per "
            "site: (n,) or (n, replicates)."
        )
    return dataset.assign(value=((SITE, REPLICATE)[: values.ndim], values))


def _attach(dataset: xr.Dataset, name: str, given: Any, dims: tuple[str, ...]) -> xr.Dataset:
    """Add an error or covariate that was given as numbers and not by name."""
    try:
        if isinstance(given, xr.DataArray):
            return dataset.assign({name: xr.align(dataset, given, join="exact")[1].variable})
        array = numbers(name, given)
        return dataset.assign({name: (dims if array.ndim else (), array)})
    except ValueError:
        shape = tuple(dataset.sizes[dim] for dim in dims)
        raise DataError(f"{name} does not match the sites. Give it their shape, {shape}.") from None


def _covariate_table(covariates: Any) -> dict[str, Any]:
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


def _value_name(dataset: xr.Dataset, value: str | None, used: list[str]) -> str:
    if value is not None:
        return named(dataset, value, "the value")
    bounds = {one.attrs.get("bounds") for one in dataset.variables.values()}
    names = [
        str(name)
        for name, one in dataset.data_vars.items()
        if one.ndim and one.dtype.kind in "fiub" and name not in used and name not in bounds
    ]
    if len(dataset.data_vars) == 1:
        return str(next(iter(dataset.data_vars)))
    roles = ("longitude", "latitude", "x", "y", "time")
    free = [
        n for n in names if not any(coordinates.plays(r, n, dataset[n].variable) for r in roles)
    ]
    if len(names) == 1 or len(free) == 1:
        return (free or names)[0]
    raise DataError(
        f"Say which variable holds the values, with value. {choices('', free or names)}"
    )


def select(dataset: xr.Dataset, selection: Mapping[str, Any]) -> xr.Dataset:
    """Return the dataset at one label of each named dimension, or one position if it has none."""
    for name, label in selection.items():
        dim = named(dataset, name, "a selection")
        if dim not in dataset.dims and dataset[dim].ndim < 2:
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
        rows = np.flatnonzero(
            column == np.array(label, dtype=column.dtype if column.dtype.kind in "fMO" else float)
        )
    except (TypeError, ValueError):
        rows = np.arange(0)
    if not len(rows):
        raise DataError(
            f"{name} has no {label}. {choices('', dict.fromkeys(column.ravel()[:1000]))}"
        )
    return dataset.isel(dict.fromkeys(dataset[name].dims, rows))


def read_observed(
    source: Any,
    *,
    value: str | None = None,
    coords: str | Sequence[str] | None = None,
    geometry: str | None = None,
    replicates: str | None = None,
    covariates: Any = (),
    error: Any = None,
    selection: Mapping[str, Any] | None = None,
) -> Sites:
    """Return the source's sites. The options are those of `prepare`."""
    if isinstance(source, tuple | list) and not is_paths(source):
        dataset = _from_arrays(source, listed(coords), geometry == "sphere")
        coords, value = [str(name) for name in dataset.coords], "value"
        if dataset.value.ndim == 2:
            replicates = replicates or REPLICATE
            dataset = (
                dataset.rename_dims({REPLICATE: replicates}) if replicates != REPLICATE else dataset
            )
    else:
        dataset = select(as_dataset(source), selection or {})
    extras = {
        name if given is not None else named(dataset, name, "a covariate"): given
        for name, given in _covariate_table(covariates).items()
    }
    axes = [named(dataset, name, "a coordinate") for name in listed(coords)]
    error_name = named(dataset, error, "the error") if isinstance(error, str) else "error"
    value = _value_name(dataset, value, [*axes, *extras, error_name])
    if replicates is not None:
        replicates = named(dataset, replicates, "the replicates")
        if dataset[value].ndim == 1 and dataset[replicates].dims == dataset[value].dims != (
            replicates,
        ):
            if any(
                not (one is None or isinstance(one, str) or np.isscalar(one))
                for one in [error, *extras.values()]
            ):
                raise DataError(
                    "In a long table, covariates and errors are columns. Give their names."
                )
            axes = axes or coordinates.usual_coordinates(
                dataset, dataset[value].dims, [value, replicates]
            )
            dataset = widened(
                dataset,
                value,
                replicates,
                [*dict.fromkeys([*axes, *extras]), *[error_name] * isinstance(error, str)],
            )
        if replicates not in dataset[value].dims:
            raise DataError(
                f"{value!r} has no dimension {replicates!r} to use as the replicates. "
                + choices(replicates, dataset[value].dims)
            )
    dims = tuple(str(dim) for dim in dataset[value].dims if dim != replicates)
    if not axes:
        axes = coordinates.usual_coordinates(dataset, dims, [value, error_name])
        refuse_unused_time(dataset, value, axes, [*axes, *extras])
    for name, given in [*extras.items(), (error_name, error)]:
        if given is not None and not isinstance(given, str):
            dataset = _attach(dataset, name, given, dims)

    space = coordinates.geometry_of(dataset, axes, geometry)
    per_site = [*axes, *extras, *([] if error is None else [error_name])]
    _check_dimensions(dataset, value, dims, axes, per_site)
    labels = labels_of(dataset, dataset[value].dims, axes, grid_mapping_of(dataset[value]))
    values = xr.DataArray(as_numbers(value, dataset[value].variable), name=value)
    values.attrs, values.encoding = dataset[value].attrs, {}
    return Sites(
        geometry=space,
        dims=dims,
        shape=tuple(dataset.sizes[dim] for dim in dims),
        labels=labels.assign(
            {name: dataset[name].variable for name in extras if name not in labels}
        ),
        coordinates=tuple(as_numbers(name, dataset[name].variable) for name in space.axes),
        covariates={name: as_numbers(name, dataset[name].variable) for name in extras},
        values=values,
        replicates=replicates,
        error=None if error is None else as_numbers(error_name, dataset[error_name].variable),
    )


def grid_mapping_of(field: xr.DataArray | xr.Dataset) -> Any:
    """xarray moves the attribute into the encoding when it is asked to decode all coordinates."""
    return field.attrs.get("grid_mapping") or field.encoding.get("grid_mapping")


def labels_of(
    dataset: xr.Dataset, dims: Sequence[Any], axes: Sequence[str], mapping: Any
) -> xr.Dataset:
    """Return the coordinates and names over these dimensions, and this grid mapping."""
    inside = [name for name, one in dataset.coords.items() if set(one.dims) <= set(dims)]
    mappings = [mapping] if isinstance(mapping, str) and mapping in dataset.variables else []
    texts = [
        name
        for name, one in dataset.data_vars.items()
        if one.dims == tuple(dims)
        and one.ndim == 1
        and one.dtype.kind in "OU"
        and one.chunks is None
    ]
    names = dict.fromkeys([*inside, *axes, *texts, *mappings])
    labels = xr.Dataset(coords={name: dataset[name].variable.to_base_variable() for name in names})
    labels = labels.drop_encoding()
    for variable in labels.variables.values():
        variable.attrs = {
            key: value for key, value in variable.attrs.items() if key not in ("bounds", FAULT)
        }
    return labels.assign_attrs({"grid_mapping": mapping} if mappings else {})


def _check_dimensions(
    dataset: xr.Dataset, value: str, dims: tuple[str, ...], axes: list[str], per_site: list[str]
) -> None:
    if not dims:
        raise DataError(f"{value!r} has no dimension of sites. Give an array of observations.")
    for name in per_site:
        for dim in set(dataset[name].dims) - set(dims):
            raise DataError(
                f"{name!r} varies along {dim!r}, and the sites of {value!r} run along "
                f"{', '.join(dims)}. Coordinates, covariates and errors take one value per site."
            )
    located = {dim for name in axes for dim in dataset[name].dims}
    for dim in dims:
        if dim not in located and dataset.sizes[dim] > 1:
            raise DataError(
                f"{value!r} also varies along {dim!r} ({dataset.sizes[dim]} steps). Choose one "
                f"step "
                f"(--select {dim}={dataset[dim].values[0]}), make them replicates (--replicates "
                f"{dim}), or make it an axis (--coords {','.join([*axes, dim])})."
            )
