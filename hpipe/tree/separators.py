"""Choosing a node's own points along its cut, and which points each child is given.

A site's *spacing* is the distance to its sixth-nearest neighbour. A point's *reach* is how
near a cell must come to be given it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.jit import compiled, entry
from hpipe.tree.gaps import even_spacing, places_on_cut
from hpipe.tree.thinning import spread_out, take

NEIGHBOUR = 6


class Rule(NamedTuple):
    """A Separators method, for compiled code."""

    width: float
    cap: int
    leaf: int
    #: The sphere's radius, or 0 on the plane.
    radius: float
    tune: Floats


def spacings(points: Floats) -> Floats:
    """Return the spacing of each of these distinct sites."""
    from scipy.spatial import cKDTree

    if len(points) < 2:
        return np.zeros(len(points))
    search = cKDTree(points, balanced_tree=False, compact_nodes=False)
    found = np.empty(len(points))
    order = search.indices
    found[order] = search.query(points[order], k=[min(NEIGHBOUR + 1, len(points))])[0][:, 0]
    return found


@compiled
def band(points: Floats, spacing: Floats, rows: Ints, axis: int, cut: float, width: float) -> Ints:
    """Return those of the rows that lie along the cut."""
    found, count = np.empty(len(rows), dtype=np.int64), 0
    for row in rows:
        found[count] = row
        count += abs(points[row, axis] - cut) <= 0.5001 * width * spacing[row]
    return found[:count]


@compiled
def _thinned(points: Floats, rows: Ints, most: int) -> tuple[Ints, float]:
    """Return at most so many of the rows, and how far from them the others can be."""
    if len(rows) <= most:
        return rows, 0.0
    picks, hole = spread_out(take(points, rows), take(points, rows[:0]), most, 0.0)
    for i in range(len(picks)):
        picks[i] = rows[picks[i]]
    return picks, hole


@compiled
def separate(
    points: Floats,
    spacing: Floats,
    along: Ints,
    cell: Floats,
    axis: int,
    cut: float,
    n_sites: int,
    rule: Rule,
) -> tuple[Ints, Floats, Floats]:
    """Return the rows that the node owns, its landmarks as columns, and the reach of both.

    `along` are the rows in the band, and `n_sites` counts all sites in the cell.
    """
    sites, hole = _thinned(points, along, rule.cap)
    even = even_spacing(cell, n_sites, rule.radius, np.int64(-1))
    step = max(even, even_spacing(cell, 2 * rule.cap, rule.radius, axis))
    gap = max(rule.tune[0] * even, 1.5 * hole)
    places = places_on_cut(cell, axis, cut, step, rule.radius)
    picks, left = spread_out(places, take(points, sites), max(rule.cap // 2, 1), gap)
    landmarks = np.empty((len(places), len(picks)))
    for k in range(len(places)):
        for i in range(len(picks)):
            landmarks[k, i] = places[k, picks[i]]

    reach = np.empty(len(sites) + len(picks))
    for i in range(len(sites)):
        reach[i] = max((rule.width / 2 + rule.tune[1]) * spacing[sites[i]], rule.tune[2] * hole)
    for i in range(len(sites), len(reach)):
        reach[i] = rule.tune[3] * max(gap, left, step)
    return sites, landmarks, reach


@compiled
def reaches(points: Floats, row: int, reach: float, cell: Floats) -> bool:
    """Return whether the cell is within the point's reach."""
    squared = 0.0
    for axis in range(cell.shape[1]):
        outside = max(cell[0, axis] - points[row, axis], points[row, axis] - cell[1, axis], 0.0)
        squared += outside * outside
    return squared <= 1.0002 * reach * reach


@entry
def nominate(points: Floats, spacing: Floats, axis: int, cut: float, rule: Rule) -> Ints:
    """Return the rows of a subtree's sites that lie along a cut above it, thinned a little."""
    along = band(points, spacing, np.arange(len(points)), axis, cut, rule.width)
    return _thinned(points, along, 2 * rule.cap)[0]


@entry
def separate_nominees(
    points: Floats, spacing: Floats, cell: Floats, axis: int, cut: float, n_sites: int, rule: Rule
) -> tuple[Ints, Floats, Floats]:
    """`separate`, for a node above the subtrees, from the sites that they nominated."""
    along = band(points, spacing, np.arange(len(points)), axis, cut, rule.width)
    return separate(points, spacing, along, cell, axis, cut, n_sites, rule)


def slots_within_reach(points: Floats, reach: Floats, cell: Floats) -> Ints:
    """Return the rows for which `reaches` holds."""
    outside = np.maximum(np.maximum(cell[0] - points, points - cell[1]), 0.0)
    return np.flatnonzero((outside**2).sum(axis=1) <= 1.0002 * reach**2)
