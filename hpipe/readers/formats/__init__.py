"""The formats that hpipe reads. Each is one module with `read(path, value)`, and one line here."""

from __future__ import annotations

import importlib
import re
from dataclasses import dataclass

import xarray as xr

from hpipe.errors import DataError, HpipeError, HpipeWarning
from hpipe.readers.paths import is_remote, is_web, located, suffix_of


@dataclass(frozen=True)
class Format:
    module: str
    title: str
    #: A pattern for the first bytes of a file.
    start: bytes | None = None
    #: How names end, for files whose first bytes say nothing.
    suffixes: tuple[str, ...] = ()
    #: The extra that brings its libraries.
    extra: str = ""


_ZARR = Format("zarr_store", "zarr")
_PARQUET = Format("parquet", "Parquet", rb"PAR1", (".parquet",), "vector")
_TEXT = Format("text", "a table of text")
_FORMATS = (
    Format(
        "netcdf", "netCDF or HDF5", rb"CDF[\x01\x02\x05]|(.{512}){0,2}\x89HDF\r\n", (), "remote"
    ),
    Format("raster", "a GeoTIFF or raster", rb"II[*+]\0|MM\0[*+]|(?i:ncols)\s+\d", (), "raster"),
    Format("grib", "GRIB", rb"GRIB...[\x01\x02]", (".grib", ".grb", ".grib2", ".grb2"), "grib"),
    Format(
        "excel", "a spreadsheet", rb"PK\x03\x04.*(xl/|\[Content_Types)", (".xlsx", ".xls"), "excel"
    ),
    Format("vector", "a shapefile", rb"\0\0\x27\x0a", (".shp", ".zip"), "vector"),
    Format("vector", "a GeoPackage", rb"SQLite format 3\0", (), "vector"),
    Format("vector", "GeoJSON", rb'(\xef\xbb\xbf)?\s*\{\s*"', (".geojson",), "vector"),
    _PARQUET,
)
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")


def open_path(path: str, value: str | None) -> xr.Dataset:
    """Open one file or folder, in the format that its contents show."""
    found = Format("", "a file")
    try:
        found = _format_of(path)
        return importlib.import_module(f"{__name__}.{found.module}").read(path, value)
    except (HpipeError, HpipeWarning, MemoryError):
        raise
    except ImportError as error:
        raise lacking(path, found.title, found.extra or "all", error) from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise unreadable(path, found.title, error) from error


def lacking(path: str, title: str, extra: str, error: ImportError) -> DataError:
    return DataError(
        f"Reading {path} as {title} needs a library that is not installed ({error}). Run pip "
        f'install "hpipe[{extra}]".'
    )


def unreadable(path: str, title: str, error: BaseException) -> DataError:
    reason = "".join(str(error).strip().splitlines()[:1])[:300] or type(error).__name__
    return DataError(
        f"Cannot read {path} as {title} ({reason}). If it is damaged or was cut short, copy it "
        "again."
    )


def _format_of(path: str) -> Format:
    files, name = located(path)
    is_file = files.isfile(name)
    maybe_folder = not is_file or (is_web(path) and "?" not in name)
    if maybe_folder and any(files.isfile(f"{name.rstrip('/')}/{one}") for one in _ZARR_MARKS):
        return _ZARR
    if not is_file:
        if is_web(path) or not files.isdir(name):
            raise DataError(
                f"There is no file or folder {path}. Check the path"
                + (", and that you may read it." if is_remote(path) else ".")
            )
        return _PARQUET
    head = files.cat_file(name, 0, 2048)
    if head.startswith(b"\x0e\x03\x13\x01"):
        raise DataError(f"{path} is HDF4, which hpipe does not read. Convert it to netCDF.")
    by_start = (one for one in _FORMATS if one.start and re.match(one.start, head, re.DOTALL))
    by_name = (one for one in _FORMATS if suffix_of(path) in one.suffixes and b"\0" in head)
    return next(by_start, None) or next(by_name, _TEXT)
