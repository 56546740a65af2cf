"""Shapefiles, GeoPackages, GeoJSON and GeoDataFrames."""

from __future__ import annotations

import os
from typing import Any


def read_shapes(source: Any) -> Any:
    """Return a path or a GeoDataFrame as a GeoDataFrame."""
    import geopandas

    return geopandas.read_file(source) if isinstance(source, str | os.PathLike) else source
