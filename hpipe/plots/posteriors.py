"""Pictures of posterior draws."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from hpipe.errors import DataError
from hpipe.pipeline.observations import Observations, store_of
from hpipe.plots.fields import field
from hpipe.plots.figure import Figure, label_of, plain
from hpipe.plots.frames import placing_of
from hpipe.store.store import SAMPLE

_MOST_DRAWS, _MOST_SITES = 1000, 5000


def traces(posterior: xr.Dataset) -> Figure:
    """Plot each parameter's chains, from `mcmc` or `gibbs`, beside its histogram."""
    names = [name for name, one in posterior.data_vars.items() if one.dims == ("chain", "draw")]
    if not names:
        raise DataError(
            "There are no parameters over chain and draw. Give the result of mcmc or gibbs."
        )
    figure = Figure(9, 0.5 + 1.2 * len(names))
    grid = figure.subplots(
        len(names), 2, squeeze=False, sharey="row", sharex="col", width_ratios=[5, 1]
    )
    for name, (line, side) in zip(names, grid, strict=True):
        values = posterior[name].values
        line.plot(values.T, linewidth=0.5, alpha=0.8)
        line.set_title(plain(name), loc="left", fontsize=10)
        side.hist(values.ravel(), 30, orientation="horizontal", color="0.5")
        side.set(xticks=[])
    grid[-1, 0].set(xlabel="draw")
    return figure


def band(posterior: xr.Dataset, name: str = "f", *, obs: Observations | None = None) -> Figure:
    """Plot the mean and the 95% band of a curve from `gibbs`, or a surface's mean and sd.

    With `obs` on a line, a sample of the data is drawn too.
    """
    if name not in posterior or posterior[name].ndim < 3:
        raise DataError(f"There is no function {name!r} among the draws. Give the result of gibbs.")
    draws = posterior[name]
    draws = draws.isel(
        draw=slice(None, None, math.ceil(draws.sizes["draw"] * draws.sizes["chain"] / _MOST_DRAWS))
    )
    if draws.ndim == 3:
        draws = draws[..., :: math.ceil(draws.shape[2] / _MOST_SITES)]
    draws, over = draws.compute(), ("chain", "draw")
    axes = placing_of(xr.Dataset({name: draws.mean(over)})).axes
    if len(axes) > 1:
        return field(xr.Dataset({"prediction": draws.mean(over), "sd": draws.std(over)}))
    draws, figure = draws.sortby(axes[0]), Figure(10, 3.8)
    ax, x = figure.subplots(), draws[axes[0]]
    if obs is not None and store_of(obs).manifest.header.geometry.dimensions == 1:
        sample = store_of(obs).part(SAMPLE).read()
        places = sample.tree.points[sample.point_of_row, 0]
        places = (places * 86400).astype("datetime64[s]") if x.dtype.kind == "M" else places
        ax.plot(places, sample.rows[:, -1], ".", color="0.5", markersize=2, label="data")
    ax.fill_between(
        x,
        *np.quantile(draws, [0.025, 0.975], axis=(0, 1)),
        alpha=0.4,
        linewidth=0,
        label="95% band",
        zorder=3,
    )
    ax.plot(x, draws.mean(over), linewidth=1, label="posterior mean", zorder=4)
    ax.set(xlabel=label_of(x), ylabel=label_of(draws))
    ax.legend()
    return figure
