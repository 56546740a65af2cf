"""How often the 95% intervals of a validation cover, region by region."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import chdtrc, ndtri

from hpipe.arrays import Floats, Ints

_LEVEL = 0.95
#: A region has at least so many values, and there are at most so many regions.
_FEWEST_VALUES, _MOST_REGIONS = 100, 64
#: Coverage is called uneven if chance would scatter it so widely this rarely, and the scatter
#: beyond chance has at least this standard deviation. Neighbouring errors are not independent,
#: and that is allowed for as so many times the binomial variance.
_RARE, _MATTERS, _DEPENDENCE = 1e-3, 0.015, 1.5


@dataclass(frozen=True)
class Regions:
    """Boxes that hold about as many values each."""

    axes: Sequence[str]
    #: (regions, low and high, axes)
    boxes: Floats
    counts: Ints
    coverage: Floats

    @property
    def is_uneven(self) -> bool:
        overall = np.average(self.coverage, weights=self.counts)
        chance = _DEPENDENCE * max(overall * (1 - overall), 1e-3) / self.counts
        squares = (self.coverage - overall) ** 2
        rare = len(squares) > 1 and chdtrc(len(squares) - 1, (squares / chance).sum()) < _RARE
        return bool(rare and (squares - chance).mean() > _MATTERS**2)

    def __str__(self) -> str:
        return self.finding + self.is_uneven * (
            " Let the variance, the range and the nugget vary, with hpipe.Varying() or `hpipe fit "
            "--varying`. If they do already, try a covariate, or a transform of the values."
        )

    @property
    def finding(self) -> str:
        if len(self.counts) < 2:
            return "There are too few values to compare the coverage of regions."
        low, high = self.coverage.min(), self.coverage.max()
        span = f"In {len(self.counts)} regions the 95% intervals cover from {low:.0%} to {high:.0%}"
        if not self.is_uneven:
            return f"{span}, which is about even."
        worst = zip(self.axes, map(_ends, self.boxes[self.coverage.argmin()].T), strict=True)
        place = ", ".join(f"{axis} {first} to {last}" for axis, (first, last) in worst)
        return (
            f"{span}. That is uneven beyond chance: the error bars are too narrow in some places "
            f"and too wide in others. The worst is at {place}."
        )


def _ends(span: Floats) -> list[str]:
    """Return an interval's ends, to about a hundredth of its length."""
    places = 2 - int(np.ceil(np.log10(np.ptp(span) or 1.0)))
    return [f"{round(end, places) + 0.0:.10g}" for end in span]


def regions_of(validated: xr.Dataset, axes: Sequence[str]) -> Regions:
    """Return the coverage of a result of `cross_validate`, in memory, over these coordinates."""
    sd = validated["sd"]
    errors = (abs(validated["observed"] - validated["prediction"]) / sd.where(sd > 0)).transpose(
        *sd.dims
    )
    places = np.column_stack(
        [_numbers(validated[axis].broadcast_like(sd).transpose(*sd.dims)) for axis in axes]
    )
    seen = np.isfinite(errors.values.ravel()) & np.isfinite(places).all(axis=1)
    places, inside = places[seen], errors.values.ravel()[seen] <= ndtri((1 + _LEVEL) / 2)
    if not len(places):
        return Regions(axes, np.zeros((0, 2, len(axes))), np.zeros(0, np.int64), np.zeros(0))
    depth = int(np.log2(np.clip(len(places) / _FEWEST_VALUES, 1, _MOST_REGIONS)))
    box = np.array([places.min(axis=0), places.max(axis=0)])
    boxes, rows = zip(*_halved(places, np.arange(len(places)), box, depth), strict=True)
    coverage = np.array([inside[own].mean() for own in rows])
    return Regions(axes, np.array(boxes), np.array(list(map(len, rows))), coverage)


def _numbers(coordinate: xr.DataArray) -> Floats:
    """Dates become years."""
    values = coordinate.values.ravel()
    if values.dtype.kind == "M":
        return np.asarray(1970 + (values - np.datetime64(0, "s")) / np.timedelta64(31556952, "s"))
    if values.dtype.kind == "O":
        return np.array([one.year + (one.dayofyr - 1) / 366 for one in values])
    return np.asarray(values, dtype=float)


def _halved(places: Floats, rows: Ints, box: Floats, depth: int) -> Iterator[tuple[Floats, Ints]]:
    """Yield boxes and their rows, by cuts at the median along the longest side."""
    axis = int(np.ptp(places[rows], axis=0).argmax())
    cut = np.median(places[rows, axis])
    high = places[rows, axis] >= cut
    if not depth or high.all():
        yield box, rows
        return
    for side, own in enumerate((rows[high], rows[~high])):
        half = box.copy()
        half[side, axis] = cut
        yield from _halved(places, own, half, depth - 1)
