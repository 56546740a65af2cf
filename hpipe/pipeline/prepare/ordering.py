"""Putting a bucket's scratch rows in an order that depends on their content alone."""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.store.manifest import ERROR, ID


def same_as_previous(columns: Floats) -> Flags:
    same = np.ones(len(columns), dtype=bool)
    same[:1] = False
    for column in columns.T:
        same[1:] &= (column[1:] == column[:-1]) | (np.isnan(column[1:]) & np.isnan(column[:-1]))
    return same


def starts_of(points: Floats) -> Ints:
    """Return the first row of each distinct point."""
    return np.flatnonzero(~same_as_previous(points))


def in_order(table: Floats, d: int, keys: list[int]) -> Floats:
    """Sort by point, and within a point by content. Drop copies of a pole or of a meridian.

    A copy has the same place and data as another row, under a different longitude.
    """
    table = table.take(np.lexsort([table[:, key] for key in reversed(keys)]), axis=0)
    repeats = same_as_previous(table[:, keys])
    if not repeats.any():
        return table
    rows = np.flatnonzero(repeats | np.append(repeats[1:], False))
    content = [*keys, *range(d + 1 + ERROR, table.shape[1])]
    shared = table[rows]
    table[rows] = shared = shared[np.lexsort(shared[:, [*content, d, d + 1 + ID]].T[::-1])]
    firsts = ~same_as_previous(shared[:, content])
    copies = shared[:, d] != shared[firsts, d][np.cumsum(firsts) - 1]
    return np.delete(table, rows[copies], axis=0)
