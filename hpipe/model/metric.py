"""The linear map that turns coordinates into units of a kernel's range.

The geometry here is that of the kernel's own axes.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.geometry import Geometry

if TYPE_CHECKING:
    from hpipe.model.kernels.terms import Term

#: Each angle turns one axis towards another, from where the turns before it left them.
#: GSLIB's azimuth starts with the first axis a quarter turn on, at north, and runs clockwise.
_IN_THE_PLANE = ((0, 1),)
_GSLIB = ((1, 0), (0, 2), (1, 2))
_TO_NORTH = ((0, 1, 0), (-1, 0, 0), (0, 0, 1))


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


def has_angle(term: Term, geometry: Geometry) -> bool:
    """Return whether the term has an angle here, given or to be estimated."""
    if term.angle is None and not term.anisotropic:
        return False
    units = geometry.units
    turns = range_of_axes(term, geometry)[:2] == (0, 1) and units[:2] == (0, 0)
    if isinstance(term.angle, tuple):
        if range_of_axes(term, geometry)[:3] != (0, 1, 2) or units[:3] != (0, 0, 0):
            raise ModelError(
                f"Three angles are not valid on the {geometry}: they turn three spatial axes of "
                "the plane that each have a range. Give one angle, or none."
            )
    elif term.angle is not None and not turns:
        raise ModelError(
            f"angle is not valid on the {geometry}: it turns two spatial axes of the plane that "
            "each have a range. Leave it out."
        )
    return term.angle is not None or (turns and units.count(0) == 2)


def _ranges(term: Term) -> Floats:
    return np.atleast_1d(np.array(term.range, dtype=float))


def _turned(term: Term, dimensions: int) -> tuple[Floats, list[Floats]]:
    """Return the kernel's own axes as the rows of R, and dR·Rᵀ for a radian of each angle."""
    turn = np.eye(dimensions)
    spins: list[Floats] = []
    if term.angle is None:
        return turn, spins
    angles = np.radians(np.array(term.angle, dtype=float, ndmin=1))
    if len(angles) == 3:
        turn[:3, :3] = _TO_NORTH
    for (i, j), angle in zip(_GSLIB if len(angles) == 3 else _IN_THE_PLANE, angles, strict=True):
        cos, sin = math.cos(angle), math.sin(angle)
        step = np.eye(dimensions)
        step[np.ix_((i, j), (i, j))] = [[cos, sin], [-sin, cos]]
        spin = np.zeros((dimensions, dimensions))
        spin[i, j], spin[j, i] = 1.0, -1.0
        turn = step @ turn
        spins = [*(step @ earlier @ step.T for earlier in spins), spin]
    return turn, spins


def metric(term: Term, geometry: Geometry) -> Floats:
    """Return A, so that the scaled distance between two points is ‖A(x - x′)‖."""
    turn = _turned(term, geometry.dimensions)[0]
    return np.asarray(turn / _ranges(term)[list(range_of_axes(term, geometry)), None])


def metric_gradient(term: Term, geometry: Geometry, stretch: Floats) -> dict[str, list[float]]:
    """Return a function's derivatives in each range, and in each angle.

    `stretch[i, j]`, for i ≤ j, is its derivative in e, where A becomes (I + e·Eᵢⱼ)·A. For one
    range it may be a 1 × 1 matrix that holds the trace.
    """
    ranges, d = _ranges(term), geometry.dimensions
    scaled_by, stretch = list(range_of_axes(term, geometry)), stretch[:d, :d]
    slopes = -np.bincount(scaled_by[: len(stretch)], np.diag(stretch), len(ranges)) / ranges
    if len(set(scaled_by)) < len(ranges):  # one spatial range, written once per axis
        slopes[:2] = slopes[0] / 2
    ratios = ranges[scaled_by] / ranges[scaled_by, None]
    by_spin = np.triu(stretch, 1) * (ratios - ratios.T)
    by_angles = [math.radians(np.vdot(spin, by_spin)) for spin in _turned(term, d)[1]]
    return {"range": list(slopes), "angle": by_angles}
