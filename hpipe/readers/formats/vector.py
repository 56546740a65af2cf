"""Shapefiles, GeoPackages, GeoJSON and GeoDataFrames, as tables of points."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError, HpipeError
from hpipe.readers.cf.attributes import in_degrees, with_notes, with_system
from hpipe.readers.cf.groups import pick
from hpipe.readers.formats import lacking, unreadable
from hpipe.readers.formats.frames import from_frame
from hpipe.readers.paths import expanded, on_disk, opened


def is_shapes(source: Any) -> bool:
    """Return whether this is a GeoDataFrame or a GeoSeries."""
    geopandas = sys.modules.get("geopandas")
    return geopandas is not None and isinstance(
        source, geopandas.GeoDataFrame | geopandas.GeoSeries
    )


def read(path: str, value: str | None) -> xr.Dataset:
    return from_shapes(_layer(path, value), value)


def read_shapes(source: Any) -> Any:
    """Return a path, a GeoSeries, a GeoDataFrame or a shapely geometry as a GeoDataFrame."""
    try:
        import geopandas

        if paths := expanded(source):
            return pd.concat([_layer(path, None) for path in paths], ignore_index=True)
        if isinstance(source, geopandas.GeoDataFrame):
            return source
        return geopandas.GeoDataFrame(geometry=geopandas.GeoSeries(source))
    except HpipeError:
        raise
    except ImportError as error:
        raise lacking(str(source)[:200], "shapes", "vector", error) from None
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise unreadable(str(source)[:200], "shapes", error) from None


def _layer(path: str, value: str | None) -> Any:
    import geopandas
    import pyogrio

    with opened(path) as file:
        head = file.read(28)
    with on_disk(path) as local:
        if head.startswith(b"PAR1"):
            return geopandas.read_parquet(local)
        if head.startswith(b"\0\0\x27\x0a") and os.path.getsize(local) < 2 * int.from_bytes(
            head[24:]
        ):
            raise DataError(f"{path} is shorter than it says, so it was cut short. Copy it again.")
        layer, renaming = pick(_fields(local), value, "layer", path)
        return pyogrio.read_dataframe(local, layer=layer).rename(columns=renaming)


def _fields(path: Path) -> dict[str, list[str]]:
    """Return the columns of each layer that has shapes, or of all if none has."""
    import pyogrio

    layers = pyogrio.list_layers(path)
    shaped = [name for name, kind in layers if kind] or [name for name, _ in layers]
    return {name: [*pyogrio.read_info(path, layer=name)["fields"], "geometry"] for name in shaped}


def from_shapes(shapes: Any, value: str | None = None) -> xr.Dataset:
    """Return a table with a point for each shape. A row with no shape has no place."""
    if isinstance(shapes, pd.Series):
        shapes = shapes.to_frame("geometry")
    if getattr(shapes, "active_geometry_name", None) not in list(shapes.columns):
        return from_frame(pd.DataFrame(shapes))
    geometry, notes = shapes.geometry, []
    others = ~(geometry.isna() | geometry.is_empty | (geometry.geom_type == "Point"))
    if others.any():
        kinds = set(geometry[others.to_numpy()].geom_type.str.removeprefix("Multi"))
        notes += ["each polygon stands at a point inside it"] * ("Polygon" in kinds)
        notes += ["each line or set of points stands at one of its points"] * (kinds != {"Polygon"})
    points = geometry.representative_point() if others.any() else geometry
    axes = ("lon", "lat") if in_degrees(shapes.crs) else ("x", "y")
    if value is not None and value.strip().lower() in axes:
        axes = ("geometry_x", "geometry_y")
    places = dict(zip(axes, (points.x.to_numpy(), points.y.to_numpy()), strict=True))
    table = pd.DataFrame(shapes.select_dtypes(exclude="geometry"))
    for name in set(axes) & set(table.columns):  # a column may be left from before a reprojection
        same = np.array_equal(table[name].to_numpy(), places[name])
        table = table.drop(columns=name) if same else table.rename(columns={name: f"{name}_column"})
    if geometry.has_z.any() and not others.any():
        places["geometry_z" if "z" in table else "z"] = points.z.to_numpy()
    dataset = from_frame(table.assign(**places)).set_coords(list(places))
    return with_notes(with_system(dataset, shapes.crs, axes), *notes)
