"""netCDF-4."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import xarray as xr

from hpipe.writers.formats import KEY
from hpipe.writers.labels import storable


def write(result: xr.Dataset, path: Path) -> None:
    storable(result).to_netcdf(path, engine="netcdf4")


def key_in(path: str) -> Any:
    with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
        return dataset.attrs[KEY]
