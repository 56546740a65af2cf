"""A file's raw variables as values, dates and coordinates."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import HpipeWarning
from hpipe.readers.cf.missing import with_gaps
from hpipe.readers.cf.ragged import unpacked
from hpipe.readers.chunks import CHUNK_NUMBERS
from hpipe.readers.formats.text_fields import FAULT

_DAYS = {"d": 1, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86400, "mil": 1e-3 / 86400}
_DAYS |= {"mic": 1e-6 / 86400, "n": 1e-9 / 86400, "mon": 30}
#: No calendar reaches much further from its origin than this.
_MOST_DAYS = 100_000 * 365
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
#: Options that leave a file undecoded. `open_groups` takes no notice of decode_cf=False.
RAW: dict[str, Any] = dict.fromkeys(
    ["mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"],
    False,
)


def decoded(raw: xr.Dataset, value: str | None) -> xr.Dataset:
    """Return a dataset that was opened without any decoding, as CF says that it should be read."""
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        dataset = xr.decode_cf(
            raw, mask_and_scale=False, decode_times=False, decode_timedelta=False
        )
    dataset = with_gaps(dataset, value)
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "fiu" and " since " in str(variable.attrs.get("units")):
            dataset[name] = dated(str(name), variable.to_base_variable())
    return unpacked(dataset, value)


def dated(name: str, numbers: xr.Variable) -> xr.Variable:
    """Return dates, or the numbers if no calendar knows their units. A bad time is a gap."""
    units = numbers.attrs["units"].strip().lower()
    step = next((days for start, days in _DAYS.items() if units.startswith(start)), None)
    if step is None or not numbers.size:
        return numbers
    calendar = str(numbers.attrs.get("calendar", "standard")).lower()
    if numbers.size <= CHUNK_NUMBERS or calendar not in _USUAL_CALENDARS:
        numbers = numbers.compute()
    data = numbers.data
    wild = (abs(data.astype(float)) > _MOST_DAYS / step) | (data == np.iinfo(np.int64).min)
    gaps = wild | np.isnan(data)
    try:  # decode with a sound time in each gap, since cftime takes a gap for the origin
        sound = np.where(gaps, -np.inf, data).max()
        sound = np.array(float(sound) if np.isfinite(sound) else 0).astype(data.dtype)
        whole = xr.Dataset({"times": numbers.copy(data=np.where(gaps, sound, data))})
        with warnings.catch_warnings(action="ignore"):
            dates = xr.decode_cf(whole, decode_timedelta=False).variables["times"]
            dates = dates if numbers.chunks else dates.compute()
    except (ValueError, OverflowError):
        return numbers
    if count := int((wild & (data != np.iinfo(np.int64).min)).sum()):
        warnings.warn(
            f"{count:,} values of {name!r} lie beyond any calendar, and count as missing.",
            HpipeWarning,
            stacklevel=2,
        )
    if dates.dtype.kind == "M":
        return dates.copy(data=np.where(gaps, np.datetime64("NaT"), dates.data))
    if gaps.any():
        dates.attrs[FAULT] = f"Some steps of {name!r} have no time. Mend or remove them."
    return dates
