"""Which targets lie in which polygons, whatever the reference system of each."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from hpipe.arrays import Floats, Ints
from hpipe.errors import DataError, HpipeWarning
from hpipe.readers.formats.vector import read_shapes
from hpipe.readers.horizontal import horizontal, map_coordinates, naming_axes
from hpipe.readers.reference import crs_of
from hpipe.readers.sites import Sites, tiling_of

_POINTS_AT_ONCE = 1 << 20


def are_polygons(given: Any) -> bool:
    """Return whether this is a path, a GeoDataFrame, a GeoSeries, or shapely geometries."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    first = given.flat[0] if isinstance(given, np.ndarray) and given.size else first
    return isinstance(given, str | os.PathLike) or hasattr(type(first), "geom_type")


def read_polygons(source: Any) -> Any:
    """Return polygons as a GeoDataFrame."""
    frame = read_shapes(source)
    kinds = set(frame.geometry.dropna().explode().explode().geom_type.dropna())
    if kinds != {"Polygon"}:
        found = ", ".join(sorted(kinds)) or "nothing"
        raise DataError(f"Expected only polygons, and found {found}. Give shapes with an area.")
    return frame


class Overlay:
    """Polygons over targets. The targets are moved into the polygons' system, where the edges
    are straight. Polygons with no system are in the targets' own coordinates.
    """

    def __init__(self, frame: Any, targets: Sites) -> None:
        import pyproj

        own, self._move = crs_of(targets), None
        space = map_coordinates(targets)
        if len(space) < 2:
            raise DataError(
                f"Polygons need two axes in space, and the targets are on the {targets.geometry}. "
                "Give a mask or labels."
            )
        system, (x, y) = frame.crs, space
        if system is None:
            place = horizontal(naming_axes(targets.labels, targets.geometry))
            system, (x, y) = place.crs, (targets.labels[one].variable for one in place[:2])
            x, y = x * place.scale, y * place.scale
        elif own is None:
            warnings.warn(
                f"The polygons are in {system.name} and the observations state no reference "
                "system, so they are taken to share it. State it with crs= (--crs) in prepare.",
                HpipeWarning,
                stacklevel=5,
            )
        elif own != system:
            try:
                self._move = pyproj.Transformer.from_crs(own, system, always_xy=True).transform
            except pyproj.exceptions.ProjError:
                raise DataError(
                    f"Nothing leads from {own.name} to the polygons' system, {system.name}. Give "
                    "the polygons in the observations' system."
                ) from None
        self._wraps = system is not None and system.is_geographic
        #: The dimensions of the map.
        self.sizes = {
            dim: {**x.sizes, **y.sizes}[dim] for dim in targets.dims if dim in x.dims + y.dims
        }
        self.size = math.prod(self.sizes.values())
        self._x, self._y = (xr.Variable(one.dims, one.data).set_dims(self.sizes) for one in (x, y))
        self.shapes = [_mended(shape, self._wraps) for shape in frame.geometry]

    def tiles(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield some targets' flat positions over `sizes`, and their x and y."""
        tiling = tiling_of(tuple(self.sizes.values()), _POINTS_AT_ONCE)
        for index in tiling:
            x, y = (one[tiling.slices(index)].values.astype(float) for one in (self._x, self._y))
            east, north = self._move(x, y) if self._move else (x, y)
            yield (
                tiling.ids(index),
                np.where(np.isnan(x + y), np.nan, east).ravel(),
                np.ravel(north),
            )

    def inside(self, shape: Any, x: Floats, y: Floats) -> Ints:
        """Return the positions of the points that lie in a shape or on its edge."""
        import shapely

        shapely.prepare(shape)
        west, south, east, north = shape.bounds
        rows = np.flatnonzero(
            (y >= south) & (y <= north) & (abs(x) <= (720 if self._wraps else 1e308))
        )
        if not len(rows):
            return rows
        x, y, found = x[rows], y[rows], np.zeros(len(rows), dtype=bool)
        turns = range(int((west - x.max()) // 360), int((east - x.min()) // 360) + 1)
        for turn in turns if self._wraps else [0]:
            near = np.flatnonzero((x + 360 * turn >= west) & (x + 360 * turn <= east))
            found[near] |= shapely.intersects_xy(shape, x[near] + 360 * turn, y[near])
        return rows[found]


def _mended(shape: Any, in_degrees: bool) -> Any:
    """Return a valid shape, which in degrees runs on past ±180° and does not jump there."""
    import shapely

    parts = [one for one in shapely.get_parts(shapely.get_parts(shape)) if not one.is_empty]
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise DataError("A polygon has a missing or infinite coordinate. Mend or remove it.")
    if in_degrees and (np.abs(shapely.get_coordinates(parts)) > [720, 90 + 1e-6]).any():
        raise DataError(
            "The polygons are taken to be in degrees, and lie beyond ±720° or ±90°. Give them as "
            "a GeoDataFrame or a file that states their reference system."
        )
    return shapely.union_all(shapely.make_valid([*map(_unwrapped, parts)] if in_degrees else parts))


def _unwrapped(polygon: Any) -> Any:
    """Read an edge of more than 180° the short way, unless the outline is sound the long way."""
    import shapely

    steps = np.abs(np.diff(shapely.get_coordinates(polygon.exterior)[:, 0]))
    if not ((steps > 180) & (steps < 360 - 1e-6)).any():
        return polygon
    is_short = not (polygon.exterior.is_simple and polygon.exterior.is_ccw)
    if polygon.exterior.is_simple:
        warnings.warn(
            f"A polygon has an edge of {steps.max():g}° of longitude, which is read the "
            f"{'short' if is_short else 'long'} way round. To leave no doubt, add points along it, "
            "and let longitudes run on past 180°.",
            HpipeWarning,
            stacklevel=2,
        )
    if not is_short:
        return polygon
    shell, *holes = (shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon))
    for ring in (shell, *holes):
        ring[:, 0] = np.unwrap(ring[:, 0], period=360)
        ring[:, 0] -= 360 * np.round((ring[:, 0].mean() - shell[:, 0].mean()) / 360)
    if abs(shell[-1, 0] - shell[0, 0]) > 180:  # it goes round a pole
        pole = np.copysign(90, shell[:, 1].mean())
        shell = np.vstack([shell, [shell[-1, 0], pole], [shell[0, 0], pole]])
    return shapely.Polygon(shell, holes)
