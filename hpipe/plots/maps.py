"""A kriged field with its standard deviation, and the data beside it."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError, HpipeError
from hpipe.plots.figure import Figure, label_of, plain
from hpipe.readers import coordinates
from hpipe.readers.horizontal import horizontal

#: A picture shows no more than about this many sites. Larger fields are thinned.
_MOST_SITES = 2_000_000


def axes_of(field: xr.DataArray) -> list[str]:
    dataset = field.to_dataset(name="__field__")
    with contextlib.suppress(HpipeError):
        place = horizontal(dataset)
        if field[place.x].size > 1 and field[place.y].size > 1:
            return [place.x, place.y]
    try:
        return coordinates.usual_coordinates(dataset, field.dims, [])[:2]
    except HpipeError:
        found = [
            str(name) for name, one in field.coords.items() if one.ndim and one.dtype.kind in "fiuM"
        ]
        if not found:
            raise DataError("The field has no coordinates to plot against. Give it some.") from None
        return found[:2]


def _one_layer(field: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """Return the first replicate or draw, thinned if need be, and the names of its axes."""
    field = field.isel({dim: 0 for dim in ("draw", "replicate") if dim in field.dims})
    axes = axes_of(field)
    located = {dim for axis in axes for dim in field[axis].dims}
    hidden = [dim for dim in field.dims if dim not in located]
    steps = [
        f"{dim} = {field[dim].to_index()[:1].astype(str)[0]}"
        for dim in hidden
        if dim in field.coords
    ]
    field = field.isel(dict.fromkeys(hidden, 0)).assign_attrs(step=", ".join(steps))
    for axis in axes:
        if str(field[axis].attrs.get("units")).lower().startswith("radian"):
            degrees = field[axis].variable * math.degrees(1)
            field = field.assign_coords({axis: (degrees.dims, degrees.data, {"units": "degrees"})})
    step = math.ceil((max(field.size, 1) / _MOST_SITES) ** (1 / field.ndim))
    return field.isel({dim: slice(None, None, step) for dim in field.dims}), axes


def draw_field(ax: Any, field: xr.DataArray, axes: list[str], **style: Any) -> Any:
    """Draw a two-dimensional field as cells if it is a grid, and else as dots."""
    x, y = (field[axis] for axis in axes)
    if field.ndim == 2 and x.ndim == y.ndim == 1:
        field = field.sortby(axes).transpose(y.dims[0], x.dims[0])
        artist = ax.pcolormesh(
            field[axes[0]], field[axes[1]], field.values, rasterized=True, **style
        )
    else:
        # Of several values at one place, such as a profile's, the first lies on top.
        east, north, values = (
            one.broadcast_like(field).transpose(*field.dims).values.ravel()[::-1]
            for one in (x, y, field)
        )
        size = float(np.clip(2.4e5 / max(field.size, 1), 0.6, 24))
        artist = ax.scatter(east, north, size, values, linewidths=0, rasterized=True, **style)
    if x.dtype.kind in "fiu":
        ax.locator_params("x", nbins=5)  # projected coordinates have long labels
    ax.set(xlabel=label_of(field[axes[0]]), ylabel=label_of(field[axes[1]]))
    return artist


def _value_style(values: Any) -> dict[str, Any]:
    low, high = np.nanpercentile(values, [0.5, 99.5]) if np.isfinite(values).any() else (0, 1)
    if low < 0 < high and max(-low, high) < 4 * min(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def field(result: xr.Dataset | xr.DataArray, data: xr.DataArray | None = None) -> Figure:
    """Plot a result of `krige` or `simulate`, with the data if they are given.

    Of several replicates or draws, the first is shown.
    """
    result = (
        result.to_dataset(name=result.name or "value")
        if isinstance(result, xr.DataArray)
        else result
    )
    names = (
        ["prediction", "sd"] if {"prediction", "sd"} <= set(result) else list(result.data_vars)[:1]
    )
    if not names or not result[names[0]].size:
        raise DataError("There is nothing to plot. Give a result of krige or simulate.")
    axes = _one_layer(result[names[0]])[1]
    layers = xr.Dataset({name: _one_layer(result[name])[0] for name in names}).compute()
    panels = {str(name): layers[name] for name in names}
    shown = None if data is None else _one_layer(data)
    if len(axes) == 1:
        return _curve(panels, axes[0], shown)

    x, y = (
        float(np.ptp(layers[axis].dropna(layers[axis].dims[0]).values.astype(float)) or 1)
        for axis in axes
    )
    count, shape = len(panels) + (shown is not None), float(np.clip(y / x, 0.16, 1.2))
    rows, columns = (count, 1) if shape < 0.55 else (1, count)
    width = 9.0 if columns == 1 else 4.2
    figure = Figure(columns * (width + 1.2), rows * (width * shape + 0.8))
    style = _value_style(panels[str(names[0])].values)
    everything = ([("data", *shown)] if shown else []) + [
        (name, one, axes) for name, one in panels.items()
    ]
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax, (name, one, its_axes) in zip(grid, everything, strict=True):
        title = f"{name} at {one.attrs['step']}" if one.attrs.get("step") else name
        ax.set(title=plain(title), facecolor="0.8")
        artist = draw_field(ax, one, its_axes, **({"cmap": "magma"} if name == "sd" else style))
        figure.colorbar(
            artist,
            ax=ax,
            label=plain(one.attrs.get("units", "")),
            pad=0.015,
            aspect=12 if columns == 1 else 25,
        )
        ax.label_outer()
    return figure


def _curve(
    panels: dict[str, xr.DataArray], axis: str, data: tuple[xr.DataArray, list[str]] | None
) -> Figure:
    figure = Figure(10, 3.8)
    ax, (name, line) = figure.subplots(), next(iter(panels.items()))
    order = np.argsort(line[axis].values)
    x, y = line[axis].values[order], line.values[order]
    if "sd" in panels:
        half = 1.96 * panels["sd"].values[order]
        ax.fill_between(x, y - half, y + half, alpha=0.3, linewidth=0, label="95% interval")
    if data is not None:
        ax.plot(data[0][data[1][0]], data[0], ".", color="0.25", markersize=2, label="data")
    ax.plot(x, y, linewidth=1, label=name)
    ax.set(xlabel=label_of(line[axis]), ylabel=label_of(line, "value"))
    ax.legend()
    return figure
