"""The space that sites live in, and its embedding in Euclidean coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats

EARTH_RADIUS_KM = 6371.0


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
    #: The reference system of the first two axes as WKT, if one was stated.
    crs: str | None = None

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
            point = [*np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), *rest]
        return ", ".join(f"{axis}={value:g}" for axis, value in zip(self.axes, point, strict=True))

    def __str__(self) -> str:
        return f"{'sphere' if self.sphere else 'plane'} ({', '.join(self.axes)})"
