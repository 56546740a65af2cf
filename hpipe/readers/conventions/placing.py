"""The CF attributes and the grid mapping by which other programs place a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hpipe.readers import reference
from hpipe.readers.conventions.measures import size_of, units_of
from hpipe.readers.coordinates import FLAT, GLOBE, ROTATED, pair_among

if TYPE_CHECKING:
    from pyproj import CRS

#: Written out, so that plain longitudes and latitudes do not wait for pyproj.
_WGS84 = {
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],'
    'AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}


def place(labels: xr.Dataset, pair: Sequence[str], system: CRS | None) -> None:
    """Say in the labels that two of them run east and north in a system, by default WGS 84."""
    if system is None or (system.is_geographic and not reference.is_rotated(system)):
        names, units = GLOBE, ("degrees_east", "degrees_north")
    elif system.is_geographic:
        names, units = ROTATED, ("degrees", "degrees")
    else:
        system = reference.for_axis(system, pair[0], labels[pair[0]].variable)
        names = ("projection_x_coordinate", "projection_y_coordinate")
        units = (reference.units_in(system), reference.units_in(system))
    for name, standard_name, unit, axis in zip(pair, names, units, "XY", strict=True):
        own = units_of(name, labels.variables[name])
        is_other = size_of(own)[0] and size_of(own) != size_of(unit)
        labels.variables[name].attrs["units"] = own if is_other else unit
        describe(labels, name, axis, standard_name=standard_name)
    if "grid_mapping" not in labels.attrs:
        labels.attrs["grid_mapping"] = reference.MAPPING
        attrs = _WGS84 if system is None else reference.mapping_for(system).attrs
        labels.coords[reference.MAPPING] = ((), 0, dict(attrs))
    elif system is not None:
        attrs = labels.variables[labels.attrs["grid_mapping"]].attrs
        if (
            "crs_wkt" not in attrs
            or reference.parsed(attrs["crs_wkt"]).axis_info[0].unit_name
            != system.axis_info[0].unit_name
        ):
            attrs |= dict.fromkeys({"crs_wkt", *attrs.keys() & {"spatial_ref"}}, system.to_wkt())


def describe(labels: xr.Dataset, name: str, axis: str, **attrs: Any) -> None:
    """Give a label the attributes that it lacks. CF gives an axis only to a dimension."""
    label = labels.variables[name]
    label.attrs = attrs | ({"axis": axis} if label.dims == (name,) else {}) | label.attrs


def without_stale_transform(labels: xr.Dataset) -> xr.Dataset:
    """Return the labels without a GeoTransform that no longer gives their x and y."""
    name = labels.attrs.get("grid_mapping")
    if name not in labels.variables or "GeoTransform" not in labels[name].attrs:
        return labels
    attrs = dict(labels[name].attrs)
    pair = pair_among(labels, labels.indexes, FLAT) or pair_among(labels, labels.indexes, GLOBE)
    try:
        left, width, shear, top, tilt, height = map(float, str(attrs.pop("GeoTransform")).split())
    except ValueError:
        pair = []
    is_right = bool(pair) and shear == tilt == 0
    for axis, edge, step in zip(pair, (left, top), (width, height), strict=True) if pair else ():
        centres = edge + step * (np.arange(labels.sizes[axis]) + 0.5)
        is_right &= np.allclose(labels[axis], centres, rtol=0, atol=1e-3 * abs(step))
    return labels if is_right else labels.assign_coords({name: ((), labels[name].data, attrs)})
