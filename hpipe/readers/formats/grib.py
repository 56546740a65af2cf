"""GRIB 1 and 2. Messages on different grids or kinds of level make separate hypercubes."""

from __future__ import annotations

import os
import warnings

import xarray as xr

from hpipe.readers.cf.groups import pick
from hpipe.readers.paths import is_remote, on_disk

_ACROSS = ("latitude", "longitude", "x", "y", "values")


def read(path: str, value: str | None) -> xr.Dataset:
    import cfgrib

    # An index file would be written beside the source, and read back as a pickle.
    options = {"indexpath": "", "errors": "raise"}
    with on_disk(path) as local, warnings.catch_warnings(action="ignore", category=FutureWarning):
        cubes: dict[str, xr.Dataset] = {}
        for cube in cfgrib.open_datasets(
            os.fspath(local), backend_kwargs=options, decode_timedelta=True
        ):
            level = next(iter(cube.data_vars.values())).attrs.get("GRIB_typeOfLevel", "level")
            cubes[f"{level}_{len(cubes) + 1}" if level in cubes else level] = cube
        names = {level: cube.data_vars for level, cube in cubes.items()}
        level, renaming = pick(names, value, "hypercube", path)
        cube = cubes[level].rename_vars(renaming)
        if is_remote(path):
            return cube.load()
        chunks = {dim: -1 if dim in _ACROSS else 1 for dim in cube.dims}
        return cube.assign(
            {
                name: one.variable.chunk({dim: chunks[dim] for dim in one.dims})
                for name, one in cube.items()
            }
        )
