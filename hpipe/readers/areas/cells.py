"""The areas of a grid's cells, whose edges lie halfway between neighbours."""

from __future__ import annotations

import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.model.geometry import Geometry
from hpipe.readers.horizontal import map_coordinates
from hpipe.readers.sites import Sites


def cell_areas(targets: Sites) -> xr.Variable | float:
    """Return areas in any unit, or 1 if the targets are not a grid."""
    geometry = targets.geometry
    space = map_coordinates(targets)
    if len(space) < 2 or not targets.size:
        return 1.0
    x, y = (one.astype(float) for one in space)
    if len({*x.dims, *y.dims}) == 2 and max(x.ndim, y.ndim) == 2:
        return _curved(x, y, geometry.sphere)
    if max(x.ndim, y.ndim) > 1 or x.dims == y.dims or not np.isfinite(x.sum(skipna=False)):
        return 1.0
    across = _widths(x.values.ravel(), circular=geometry.sphere)
    along = _widths(y.values.ravel(), latitudes=geometry.sphere)
    return x.copy(data=across.reshape(x.shape)) * y.copy(data=along.reshape(y.shape))


def _widths(centres: Floats, circular: bool = False, latitudes: bool = False) -> Floats:
    """Copies of one place, such as a meridian at both 0° and 360°, share its width."""
    places, back, copies = np.unique(
        np.round(centres % 360, 9) % 360 if circular else centres,
        return_inverse=True,
        return_counts=True,
    )
    if len(places) == 1:
        return np.ones(len(centres))
    if circular:
        return (_arcs(places) / copies)[back]
    padded = np.pad(places, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    edges = np.sin(np.radians(edges.clip(-90, 90))) if latitudes else edges
    return (np.diff(edges) / copies)[back]


def _arcs(longitudes: Floats) -> Floats:
    """The widest gap, if it stands out from those beside it, is outside the grid."""
    east = np.diff(longitudes, append=longitudes[0] + 360)
    west, last = np.roll(east, 1), int(east.argmax())
    first = (last + 1) % len(east)
    if east[last] > 1.5 * max(west[last], east[first]):
        east[last], west[first] = west[last], east[first]
    return (east + west) / 2


def _curved(x: xr.Variable, y: xr.Variable, sphere: bool) -> xr.Variable | float:
    """Return the Jacobian of a curvilinear or projected grid. One that folds is no grid."""
    sizes = {**x.sizes, **y.sizes}
    if min(sizes.values()) < 2:
        return 1.0
    columns = np.column_stack([one.set_dims(sizes).values.ravel() for one in (x, y)])
    points = Geometry(sphere, ("x", "y")).embed(columns).reshape(*sizes.values(), -1)
    down, across = np.gradient(points, axis=(0, 1))
    signed = np.linalg.det(np.stack([down, across, *[points] * sphere], axis=-1))
    known = signed[np.isfinite(signed)]
    if not len(known) or abs(np.sign(known).mean()) < 0.9:
        return 1.0
    usual = np.median(np.abs(known))
    return xr.Variable(tuple(sizes), np.nan_to_num(np.abs(signed), nan=usual).clip(1e-12 * usual))
