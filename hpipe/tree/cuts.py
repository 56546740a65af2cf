"""Cutting a set of points in two: across the longest side of its box, at the median."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.jit import compiled, entry

#: Lengths this close count as equal, so that rounding treats a grid's translates alike.
TIE = 1 + 1e-6


class Cut(NamedTuple):
    """A cut through a cell, which is a box (2, dimensions) that holds so many sites."""

    cell: Floats
    axis: int
    place: float
    n_sites: int
    #: The least node spacing of any cell above this one.
    finest: float


@compiled
def select(values: Floats, middle: int) -> float:
    """Return the value that sorting would put at this index, by Hoare's method. Reorders them."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return float(values[middle])


@compiled
def choose_cut(points: Floats, rows: Ints) -> tuple[int, float]:
    """Return the axis and place of the cut through these rows. The axis is -1 if they coincide.

    The cut lies midway between two distinct coordinates, so on a grid it runs between rows.
    """
    axis, longest = -1, 0.0
    for candidate in range(points.shape[1]):
        low, high = np.inf, -np.inf
        for row in rows:
            low, high = min(low, points[row, candidate]), max(high, points[row, candidate])
        if high - low > longest * TIE:
            axis, longest = candidate, high - low
    if axis < 0:
        return axis, 0.0
    values = np.empty(len(rows))
    for i in range(len(rows)):
        values[i] = points[rows[i], axis]
    median = select(values, len(values) // 2)
    below, above, n_below, n_above = -np.inf, np.inf, 0, 0
    for value in values:
        if value < median:
            below, n_below = max(below, value), n_below + 1
        elif value > median:
            above, n_above = min(above, value), n_above + 1
    low, high = (below, median) if n_below >= n_above else (median, above)
    middle = (low + high) / 2
    return axis, middle if middle > low else high


@entry
def _cut_rows(points: Floats, rows: Ints) -> tuple[int, float]:
    return choose_cut(points, rows)


def cut_of(points: Floats) -> tuple[int, float]:
    """`choose_cut` of all the points."""
    return _cut_rows(np.require(points, float, ["C", "W"]), np.arange(len(points)))


def halves(cell: Floats, axis: int, cut: float) -> tuple[Floats, Floats]:
    """Return the low and high halves of a cell, which is a box (2, dimensions)."""
    low, high = cell.copy(), cell.copy()
    low[1, axis] = high[0, axis] = cut
    return low, high


def box_of(points: Floats) -> Floats:
    """Return the points' bounding box, which is inside out if there are none."""
    columns = points.T
    return np.array(
        [[x.min(initial=np.inf) for x in columns], [x.max(initial=-np.inf) for x in columns]]
    )
