"""Farthest-point sampling."""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.jit import compiled
from hpipe.tree.cuts import TIE


@compiled
def take(points: Floats, rows: Ints) -> Floats:
    """Return these rows as columns: (dimensions, rows)."""
    taken = np.empty((points.shape[1], len(rows)))
    for axis in range(points.shape[1]):
        for i in range(len(rows)):
            taken[axis, i] = points[rows[i], axis]
    return taken


@compiled
def come_nearer(nearest: Floats, spare: Floats, candidates: Floats, points: Floats, i: int) -> None:
    """Lower each candidate's squared distance to that from point i."""
    for j in range(len(spare)):
        spare[j] = 0.0
    for axis in range(len(candidates)):
        place = points[axis, i]
        for j in range(len(spare)):
            spare[j] += (candidates[axis, j] - place) * (candidates[axis, j] - place)
    for j in range(len(spare)):
        nearest[j] = spare[j] if spare[j] < nearest[j] else nearest[j]


@compiled
def spread_out(candidates: Floats, present: Floats, most: int, gap: float) -> tuple[Ints, float]:
    """Pick up to `most` candidates, each the farthest from those `present` and picked before.

    Points are columns. Stops when no candidate is farther than `gap`. Returns the picks in
    their given order, and the distance of the farthest candidate left.
    """
    n = candidates.shape[1]
    nearest, spare = np.empty(n), np.empty(n)
    for j in range(n):
        nearest[j] = np.inf
    for i in range(present.shape[1]):
        come_nearer(nearest, spare, candidates, present, i)
    count = 0
    while True:
        best, farthest = -1, 0.0
        for j in range(n):
            if nearest[j] > farthest * TIE:
                best, farthest = j, nearest[j]
        if count == most or farthest <= gap * gap * TIE:
            break
        come_nearer(nearest, spare, candidates, candidates, best)
        nearest[best] = -1.0
        count += 1
    picks = np.empty(count, dtype=np.int64)
    for j in range(n - 1, -1, -1):
        if nearest[j] < 0:
            count -= 1
            picks[count] = j
    return picks, math.sqrt(farthest)
