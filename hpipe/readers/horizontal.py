"""The two labels that place targets or results on a map, and the system that they are in."""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple

import xarray as xr

from hpipe.errors import DataError
from hpipe.model.geometry import Geometry
from hpipe.readers.coordinates import plays

_AXES = "hpipe_axes"
_DEGREES, _ROTATED = ("longitude", "latitude"), ("grid_longitude", "grid_latitude")


class Horizontal(NamedTuple):
    #: The names of the labels that run east and north.
    x: str
    y: str
    #: A pyproj.CRS, or None.
    crs: Any
    #: The attributes of the CF grid mapping, if there is one.
    mapping: dict[str, Any]
    #: The system's units in one unit of the labels.
    scale: float


def naming_axes(labelled: xr.Dataset, geometry: Geometry) -> xr.Dataset:
    """Record the sites' axes, which `horizontal` could not find if their names are unusual."""
    return labelled.assign_attrs({_AXES: json.dumps(geometry.axes)})


def horizontal(labelled: xr.Dataset) -> Horizontal:
    """Return the labels that run east and north: the sites' own axes, or their like."""
    axes = json.loads(labelled.attrs.get(_AXES, "[]"))
    mapping, crs = mapping_of(labelled)
    labels = {str(name): one.variable for name, one in labelled.coords.items()}
    labels = {name: one for name, one in labels.items() if one.dtype.kind in "fiu"}
    own = [axis for axis in axes if axis in labels]
    degrees, planar, rotated = (
        [_playing(role, labels, own) for role in roles] for roles in (_DEGREES, "xy", _ROTATED)
    )
    named = next((pair for pair in (degrees, planar) if set(pair) <= set(own)), own[:2])
    if crs is None:
        pairs = [named, degrees, planar]
    elif _in_degrees(crs):
        pairs = [degrees, planar, named] if planar == named else [named, degrees, planar]
    else:
        pairs = [rotated, planar, named, degrees] if degrees == named else [named, rotated, planar]
    pair = next((pair for pair in pairs if len(set(pair) - {""}) == 2), None)
    if pair is None:
        raise DataError(
            "The targets have no two coordinates that place them on a map. Give them longitude "
            "and latitude, or x and y, or choose a format such as .nc or .csv."
        )
    if pair == degrees and (crs is None or plays("longitude", "", labels[pair[0]])):
        mapping, crs = (mapping, crs) if _in_degrees(crs) else ({}, _degrees(crs, labels[pair[0]]))
    return Horizontal(pair[0], pair[1], crs, mapping, _scale(labels[pair[0]], crs))


def _playing(role: str, labels: dict[str, xr.Variable], axes: list[str]) -> str:
    found = [
        name
        for name, one in labels.items()
        if (one.attrs.get("standard_name") == role if role in _ROTATED else plays(role, name, one))
    ]
    return max(found, key=lambda name: (name in axes, labels[name].ndim > 0), default="")


def mapping_of(labelled: xr.Dataset) -> tuple[dict[str, Any], Any]:
    """Return the attributes of the grid mapping, and the system that they describe."""
    import pyproj

    for one in (labelled, *labelled.data_vars.values()):
        if (name := one.attrs.get("grid_mapping")) in labelled.variables:
            attrs = dict(labelled[name].attrs)
            try:
                return attrs, pyproj.CRS.from_cf(attrs)
            except (pyproj.exceptions.CRSError, KeyError):
                return attrs, None
    return {}, None


def _in_degrees(crs: Any) -> bool:
    return crs is not None and crs.is_geographic and not crs.is_derived


def _degrees(crs: Any, longitude: xr.Variable) -> Any:
    """Return the system of a longitude that the grid mapping does not describe."""
    import pyproj

    if crs is not None and crs.is_projected:
        return crs.geodetic_crs
    return pyproj.CRS(4326) if plays("longitude", "", longitude) else None


def _scale(label: xr.Variable, crs: Any) -> float:
    units = str(label.attrs.get("units", "")).lower()
    if crs is None or crs.is_geographic:
        return math.degrees(1) if crs and units.startswith("rad") else 1.0
    is_km, is_m = units.startswith(("km", "kilomet")), units == "m" or units.startswith("met")
    metres = 1000.0 if is_km else 1.0
    return metres / crs.axis_info[0].unit_conversion_factor if is_km or is_m else 1.0
