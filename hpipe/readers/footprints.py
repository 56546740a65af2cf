"""The discs that observations average over, rounded to a few sizes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.model.axes import space_axes
from hpipe.model.geometry import EARTH_RADIUS_KM, Geometry
from hpipe.model.kinds import MOST_FOOTPRINTS
from hpipe.model.tags import FOOTPRINT
from hpipe.readers.areas.cells import cell_areas
from hpipe.readers.conventions.measures import in_measure, units_of
from hpipe.readers.horizontal import map_coordinates
from hpipe.readers.sentinels import masked
from hpipe.readers.sites import Sites

CELL = "cell"
#: Diameters that agree to this share are never told apart.
_ALIKE = 1e-3


def is_by_cell(footprint: object) -> bool:
    """Return whether the option `footprint` asks for each cell's own size."""
    return isinstance(footprint, str) and footprint == CELL


def grid_areas(sites: Sites) -> xr.Variable | None:
    """Return the cells' areas, if the sites are a grid with two cells or more each way."""
    areas = cell_areas(sites)
    return areas if isinstance(areas, xr.Variable) and min(areas.shape) > 1 else None


def cell_diameters(sites: Sites) -> xr.Variable:
    """Return the diameter of a disc of each cell's area."""
    if (areas := grid_areas(sites)) is None:
        raise DataError(
            'footprint="cell" needs a grid, and these sites are not one. Give the diameter as a '
            "number, or the name of a column."
        )
    if sites.geometry.sphere:
        is_curved = max(one.ndim for one in map_coordinates(sites)) == 2
        areas = areas * (1 / EARTH_RADIUS_KM if is_curved else math.radians(EARTH_RADIUS_KM**2))
    return xr.Variable(areas.dims, np.sqrt(areas.data * 4 / np.pi))


def stated_diameters(
    name: str, variable: xr.Variable, geometry: Geometry, missing: Sequence[float]
) -> xr.Variable:
    """Return diameters in the units of space, if they state their own, and say which those are."""
    wanted = "km" if geometry.sphere else geometry.measure(space_axes(geometry)[0])
    found = in_measure(name, variable, wanted, [code for code in missing if code])
    stated = units_of(name, variable)
    return xr.Variable(found.dims, found.data, {"units": wanted or stated} if stated else {})


def in_classes(sites: Sites, missing: Sequence[float]) -> Sites:
    """Return the sites with the class of each footprint in place of its diameter."""
    if FOOTPRINT not in sites.tags:
        return sites
    diameters = masked(sites.tags[FOOTPRINT], [code for code in missing if code]).astype(float)
    distinct = np.asarray(da.unique(da.asarray(diameters.fillna(0.0).data).ravel()))
    if not np.isfinite(distinct).all() or distinct[0] < 0:
        raise DataError(
            f"A footprint is {distinct[0 if distinct[0] < 0 else -1]:g}. Give diameters, with 0 "
            "for an observation at a point."
        )
    tags = {tag: one for tag, one in sites.tags.items() if tag != FOOTPRINT}
    if not distinct.any():
        return dataclasses.replace(sites, tags=tags)
    if len(space_axes(sites.geometry)) != 2:
        raise DataError(
            f"A footprint is a disc, which needs two axes in space, and the data are on the "
            f"{sites.geometry}. Leave it out, or select one level."
        )
    low, high = _spans(distinct[distinct > 0])
    sizes, edges = np.sqrt(low * high), np.concatenate([[0.0], high])
    rounding = float(np.sqrt(high / low).max() - 1)
    kinds = dataclasses.replace(
        sites.geometry.kinds, footprints=(0.0, *sizes.tolist()), rounding=rounding
    )
    classes = sum(diameters > edge for edge in edges[:-1].tolist()) + 0 * diameters
    geometry = dataclasses.replace(sites.geometry, kinds=kinds)
    return dataclasses.replace(sites, geometry=geometry, tags={FOOTPRINT: classes} | tags)


def _spans(sizes: Floats) -> tuple[Floats, Floats]:
    """Return the ends of the fewest and narrowest spans that cover these rising sizes."""
    width = _ALIKE
    while True:
        firsts = [0]
        while firsts[-1] < len(sizes) and len(firsts) <= MOST_FOOTPRINTS:
            firsts.append(int(np.searchsorted(sizes, sizes[firsts[-1]] * (1 + width), "right")))
        if firsts[-1] == len(sizes):
            return sizes[firsts[:-1]], sizes[np.array(firsts[1:]) - 1]
        width *= 1.05
