"""DataFrames, whose columns may have any of pandas's types."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.conventions.classes import CLASSES
from hpipe.readers.formats.columns import TextColumn, table_of
from hpipe.readers.formats.text_fields import ZONE, packed_dates

_NUMBERS = (
    "decimal",
    "floating",
    "integer",
    "integer-na",
    "mixed-integer-float",
    "boolean",
    "empty",
)


def from_frame(frame: pd.DataFrame) -> xr.Dataset:
    """Return a table as a Dataset with one dimension. A named or dated index is a column."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [
        (str(name).strip(), *understood(str(name).strip(), *plain(series)))
        for name, series in frame.items()
        if not _is_nested(series)
    ]
    dataset = table_of(columns)
    if frame.index.nlevels == 1 and columns and not frame.index.equals(pd.RangeIndex(len(frame))):
        return dataset.assign_coords({next(iter(dataset.dims)): frame.index.to_numpy()})
    return dataset


def _is_nested(series: pd.Series[Any]) -> bool:
    """Lists, records and raw bytes can be neither numbers nor labels."""
    first = series.dropna().head(1) if series.dtype.kind == "O" else ()
    return any(isinstance(one, list | dict | bytes | np.ndarray) for one in first)


def plain(series: pd.Series[Any]) -> tuple[Any, dict[str, Any]]:
    """Return a column as a NumPy array, with attributes for what that cannot hold."""
    if isinstance(series.dtype, pd.ArrowDtype):
        series = series.array.__arrow_array__().to_pandas()  # type: ignore[attr-defined]
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels, attrs = plain(pd.Series(series.cat.categories))
        if levels.dtype.kind == "M":
            return pd.api.extensions.take(
                levels, series.cat.codes.to_numpy(), allow_fill=True
            ), attrs
        return series.astype(object).to_numpy(), {CLASSES: 1}
    kind = pd.api.types.infer_dtype(series) if series.dtype == object else ""
    if kind == "period" or isinstance(series.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(series).to_timestamp().to_numpy(), {}
    if kind in ("date", "datetime", "datetime64"):
        return _dates(series)
    if kind == "timedelta":
        return pd.to_timedelta(series).to_numpy(), {}
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert(None).to_numpy(), {ZONE: str(series.dtype.tz)}
    if kind in _NUMBERS or (series.dtype.kind in "fiub" and not isinstance(series.dtype, np.dtype)):
        if (
            not series.hasnans
            and (values := np.array(series.tolist()) if kind else series.to_numpy()).dtype != object
        ):
            return values, {}
        return series.to_numpy(dtype=float, na_value=np.nan), {}
    return series.to_numpy(), {}


def _dates(series: pd.Series[Any]) -> tuple[Any, dict[str, Any]]:
    zones = {str(getattr(one, "tzinfo", None)) for one in series.dropna()}
    if "None" in zones and len(zones) > 1:
        raise DataError(
            f"Only some times in {series.name!r} have a zone. Give one to all, or none."
        )
    dates = pd.to_datetime(series, utc=True).dt.tz_convert(None).to_numpy()
    return dates, {} if zones <= {"None"} else {ZONE: zones.pop() if len(zones) == 1 else "UTC"}


def understood(name: str, values: Any, attrs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Read a column of text as one in a file would be read."""
    if attrs or values.dtype.kind != "O":
        return packed_dates(name, values), attrs
    if pd.api.types.infer_dtype(values) not in ("string", "mixed-integer", "mixed") or any(
        hasattr(one, "calendar") for one in values[:1]
    ):
        return values, attrs
    fields = ["" if gap else str(one) for one, gap in zip(values, pd.isna(values), strict=True)]
    column = TextColumn(name, fields, set(), ",", "In row {} of the table, counting from 0")
    column.add(fields, range(len(fields)))
    return column.finish()
