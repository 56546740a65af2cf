"""Pictures that say whether a model is any good."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from scipy.special import ndtri

from hpipe.errors import DataError
from hpipe.inference.checks import variogram as empirical
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, check_possible, store_of
from hpipe.plots.figure import Figure, label_of, plain

_MOST_POINTS = 500_000


def variogram(obs: Observations, model: Model | None = None, *, bins: Any = 20) -> Figure:
    """Plot the empirical variogram, with the model's along each axis where they differ."""
    found, figure = empirical.variogram(obs, bins=bins), Figure(6.4, 4)
    ax = figure.subplots()
    ax.plot(found["distance"], found["semivariance"], "o", color="0.2", label="data")
    if model is not None:
        check_possible(model, store_of(obs))
        lags = np.linspace(0, float(found["distance"].values.max(initial=0.0)), 300)[1:]
        for name, curve in empirical.model_curves(
            model, store_of(obs).manifest.header, lags
        ).items():
            ax.plot(lags, curve, label=plain(name))
    ax.set(
        xlabel=label_of(found["distance"]), ylabel=label_of(found["semivariance"]), xlim=0, ylim=0
    )
    ax.legend()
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


def calibration(validated: xr.Dataset) -> Figure:
    """Plot the standardised errors of `cross_validate`, and how often its intervals cover."""
    if not {"prediction", "sd", "observed"} <= set(validated):
        raise DataError(
            "Calibration needs prediction, sd and observed. Give the result of cross_validate."
        )
    step = int(np.ceil((max(validated["sd"].size, 1) / _MOST_POINTS) ** (1 / validated["sd"].ndim)))
    some = validated.isel(dict.fromkeys(validated["sd"].dims, slice(None, None, step))).compute()
    z = ((some["observed"] - some["prediction"]) / some["sd"].where(some["sd"] > 0)).values.ravel()
    z, figure = z[np.isfinite(z)], Figure(9, 3.8)
    left, right = figure.subplots(1, 2)
    edges, nominal = np.linspace(-5, 5, 51), np.linspace(0, 0.999, 100)
    left.hist(np.clip(z, -4.99, 4.99), edges, density=True, color="0.7")
    left.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), label="standard normal")
    left.set(xlabel="error / sd", ylabel="density")
    left.legend(loc="upper left")
    right.plot([0, 1], [0, 1], color="0.5", linestyle="--")
    right.plot(nominal, np.searchsorted(np.sort(np.abs(z)), ndtri((1 + nominal) / 2)) / len(z))
    right.set(xlabel="probability of the interval", ylabel="share covered")
    return figure
