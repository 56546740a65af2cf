"""Tiled GeoTIFF. Each draw, replicate or time has a band for each of the result's variables."""

from __future__ import annotations

import contextlib
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.transform import Affine
from rasterio.windows import Window

from hpipe.errors import DataError
from hpipe.readers.coordinates import plays
from hpipe.readers.horizontal import Horizontal, horizontal
from hpipe.readers.sites import tiling_of
from hpipe.writers.formats import KEY

COMPANIONS = (".aux.xml", ".ovr", ".msk")
_BLOCK, _MOST_BANDS, _NUMBERS_AT_ONCE = 256, 65_535, 1 << 22
#: How far a coordinate may lie from the middle of its cell, in cells.
_SLACK = 0.01
_OTHERWISE = "Give a regular grid (--at x=0:1:0.1,y=0:1:0.1), or end the output in .gpkg or .nc."


def check(result: xr.Dataset) -> None:
    _profile(result)


def write(result: xr.Dataset, path: Path) -> None:
    result, profile = _profile(result)
    fields = list(result.data_vars.values())
    dims, (*layers, height, width) = fields[0].dims, fields[0].shape
    bands = 1 + np.arange(profile["count"]).reshape(*layers, len(fields))
    grain = (*[1] * len(layers), _BLOCK, _BLOCK)
    tiling = tiling_of((*layers, height, width), _NUMBERS_AT_ONCE, grain)
    with rasterio.Env(GDAL_CACHEMAX=64 << 20), rasterio.open(path, "w", **profile) as raster:
        raster.update_tags(**{name: str(value) for name, value in result.attrs.items()})
        raster.units = [str(one.attrs.get("units", "")) for one in fields] * math.prod(layers)
        raster.descriptions = [
            " ".join([str(one.name), *map(_step, (result[dim] for dim in dims), layer)])
            for layer in np.ndindex(*layers)
            for one in fields
        ]
        for index in tiling:
            *steps, rows, columns = spans = tiling.slices(index)
            for number, one in enumerate(fields):
                values = one.variable[spans].values.astype(float)
                raster.write(
                    values.reshape(-1, *values.shape[-2:]),
                    bands[tuple(steps)][..., number].ravel().tolist(),
                    Window.from_slices(rows, columns),
                )
    with rasterio.open(path) as raster:  # GDAL only logs a failure to write the last blocks
        raster.checksum(raster.count)


def read(path: str) -> xr.Dataset:
    """Return the variables of a file that `write` made, lazily, over `layer`, y and x.

    Where the bands name their steps, those dimensions stand in place of `layer`.
    """
    import rioxarray

    bands: Any = rioxarray.open_rasterio(Path(path), chunks={"band": 1}, lock=False)
    with rasterio.open(Path(path)) as raster:
        names = [str(text).split(" ")[0] for text in raster.descriptions]
        units = dict(zip(names, raster.units, strict=True))
        texts = [str(text) for text in raster.descriptions[:: len(units)]]
    bands = bands.drop_vars("band").rename(band="layer")
    layers = xr.Dataset(
        {
            name: bands[np.equal(names, name)].drop_attrs(deep=False).assign_attrs(units=unit or "")
            for name, unit in units.items()
        },
        attrs={"grid_mapping": "spatial_ref"},
    )
    return _with_steps(layers, texts)


def _with_steps(layers: xr.Dataset, descriptions: list[str]) -> xr.Dataset:
    pieces = [re.split(r" (\w+)=", text)[1:] for text in descriptions]
    labels = {
        dim: list(dict.fromkeys(own[2 * i + 1] for own in pieces if len(own) == len(pieces[0])))
        for i, dim in enumerate(pieces[0][::2])
    }
    if not labels or math.prod(map(len, labels.values())) != len(descriptions):
        return layers
    coords: dict[str, Any] = {}
    for dim, texts in labels.items():
        coords[dim] = texts
        for kind in () if dim == "variable" else ("datetime64[us]", float, int):
            with contextlib.suppress(ValueError, OverflowError):
                coords[dim] = np.array(texts).astype(kind)
    shape = [*map(len, labels.values())]
    stacks = {
        name: ((*labels, *one.dims[1:]), one.data.reshape(*shape, *one.shape[1:]), one.attrs)
        for name, one in layers.items()
    }
    return layers.drop_dims("layer").assign_coords(coords).assign(stacks)


def key_in(path: str) -> Any:
    with rasterio.open(Path(path)) as raster:
        return raster.tags()[KEY]


def _step(labels: xr.DataArray, position: int) -> str:
    value = labels.values[position]
    is_date = isinstance(value, np.datetime64)
    return f"{labels.name}={np.datetime_as_string(value, unit='auto') if is_date else value}"


def _profile(result: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the result over (*layers, rows, columns), and the options that create its file."""
    place = horizontal(result)
    result = result.expand_dims([name for name in (place.x, place.y) if not result[name].ndim])
    x, y = result[place.x], result[place.y]
    plane = (*y.dims, *x.dims) if x.ndim == y.ndim == 1 else x.dims
    if len(plane) != 2 or len({*x.dims, *y.dims}) != 2 or not x.size * y.size:
        raise DataError(f"A GeoTIFF holds a regular grid, and these targets are not. {_OTHERWISE}")
    transform = _own_transform(result, place, plane)
    if transform is None:
        (west, across), (north, down) = _spacing(x, place), _spacing(y, place)
        result = result.isel({plane[1]: slice(None, None, 1 if across > 0 else -1)})
        result = result.isel({plane[0]: slice(None, None, 1 if down < 0 else -1)})
        west, north = west + min(across, 0) * x.size, north + max(down, 0) * y.size
        transform = Affine(abs(across), 0, west, 0, -abs(down), north)
    result = result.transpose(..., *plane)
    height, width = (result.sizes[dim] for dim in plane)
    count = sum(one.size for one in result.data_vars.values()) // (height * width)
    if count > _MOST_BANDS:
        raise DataError(
            f"That makes {count:,} bands, and a GeoTIFF holds {_MOST_BANDS:,}. End the output in "
            ".zarr or .nc."
        )
    profile = {"driver": "GTiff", "dtype": "float64", "nodata": np.nan, "bigtiff": "if_safer"}
    profile |= {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "interleave": "band"}
    profile |= {"compress": "deflate", "predictor": 3, "zlevel": 1}
    profile |= {"height": height, "width": width, "count": count, "transform": transform}
    return result, profile | {"crs": _crs(place)}


def _own_transform(result: xr.Dataset, place: Horizontal, plane: tuple[Any, ...]) -> Any:
    """Return the transform of the targets' own raster, or of a turned grid, if it places them."""
    x, y = (result[name].variable.to_base_variable() * place.scale for name in (place.x, place.y))
    rows, columns = (xr.Variable(dim, np.arange(result.sizes[dim]) + 0.5) for dim in plane)
    if x.ndim == y.ndim == 2 and min(x.shape) > 1:
        transform = Affine(*_slopes(x.transpose(*plane)), *_slopes(y.transpose(*plane)))
    else:
        try:
            transform = Affine.from_gdal(*map(float, place.mapping["GeoTransform"].split()))
        except (AttributeError, KeyError, TypeError, ValueError):
            return None
    for found, (a, b, c) in ((x, transform[:3]), (y, transform[3:6])):
        placed = (a * columns if a else 0) + (b * rows if b else 0) + c
        if not abs(found - placed).max(skipna=False) < 1e-4 * math.hypot(a, b):
            return None
    return None if transform.is_degenerate else transform


def _slopes(axis: xr.Variable) -> tuple[float, float, float]:
    """Return a coordinate's step along a row and down a column, and its value at the corner."""
    first, (height, width) = float(axis[0, 0]), axis.shape
    across = (float(axis[0, -1]) - first) / (width - 1)
    down = (float(axis[-1, 0]) - first) / (height - 1)
    return across, down, first - (across + down) / 2


def _spacing(axis: xr.DataArray, place: Horizontal) -> tuple[float, float]:
    """Return the outer edge of the first cell, and the step."""
    if axis.ndim == 1 and axis.size > 1:
        values = axis.values.astype(float) * place.scale
        in_degrees = (
            place.crs.is_geographic if place.crs else plays("longitude", axis.name, axis.variable)
        )
        if in_degrees:
            values = np.unwrap(values, period=360)
        even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        rounding = np.spacing(np.abs(axis.values).max()) if axis.dtype.kind == "f" else 0
        if step and np.abs(values - even).max() <= _SLACK * abs(step) + rounding * place.scale:
            return float(values[0] - step / 2), float(step)
    raise DataError(
        f"A GeoTIFF holds a regular grid, and the targets' {axis.name} is not an axis of two or "
        f"more even steps. {_OTHERWISE}"
    )


def _crs(place: Horizontal) -> Any:
    if place.crs is None:
        return None
    crs = rasterio.crs.CRS.from_wkt(place.crs.to_wkt())
    trial = {"width": 1, "height": 1, "count": 1, "dtype": "uint8", "transform": Affine.scale(2)}
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as file:
        file.open(driver="GTiff", crs=crs, **trial).close()
        with file.open() as raster:
            if raster.crs and not (place.crs.is_geographic and place.crs.is_derived):
                return crs
    raise DataError(
        f"A GeoTIFF cannot hold the targets' reference system, {place.crs.name}. End the output "
        "in .nc or .gpkg."
    )
