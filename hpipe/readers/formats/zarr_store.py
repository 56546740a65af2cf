"""zarr, in versions 2 and 3."""

from __future__ import annotations

import warnings
from typing import Any

import xarray as xr
import zarr

from hpipe.errors import DataError, HpipeWarning
from hpipe.readers.cf.decoding import RAW, decoded
from hpipe.readers.cf.groups import from_groups
from hpipe.readers.cf.missing import is_wanted
from hpipe.readers.paths import is_web


def read(path: str, value: str | None) -> xr.Dataset:
    try:  # a listing is never stale, but a web server gives none
        root = zarr.open_group(path, mode="r", use_consolidated=is_web(path))
    except ValueError as error:
        raise DataError(
            f"Cannot read {path} as a zarr group ({error}). Give the group that holds the arrays, "
            "with consolidated metadata if it is on a web server."
        ) from None
    if "hpipe" in root.attrs and not any(root.array_keys()):
        raise DataError(f"{path} is already a prepared store. Open it with hpipe.open.")
    groups = xr.open_groups(path, engine="zarr", chunks={}, consolidated=is_web(path), **RAW)
    for where, group in groups.items():
        for name, variable in group.variables.items():
            array = root[f"{where.strip('.')}/{name}".lstrip("/")]
            if variable.dtype.kind in "fiu":
                _mark_fill(variable, array, listed=not is_web(path))
    dataset = from_groups(groups, value, path)
    doubtful = [name for name, one in dataset.variables.items() if one.encoding.pop("zeros", False)]
    dataset = decoded(dataset, value)
    for name in doubtful:
        if is_wanted(dataset, name, value) and _holds_zero(dataset.variables[name]):
            warnings.warn(
                f"The fill value of {name!r} in {path} is 0, so zeros cannot be told from cells "
                "that were never written. They are kept as values. If they mean no data, give "
                "missing=0 (--missing 0).",
                HpipeWarning,
                stacklevel=2,
            )
    return dataset


def _mark_fill(variable: xr.Variable, array: Any, listed: bool) -> None:
    """A fill value marks gaps, unless it is 0, which zarr sets when it is given none."""
    variable.encoding["fill_value"] = array.fill_value
    if array.metadata.zarr_format == 2 and array.metadata.fill_value is not None:
        if array.fill_value == 0:
            variable.attrs.pop("_FillValue", None)
            variable.attrs |= {
                key: array.attrs[key] for key in ["_FillValue"] if key in array.attrs
            }
            variable.encoding["zeros"] = "_FillValue" not in variable.attrs
    elif array.fill_value == 0 and variable.attrs.get("_FillValue") != 0:
        variable.encoding["zeros"] = not listed or array.nchunks_initialized < array.nchunks


def _holds_zero(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "fiu" and bool(
        (variable == variable.encoding.get("add_offset", 0)).any()
    )
