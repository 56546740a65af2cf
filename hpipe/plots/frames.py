"""Where a field lies: its axes and reference system, and the frame of its map."""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import ticker

from hpipe.arrays import Floats
from hpipe.errors import DataError, HpipeError
from hpipe.plots import coastlines
from hpipe.plots.figure import label_of
from hpipe.readers import coordinates, reference
from hpipe.readers.horizontal import horizontal

#: A frame's height over its width lies between these. One on the Earth is widened until it does.
_FLATTEST, _TALLEST = 1 / 6, 1.6
#: Maps that are flatter than this are drawn wide, one above the other.
FLAT = 0.45
_STEPS = (1, 2, 3, 5, 10)


class Placing(NamedTuple):
    """One axis, or the two of a map with their pyproj.CRS if it is known."""

    axes: list[str]
    crs: Any = None

    @property
    def is_globe(self) -> bool:
        """Whether the axes are true longitudes and latitudes."""
        return bool(self.crs and self.crs.is_geographic and not reference.is_rotated(self.crs))


def placing_of(fields: xr.Dataset) -> Placing:
    """Return the placing of the first variable."""
    field = next(iter(fields.values()))
    dataset = field.to_dataset(name="__field__").assign_attrs(fields.attrs)
    with contextlib.suppress(HpipeError):
        x, y, crs = horizontal(dataset)[:3]
        if field[x].size > 1 and field[y].size > 1:
            is_globe = coordinates.pair_among(dataset, [x, y], coordinates.GLOBE) == [x, y]
            if crs is None and is_globe and not (abs(field[y]) > 90).any():
                crs = reference.parsed(reference.WGS84)
            return Placing([x, y], crs)
    if field.size > 1:  # a series at one place, or a section along one latitude
        dataset = dataset.drop_vars([name for name, one in field.coords.items() if one.size == 1])
    try:
        return Placing(coordinates.usual_coordinates(dataset, field.dims, [])[:2])
    except HpipeError:
        found = [
            str(name) for name, one in field.coords.items() if one.ndim and one.dtype.kind in "fiuM"
        ]
        if not found:
            raise DataError("The field has no coordinates to plot against. Give it some.") from None
        return Placing(found[:2])


def in_one_piece(longitudes: Floats) -> Floats:
    """Return longitudes that break at their widest gap, unless their own break is as good."""
    distinct = np.unique(longitudes[np.isfinite(longitudes)] % 360)
    if len(distinct) < 2:
        return longitudes
    gaps = np.diff(distinct, prepend=distinct[-1] - 360)
    if np.nanmax(longitudes) - np.nanmin(longitudes) <= 360 - gaps.max() + 20:
        return longitudes
    west = (distinct[gaps.argmax()] + 180) % 360 - 180 - gaps.max() / 2
    return np.asarray(west + (longitudes - west) % 360)


def drawable(fields: xr.Dataset, placing: Placing) -> xr.Dataset:
    """Return fields in memory with angles in degrees, and other calendars' dates in years."""
    for axis in placing.axes:
        values, attrs = fields[axis].values, fields[axis].attrs
        if str(attrs.get("units")).lower().startswith("rad"):
            values, attrs = np.degrees(values), {"units": "degrees"}
        if placing.is_globe and axis == placing.axes[0]:
            values = in_one_piece(values.astype(float))
        elif values.size and hasattr(values.flat[0], "dayofyr"):
            values = np.array([one.year + (one.dayofyr - 1) / 366 for one in values])
        fields = fields.assign_coords({axis: (fields[axis].dims, values, attrs)})
    return fields


@dataclass(frozen=True)
class Frame:
    placing: Placing
    labels: tuple[str, str]
    #: Left, right, bottom and top. Axes that are not both numbers have none.
    box: tuple[float, float, float, float] | None = None
    #: The length of a unit north over that of a unit east, if they can be compared.
    aspect: float | None = None

    @property
    def shape(self) -> float:
        """Its height over its width."""
        if not (self.box and self.aspect):
            return 0.6
        left, right, bottom, top = self.box
        return self.aspect * (top - bottom) / (right - left)

    @functools.cached_property
    def _coast(self) -> Floats:
        assert self.box
        if self.placing.is_globe:
            return coastlines.in_degrees(*self.box)
        return coastlines.in_system(self.placing.crs, *self.box)

    def draw(self, ax: Any) -> None:
        """Give a panel its limits, aspect and labels, and on the Earth its coastlines."""
        if self.placing.is_globe:
            ax.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "WE"))
            ax.yaxis.set_major_formatter(lambda y, _: _degrees(y, "SN"))
        else:
            ax.set(xlabel=self.labels[0], ylabel=self.labels[1])
        if not self.box:
            return
        if self.placing.crs and not self.placing.is_globe:
            ax.ticklabel_format(style="plain", useOffset=False)
        if self.placing.crs:
            ax.plot(*self._coast.T, color="w", linewidth=1.4, alpha=0.55)
            ax.plot(*self._coast.T, color="0.1", linewidth=0.6)
        ax.set(xlim=self.box[:2], ylim=self.box[2:], aspect=self.aspect or "auto")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7 if self.shape < FLAT else 4, steps=_STEPS))
        ax.yaxis.set_major_locator(ticker.MaxNLocator(3 if self.shape < 0.3 else 5, steps=_STEPS))
        if self.placing.is_globe and self.box[1] - self.box[0] > 200:
            ax.xaxis.set_major_locator(ticker.MultipleLocator(60 if self.shape < FLAT else 90))


def _degrees(angle: float, sides: str) -> str:
    angle = round(angle, 6)
    return f"{abs(angle):.8g}°" + ("" if abs(angle) in (0, 180) else sides[int(angle > 0)])


def frame_of(field: xr.DataArray | xr.Dataset, placing: Placing) -> Frame:
    """Return the frame around a drawable field."""
    x, y = (field[axis] for axis in placing.axes)
    labels = (label_of(x), label_of(y))
    if not all(one.dtype.kind in "fiu" and np.isfinite(one).any() for one in (x, y)):
        return Frame(Placing(placing.axes), labels)
    (left, right), (bottom, top), aspect = _ends(x, y), _ends(y, x), 1.0
    if placing.crs is None:
        is_like = x.attrs.get("units") == y.attrs.get("units")
        is_like &= not any(coordinates.plays("time", one.name, one.variable) for one in (x, y))
        is_like &= 0.1 < (top - bottom) / (right - left) < 4
        return Frame(placing, labels, (left, right, bottom, top), aspect if is_like else None)
    if placing.crs.is_geographic:
        aspect = 1 / max(math.cos(math.radians((bottom + top) / 2)), 0.2)
    width, height = right - left, aspect * (top - bottom)
    wider, higher = max(height / _TALLEST - width, 0), max(width * _FLATTEST - height, 0) / aspect
    bottom, top = bottom - higher / 2, top + higher / 2
    if placing.crs.is_geographic:
        bottom, top = max(bottom, -90), min(top, 90)
    crs = reference.for_axis(placing.crs, placing.axes[0], x.variable)
    box = (left - wider / 2, right + wider / 2, bottom, top)
    return Frame(Placing(placing.axes, crs), labels, box, aspect)


def _ends(axis: xr.DataArray, other: xr.DataArray) -> tuple[float, float]:
    """Return the outer edges of a grid's cells, or a little beyond scattered sites."""
    low, high = float(axis.min()), float(axis.max())
    margin = (high - low) * (0.5 / max(axis.size - 1, 1) if axis.dims != other.dims else 0.025)
    return low - (margin or 0.5), high + (margin or 0.5)
