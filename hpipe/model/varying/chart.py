"""The coordinates in which a smooth field is laid out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.axes import space_axes, subspace
from hpipe.model.geometry import EARTH_RADIUS_KM, Geometry, on_sphere


@dataclass(frozen=True)
class Chart:
    """The embedded coordinates of some axes, or a stereographic map of part of the sphere.

    The map has two coordinates in place of three, and so needs a third as many splines.
    """

    axes: tuple[str, ...]
    sphere: bool
    #: The longitude and latitude of the map's centre, if there is a map.
    centre: tuple[float, ...] = ()

    @property
    def dimensions(self) -> int:
        return len(self.axes) + (self.sphere and not self.centre)

    def columns(self, geometry: Geometry) -> list[int]:
        """Return which embedded coordinates it takes: its own axes, or else those of space."""
        axes = self.axes if set(self.axes) <= set(geometry.axes) else space_axes(geometry)
        own, columns = subspace(geometry, axes)
        if own.sphere != self.sphere or len(own.axes) != len(self.axes):
            raise ModelError(
                f"The model varies over the {Geometry(self.sphere, self.axes)}, and the sites are "
                f"on the {geometry}. Give sites like those that it was fitted to, or fit it anew."
            )
        return list(columns)

    def suited_to(self, points: Floats) -> Chart:
        """Return a map, if these are points of the sphere that lie in one half of it."""
        if not self.sphere:
            return self
        x, y, z = middle = points.mean(axis=0)
        if (points @ middle).min() <= 0:
            return self
        centre = np.degrees([math.atan2(y, x), math.atan2(z, math.hypot(x, y))]).round()
        return Chart(self.axes, True, tuple(centre.tolist()))

    def coordinates(self, points: Floats) -> Floats:
        """Return those of points that have the chart's `columns`."""
        if not self.centre:
            return points
        up = np.array(on_sphere(*self.centre)) / EARTH_RADIUS_KM
        east = np.array(on_sphere(self.centre[0] + 90, 0.0)) / EARTH_RADIUS_KM
        height = np.maximum(1 + points @ up / EARTH_RADIUS_KM, 0.0)
        flat = 2 * points @ np.array([east, np.cross(up, east)]).T
        return np.where(height[:, None] > 1e-9, flat / np.maximum(height, 1e-9)[:, None], 1e30)
