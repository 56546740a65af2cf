"""Opening whatever a user hands over as an xarray Dataset."""

from __future__ import annotations

import glob
import lzma
import os
import warnings
import zlib
from pathlib import Path
from typing import Any

import fsspec
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.coordinates import plays
from hpipe.readers.formats.text import from_frame, read_parquet, read_text_table
from hpipe.readers.rotated import with_true_coordinates

_NETCDF_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def is_paths(source: Any) -> bool:
    """Return whether this is a list of paths."""
    return (
        isinstance(source, list | tuple)
        and bool(source)
        and all(isinstance(one, str | os.PathLike) for one in source)
    )


def paths_of(source: Any) -> list[str]:
    """Return the files and folders that a source stands for. An object stands for none."""
    if not (isinstance(source, str | os.PathLike) or is_paths(source)):
        return []
    spellings = source if is_paths(source) else [source]
    return [path for one in spellings for path in _matches(os.fspath(one))]


def as_dataset(source: Any, value: str | None = None) -> xr.Dataset:
    """Return paths, a DataFrame, DataArray or Dataset as a Dataset, without reading its arrays."""
    if paths := paths_of(source):
        source = open_path(paths[0]) if len(paths) == 1 else _joined(paths)
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "value")
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if isinstance(source, xr.DataArray):
        clash = source.name is None or source.name in source.coords
        source = source.to_dataset(name="value" if clash else str(source.name))
    if isinstance(source, xr.Dataset):
        return with_true_coordinates(source)
    raise DataError(
        f"Cannot read a {type(source).__name__}. Give a path, an xarray DataArray or Dataset, a "
        "pandas DataFrame, or a pair (X, y)."
    )


def _matches(pattern: str) -> list[str]:
    if "://" in pattern:
        return [pattern]
    local = os.path.expanduser(pattern)
    if found := [local] if os.path.exists(local) else sorted(glob.glob(local)):
        return found
    raise DataError(f"There is no file or folder {pattern}. Check the path.")


def _joined(paths: list[str]) -> xr.Dataset:
    """Join files along time, in order of time, or tables one below another."""
    datasets = [open_path(path) for path in paths]
    first = datasets[0]
    times = [
        str(name)
        for name, one in first.coords.items()
        if one.ndim < 2 and plays("time", name, one.variable)
    ]
    along = (
        next(iter(first.dims))
        if len(first.dims) == 1 and not first.coords
        else times[0]
        if times
        else None
    )
    if along is None:
        raise DataError(
            f"{paths[0]} has no time to join the files along. Join them with xarray, and pass the "
            "result."
        )
    dim = first[along].dims[0] if first[along].ndim else along
    for path, one in zip(paths, datasets, strict=True):
        if set(one.variables) != set(first.variables):
            raise DataError(
                f"{path} and {paths[0]} hold different variables. Give files of one kind."
            )
        for name, variable in one.variables.items():
            if variable.attrs.get("units") != first[name].attrs.get("units"):
                raise DataError(
                    f"{name} has other units in {path} than in {paths[0]}. Convert it, and join "
                    "the files with xarray."
                )
    try:
        options: dict[str, Any] = {
            "data_vars": "minimal" if first[along].ndim else "all",
            "coords": "minimal",
        }
        joined = xr.concat(
            datasets, dim, join="exact", compat="equals", combine_attrs="drop_conflicts", **options
        )
    except ValueError:
        raise DataError(
            f"The files from {paths[0]} on are not on one grid. Join them with xarray, and pass "
            "the result."
        ) from None
    if along not in joined.coords:
        for name, variable in joined.variables.items():  # any file's fault is the column's
            variable.attrs = {
                key: value for part in datasets for key, value in part[name].attrs.items()
            }
        return joined
    if len(set(joined[along].values.tolist())) < joined.sizes[dim]:
        raise DataError(
            f"The files from {paths[0]} on repeat some steps of {along}. Give each step once."
        )
    return joined.sortby(along)


def open_path(path: str) -> xr.Dataset:
    """Open a zarr store, a netCDF file or a table."""
    try:
        files, name = fsspec.core.url_to_fs(path)
        if not files.isfile(name):
            return _open_array(path, "zarr", consolidated=False)
        head = files.cat_file(name, 0, 4)
        if head in _NETCDF_MAGIC:
            return _open_array(path, "netcdf4")
        return read_parquet(path) if head == b"PAR1" else read_text_table(path)
    except DataError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        ImportError,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        reason = str(error).strip().splitlines()[:1]
        raise DataError(
            f"Cannot read {path} ({''.join(reason)}). Give a zarr store, or a netCDF, CSV or "
            "Parquet file that is whole."
        ) from None


def _open_array(path: str, engine: str, **options: Any) -> xr.Dataset:
    options |= {"engine": engine, "chunks": {}, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        try:
            dataset = xr.open_dataset(path, **options)
        except (ValueError, OverflowError):  # time units that no calendar can decode
            dataset = xr.open_dataset(path, decode_times=False, **options)
    if "hpipe" in dataset.attrs and not dataset.variables:
        raise DataError(f"{path} is already a prepared store. Open it with hpipe.open.")
    if engine == "netcdf4" and _is_cut_short(path, dataset):
        raise DataError(
            f"{path} is shorter than its variables need, so it was cut short. Copy it again."
        )
    return dataset


def _is_cut_short(path: str, dataset: xr.Dataset) -> bool:
    """The netCDF library reads what is missing from a classic file as zeros."""
    with Path(path).open("rb") as file:
        classic = file.read(3) == b"CDF"
    stored = [one for one in dataset.variables.values() if "dtype" in one.encoding]
    return classic and os.path.getsize(path) < sum(
        one.size * one.encoding["dtype"].itemsize for one in stored
    )
