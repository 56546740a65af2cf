"""The space that sites live in, and its embedding in Euclidean coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.kinds import Kinds

EARTH_RADIUS_KM = 6371.0
#: The measures of longitude and latitude, and of days since 1970.
DEGREES, DATES = "degrees", "dates"


def on_sphere(longitude: Any, latitude: Any) -> tuple[Any, Any, Any]:
    """Return x, y and z in km, for degrees as arrays or, in compiled code, as numbers."""
    east, north = np.radians(longitude % 360), np.radians(latitude)
    ring = EARTH_RADIUS_KM * np.cos(north) * (np.abs(latitude) < 90)
    return ring * np.cos(east), ring * np.sin(east), EARTH_RADIUS_KM * np.sin(north)


@dataclass(frozen=True)
class Geometry:
    """Named axes on the plane or the sphere.

    On the sphere the first two axes are longitude and latitude in degrees. They embed as
    three coordinates in km, so that distance is the chord. Further axes embed as they are.
    """

    sphere: bool
    axes: tuple[str, ...]
    #: The axes that hold datetimes, as days since 1970.
    times: tuple[str, ...] = ()
    #: The two axes that run east and north, if any are known to.
    east_north: tuple[str, ...] = ()
    #: The reference system of those two, in their own units, as WKT, if one was stated.
    crs: str | None = None
    #: That of a projected source's x and y, where its longitude and latitude are the axes.
    grid_crs: str | None = None
    #: For each axis, its units, or DATES after the name of a calendar.
    measures: tuple[str, ...] = ()
    #: The axes in the order in which the user named them, which arrays follow.
    order: tuple[str, ...] = ()
    #: What tells sites apart besides their places.
    kinds: Kinds = field(default=Kinds(), repr=False)

    @property
    def columns(self) -> tuple[str, ...]:
        """The axes as the columns of an array of targets."""
        return self.order or self.axes

    def measure(self, axis: str) -> str:
        """Return an axis's units, or "" if it has none."""
        if self.measures:
            return self.measures[self.axes.index(axis)]
        return DATES if axis in self.times else DEGREES * (self.sphere and axis in self.axes[:2])

    @property
    def dimensions(self) -> int:
        """The number of embedded coordinates."""
        return len(self.axes) + self.sphere

    @property
    def units(self) -> tuple[int, ...]:
        """For each embedded coordinate, 0 if it is space, else a label of its own unit."""
        if self.sphere:
            return (0, 0, 0, *range(1, len(self.axes) - 1))
        if len(self.times) == len(self.axes):
            return tuple(range(len(self.axes)))
        return tuple(self.times.index(axis) + 1 if axis in self.times else 0 for axis in self.axes)

    def embed(self, coordinates: Floats) -> Floats:
        """Return points (n, dimensions) for coordinates (n, axes)."""
        if not self.sphere:
            return coordinates + 0.0  # also turns -0.0 into 0.0
        xyz = on_sphere(coordinates[:, 0], coordinates[:, 1])
        return np.column_stack([*xyz, coordinates[:, 2:]]) + 0.0

    def describe(self, point: Sequence[float]) -> str:
        """Return an embedded point in the user's coordinates, as text."""
        if self.sphere:
            x, y, z, *rest = point
            angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
            point = [*angles.round(11), *rest]
        return self.spell(point)

    def spell(self, coordinates: Sequence[float]) -> str:
        """Return a site's coordinates as text, with all their digits."""
        texts = []
        for axis, value in zip(self.axes, coordinates, strict=True):
            is_date = self.measure(axis) in (f"standard {DATES}", f"zoned {DATES}")
            if is_date and abs(value) < 1e7:
                date = np.datetime64(round(value * 864e5), "ms")
                texts.append(f"{axis}={np.datetime_as_string(date, 'auto')}")
            else:
                texts.append(f"{axis}={value:.15g}")
        return ", ".join(texts)

    def __str__(self) -> str:
        return f"{'sphere' if self.sphere else 'plane'} ({', '.join(self.axes)})"
