"""What labels sites and results: coordinates, names and numbers of stations, and grid mappings."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.conventions.classes import CLASSES
from hpipe.readers.coordinates import first_of, is_time
from hpipe.readers.formats.text_fields import FAULT, ZONE

_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|code|no|number|station|site|well|name)$)|[a-z]I[Dd]$")
#: Attributes that speak of a file, or of variables that results lack.
_OF_THE_FILE = {FAULT, "bounds", "coordinates", "_FillValue", "missing_value", "grid_mapping"}
_OF_THE_FILE |= {"scale_factor", "add_offset", "nodata"}


def with_plain_types(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with NumPy's types for pandas's, and with Python's dates as datetime64."""
    for dim in dataset.dims:
        if isinstance(dataset.indexes.get(dim), pd.MultiIndex):
            dataset = dataset.reset_index(dim)
    for name, one in dataset.variables.items():
        if (plain := _plain_type(str(name), one)) is not one:
            dataset = (dataset.assign_coords if name in dataset.coords else dataset.assign)(
                {name: plain}
            )
    return dataset


def _plain_type(name: str, variable: xr.Variable) -> xr.Variable:
    if isinstance(variable.dtype, np.dtype) and (variable.dtype.kind != "O" or variable.chunks):
        return variable
    values: Any = variable.to_index() if isinstance(variable, xr.IndexVariable) else variable.data
    objects = xr.Variable(variable.dims, np.asarray(values, dtype=object), fastpath=True)
    attrs = dict(variable.attrs)
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return xr.Variable(variable.dims, objects.data, attrs | {CLASSES: 1})
    if not isinstance(first_of(objects), datetime.date | pd.Period):
        is_plain = isinstance(variable.dtype, np.dtype)
        return variable if is_plain else xr.Variable(variable.dims, _typed(objects.data), attrs)
    codes, distinct = pd.factorize(objects.data.ravel())
    try:
        stamps = [pd.Timestamp(getattr(one, "start_time", one)) for one in distinct]
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name!r} is not all dates ({error}). Mend that entry.") from None
    if any(one.tz for one in stamps):
        if not all(one.tz for one in stamps):
            raise DataError(f"Some of {name!r} have a time zone and some have none. Give each one.")
        attrs[ZONE] = str(stamps[0].tz)
    dates = np.array([*(one.as_unit("us").to_datetime64() for one in stamps), "NaT"], "M8[us]")
    return xr.Variable(variable.dims, dates[codes].reshape(variable.shape), attrs)


def _typed(objects: Any) -> Any:
    """Return Python objects as numbers if they all are, and else as text, with "" for none."""
    column = pd.Series(objects.ravel(), dtype=object)
    kind, gaps = pd.api.types.infer_dtype(column), column.isna()
    if kind in ("integer", "boolean") and not gaps.any():
        typed = np.array(column.tolist())
    elif kind in ("floating", "mixed-integer-float", "boolean") or (
        kind == "integer" and column.dropna().abs().max() < 2**53
    ):
        typed = column.mask(gaps, np.nan).to_numpy(float)
    else:
        typed = column.mask(gaps, "").to_numpy(object)
    if typed.dtype.kind == "O" and kind != "string":
        texts = (one.decode(errors="replace") if isinstance(one, bytes) else one for one in typed)
        typed = np.array([*map(str, texts)], dtype=object)
    return typed.reshape(objects.shape)


def as_label(variable: xr.Variable) -> xr.Variable:
    """Return a variable in a form that any file can hold."""
    attrs = {key: one for key, one in variable.attrs.items() if key not in _OF_THE_FILE}
    is_mixed = variable.dtype.kind == "O" and not is_time(variable)
    data = _typed(variable.values) if is_mixed else variable.to_base_variable().data
    return xr.Variable(variable.dims, data, attrs)


def _naming(name: str, column: xr.Variable) -> xr.Variable | None:
    """Return a column as a label, unless it holds measurements. Files give integers as floats."""
    if column.dtype.kind != "f":
        return None if column.dtype.kind in "cV" else as_label(column)
    if FAULT in column.attrs:
        return None
    head = column[: 1 << 20].values if column.chunks is None else np.full(1, np.nan)
    if (np.abs(head) < 2**53).all() and (head == head.round()).all():
        return as_label(column.astype(np.int64) if len(head) == column.size else column)
    return as_label(column) if _IDENTIFIER.search(name) else None


def labels_of(
    dataset: xr.Dataset, dims: Sequence[Any], axes: Sequence[str], but: Collection[str] = ()
) -> xr.Dataset:
    """Return the axes, and the coordinates and names that lie along these dimensions."""
    inside = [name for name, one in dataset.coords.items() if set(one.dims) <= set(dims)]
    found = {name: as_label(dataset.variables[name]) for name in [*inside, *axes]}
    columns = [name for name in dataset.data_vars if name not in [*found, *but]]
    for name in sorted(columns, key=lambda name: dataset[name].dtype.kind not in "OU"):
        one = dataset.variables[name]
        if one.ndim == 1 and one.dims[0] in dims and (label := _naming(str(name), one)) is not None:
            found[name] = label
    mapping = dataset.attrs.get("grid_mapping")
    return xr.Dataset(coords=found, attrs={"grid_mapping": mapping} if mapping in found else {})
