"""`grid`: regular targets, from the ends and the step of each axis."""

from __future__ import annotations

import datetime
import math
import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers import reference
from hpipe.readers.coordinates import GLOBE, pair_among
from hpipe.readers.formats.text_fields import ZONE

MOST_CELLS, MOST_STEPS = 10**11, 10**8


def grid(*, crs: Any = None, **axes: Any) -> xr.Dataset:
    """Return a regular grid of targets: `grid(lon=(0, 360, 0.1), lat=(-90, 90, 0.1))`.

    Each axis is (start, stop, step), and like `range` it ends before `stop`. An axis of dates
    has a step in days. A grid has at most 1e11 cells, and 1e8 steps along one axis.
    crs: the reference system, as anything that pyproj reads. Left out, the observations' own.
    """
    if not axes:
        raise DataError("The grid has no axes. Give each as name=(start, stop, step).")
    spans = {name: _span(name, span) for name, span in axes.items()}
    counts = [count for *_, count in spans.values()]
    if math.prod(counts) > MOST_CELLS or max(counts) > MOST_STEPS:
        shape = " × ".join(f"{count:,}" if count < 1e18 else f"{count:.3g}" for count in counts)
        raise DataError(
            f"The grid would have {math.prod(map(float, counts)):.3g} cells ({shape}), and the "
            f"limits are {MOST_CELLS:.0e} in all and {MOST_STEPS:.0e} along an axis. Check the "
            "steps, and their units."
        )
    dataset = xr.Dataset(coords={name: _axis(name, *span) for name, span in spans.items()})
    if crs is None:
        return dataset
    system = reference.parsed(crs)
    if not reference.described_pair(dataset, axes, system):
        wanted = "lon and lat" if system.is_geographic else "x and y"
        wrong = ", and not longitude and latitude" * bool(pair_among(dataset, axes, GLOBE))
        raise DataError(f"A grid in {system.name} needs the axes {wanted}{wrong}. Name them so.")
    dataset.coords[reference.MAPPING] = reference.mapping_for(system)
    return dataset.assign_attrs(grid_mapping=reference.MAPPING)


def _span(name: str, span: Any) -> tuple[Any, Any, int]:
    """Return an axis's start, step and number of steps."""
    try:
        start, stop, step = span
        if isinstance(start, numbers.Real):
            start, step = float(start), float(step)
            count = math.ceil((stop - start) / step - 1e-9)
        else:
            start, stop = _instant(start), _instant(stop)
            is_days = isinstance(step, numbers.Real) and not isinstance(step, np.timedelta64)
            step = pd.Timedelta(float(step), "D") if is_days else pd.Timedelta(step)
            if (start.tz is None) != (stop.tz is None):
                raise DataError(f"One end of the grid's {name} has a time zone. Give both one.")
            step = step.round("us").as_unit("us")
            count = math.ceil((stop - start) / step - 1e-6)
    except DataError:
        raise
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        count = -1
    if count < 0:
        raise DataError(
            f"The grid's {name} is {span!r}. Give (start, stop, step), with a step towards the "
            f"stop."
        )
    return start, step, count


def _instant(date: Any) -> pd.Timestamp:
    if not isinstance(date, str | datetime.date | np.datetime64 | pd.Period):
        raise TypeError(date)
    return pd.Timestamp(date.start_time if isinstance(date, pd.Period) else date).as_unit("us")


def _axis(name: str, start: Any, step: Any, count: int) -> xr.Variable:
    if isinstance(start, float):
        return xr.Variable(name, start + step * np.arange(count))
    dates = start.to_datetime64() + step.to_timedelta64() * np.arange(count)
    return xr.Variable(name, dates, {ZONE: str(start.tz)} if start.tz else {})
