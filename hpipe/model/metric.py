"""The linear map that turns coordinates into units of a kernel's range."""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.direct import Direct
from hpipe.model.geometry import Geometry
from hpipe.model.kernels import Term


def ranges_of(term: Term, geometry: Geometry) -> tuple[float | None, ...]:
    """Return the term's ranges, with None for each that is to be estimated."""
    if isinstance(term.range, tuple):
        return term.range
    if isinstance(term.range, float):
        return (term.range,)
    if term.anisotropic or term.angle is not None:
        if not geometry.sphere:
            return (None,) * geometry.dimensions
        if geometry.dimensions == 3:
            return (None, None)  # refused in range_of_axes, with the reason
    return (None,) * len(set(geometry.units))


def range_of_axes(term: Term, geometry: Geometry) -> tuple[int, ...]:
    """Return, for each embedded coordinate, which of the term's ranges scales it."""
    ranges = ranges_of(term, geometry)
    count, units = len(ranges), geometry.units
    if count == 1 and (not isinstance(term.range, tuple) or len(set(units)) == 1):
        return (0,) * geometry.dimensions
    if count == len(geometry.axes) and not geometry.sphere:
        return tuple(range(count))
    if count == len(set(units)):
        return units
    if count == len(geometry.axes):
        if ranges[0] is not None and ranges[0] == ranges[1]:
            return tuple(unit and unit + 1 for unit in units)
        raise ModelError(
            "Separate ranges for longitude and latitude are not valid on the sphere. Give one "
            'range in km (then one for each further axis), or prepare with geometry="plane".'
        )
    raise ModelError(f"The kernel has {count} ranges, for the {geometry}. Give one per axis.")


def _ranges(term: Term) -> Floats:
    return np.atleast_1d(np.array(term.range, dtype=float))


def metric(term: Term, geometry: Geometry) -> Floats:
    """Return A, so that the scaled distance between two points is ‖A(x - x′)‖."""
    turn = np.eye(geometry.dimensions)
    if isinstance(term, Direct):
        return turn
    if term.angle is not None:
        cos, sin = math.cos(math.radians(term.angle)), math.sin(math.radians(term.angle))
        turn[:2, :2] = [[cos, sin], [-sin, cos]]
    return np.asarray(turn / _ranges(term)[list(range_of_axes(term, geometry)), None])


def metric_gradient(term: Term, geometry: Geometry, stretch: Floats) -> dict[str, float]:
    """Return a function's derivatives in the ranges and the angle.

    `stretch[i, j]` is its derivative in e, where A becomes (I + e·Eᵢⱼ)·A.
    """
    ranges, scaled_by = _ranges(term), list(range_of_axes(term, geometry))
    slopes = -np.bincount(scaled_by, np.diag(stretch), len(ranges)) / ranges
    if len(ranges) == 1:
        return {"range": float(slopes[0])}
    if len(set(scaled_by)) < len(ranges):  # one spatial range, written once per axis
        slopes[:2] = slopes[0] / 2
    found = {f"range[{i}]": float(slope) for i, slope in enumerate(slopes)}
    if term.angle is not None:
        ratio = ranges[1] / ranges[0]
        found["angle"] = math.radians(stretch[0, 1] * (ratio - 1 / ratio))
    return found
