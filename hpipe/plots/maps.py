"""A kriged field with its standard deviation, and the data beside it."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize

from hpipe.errors import DataError, HpipeError
from hpipe.plots.figure import Figure, label_of, plain
from hpipe.readers import coordinates
from hpipe.readers.horizontal import horizontal

#: A picture shows no more than about this many sites. Larger fields are thinned.
_MOST_SITES = 2_000_000
_MOST_STEPS = 5

#: A field with no dimensions but its sites', and the names of its axes.
Layer = tuple[xr.DataArray, list[str]]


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


def _one_layer(field: xr.DataArray, most: int = _MOST_SITES) -> Layer:
    """Return the first replicate or draw, thinned if need be, and the names of its axes."""
    field = field.isel({dim: 0 for dim in ("draw", "replicate") if dim in field.dims})
    axes = axes_of(field)
    located = {dim for axis in axes for dim in field[axis].dims}
    hidden = [dim for dim in field.dims if dim not in located]
    steps = [
        f"{dim} = {field[dim].to_index()[:1].astype(str)[0][:19]}"
        for dim in hidden
        if dim in field.coords
    ]
    field = field.isel(dict.fromkeys(hidden, 0)).assign_attrs(step=", ".join(steps))
    for axis in axes:
        if str(field[axis].attrs.get("units")).lower().startswith("radian"):
            degrees = field[axis].variable * math.degrees(1)
            field = field.assign_coords({axis: (degrees.dims, degrees.data, {"units": "degrees"})})
    step = math.ceil((max(field.size, 1) / most) ** (1 / field.ndim))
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
    """Plot a result of `krige`, `fill`, `simulate` or `local_parameters`, with any data given.

    Of several draws, the first is shown. Of a cube, up to five steps are, from first to last.
    """
    result = (
        result.to_dataset(name=result.name or "value")
        if isinstance(result, xr.DataArray)
        else result
    )
    pairs = (["prediction", "sd"], ["filled", "sd"])
    names = next((pair for pair in pairs if set(pair) <= set(result)), list(result.data_vars)[:1])
    if "exceedance" in result and "prediction" in names:
        result = result.isel(threshold=0, drop=True, missing_dims="ignore")
        names = [*names, "exceedance"]
    if local := [name for name, one in result.items() if _is_parameter(one)]:
        names = local
    if not names or not result[names[0]].size:
        raise DataError("There is nothing to plot. Give a result of krige or simulate.")
    if "variable" in result[names[0]].dims:
        return _of_variables(result[names], data)
    axes = _one_layer(result[names[0]])[1]
    steps = _steps(result[names[0]], axes) if len(axes) == 2 else [{}]
    rows = [_panels(result[names], data, step, len(steps)) for step in steps]
    if len(axes) == 1:
        shown = rows[0].pop("data", None)
        return _curve({name: one for name, (one, _) in rows[0].items()}, axes[0], shown)
    return _maps(rows, str(names[0]))


def _of_variables(result: xr.Dataset, data: xr.DataArray | None) -> Figure:
    """Draw a row of maps for each variable, in colours of its own."""
    rows = []
    for name in result["variable"].values:
        own = result.sel(variable=name)
        units = {"units": str(own.get("variable_units", xr.DataArray("")).values)}
        own = own.drop_vars(["variable", "variable_units"], errors="ignore")
        own = own.assign(
            {key: one.assign_attrs(units) for key, one in own.items() if key != "exceedance"}
        )
        seen = data[name] if isinstance(data, xr.Dataset) and name in data else None
        panels = _panels(own, seen, {}, result.sizes["variable"])
        for one, _ in panels.values():
            one.attrs["of"] = str(name)
        rows.append(panels)
    main = str(next(iter(result)))
    if len(axes := rows[0][main][1]) == 1:
        lines = {f"{main} of {row[main][0].attrs['of']}": row[main][0] for row in rows}
        return _curve(lines, axes[0], None)
    return _maps(rows, main, apart=True)


def _is_parameter(field: xr.DataArray) -> bool:
    return field.attrs.get("long_name") in ("local variance", "local range", "local nugget")


def _steps(field: xr.DataArray, axes: list[str]) -> list[dict[Any, slice]]:
    """Return the steps to show, along the first dimension that is neither the map's nor draws."""
    located = {dim for axis in axes for dim in field[axis].dims}
    for dim, size in field.sizes.items():
        if dim not in (*located, "draw", "replicate") and size > 1:
            chosen = np.linspace(0, size - 1, min(size, _MOST_STEPS)).round().astype(int)
            return [{dim: slice(step, step + 1)} for step in chosen.tolist()]
    return [{}]


def _panels(
    result: xr.Dataset, data: xr.DataArray | None, step: dict[Any, slice], count: int
) -> dict[str, Layer]:
    """Return the layers of one of `count` steps, by name. A filled field shows its own data."""
    result, most = result.isel(step, missing_dims="ignore"), _MOST_SITES // count
    layers = {str(name): _one_layer(one, most) for name, one in result.items()}
    computed = xr.Dataset({name: one for name, (one, _) in layers.items()}).compute()
    panels = {name: (computed[name], axes) for name, (_, axes) in layers.items()}
    if data is not None:
        for dim in step.keys() & data.dims:
            is_labelled = dim in data.indexes and dim in result.indexes
            data = data.reindex({dim: result[dim]}) if is_labelled else data.isel(step)
        return {"data": _one_layer(data, most)} | panels
    if panels.keys() == {"filled", "sd"}:
        return {"data": (computed["filled"].where(computed["sd"] == 0), panels["sd"][1])} | panels
    return panels


def _maps(steps: list[dict[str, Layer]], main: str, apart: bool = False) -> Figure:
    """Draw each step as a row of maps. All steps share their colours, unless they are `apart`."""
    first, axes = steps[0][main]
    x, y = (
        float(np.ptp(first[axis].dropna(first[axis].dims[0]).values.astype(float)) or 1)
        for axis in axes
    )
    count, shape = len(steps[0]), float(np.clip(y / x, 0.16, 1.2))
    rows, columns = (count, 1) if shape < 0.55 and len(steps) == 1 else (len(steps), count)
    width = 9.0 if columns == 1 else 4.2
    figure = Figure(columns * (width + 1.2), rows * (width * shape + 0.8))
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    styles = (
        [_styles([step], main) for step in steps] if apart else [_styles(steps, main)] * len(steps)
    )
    panels = [
        (name, *layer, *its)
        for step, its in zip(steps, styles, strict=True)
        for name, layer in step.items()
    ]
    for ax, (name, one, its_axes, style, spread) in zip(grid, panels, strict=True):
        title = f"{name} of {one.attrs['of']}" if apart else name
        title += f" at {one.attrs['step']}" if one.attrs.get("step") else ""
        ax.set(title=plain(title), facecolor="0.8")
        own = {"norm": "log"} if _is_parameter(one) else spread if name == "sd" else style
        own = {"cmap": "Blues", "vmin": 0, "vmax": 1} if name == "exceedance" else own
        artist = draw_field(ax, one, its_axes, **own)
        figure.colorbar(
            artist,
            ax=ax,
            label=plain(one.attrs.get("units", "")),
            pad=0.015,
            aspect=12 if columns == 1 else 25,
        )
        ax.label_outer()
    return figure


def _styles(steps: list[dict[str, Layer]], main: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the colours of these steps' values, and of their sds."""
    spread: dict[str, Any] = {"cmap": "magma", "norm": Normalize()}
    if "sd" in steps[0]:
        spread["norm"].autoscale(np.ma.masked_invalid([step["sd"][0].values for step in steps]))
    return _value_style(np.array([step[main][0].values for step in steps])), spread


def _curve(panels: dict[str, xr.DataArray], axis: str, data: Layer | None) -> Figure:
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
    if _is_parameter(line):
        ax.set_yscale("log")
    for other in [one for one in panels if one not in (name, "sd", "exceedance")]:
        ax.plot(x, panels[other].values[order], linewidth=1, label=plain(other))
    ax.set(xlabel=label_of(line[axis]), ylabel=label_of(line, "value"))
    ax.legend()
    return figure
