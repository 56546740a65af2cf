"""True longitudes and latitudes for a rotated-pole grid that lacks them."""

from __future__ import annotations

import numpy as np
import xarray as xr

from hpipe.readers.coordinates import plays


def with_true_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with `lon` and `lat`, if it has a rotated pole and no longitude."""
    variables = dataset.variables
    by_standard_name = {str(one.attrs.get("standard_name")): one for one in variables.values()}
    poles = [one.attrs for one in variables.values() if "grid_north_pole_latitude" in one.attrs]
    names = ("grid_longitude", "grid_latitude")
    if (
        not poles
        or not set(names) <= set(by_standard_name)
        or any(plays("longitude", *one) for one in variables.items())
    ):
        return dataset
    turn, lat = (
        np.radians(by_standard_name[name].to_base_variable().astype(float)) for name in names
    )
    turn = turn - np.radians(poles[0].get("north_pole_grid_longitude", 0.0))
    pole = np.radians(float(poles[0]["grid_north_pole_latitude"]))
    # Axes: towards the meridian opposite the pole's, 90° east of that, and north.
    x = np.cos(lat) * np.cos(turn) * np.sin(pole) - np.sin(lat) * np.cos(pole)
    y = np.cos(lat) * np.sin(turn)
    z = np.cos(lat) * np.cos(turn) * np.cos(pole) + np.sin(lat) * np.sin(pole)
    east = (np.degrees(np.arctan2(y, x)) + float(poles[0]["grid_north_pole_longitude"])) % 360 - 180
    north = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return dataset.assign_coords(
        lon=(east.dims, east.data, {"units": "degrees_east"}),
        lat=(north.dims, north.data, {"units": "degrees_north"}),
    )
