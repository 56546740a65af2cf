"""What every query does before and after its sum over sites.

A query is two points, which are the same for a variance. Each has some *columns*: first the
replicates' means, and then a vector g. The covariance of the two is the kernel's part plus
g(a)·g(b), which is the uncertainty of the mean's coefficients and of any low-rank weights.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hpipe.arrays import Floats
from hpipe.engine.kernel.covariance import Covariance
from hpipe.jit import compiled
from hpipe.model.geometry import on_sphere

_on_sphere = compiled(on_sphere)


class Frame(NamedTuple):
    """A point's *row* is its embedded coordinates, and then every number that came with it."""

    sphere: bool
    replicates: int
    origin: Floats
    #: columns = constants + (row - centres)·coefficients + exp(row·slopes) · the sum over sites.
    constants: Floats
    centres: Floats
    coefficients: Floats
    slopes: Floats
    nugget: float


class Query(NamedTuple):
    """One thread's memory for the two points."""

    rows: Floats
    #: Scaled coordinates, one point per column.
    spots: Floats
    #: The columns without the sum over sites, and that sum.
    columns: Floats
    sums: Floats


@compiled
def place(frame: Frame, kernel: Covariance, query: Query, side: int, given: Floats, i: int) -> bool:
    """Make row i of `given` one of the query's points. Returns whether it is a real place."""
    rows, d, width = query.rows, len(frame.origin), given.shape[1]
    for k in range(width):
        if not math.isfinite(given[i, k]):
            return False
        rows[side, d + k] = given[i, k]
    for k in range(3 * frame.sphere, d):
        rows[side, k] = given[i, k - frame.sphere]
    if frame.sphere:
        if abs(given[i, 1]) > 90 + 1e-6 or abs(given[i, 0]) > 720:
            return False
        rows[side, 0], rows[side, 1], rows[side, 2] = _on_sphere(given[i, 0], given[i, 1])
    for axis in range(len(kernel.metrics)):
        spot = 0.0
        for k in range(d):
            spot += kernel.metrics[axis, k] * (rows[side, k] - frame.origin[k])
        query.spots[axis, side] = spot
    for axis in range(len(kernel.metrics), len(query.spots)):  # the point's own sds and ranges
        query.spots[axis, side] = given[i, width - len(query.spots) + axis]
    for j in range(len(frame.constants)):
        query.columns[side, j], query.sums[side, j] = frame.constants[j], 0.0
    for k in range(d + width):
        centred = rows[side, k] - frame.centres[k]
        for j in range(len(frame.constants)):
            query.columns[side, j] += centred * frame.coefficients[k, j]
    return True


@compiled
def finish(frame: Frame, query: Query, spread: float, same: bool, out: Floats, i: int) -> bool:
    """Fill out[:, i] with the first point's means and the covariance. Returns if all is finite.

    `spread` is the kernel's part. For a variance only the first point's sums need be filled.
    """
    a = b = 0.0
    for k in range(len(frame.slopes)):
        a += frame.slopes[k] * query.rows[0, k]
        b += frame.slopes[k] * query.rows[1, k]
    a, b, other = math.exp(a), math.exp(b), 0 if same else 1
    check = covariance = a * b * (max(spread, 0.0) if same else spread)
    for j in range(len(frame.constants)):
        column = query.columns[0, j] + a * query.sums[0, j]
        check += column
        if j < frame.replicates:
            out[j, i] = column
        else:
            covariance += column * (query.columns[other, j] + b * query.sums[other, j])
    out[frame.replicates, i] = covariance + frame.nugget * same
    return math.isfinite(check + covariance + spread)
