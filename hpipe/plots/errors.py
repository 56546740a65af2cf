"""Pictures of whether the error bars of a validation hold."""

from __future__ import annotations

import contextlib
import functools
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.colors import TwoSlopeNorm
from scipy.special import ndtr, ndtri

from hpipe.errors import DataError
from hpipe.inference.checks.regions import Regions, regions_of
from hpipe.inference.checks.scores import as_gaussian, by_variable, sizes_in
from hpipe.inference.checks.verdicts import response_in
from hpipe.plots.figure import Figure, plain
from hpipe.plots.frames import Placing, drawable, frame_of, placing_of

#: The error of a family or a transform takes hundreds of draws, so fewer of those are judged.
_MOST_POINTS, _MOST_DRAWN = 500_000, 50_000


class Errors:
    """One variable of a validation, in memory, with no more values than a picture needs."""

    def __init__(self, validated: xr.Dataset) -> None:
        sd, most = validated["sd"], _MOST_DRAWN if response_in(validated) else _MOST_POINTS
        step = int(np.ceil((max(sd.size, 1) / most) ** (1 / sd.ndim)))
        self.some = validated.isel(dict.fromkeys(sd.dims, slice(None, None, step))).compute()
        self._placing: Placing | None = None
        with contextlib.suppress(DataError):
            self._placing = placing_of(self.some[["sd"]])
            self.some = drawable(self.some, self._placing)
        self.response, self._normal = response_in(self.some), as_gaussian(self.some)
        errors, sd = self._normal["observed"] - self._normal["prediction"], self._normal["sd"]
        z = (errors / sd.where(sd > 0)).values.ravel()
        #: The errors, which are standard normal if the model is right.
        self.z = z[np.isfinite(z)]

    @functools.cached_property
    def regions(self) -> Regions | None:
        """The coverage by region, unless the sites have no coordinates."""
        return regions_of(self._normal, self._placing.axes) if self._placing else None

    @property
    def panels(self) -> dict[str, Callable[[Any], None]]:
        """What draws each panel, by its title."""
        is_binomial = self.response and self.response.family == "binomial"
        first = {"Errors": self._draw_pit if self.response else self._draw_errors}
        second = {"Chances": self._draw_chances} if is_binomial else {"Coverage": self._draw_shares}
        has_regions = self.regions and len(self.regions.counts) > 1
        return first | second | ({"Coverage by region": self._draw_regions} if has_regions else {})

    def _draw_errors(self, ax: Any) -> None:
        edges = np.linspace(-5, 5, 51)
        bins = edges[:: 1 if len(self.z) > 1000 else 2]
        ax.hist(np.clip(self.z, -4.99, 4.99), bins, density=True, color="0.7")
        ax.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), label="a true model")
        ax.set(xlabel="error / sd", ylabel="density")
        ax.legend(loc="upper left", frameon=False, handlelength=1)

    def _draw_pit(self, ax: Any) -> None:
        ax.hist(ndtr(self.z), np.linspace(0, 1, 21), density=True, color="0.7")
        ax.axhline(1, label="a true model")
        ax.set(xlabel="randomised PIT", ylabel="density")
        ax.legend(loc="lower left")

    def _draw_shares(self, ax: Any) -> None:
        nominal = np.linspace(0, 0.995, 100)
        covered = np.searchsorted(np.sort(np.abs(self.z)), ndtri((1 + nominal) / 2))
        ax.plot([0, 1], [0, 1], color="0.5", linestyle="--")
        ax.plot(nominal, covered / len(self.z))
        ax.set(xlabel="probability of the interval", ylabel="share covered")

    def _draw_chances(self, ax: Any) -> None:
        trials = sizes_in(self.some, self.response, {})
        columns = np.broadcast_arrays(self.some["prediction"], self.some["observed"], trials)
        table = np.reshape(columns, (3, -1))
        table = table[:, ~np.isnan(table).any(axis=0)]
        count = np.clip(table.shape[1] // 50, 1, 20)
        groups = np.array_split(table[:, np.argsort(table[0])], count, axis=1)
        points = [(chances @ n / n.sum(), y.sum() / n.sum()) for chances, y, n in groups]
        ax.plot([0, 1], [0, 1], color="0.5", linestyle="--")
        ax.plot(*np.transpose(points), "o-")
        ax.set(xlabel="predicted probability", ylabel="share of successes")

    def _draw_regions(self, ax: Any) -> None:
        """Draw a map, or along one axis a row of steps."""
        regions, label = self.regions, "share inside the 95% interval"
        assert regions and self._placing
        low, high = regions.boxes.transpose(1, 2, 0)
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
        frame = frame_of(self.some, self._placing)
        frame.draw(ax)
        side = "bottom" if frame.shape < 0.6 else "right"
        ticks = (0.8, 0.9, 0.95, 0.98, 1)
        ax.figure.colorbar(boxes, ax=ax, label=label, extend="min", ticks=ticks, location=side)


def errors_of(validated: xr.Dataset) -> dict[str, Errors]:
    """Return the errors of each variable that was held out. A lone one has no name."""
    if not {"prediction", "sd", "observed"} <= set(validated):
        raise DataError(
            "Calibration needs prediction, sd and observed. Give the result of cross_validate."
        )
    if validated["sd"].size <= _MOST_POINTS:
        validated = validated.compute()
    each = {name: Errors(one) for name, one in by_variable(validated).items()}
    return {name: one for name, one in each.items() if len(one.z)}


def calibration(validated: xr.Dataset) -> Figure:
    """Plot the standardised errors of `cross_validate`, and how often its intervals cover.

    With 200 values or more, a third panel maps the coverage by region, and a caption judges it.
    For a family or a transform the first is of the randomised PIT, which should be flat. For a
    binomial model the second is of how often each predicted probability comes true. Each variable
    has its own row.
    """
    if not (each := errors_of(validated)):
        raise DataError("No value has a prediction with an sd above zero. Hold out more values.")
    count = max(len(one.panels) for one in each.values())
    figure = Figure(4.4 * count, 3.7 * len(each) + 0.6 * (count - 2))
    grid = figure.subplots(len(each), count, squeeze=False, width_ratios=(1, 1, 1.4)[:count])
    captions = []
    for (name, errors), axes in zip(each.items(), grid, strict=True):
        for ax, draw in zip(axes, errors.panels.values(), strict=False):
            draw(ax)
            ax.set_title(plain(name))
        for ax in axes[len(errors.panels) :]:
            ax.set_axis_off()
        if len(errors.panels) == 3:
            captions.append(textwrap.fill(f"{name}: " * bool(name) + str(errors.regions), 170))
    if captions:
        figure.supxlabel(plain("\n".join(captions)), fontsize="medium")
    return figure
