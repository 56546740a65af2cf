"""Targets as commands and workflows give them: a path or a grid, and perhaps a reference system."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

import hpipe
from hpipe.errors import DataError
from hpipe.readers.files import as_dataset
from hpipe.readers.horizontal import mapping_of


def targets_from(given: str | Mapping[str, Any] | None, crs: Any) -> Any:
    """Return the `targets` of krige or simulate."""
    if isinstance(given, Mapping):
        if "crs" in given:
            raise DataError("crs is not an axis. Give it beside the grid: --crs, or in [targets].")
        return hpipe.grid(**given, **({} if crs is None else {"crs": crs}))
    if crs is None:
        return given
    if given is None:
        raise DataError("The targets have a crs, and no grid or path. Give one, or leave it out.")
    return _stating(as_dataset(given), crs)


def _stating(targets: xr.Dataset, crs: Any) -> xr.Dataset:
    """Give targets a reference system, unless they state their own."""
    import pyproj

    try:
        system = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise DataError(f"Unknown crs {crs!r}. Give one such as EPSG:32632.") from None
    own = mapping_of(targets)[1]
    if own is not None and not own.equals(system, ignore_axis_order=True):
        raise DataError(f"The targets state {own.name}, and crs is {system.name}. Leave crs out.")
    if own is None:
        targets = targets.assign_coords(spatial_ref=((), 0, system.to_cf()))
        for one in (targets, *targets.data_vars.values()):
            one.attrs["grid_mapping"] = "spatial_ref"
    return targets
