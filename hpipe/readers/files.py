"""Opening whatever a user hands over as an xarray Dataset."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError

SITE = "site"
_NETCDF_MAGIC = (b"CDF", b"\x89HD")


def as_dataset(source: Any) -> xr.Dataset:
    """Return a path, DataFrame, DataArray or Dataset as a Dataset, without reading its arrays."""
    if isinstance(source, str | os.PathLike):
        return open_path(os.fspath(source))
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "value")
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if isinstance(source, xr.DataArray):
        clash = source.name is None or source.name in source.coords
        return source.to_dataset(name="value" if clash else str(source.name))
    if isinstance(source, xr.Dataset):
        return source
    raise DataError(
        f"Cannot read a {type(source).__name__}. Give a path, an xarray DataArray or Dataset, a "
        "pandas DataFrame, or a pair (X, y)."
    )


def from_frame(frame: pd.DataFrame) -> xr.Dataset:
    """Return a table as a Dataset with one dimension. A named or dated index is a column."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [str(name).strip() for name in frame.columns]
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"The table has more than one column named {name!r}. Rename one.")
    dim = SITE if SITE not in names else "row"
    return xr.Dataset({name: (dim, _column(frame.iloc[:, i])) for i, name in enumerate(names)})


def _column(series: pd.Series[Any]) -> Any:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert(None).to_numpy()
    if pd.api.types.is_numeric_dtype(series) and not isinstance(series.dtype, np.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan)
    return series.to_numpy()


def open_path(path: str) -> xr.Dataset:
    """Open a zarr store, a netCDF file or a table."""
    local = Path(path).expanduser()
    if "://" not in path and not local.exists():
        raise DataError(f"There is no file or folder {path}. Check the path.")
    try:
        if "://" in path or local.is_dir():
            return _open_array(path if "://" in path else str(local), "zarr", consolidated=False)
        with local.open("rb") as file:
            head = file.read(4)
        if head[:3] in _NETCDF_MAGIC:
            return _open_array(str(local), "netcdf4")
        return from_frame(pd.read_parquet(local) if head == b"PAR1" else _read_text_table(local))
    except DataError:
        raise
    except (OSError, ValueError, KeyError, EOFError) as error:
        reason = str(error).strip().splitlines()[:1]
        raise DataError(
            f"Cannot read {path} ({''.join(reason)}). Give a zarr store, or a netCDF, CSV or "
            "Parquet file that is whole."
        ) from None


def _open_array(path: str, engine: str, **options: Any) -> xr.Dataset:
    options |= {"engine": engine, "chunks": {}, "decode_timedelta": False}
    try:
        dataset = xr.open_dataset(path, **options)
    except (ValueError, OverflowError):  # time units that no calendar can decode
        dataset = xr.open_dataset(path, decode_times=False, **options)
    if "hpipe" in dataset.attrs and not dataset.variables:
        raise DataError(f"{path} is already a prepared store. Open it with hpipe.open.")
    return dataset


def _read_text_table(path: Path) -> pd.DataFrame:
    separator = "\t" if ".tsv" in path.suffixes else ","
    return pd.read_csv(path, sep=separator, index_col=False)
