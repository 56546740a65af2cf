"""netCDF and HDF5. The file is open only while a chunk of it is read."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from hpipe.errors import DataError
from hpipe.readers.cf.decoding import RAW, decoded
from hpipe.readers.cf.groups import from_groups
from hpipe.readers.chunks import CHUNK_NUMBERS, Window, lazy_array
from hpipe.readers.formats import unreadable
from hpipe.readers.formats.netcdf_classic import is_cut_short
from hpipe.readers.paths import is_remote, on_disk, opened

#: HDF-EOS's names for CF's attributes.
_SPELLINGS = {
    "Units": "units",
    "MissingValue": "missing_value",
    "ValidRange": "valid_range",
    "ScaleFactor": "scale_factor",
    "Offset": "add_offset",
}


def read(path: str, value: str | None) -> xr.Dataset:
    with opened(path) as file:
        is_classic = file.read(3) == b"CDF"
        if is_remote(path) and not is_classic:
            import h5netcdf  # noqa: F401

            file.seek(0)
            groups = _groups(file, path, _read_remote, engine="h5netcdf", phony_dims="sort")
            return decoded(from_groups(groups, value, path), value)
    with on_disk(path) as local:
        if is_classic and is_cut_short(local):
            raise DataError(
                f"{path} is shorter than its variables need, so it was cut short. Copy it again."
            )
        groups = _groups(local, os.fspath(local), _read_local, engine="netcdf4")
        dataset = decoded(from_groups(groups, value, path), value)
        return dataset.compute(scheduler="synchronous") if is_remote(path) else dataset


def _groups(
    file: Any, path: str, reader: Callable[..., Any], **options: Any
) -> dict[str, xr.Dataset]:
    """Return every group, undecoded and free of the open file."""
    with warnings.catch_warnings(action="ignore"):
        groups = xr.open_groups(file, **RAW, **options)
        try:
            return {where: _freed(one, where, path, reader) for where, one in groups.items()}
        finally:
            for group in groups.values():
                group.close()


def _freed(group: xr.Dataset, where: str, path: str, reader: Callable[..., Any]) -> xr.Dataset:
    variables = {}
    for name, one in group.variables.items():
        is_label = one.ndim == 1 and one.dtype.kind != "f" and one.size <= CHUNK_NUMBERS
        if one.dtype.kind not in "fiu" or name in group.dims or one.size < 2 or is_label:
            data: Any = one.values
        else:
            inside = f"{where.strip('.').rstrip('/')}/{name}"
            stored = one.encoding.get("chunksizes")
            data = lazy_array(reader, path, inside, one.shape, one.dtype.newbyteorder("="), stored)
        attrs = {_SPELLINGS[key]: one.attrs[key] for key in _SPELLINGS if key in one.attrs}
        attrs = attrs if "HDFEOS" in where else {}
        encoding = one.encoding | {"source": path}
        variables[name] = xr.Variable(one.dims, data, attrs | one.attrs, encoding)
    return xr.Dataset(variables, attrs=group.attrs)


def _read_local(path: str, name: str, window: Window) -> Any:
    import netCDF4

    try:
        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as file:
            variable = file[name]
            variable.set_auto_maskandscale(False)
            return _native(variable[window])
    except (OSError, RuntimeError, IndexError) as error:
        raise unreadable(path, "netCDF", error) from None


def _read_remote(path: str, name: str, window: Window) -> Any:
    import h5netcdf

    try:
        with opened(path) as raw, h5netcdf.File(raw, "r", phony_dims="sort") as file:
            return _native(file[name][window])
    except (OSError, KeyError) as error:
        raise unreadable(path, "netCDF", error) from None


def _native(chunk: Any) -> Any:
    return chunk.astype(chunk.dtype.newbyteorder("="), copy=False)
