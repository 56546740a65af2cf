"""Variables as numbers in a wanted measure: a unit, or days since 1970 of some calendar."""

from __future__ import annotations

import datetime
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError, HpipeWarning
from hpipe.model.geometry import DATES, DEGREES
from hpipe.readers.coordinates import GLOBE, first_of, is_time, plays
from hpipe.readers.formats.text_fields import FAULT, ZONE, packed_dates
from hpipe.readers.sentinels import extremes_in, masked

_SIZES = {
    "length": {
        "m|met(er|re)s?": 1.0,
        "km|kilomet(er|re)s?": 1e3,
        "cm|centimet(er|re)s?": 1e-2,
        "mm|millimet(er|re)s?": 1e-3,
        "ft|f(oo|ee)t|international_f(oo|ee)t": 0.3048,
        "us.survey.f(oo|ee)t|us.ft|ftus|foot_us": 1200 / 3937,
        "mi|miles?": 1609.344,
    },
    "angle": {"°|deg|(decimal.)?degrees?.?(e|n|east|north)?": 1.0, "rad(ians?)?": 180 / math.pi},
    "pressure": {"pa": 1.0, "hpa|mb|mbar|millibars?": 1e2, "kpa": 1e3, "dbar|decibars?": 1e4},
    "duration": {
        "d|days?": 1.0,
        "h|hrs?|hours?": 1 / 24,
        "mins?|minutes?": 1 / 1440,
        "s|secs?|seconds?": 1 / 864e2,
        "ms|milliseconds?": 1 / 864e5,
        "us|microseconds?": 1 / 864e8,
        "ns|nanoseconds?": 1 / 864e11,
    },
}
_UNIT_IN_NAME = re.compile(r"[(\[]\s*([^()\[\]]+?)\s*[)\]]$|_(m|km|ft|rad)$")
#: No record of dates is this many days long.
_LONGEST_RECORD = 1e7


def size_of(units: str) -> tuple[str, float]:
    """Return what a unit measures and its size, or ("", 1) for one that is not known."""
    for kind, sizes in _SIZES.items():
        for spelling, size in sizes.items():
            if re.fullmatch(spelling, units.lower()):
                return kind, size
    return "", 1.0


def units_of(name: str, variable: xr.Variable) -> str:
    """Return the units in the attributes, or else in a name such as x_km or "depth (ft)"."""
    if units := str(variable.attrs.get("units", "")).strip():
        return units
    in_name = (match[1] or match[2]) if (match := _UNIT_IN_NAME.search(name)) else ""
    return in_name if size_of(in_name)[0] in ("length", "angle", "pressure") else ""


def measure_of(name: str, variable: xr.Variable) -> str:
    """Return the measure in which a variable of the observations is used."""
    if variable.dtype.kind == "m":
        return "days"
    if (epoch := _epoch(variable)) or is_time(variable):
        calendar = str(getattr(epoch or first_of(variable), "calendar", "standard"))
        calendar = "standard" if "gregorian" in calendar else calendar
        return f"{'zoned' if ZONE in variable.attrs else calendar} {DATES}"
    units = units_of(name, variable)
    is_place = size_of(units)[0] == "angle" and any(plays(role, name, variable) for role in GLOBE)
    return DEGREES if is_place else units


def _epoch(variable: xr.Variable) -> Any:
    """Return the date that numbers such as "hours since 2001-01-01" count from, if it is one."""
    step, since, origin = str(variable.attrs.get("units", "")).partition(" since ")
    if not since or size_of(step.strip())[0] != "duration" or variable.dtype.kind not in "fiu":
        return None
    import cftime

    try:
        with warnings.catch_warnings(action="ignore"):
            calendar = str(variable.attrs.get("calendar", "standard")).lower()
            return cftime.num2date(0, f"days since {origin}", calendar)
    except (ValueError, TypeError, OverflowError):
        return None


def check_sound(variable: xr.Variable) -> xr.Variable:
    """Return the variable, unless it is a column of a table that could not be read."""
    if FAULT in variable.attrs:
        raise DataError(variable.attrs[FAULT])
    return variable


def as_numbers(name: str, variable: xr.Variable) -> xr.Variable:
    """Return the variable as numbers, with dates in days since 1970 of their own calendar."""
    variable = check_sound(variable).to_base_variable()
    if variable.dtype.kind in "fiub":
        return variable
    if variable.dtype.kind in "Mm":
        data = variable.data
        span = data if variable.dtype.kind == "m" else data - np.datetime64("1970-01-01")
        return xr.Variable(variable.dims, span / np.timedelta64(1, "D"))
    if is_time(variable):
        return xr.Variable(variable.dims, np.vectorize(_days, [float])(variable.values))
    if variable.dtype.kind == "c":
        raise DataError(f"{name!r} is complex. Use its real and imaginary parts one at a time.")
    try:
        return xr.Variable(variable.dims, variable.values.astype(float))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name!r} is not all numbers ({error}). Mend that entry, or choose another column."
        ) from None


def _days(date: Any) -> float:
    if not hasattr(date, "calendar"):
        return math.nan
    start = date.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return float((date - start) / datetime.timedelta(days=1))


def in_measure(
    name: str, variable: xr.Variable, wanted: str, missing: Sequence[float] = ()
) -> xr.Variable:
    """Return the variable as numbers in the observations' measure.

    What is converted loses its `missing` codes first, since they could not be known afterwards.
    """
    numbers = as_numbers(name, variable)
    if wanted.endswith(DATES):
        _check_dates(name, variable, wanted)
        return _decoded(name, numbers, missing) if _epoch(variable) else numbers
    units = measure_of(name, variable) if is_time(variable) else units_of(name, variable)
    wanted = wanted or (DEGREES if measure_of(name, variable) == DEGREES else "")
    if not wanted or not units or units.lower() == wanted.lower():
        return numbers
    (kind, size), (wanted_kind, wanted_size) = size_of(units), size_of(wanted)
    if kind and kind == wanted_kind:
        if size == wanted_size:
            return numbers
        return masked(numbers, missing).astype(float) * (size / wanted_size)
    clash = f"{name!r} is in {units}, and the observations' units are {wanted}."
    if (kind and wanted_kind) or is_time(variable) or " since " in units + wanted:
        raise DataError(f"{clash} Convert it, or state the reference system that it is in.")
    warnings.warn(f"{clash} They are taken to be the same.", HpipeWarning, stacklevel=2)
    return numbers


def mended_dates(name: str, column: xr.Variable, missing: Sequence[float]) -> xr.Variable:
    """Return a column such as 19580329 as dates, if only `missing` codes kept it from being so.

    One bad entry would leave the rest as numbers, in which a month has 100 days.
    """
    is_bare = column.ndim == 1 and column.chunks is None and "units" not in column.attrs
    if not is_bare or column.dtype.kind not in "fiu" or not re.search("(?i)date|time|day", name):
        return column

    def is_date(values: Any) -> Any:
        whole = np.where(
            (values >= 1500_01_01) & (values <= 2500_12_31) & (values // 1 == values), values, 0
        )
        return pd.to_datetime(
            whole.astype(int).astype(str), format="%Y%m%d", errors="coerce"
        ).notna()

    if not column.size or is_date(column.values[:: -(-column.size // 1000)]).mean() < 0.6:
        return column
    known = masked(column, missing).values
    if (bad := known[~is_date(known) & ~np.isnan(known)]).size:
        raise DataError(
            f"{name!r} holds dates as YYYYMMDD, and {bad[0]:.15g} is not one. Mend it, or name it "
            "with missing (--missing)."
        )
    return xr.Variable(column.dims, packed_dates(name, known), column.attrs)


def _check_dates(name: str, variable: xr.Variable, wanted: str) -> None:
    found = measure_of(name, variable)
    own, theirs = (one.removesuffix(DATES).strip() for one in (wanted, found))
    if not found:
        doubt = "holds numbers, which are taken as days since 1970. Give dates to be sure"
    elif not found.endswith(DATES):
        raise DataError(f"{name!r} is in {found}, and the observations have dates. Give dates.")
    elif own and own != theirs and {own, theirs} != {"zoned", "standard"}:
        raise DataError(
            f"The observations' {name} is in the {own.replace('zoned', 'standard')} calendar, and "
            "the targets' is not. Convert it."
        )
    elif own == "zoned" != theirs and "units" not in variable.attrs | variable.encoding:
        doubt = "has no time zone, and the observations' has. It is taken as UTC. Give it a zone"
    else:
        return
    warnings.warn(f"The targets' {name} {doubt}.", HpipeWarning, stacklevel=2)


def _decoded(name: str, counts: xr.Variable, missing: Sequence[float]) -> xr.Variable:
    """Return counts of some step since an epoch as days since 1970."""
    units, epoch = str(counts.attrs["units"]), _epoch(counts)
    step = size_of(units.partition(" since ")[0].strip())[1]
    counts = masked(counts, missing).astype(float)
    ends = extremes_in(counts)
    if not np.isnan(missing).any():
        ends.check(name)
    if (ends.high - ends.low) * step > _LONGEST_RECORD:
        raise DataError(
            f"{name!r} runs from {ends.low:.10g} to {ends.high:.10g} {units}, and one of those is "
            "no real time. Mend it, or name it with missing (--missing)."
        )
    return xr.Variable(counts.dims, counts.data * step + _days(epoch))
