"""The linear map that turns coordinates into units of a kernel's range."""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.direct import Direct
from hpipe.model.geometry import Geometry
from hpipe.model.kernels import Term
from hpipe.model.parameters import range_of_axes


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
