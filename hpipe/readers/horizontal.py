"""The two labels that place targets or results on a map, and the system that they are in."""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple

import xarray as xr

from hpipe.errors import DataError
from hpipe.model.geometry import Geometry
from hpipe.readers import reference
from hpipe.readers.coordinates import FLAT, GLOBE, pair_among
from hpipe.readers.sites import Sites

_AXES = "hpipe_axes"


class Horizontal(NamedTuple):
    #: The names of the labels that run east and north.
    x: str
    y: str
    #: A pyproj.CRS, or None.
    crs: Any
    #: The attributes of the CF grid mapping, if there is one.
    mapping: dict[str, Any]
    #: The system's units in one unit of the labels, which differ for radians.
    scale: float


def map_axes(geometry: Geometry) -> tuple[str, ...]:
    """Return the axes that run east and north, or else the first two that are not times."""
    return geometry.east_north or tuple(a for a in geometry.axes if a not in geometry.times)[:2]


def map_coordinates(sites: Sites) -> list[xr.Variable]:
    """Return the sites' coordinates along those axes."""
    by_axis = dict(zip(sites.geometry.axes, sites.coordinates, strict=True))
    return [by_axis[axis].to_base_variable() for axis in map_axes(sites.geometry)]


def naming_axes(labelled: xr.Dataset, geometry: Geometry) -> xr.Dataset:
    """Record the sites' axes, which `horizontal` could not find if their names are unusual."""
    return labelled.assign_attrs({_AXES: json.dumps(map_axes(geometry))})


def horizontal(labelled: xr.Dataset) -> Horizontal:
    """Return the labels that the grid mapping describes, or else the sites' own axes."""
    marked = (name for name, one in labelled.items() if "grid_mapping" in one.attrs)
    labelled, crs = reference.referenced(labelled, next(marked, None))
    mapping = dict(labelled[labelled.attrs["grid_mapping"]].attrs) if crs else {}
    numeric = [str(name) for name, one in labelled.coords.items() if one.dtype.kind in "fiu"]
    own = [axis for axis in json.loads(labelled.attrs.get(_AXES, "[]")) if axis in numeric]
    globe = pair_among(labelled, numeric, GLOBE)
    pair = reference.described_pair(labelled, numeric, crs) if crs else []
    pair = pair or (own if len(own) == 2 else globe or pair_among(labelled, numeric, FLAT))
    if not pair:
        raise DataError(
            "The targets have no two coordinates that place them on a map. Give them longitude "
            "and latitude, or x and y, or choose a format such as .nc or .csv."
        )
    if crs and pair == globe and (crs.is_projected or reference.is_rotated(crs)):
        crs, mapping = crs.source_crs, {}
    in_radians = str(labelled[pair[0]].attrs.get("units")).lower().startswith("rad")
    scale = math.degrees(1) if crs and crs.is_geographic and in_radians else 1.0
    return Horizontal(pair[0], pair[1], crs, mapping, scale)
