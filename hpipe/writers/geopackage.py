"""A GeoPackage with one layer, `result`, that has a point for each row."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pyogrio
import xarray as xr

from hpipe.readers.horizontal import horizontal
from hpipe.writers.formats import KEY
from hpipe.writers.labels import distinct
from hpipe.writers.rows import slabs

COMPANIONS = ("-wal", "-shm", "-journal", ".aux.xml")
#: pyogrio takes these for parts of a URL.
UNFIT = "!;"
_LAYER = "result"


def check(result: xr.Dataset) -> None:
    horizontal(result)


def write(result: xr.Dataset, path: Path) -> None:
    place = horizontal(result)
    for number, frame in enumerate(slabs(result)):
        x, y = (
            place.scale * np.broadcast_to(frame.get(name, result[name]), len(frame)).astype(float)
            for name in (place.x, place.y)
        )
        points = geopandas.points_from_xy(x, y, crs=place.crs)
        # SQLite ignores letter case, and the layer has two columns of its own.
        names = distinct([*result.data_vars, *frame, "/fid", "/geom"], lambda one: one.lstrip("/"))
        frame = frame.astype(dict.fromkeys(frame.select_dtypes("timedelta"), str))
        for name in frame.select_dtypes("datetimetz"):
            frame[name] = frame[name].dt.tz_convert("UTC")
        table = frame.rename(columns=names).assign(**{names["/geom"]: points})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.write_dataframe(
                geopandas.GeoDataFrame(table, geometry=names["/geom"]),
                path,
                _LAYER,
                "GPKG",
                geometry_type="Point",
                append=number > 0,
                layer_metadata={name: str(value) for name, value in result.attrs.items()},
                layer_options={"FID": names["/fid"], "GEOMETRY_NAME": names["/geom"]},
            )


def read(path: str) -> xr.Dataset:
    table = pyogrio.read_dataframe(path, layer=_LAYER, read_geometry=False)
    return xr.Dataset({name: ("row", column.to_numpy()) for name, column in table.items()})


def key_in(path: str) -> Any:
    return pyogrio.read_info(path, _LAYER)["layer_metadata"][KEY]
