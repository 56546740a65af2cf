"""Labels of any name, type and attributes, in forms that files can hold."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

#: What zarr or netCDF refuses in a name.
_UNFIT = re.compile(
    r"[/\\\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|^_(?=_)|\s$|^$|(?<=^zarr)\.(?=json$)"
)
_RESERVED = {"_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates", "dtype"}


def distinct(names: Iterable[Hashable], mend: Callable[[str], str]) -> dict[Hashable, str]:
    """Return a mended form of each name. No two differ by letter case alone."""
    found: dict[Hashable, str] = {}
    for name in sorted(dict.fromkeys(names), key=lambda name: mend(str(name)) != name):
        new = mend(str(name))
        while new.lower() in map(str.lower, found.values()):
            new += "_"
        found[name] = new
    return found


def array_names(result: xr.Dataset) -> dict[Hashable, str]:
    """Return the name of each variable and dimension in zarr and netCDF."""
    names = [*result.data_vars, *result.dims, *result.coords]
    return distinct(names, lambda name: _UNFIT.sub("_", name))


def plain_values(label: xr.Variable) -> Any:
    """Return a label as numbers, dates or text. Dates with a zone are given in UTC."""
    if isinstance(label.dtype, np.dtype) and label.dtype.kind not in "OS":
        return label.data
    values = np.asarray(label.to_index() if label.ndim == 1 else label.values, dtype=object)
    column = pd.Series(values.ravel(), dtype=object)
    known = column.dropna()
    kind = pd.api.types.infer_dtype(known)
    if len(known) and hasattr(known.iloc[0], "calendar"):
        return values
    if kind in ("datetime", "date"):
        plain = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    elif kind in ("floating", "mixed-integer-float", "decimal") or (
        kind in ("integer", "boolean") and all(abs(one) < 2**53 for one in known)
    ):
        whole = kind in ("integer", "boolean") and len(known) == len(column)
        plain = np.array(column.tolist() if whole else column.where(column.notna()).astype(float))
    else:
        plain = np.array([*map(_text, column.where(column.notna(), ""))], dtype=object)
    return plain.reshape(values.shape)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def storable(result: xr.Dataset) -> xr.Dataset:
    """Return the result as zarr and netCDF can hold it. A changed name is kept in `long_name`."""
    names, data, coords = array_names(result), dict[str, Any](), dict[str, Any]()
    for name, one in result.variables.items():
        attrs = _plain_attrs(one.attrs) | ({"long_name": str(name)} if names[name] != name else {})
        values = plain_values(one)
        if values.dtype.kind in "MmO":  # whose encoding sets these
            attrs = {key: attrs[key] for key in attrs if key not in ("units", "calendar")}
        dims = tuple(names[dim] for dim in one.dims)
        # CF lists coordinates with spaces between them, so one with a space is a plain variable.
        listed = name in result.coords and (dims == (names[name],) or len(names[name].split()) == 1)
        (coords if listed else data)[names[name]] = xr.Variable(dims, values, attrs)
    return xr.Dataset(data, coords, _plain_attrs(result.attrs))


def _plain_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    return {
        _UNFIT.sub("_", str(key)): _plain_attr(value)
        for key, value in attrs.items()
        if key not in _RESERVED
    }


def _plain_attr(value: Any) -> Any:
    if isinstance(value, str | bytes):
        return _text(value)
    items = value if isinstance(value, list | tuple) else [value]
    if all(np.isscalar(one) or isinstance(one, np.ndarray) for one in items):
        array = np.asarray(value)
        if array.dtype.kind in "fiuU" and array.ndim < 2:
            return value
    return json.dumps(value, default=str)


def side_by_side(result: xr.Dataset) -> xr.Dataset:
    """Return a result with a variable for each quantile and threshold, such as `quantile_0.05`."""
    for name, dim in (("quantiles", "probability"), ("exceedance", "threshold")):
        if name in result and dim in result[name].dims:
            each = {
                f"{name.removesuffix('s')}_{level:.15g}": result[name].isel({dim: i}, drop=True)
                for i, level in enumerate(result[dim].values)
            }
            result = result.drop_dims(dim).assign(each)
    return result
