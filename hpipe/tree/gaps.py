"""Unobserved landmarks in the gaps of a separator.

Where a cut crosses a cloud or passes between tracks it has no sites to own. Without
landmarks there the two sides would be kriged apart, and the map would show a seam. One
row on the cut makes the map continuous, and a sparse row on each flank takes out the crease.
"""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats
from hpipe.jit import compiled
from hpipe.tree.cuts import Cut
from hpipe.tree.thinning import spread_out


@compiled
def _even_spacing(cell: Floats, count: int, radius: float, flat: int) -> float:
    """Return the spacing of `count` points spread evenly over a cell, less its `flat` axis.

    If `radius` is positive, they lie on that sphere in the first three coordinates.
    """
    sides = np.empty(cell.shape[1])
    thinnest, longest = 0, 0.0
    for axis in range(len(sides)):
        sides[axis] = 0.0 if axis == flat else cell[1, axis] - cell[0, axis]
        longest = max(longest, sides[axis])
        if axis < 3 and axis != flat and (thinnest == flat or sides[axis] < sides[thinnest]):
            thinnest = axis
    if radius > 0:
        sides[thinnest] = 0.0
    # A side shorter than the spacing holds one layer of points, and drops out.
    spacing = 0.0
    for _ in range(len(sides)):
        volume, dimensions = 1.0 / count, 0
        for side in sides:
            if side > spacing:
                volume, dimensions = volume * side / longest, dimensions + 1
        if dimensions:
            spacing = longest * math.pow(volume, 1 / dimensions)
    return spacing


@compiled
def _places_on_cut(cell: Floats, axis: int, cut: float, step: float, radius: float) -> Floats:
    """Return points about `step` apart on the cut and inside the cell, as columns."""
    d = cell.shape[1]
    counts, total = np.empty(d, dtype=np.int64), 1
    for k in range(d):
        counts[k] = 1 if k == axis else 1 + int((cell[1, k] - cell[0, k]) / step + 0.123)
        total *= counts[k]
    # On the sphere, a grid through the box is pulled onto the surface where it passes near.
    ring = math.sqrt(max(radius * radius - (cut * cut if axis < 3 else 0.0), 0.0))
    found, n = np.empty((total, d)), 0
    for index in range(total):
        rest, length = index, 0.0
        for k in range(d):
            share = (rest % counts[k] + 0.5) / counts[k]
            found[n, k] = cut if k == axis else cell[0, k] + share * (cell[1, k] - cell[0, k])
            rest //= counts[k]
            length += found[n, k] * found[n, k] if k < 3 and k != axis else 0.0
        if radius > 0:
            length = math.sqrt(length)
            if length == 0 or abs(length - ring) > 0.6 * step:
                continue
            for k in range(3):
                found[n, k] *= 1.0 if k == axis else ring / length
        n += 1
    places = np.empty((d, n))
    for k in range(d):
        for i in range(n):
            places[k, i] = found[i, k]
    return places


@compiled
def node_spacing(cut: Cut, radius: float) -> float:
    """Return the spacing of the cell's sites if they were even, or that of a denser cell above."""
    return min(_even_spacing(cut.cell, cut.n_sites, radius, -1), cut.finest)


@compiled
def fill_gaps(
    sites: Floats, hole: float, cut: Cut, cap: int, radius: float
) -> tuple[Floats, float]:
    """Return landmarks for a separator of these sites, both as columns, and their spacing.

    `hole` is how far apart thinning has left the sites.
    """
    even = node_spacing(cut, radius)
    step = max(even, _even_spacing(cut.cell, 2 * cap, radius, cut.axis))
    gap = 1.5 * max(even, hole)
    places = _places_on_cut(cut.cell, cut.axis, cut.place, step, radius)
    on_cut, left = spread_out(places, sites, max(cap // 2, 1), gap)
    gap = max(gap, left, step)
    flanked = spread_out(places, sites, cap // 6, 2.5 * gap)[0] if len(on_cut) else on_cut

    landmarks = np.empty((len(places), len(on_cut) + 2 * len(flanked)))
    for i in range(landmarks.shape[1]):
        extra = i - len(on_cut)
        for k in range(len(places)):
            landmarks[k, i] = places[k, on_cut[i] if extra < 0 else flanked[extra // 2]]
        if extra >= 0:
            landmarks[cut.axis, i] += (2.5 if extra % 2 else -2.5) * gap
        if radius > 0:
            length = math.hypot(math.hypot(landmarks[0, i], landmarks[1, i]), landmarks[2, i])
            for k in range(3 if length else 0):
                landmarks[k, i] *= radius / length
    return landmarks, gap
