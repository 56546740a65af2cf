"""Missing and packed data: every way in which a variable can declare that a number is no value."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError, HpipeWarning
from hpipe.readers.cf.attributes import with_notes

_CODES = ("_FillValue", "missing_value", "nodata")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_NO_PACKING = {"scale_factor": 1, "add_offset": 0}
#: What netCDF leaves where nothing was written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def is_wanted(dataset: xr.Dataset, name: Any, value: str | None) -> bool:
    """Return whether a variable may be the values, so that doubts about it are worth telling."""
    if value is None:
        return name in dataset.data_vars and dataset[name].ndim > 0
    return str(name).lower() == value.strip().lower()


def with_gaps(dataset: xr.Dataset, value: str | None = None) -> xr.Dataset:
    """Return the dataset unpacked, with NaN for no data, whether or not xarray has decoded it."""
    dataset, notes = dataset.copy(), []
    for name, given in list(dataset.variables.items()):
        if given.dtype.kind not in "fiu" or not (given.attrs or given.encoding):
            continue
        is_axis = name in dataset.xindexes
        if is_axis and not set(given.attrs) & {*_CODES, *_NO_PACKING}:
            continue
        said: list[str] = []
        variable = _unpacked(str(name), given.to_base_variable())
        if not is_axis:  # an axis has no gaps, and its stated range is often another convention's
            variable = _within_limits(str(name), _without_fills(variable), said)
        if is_wanted(dataset, name, value):
            notes += said + _zeros_lost(str(name), variable)
        dataset[name] = variable
    return with_notes(dataset, *notes)


def _numbers(name: str, key: str, given: Any) -> Any:
    """Return an attribute as an array of numbers, which some programs write as text."""
    numbers = np.ravel(given)
    if numbers.dtype.kind in "fiu":
        return numbers
    try:
        words = " ".join(numbers.astype(str)).replace(",", " ").strip("[] ").split()
        return np.array([float(word.rstrip("f")) for word in words if word != "None"])
    except ValueError:
        raise DataError(f"The {key} of {name!r} is {given!r}. Make it a number.") from None


def _codes(said: Mapping[Any, Any]) -> list[Any]:
    """Return the codes for no data in attributes or an encoding. A word can match no number."""
    codes = []
    for key in _CODES:
        with contextlib.suppress(DataError):
            codes += list(_numbers("", key, said.get(key, [])))
    return codes


def _unpacked(name: str, variable: xr.Variable) -> xr.Variable:
    """Apply the codes and the packing that are still among the attributes."""
    variable = _with_nodata_unpacked(variable)
    codes = _codes(variable.attrs)
    attrs = {key: one for key, one in variable.attrs.items() if key not in _CODES}
    for key, neutral in _NO_PACKING.items():
        if key in attrs:
            number = _numbers(name, key, attrs.pop(key))
            attrs |= {key: number[0]} if len(number) and number[0] != neutral else {}
    stored = variable.dtype
    with np.errstate(over="ignore", invalid="ignore"):
        held = [
            np.array(code).astype(stored)[()]
            for code in codes
            if stored.kind == "f" or (code % 1 == 0 and _fits(code, stored, "_Unsigned" in attrs))
        ]
    declared = {"_FillValue": np.nan} if "_FillValue" in variable.attrs else {}
    encoding = {key: one for key, one in variable.encoding.items() if key not in attrs} | declared
    if variable.chunks is None and held and not np.isin(variable.values, held).any():
        held = []  # so that integers stay integers
    raw = xr.Variable(variable.dims, variable.data, attrs)
    unsigned = raw.attrs.pop("_Unsigned", None)
    raw = _without(raw, np.isin(raw.data, held) if held else None, str(unsigned).lower() == "true")
    if unsigned is not None:
        encoding["_Unsigned"] = unsigned
    if set(attrs) & set(_NO_PACKING):
        packing = {key: raw.attrs.pop(key) for key in _NO_PACKING if key in attrs}
        kind = np.result_type(np.float32, raw.dtype, *packing.values())
        kind = np.dtype(float) if list(packing) == ["add_offset"] else kind
        scale, offset = (kind.type(packing.get(key, one)) for key, one in _NO_PACKING.items())
        raw = raw.copy(data=raw.data.astype(kind) * scale + offset)
        encoding = {"dtype": stored} | encoding | packing
    raw.encoding = encoding | ({"missing_value": 0} if 0 in held else {})
    return raw


def _with_nodata_unpacked(variable: xr.Variable) -> xr.Variable:
    """xarray unpacks a raster's values, and leaves its `nodata` in packed units."""
    scale, offset, _ = _packing(variable)
    codes = _codes({"nodata": variable.attrs.get("nodata", [])})
    if not codes or (scale, offset) == (1, 0):
        return variable
    variable = variable.copy(deep=False)
    variable.attrs["nodata"] = [float(code) * scale + offset for code in codes]
    variable.encoding["nodata"] = codes  # which are matched in spite of rounding
    return variable


def _fits(code: Any, dtype: Any, either_sign: bool) -> bool:
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    return bool(low <= code <= (high - low if either_sign else high))


def _without(variable: xr.Variable, gaps: Any, unsigned: bool = False) -> xr.Variable:
    """Return the variable with NaN at the gaps, in the narrowest type that is exact."""
    data = variable.data
    if unsigned and data.dtype.kind == "i":
        data = data.astype(f"u{data.dtype.itemsize}")
    if gaps is not None and (variable.chunks is not None or gaps.any()):
        data = np.where(gaps, np.nan, data.astype(np.result_type(np.float32, data.dtype)))
    return variable.copy(deep=False, data=data)


def _packing(variable: xr.Variable) -> tuple[float, float, Any]:
    """Return the scale, the offset and the type with which the variable was stored."""
    scale, offset = (
        float(np.ravel(variable.encoding.get(key, one))[0]) for key, one in _NO_PACKING.items()
    )
    return scale, offset, np.dtype(variable.encoding.get("dtype", variable.dtype))


def _without_fills(variable: xr.Variable) -> xr.Variable:
    """Drop netCDF's default fill, zarr's fill value, and any code that xarray failed to match."""
    encoding, (scale, offset, stored) = variable.encoding, _packing(variable)
    fills = [encoding.get("fill_value"), *_codes(encoding)]
    if "source" in encoding and "_FillValue" not in encoding and "_Unsigned" not in encoding:
        fills.append(_DEFAULT_FILLS.get(stored.str[1:]))
    for fill in fills:
        if fill is not None and fill != 0 and not np.isnan(fill):
            code = float(fill) * scale + offset
            reach = abs(scale) / 2 if stored.kind in "iu" else 1e-7 * abs(code)
            data = variable.data
            gaps = (data >= np.float64(code - reach)) & (data <= np.float64(code + reach))
            variable = _without(variable, gaps)
    return variable


def _within_limits(name: str, variable: xr.Variable, said: list[str]) -> xr.Variable:
    """Drop what lies outside the valid range, which is in packed units if the data were packed."""
    stated = {
        key: _numbers(name, key, variable.attrs[key]) for key in _LIMITS if key in variable.attrs
    }
    if not stated:
        return variable
    both = stated.get("valid_range", ())
    ends = (
        both if len(both) == 2 else [next(iter(stated.get(key, ())), None) for key in _LIMITS[1:]]
    )
    low, high, reach = _limits(variable, list(ends))
    variable = variable.copy(deep=False)
    variable.attrs = {key: one for key, one in variable.attrs.items() if key not in _LIMITS}
    if not low < high:  # such as 0 to 0, which programs write for no limits
        return variable
    gaps = (variable.data < np.float64(low - reach)) | (variable.data > np.float64(high + reach))
    note = f"{name} counts as missing outside its valid range, {low:.6g} to {high:.6g}"
    if variable.chunks is not None or gaps.any():
        said.append(note)
        if "dtype" not in variable.encoding and gaps.any():  # arithmetic keeps stale attributes
            warnings.warn(
                f"{note}, which drops {int(gaps.sum()):,} values. If that range no longer holds, "
                "remove it from the attributes.",
                HpipeWarning,
                stacklevel=2,
            )
    return _without(variable, gaps)


def _limits(variable: xr.Variable, ends: list[Any]) -> tuple[float, float, float]:
    """Return the limits in the data's units, and how far rounding may carry a value past them."""
    scale, offset, stored = _packing(variable)
    given = [end for end in ends if end is not None]
    if str(variable.encoding.get("_Unsigned")).lower() == "true" or stored.kind == "u":
        wrap = 1 << 8 * stored.itemsize
        ends = [
            int(end) + wrap if isinstance(end, np.integer) and end < 0 and i else end
            for i, end in enumerate(ends)
        ]
    if variable.dtype == np.float32 and stored.kind == "f":
        with np.errstate(over="ignore"):
            ends = [end if end is None else np.float32(end) for end in ends]
    low, high = (
        far if end is None else float(end) for end, far in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if (scale, offset) == (1, 0) or not low < high:
        return low, high, 0.0
    packed = sorted([low * scale + offset, high * scale + offset])
    if stored.kind == "f":
        return packed[0], packed[1], 1e-7 * max(abs(end * scale) + abs(offset) for end in given)
    if any(isinstance(end, np.floating) for end in given) and _are_unpacked(
        variable, given, packed
    ):
        return low, high, abs(scale) / 2
    return packed[0], packed[1], abs(scale) / 2


def _are_unpacked(variable: xr.Variable, limits: list[Any], if_packed: list[float]) -> bool:
    """Limits should have the packed type. Those that are floats are mostly in the data's units.

    They are packed only if they are whole, the data could not reach them otherwise, and most of
    a sample then lies within them.
    """
    scale, offset, stored = _packing(variable)
    if any(end % 1 for end in limits) or all(
        _fits(round((float(end) - offset) / scale), stored, False) for end in limits
    ):
        return True
    sample = np.asarray(variable.data.blocks[(0,) * variable.ndim] if variable.chunks else variable)
    inside = (sample >= if_packed[0]) & (sample <= if_packed[1])
    return bool(2 * inside.sum() < np.isfinite(sample).sum())


def _zeros_lost(name: str, variable: xr.Variable) -> list[str]:
    """Say so if zero is a code for no data, and warn if it may be only zarr's default."""
    encoding = variable.encoding
    if 0 not in _codes(encoding):
        return []
    if "compressors" in encoding and np.all(encoding.get("_FillValue") == 0):
        warnings.warn(
            f"The zarr fill value of {name!r} is 0, so xarray has read its zeros as missing. If "
            "they are true zeros, give hpipe the store's path.",
            HpipeWarning,
            stacklevel=2,
        )
    return [f"0 in {name} is its code for no data"]
