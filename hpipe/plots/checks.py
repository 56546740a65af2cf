"""Pictures of how a model suits the data: its variogram, and its likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker

from hpipe.errors import DataError
from hpipe.inference.checks import variogram as empirical
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, check_possible, store_of
from hpipe.pipeline.support import require_gaussian
from hpipe.plots.figure import Figure, label_of, plain


def variogram(obs: Observations, model: Model | None = None, *, bins: Any = 20) -> Figure:
    """Plot the empirical variogram, with the model's along each axis where they differ.

    The legend gives the reach of a curve along an axis that has its own unit, such as time.
    Several variables or instruments make a triangle of panels, with their cross-variograms.
    """
    found, header = empirical.variogram(obs, bins=bins), store_of(obs).manifest.header
    if model is not None:
        check_possible(model, store_of(obs))
        require_gaussian(model, "A variogram", "Leave the model out, or see plots.calibration.")
    names = header.geometry.kinds.groups
    count = len(names) or 1
    figure = Figure(*((3.6 * count + 1, 2.8 * count) if names else (6.4, 4)))
    lags = np.linspace(0, float(found["distance"].values.max(initial=0.0)), 300)[1:]
    for i, j in np.argwhere(np.tri(count)).tolist():
        ax = figure.add_subplot(count, count, i * count + j + 1)
        own = found["semivariance"].isel(first=i, second=j, missing_dims="ignore")
        ax.plot(found["distance"], own, "o", color="0.2", label="data")
        curves = empirical.model_curves(model, header, lags, i, j) if model else {}
        for name, curve in curves.items():
            ax.plot(
                lags,
                curve,
                label=plain(name + " at points" * bool(header.geometry.kinds.footprints)),
            )
        ax.set(xlabel=label_of(found["distance"]), ylabel=label_of(own), xlim=0)
        ax.set(title=plain(" and ".join(dict.fromkeys([names[j], names[i]]))) if names else "")
        ax.set_ylim(0 if i == j else None)
    figure.axes[0].legend()
    return figure


def surface(swept: xr.Dataset) -> Figure:
    """Plot the result of `sweep` over one or two parameters, relative to its best value."""
    if (
        "loglik" not in swept
        or swept["loglik"].squeeze().ndim not in (1, 2)
        or swept["loglik"].isnull().all()
    ):
        raise DataError(
            "A surface needs a sweep over one or two parameters. Select one value of any other."
        )
    values, figure = swept["loglik"].squeeze().compute(), Figure(6.4, 4.4)
    below, ax = (values - values.max()).sortby(list(values.dims)), figure.subplots()
    axes = [below[dim] for dim in below.dims]
    if below.ndim == 1:
        ax.plot(axes[0], below, "o-")
        ax.axhline(-1.92, color="0.5", linestyle="--", label="95% interval")
        ax.set(ylabel="log-likelihood less its maximum")
        ax.legend()
    else:
        deepest = max(-float(below.min()), 10.0)
        levels = [*-np.geomspace(deepest * 1.001, 3, 9), 0]
        shades = ax.contourf(
            *axes, below.T, levels, colors=colormaps["viridis"](np.linspace(0, 1, 9))
        )
        figure.colorbar(
            shades, label="log-likelihood less its maximum (top band: 95%)", format="%.0f"
        )
        best = np.unravel_index(np.nanargmax(below.values), below.shape)
        ax.plot(axes[0][best[0]], axes[1][best[1]], "r+", markersize=12)
        ax.set(ylabel=plain(axes[1].name), yscale=_scale(axes[1].values))
    ax.set(xlabel=plain(axes[0].name), xscale=_scale(axes[0].values))
    for axis, values in zip((ax.xaxis, ax.yaxis), axes, strict=False):
        if axis.get_scale() == "log" and values.max() < 1e3 * values.min():
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())
    return figure


def _scale(values: Any) -> str:
    return "log" if values.min() > 0 and values.max() > 8 * values.min() else "linear"
