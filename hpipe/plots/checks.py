"""Pictures that say whether a model is any good."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.collections import PolyCollection
from matplotlib.colors import TwoSlopeNorm
from scipy.special import ndtr, ndtri

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.inference.checks import variogram as empirical
from hpipe.inference.checks.regions import Regions, regions_of
from hpipe.inference.checks.scores import as_gaussian, sizes_in
from hpipe.inference.checks.verdicts import response_in
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, check_possible, store_of
from hpipe.pipeline.support import require_gaussian
from hpipe.plots.figure import Figure, label_of, plain
from hpipe.plots.maps import axes_of

_MOST_POINTS = 500_000


def variogram(obs: Observations, model: Model | None = None, *, bins: Any = 20) -> Figure:
    """Plot the empirical variogram, with the model's along each axis where they differ.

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


def thinned(validated: xr.Dataset) -> xr.Dataset:
    """Return a result of `cross_validate` in memory, with no more values than a picture needs."""
    if not {"prediction", "sd", "observed"} <= set(validated):
        raise DataError(
            "Calibration needs prediction, sd and observed. Give the result of cross_validate."
        )
    step = int(np.ceil((max(validated["sd"].size, 1) / _MOST_POINTS) ** (1 / validated["sd"].ndim)))
    return validated.isel(dict.fromkeys(validated["sd"].dims, slice(None, None, step))).compute()


def regions_in(some: xr.Dataset) -> Regions | None:
    """Return the coverage by region of a thinned result, unless it has no coordinates."""
    try:
        axes = axes_of(some["sd"])
    except DataError:
        return None
    return regions_of(as_gaussian(some), axes)


def calibration(validated: xr.Dataset) -> Figure:
    """Plot the standardised errors of `cross_validate`, and how often its intervals cover.

    With 200 values or more, a third panel maps the coverage by region, and a caption judges it.
    For a family or a transform the first is of the randomised PIT, which should be flat. For a
    binomial model the second is of how often each predicted probability comes true.
    """
    given = thinned(validated)
    model, some = response_in(given), as_gaussian(given)
    regions = regions_in(some)
    z = ((some["observed"] - some["prediction"]) / some["sd"].where(some["sd"] > 0)).values.ravel()
    z = z[np.isfinite(z)]
    if regions and len(regions.counts) > 1:
        figure = Figure(13, 4.4)
        left, right, third = figure.subplots(1, 3, width_ratios=(1, 1, 1.4))
        _draw_regions(third, regions)
        figure.supxlabel(plain(textwrap.fill(str(regions), 170)), fontsize="medium")
    else:
        figure = Figure(9, 3.8)
        left, right = figure.subplots(1, 2)
    (_draw_pit if model else _draw_errors)(left, z)
    right.plot([0, 1], [0, 1], color="0.5", linestyle="--")
    if model and model.family == "binomial":
        _draw_reliability(right, given, sizes_in(given, model, {}))
        return figure
    nominal = np.linspace(0, 0.995, 100)
    right.plot(nominal, np.searchsorted(np.sort(np.abs(z)), ndtri((1 + nominal) / 2)) / len(z))
    right.set(xlabel="probability of the interval", ylabel="share covered")
    return figure


def _draw_errors(ax: Any, z: Floats) -> None:
    edges = np.linspace(-5, 5, 51)
    ax.hist(np.clip(z, -4.99, 4.99), edges, density=True, color="0.7")
    ax.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), label="standard normal")
    ax.set(xlabel="error / sd", ylabel="density")
    ax.legend(loc="upper left")


def _draw_pit(ax: Any, z: Floats) -> None:
    ax.hist(ndtr(z), np.linspace(0, 1, 21), density=True, color="0.7")
    ax.axhline(1, label="a true model")
    ax.set(xlabel="randomised PIT", ylabel="density")
    ax.legend(loc="lower left")


def _draw_reliability(ax: Any, validated: xr.Dataset, trials: xr.Variable) -> None:
    columns = np.broadcast_arrays(validated["prediction"], validated["observed"], trials)
    table = np.reshape(columns, (3, -1))
    table = table[:, ~np.isnan(table).any(axis=0)]
    groups = np.array_split(table[:, np.argsort(table[0])], np.clip(table.shape[1] // 50, 1, 20), 1)
    points = [(chances @ n / n.sum(), y.sum() / n.sum()) for chances, y, n in groups]
    ax.plot(*np.transpose(points), "o-")
    ax.set(xlabel="predicted probability", ylabel="share of successes")


def _draw_regions(ax: Any, regions: Regions) -> None:
    """Draw a map, or along one axis a row of steps."""
    label, (low, high) = "share that the 95% interval covers", regions.boxes.transpose(1, 2, 0)
    if len(regions.axes) == 1:
        ax.hlines(regions.coverage, low[0], high[0], linewidth=3)
        ax.axhline(0.95, color="0.5", linestyle="--")
        ax.set(xlabel=plain(regions.axes[0]), ylabel=label)
        return
    corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]]]).transpose(2, 0, 1)
    boxes = PolyCollection(list(corners), array=regions.coverage, cmap="RdBu", edgecolor="0.6")
    boxes.set_norm(TwoSlopeNorm(0.95, 0.8, 1.0))
    ax.add_collection(boxes)
    ax.margins(0)
    ax.locator_params("x", nbins=5)
    ax.set(xlabel=plain(regions.axes[0]), ylabel=plain(regions.axes[1]))
    ax.figure.colorbar(boxes, ax=ax, label=label, extend="min", ticks=(0.8, 0.9, 0.95, 0.98, 1))
