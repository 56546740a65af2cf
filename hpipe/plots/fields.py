"""A kriged field with its standard deviation, and the data beside it."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from hpipe.model.tags import VARIABLE
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.predict.observed import observed
from hpipe.plots.figure import Figure, label_of, plain
from hpipe.plots.layers import Row, rows_of, shown_of
from hpipe.plots.maps import maps

_MOST_ROWS = 5


def field(
    result: xr.Dataset | xr.DataArray, data: xr.DataArray | xr.Dataset | Observations | None = None
) -> Figure:
    """Plot a result of `krige`, `fill`, `simulate` or `local_parameters`, with any data given.

    Of several draws, the first is shown. Of a cube, up to five steps are, from first to last.
    Each variable has its own row. Maps on the Earth have coastlines. A huge result is thinned,
    and if it comes straight from `krige` only the sites that are shown are kriged.

    data: the observations, as `prepare` returns them or as an array. For several variables, a
        Dataset holds each under its name.
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    most_steps = max(_MOST_ROWS // result.sizes.get(VARIABLE, 1), 1)
    rows = rows_of(shown_of(result), _as_data(data, result), most_steps)
    return maps(rows) if len(rows[0].main.placing.axes) == 2 else curves(rows)


def _as_data(data: Any, result: xr.Dataset) -> xr.Dataset | None:
    if isinstance(data, Observations):
        return observed(store_of(data))
    if isinstance(data, xr.Dataset):
        variables = result[VARIABLE].values.ravel() if VARIABLE in result.coords else ()
        names = [name for name in dict.fromkeys(variables) if name in data]
        data = data[names].to_dataarray(VARIABLE) if names else next(iter(data.values()))
    return None if data is None else xr.Dataset({"data": data})


def curves(rows: list[Row]) -> Figure:
    """Draw each row's layers along their one axis."""
    figure = Figure(8.5, 0.6 + 2.8 * len(rows))
    for row, (ax,) in zip(rows, figure.subplots(len(rows), squeeze=False), strict=True):
        main, (axis,) = row.main.field, row.main.placing.axes
        order = np.argsort(main[axis].values)
        x, y = main[axis].values[order], main.values[order]
        for layer in row.layers:
            name, one = plain(layer.name), layer.field
            if layer.is_data:
                ax.plot(
                    one[layer.placing.axes[0]], one, ".", markersize=2.5, label=name, zorder=1.5
                )
            elif layer.role == "sd":
                half = 1.96 * one.values[order]
                band = {"alpha": 0.25, "linewidth": 0, "color": ax.lines[-1].get_color()}
                ax.fill_between(x, y - half, y + half, label="± 1.96 sd", **band)
            elif layer.role != "chance":
                ax.plot(x, one.values[order], linewidth=1, label=name)
        ax.set(xlabel=label_of(main[axis]), ylabel=label_of(main, row.variable or "value"))
        ax.set(title=plain(row.step), yscale="log" if row.main.role == "parameter" else "linear")
        ax.legend()
    return figure
