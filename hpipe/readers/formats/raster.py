"""GeoTIFF and Esri's ASCII grid. Each band is a variable."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pyproj
import rasterio
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.cf.attributes import with_notes, with_system
from hpipe.readers.cf.missing import is_wanted
from hpipe.readers.chunks import Window, lazy_array
from hpipe.readers.formats import unreadable
from hpipe.readers.paths import is_remote, located

#: The value that stands for all the bands, along a dimension `band`.
_ALL_BANDS = "bands"


def read(path: str, value: str | None) -> xr.Dataset:
    path = path if is_remote(path) else os.path.abspath(path)
    with _open(path) as file:
        transform, notes = file.transform, []
        if transform.is_identity:
            if file.gcps[0] or file.rpcs:
                raise DataError(f"{path} is placed only by control points. Warp it with gdalwarp.")
            notes.append("the raster is not georeferenced, so x and y count its cells")
        dims = ("y", "x") if transform.b == transform.d == 0 else ("row", "column")
        names = _band_names(file)
        dataset = xr.Dataset({names[i]: _band(path, file, i, dims) for i in names})
        crs = pyproj.CRS(file.crs.to_wkt()) if file.crs else None
        zeros = [name for i, name in names.items() if file.nodatavals[i] == 0]
    notes += [
        f"0 in {one} is its code for no data" for one in zeros if is_wanted(dataset, one, value)
    ]
    dataset = dataset.assign_coords(_centres(transform, dataset[next(iter(dataset))]))
    if value == _ALL_BANDS and value not in dataset:
        dataset = dataset.to_dataarray("band").to_dataset(name=value)
    placing = " ".join(map(repr, transform.to_gdal()))
    return with_notes(with_system(dataset, crs, ("x", "y"), GeoTransform=placing), *notes)


def _open(path: str) -> Any:
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        if not is_remote(path):
            return rasterio.open(Path(path))
        files, name = located(path)
        return rasterio.open(name, opener=files)


def _band_names(file: Any) -> dict[int, str]:
    """A band goes by its description, if that is its own. An alpha band is only a mask."""
    described = list(file.descriptions)
    return {
        i: name
        if name and described.count(name) == 1 and name not in ("x", "y")
        else f"band_{i + 1}"
        for i, name in enumerate(described)
        if file.colorinterp[i].name != "alpha"
        or rasterio.enums.MaskFlags.alpha not in file.mask_flag_enums[0]
    }


def _band(path: str, file: Any, i: int, dims: tuple[str, str]) -> xr.Variable:
    packing = (file.scales[i], file.offsets[i])
    dtype = np.result_type(np.float32 if packing == (1, 0) else float, file.dtypes[i])
    data = lazy_array(_read, path, (i + 1, dtype.str), file.shape, dtype, file.block_shapes[i])
    units = file.units[i] or file.tags(i + 1).get("units")
    data = data if packing == (1, 0) else data * packing[0] + packing[1]
    return xr.Variable(dims, data, {"units": units} if units else {})


def _read(path: str, band: tuple[int, str], window: Window) -> Any:
    try:
        with _open(path) as file:
            spans = tuple((span.start, span.stop) for span in window)
            cells = file.read(band[0], window=spans, masked=True)
            nodata = file.nodatavals[band[0] - 1]
    except OSError as error:
        raise unreadable(path, "a raster", error.__cause__ or error) from None
    gaps = np.ma.getmaskarray(cells) | (cells.data == nodata)  # a mask band hides the code
    return np.where(gaps, np.nan, cells.data.astype(band[1]))


def _centres(transform: Any, band: xr.DataArray) -> dict[str, Any]:
    """Return the cells' centres: two axes, or two lazy arrays if the grid is turned."""
    rows, columns = (np.arange(size) + 0.5 for size in band.shape)
    if band.dims == ("y", "x"):
        return {"y": transform.e * rows + transform.f, "x": transform.a * columns + transform.c}
    down = da.from_array(rows, band.data.chunks[:1])[:, None]
    across = da.from_array(columns, band.data.chunks[1:])
    return {
        "x": (band.dims, transform.a * across + transform.b * down + transform.c),
        "y": (band.dims, transform.d * across + transform.e * down + transform.f),
    }
