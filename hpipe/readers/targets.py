"""The places where a user wants predictions or draws."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError, choices
from hpipe.model.geometry import Geometry
from hpipe.readers import coordinates
from hpipe.readers.coordinates import as_numbers, named
from hpipe.readers.files import as_dataset
from hpipe.readers.formats.text import SITE
from hpipe.readers.observed import array_of_sites, grid_mapping_of, labels_of, listed, numbers
from hpipe.readers.sites import Sites

_LABELLED = (str, os.PathLike, pd.DataFrame, xr.DataArray, xr.Dataset)


def grid(**axes: Sequence[Any]) -> xr.Dataset:
    """Return a regular grid of targets: `grid(lon=(0, 360, 0.1), lat=(-90, 90, 0.1))`.

    Each axis is (start, stop, step), and like `range` it ends before `stop`. An axis of dates
    has a step in days.
    """
    if not axes:
        raise DataError("The grid has no axes. Give each as name=(start, stop, step).")
    return xr.Dataset(coords={name: _axis(name, span) for name, span in axes.items()})


def _axis(name: str, span: Sequence[Any]) -> Any:
    try:
        start, stop, step = span
        if not isinstance(start, int | float | np.integer | np.floating):
            days = pd.Timedelta(step, "D") if isinstance(step, int | float) else pd.Timedelta(step)
            return pd.date_range(start, stop, freq=days, inclusive="left")
        count = math.ceil((stop - start) / step - 1e-9)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        count = -1
    if count < 0:
        raise DataError(
            f"The grid's {name} is {span!r}. Give (start, stop, step), with a step towards the "
            f"stop."
        )
    return float(start) + float(step) * np.arange(count)


def _match_axes(dataset: xr.Dataset, geometry: Geometry) -> list[str]:
    """Return the dataset's name for each of the observations' axes."""
    roles = ("longitude", "latitude", "x", "y", "time")
    names = {str(name).lower(): str(name) for name in dataset.variables}
    found = []
    for i, axis in enumerate(geometry.axes):
        like = [role for role in roles if coordinates.plays(role, axis, xr.Variable((), 0))]
        like = (
            [roles[i]]
            if geometry.sphere and i < 2
            else ["time"]
            if axis in geometry.times
            else like
        )
        match = axis if axis in dataset.variables else names.get(axis.lower())
        match = match or (coordinates.find(like[0], dataset, list(dataset.dims)) if like else None)
        if match is None:
            raise DataError(
                f"The targets have no coordinate {axis!r}, and the observations are on the "
                f"{geometry}. Give the targets the same axes. {choices(axis, dataset.variables)}"
            )
        if coordinates.is_time(dataset[match].variable) and axis not in geometry.times:
            raise DataError(
                f"The targets' {match} holds dates, and the observations' does not. Give numbers."
            )
        found.append(match)
    return found


def read_targets(targets: Any, geometry: Geometry, covariates: Sequence[str]) -> Sites:
    """Return targets for observations that have this geometry and these covariates."""
    extra = [name for name in covariates if name not in geometry.axes]
    if isinstance(targets, _LABELLED):
        dataset = as_dataset(targets)
    else:
        points = numbers("The array of targets", targets)
        width = len(geometry.axes) + len(extra)
        if points.ndim == 1 and len(points) in (0, width):
            points = points.reshape(-1, width)
        dataset = array_of_sites(points, [*geometry.axes, *extra], geometry.sphere)
    axes = _match_axes(dataset, geometry)
    spelt = dict(zip(geometry.axes, axes, strict=True))
    held = {
        name: spelt.get(name) or named(dataset, name, "the targets' covariate")
        for name in covariates
    }
    return _sites(dataset, geometry, axes, held)


def read_bare_targets(
    targets: Any, coords: str | Sequence[str] | None, kind: str | None, covariates: Sequence[str]
) -> Sites:
    """Return targets that have no observations to take their geometry from."""
    if isinstance(targets, _LABELLED):
        dataset = as_dataset(targets)
        axes = [named(dataset, name, "a coordinate") for name in listed(coords)]
        axes = axes or coordinates.usual_coordinates(dataset, list(dataset.dims), [])
        if not coords and not dataset.data_vars:  # a bare grid, all of whose axes count
            located = {dim for name in axes for dim in dataset[name].dims}
            axes += [
                str(dim) for dim in dataset.dims if dim not in located and dim in dataset.coords
            ]
    else:
        dataset = array_of_sites(targets, listed(coords), kind == "sphere")
        axes = [str(name) for name in dataset.coords]
    geometry = coordinates.geometry_of(dataset, axes, kind)
    held = {name: named(dataset, name, "the targets' covariate") for name in covariates}
    return _sites(dataset, geometry, list(geometry.axes), held)


def _sites(
    dataset: xr.Dataset, geometry: Geometry, axes: list[str], covariates: dict[str, str]
) -> Sites:
    located = {dim for name in [*axes, *covariates.values()] for dim in dataset[name].dims}
    if not located:  # a single point
        dataset, located = (
            dataset.assign_coords({axes[0]: (SITE, dataset[axes[0]].values[None])}),
            {SITE},
        )
    fields = [one for one in dataset.data_vars.values() if located <= set(one.dims)]
    order = fields[0].dims if fields else dataset.dims
    dims = tuple(str(dim) for dim in order if dim in located)
    mapping = grid_mapping_of(fields[0] if fields else dataset)
    return Sites(
        geometry=geometry,
        dims=dims,
        shape=tuple(dataset.sizes[dim] for dim in dims),
        labels=labels_of(dataset, dims, axes, mapping),
        coordinates=tuple(as_numbers(name, dataset[name].variable) for name in axes),
        covariates={
            name: as_numbers(held, dataset[held].variable) for name, held in covariates.items()
        },
    )
