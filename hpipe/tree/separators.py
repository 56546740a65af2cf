"""Choosing a node's own points along its cut, and which points each child is given.

A site's *foot* is its projection on the cut, and its *rank* is the number of sites on its side
that are nearer to its foot than it is. Its score blends that with the rank that its distance
from the cut would give it among even sites. The separator is the sites of low score. Among even
sites that is a band of steady width. Elsewhere it bulges to the nearest, so it has no holes.

A site's *spacing* is the distance to its sixth-nearest neighbour. A point's *reach* is how
near a cell must come to be given it.
"""

from __future__ import annotations

import math

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.jit import compiled, entry
from hpipe.tree.cuts import TIE, Cut, select
from hpipe.tree.gaps import fill_gaps, node_spacing
from hpipe.tree.rules import Rule
from hpipe.tree.thinning import spread_out, take

_NEIGHBOUR = 6


def spacings(points: Floats) -> Floats:
    """Return the spacing of each of these distinct sites."""
    from scipy.spatial import cKDTree

    if len(points) < 2:
        return np.zeros(len(points))
    search = cKDTree(points, balanced_tree=False, compact_nodes=False)
    found = np.empty(len(points))
    order = search.indices
    found[order] = search.query(points[order], k=[min(_NEIGHBOUR + 1, len(points))])[0][:, 0]
    return found


@compiled
def _width(rule: Rule, n_sites: int) -> float:
    """A large node's separator costs far more per site than a small one's, so it is thinner."""
    return rule.width * min(1.0, math.pow(n_sites / 128, -rule.taper))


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
def _lowest(rows: Ints, scores: Floats, limit: float, enough: int) -> Ints:
    """Return the rows that score under the limit, but only the lowest `enough` and their ties."""
    count = 0
    for score in scores:
        count += score < limit
    if count > enough:
        limit = min(limit, select(scores.copy(), enough - 1) * TIE + 1e-300)
    found, count = np.empty(len(rows), dtype=np.int64), 0
    for i in range(len(rows)):
        found[count] = rows[i]
        count += scores[i] < limit
    return found[:count]


@compiled
def _near(points: Floats, spacing: Floats, rows: Ints, cut: Cut, rule: Rule) -> Ints:
    """Return the rows that are near enough to the cut to be ranked."""
    even, scores = node_spacing(cut, rule.radius), np.empty(len(rows))
    for i in range(len(rows)):
        scores[i] = abs(points[rows[i], cut.axis] - cut.place) / max(spacing[rows[i]], even)
    near = _lowest(rows, scores, 1.0001 * max(_width(rule, cut.n_sites), 1.0), 5 * rule.cap)
    return _thinned(points, near, 10 * rule.cap)[0]


@compiled
def _ranks(points: Floats, rows: Ints, cut: Cut) -> Floats:
    """Return the rank of each of these sites among them."""
    places, ranks, squares = take(points, rows), np.empty(len(rows)), np.empty(len(rows))
    for i in range(len(rows)):
        for j in range(len(rows)):
            squares[j] = 0.0
        for axis in range(len(places)):
            foot = cut.place if axis == cut.axis else places[axis, i]
            for j in range(len(rows)):
                squares[j] += (places[axis, j] - foot) * (places[axis, j] - foot)
        nearer, own, low = 0, squares[i] / TIE, places[cut.axis, i] < cut.place
        for j in range(len(rows)):
            nearer += (squares[j] < own) & ((places[cut.axis, j] < cut.place) == low)
        ranks[i] = nearer
    return ranks


@compiled
def _order_along(points: Floats, rows: Ints, cut: Cut) -> None:
    """Sort the rows along the cut's longest direction, so that those near a cell are adjacent."""
    axis, longest = cut.axis, 0.0
    for other in range(points.shape[1]):
        if other != cut.axis and cut.cell[1, other] - cut.cell[0, other] > longest * TIE:
            axis, longest = other, cut.cell[1, other] - cut.cell[0, other]
    for i in range(1, len(rows)):
        row, j = rows[i], i
        while j and points[rows[j - 1], axis] > points[row, axis]:
            rows[j], j = rows[j - 1], j - 1
        rows[j] = row


@compiled
def separate(
    points: Floats, spacing: Floats, rows: Ints, cut: Cut, rule: Rule
) -> tuple[Ints, Floats, Floats]:
    """Return the rows that the node owns, its landmarks as columns, and the reach of both."""
    near = _near(points, spacing, rows, cut, rule)
    rank = 3 * (_width(rule, cut.n_sites) / 2) ** 2  # the sites in a half disc of that radius
    scores = _ranks(points, near, cut)
    for i in range(len(near) if rule.blend else 0):
        gap = (points[near[i], cut.axis] - cut.place) / max(spacing[near[i]], 1e-300)
        scores[i] = (1 - rule.blend) * (scores[i] + 0.5) + rule.blend * 3 * min(
            gap * gap, scores[i] + 1
        )
    along = _lowest(near, scores, rank, rule.cap + rule.cap // 5)
    sites, hole = _thinned(points, along, rule.cap)
    _order_along(points, sites, cut)
    most = int(min(rule.cap, 1 + rule.landmarks * math.sqrt(cut.n_sites)))
    landmarks, gap = fill_gaps(take(points, sites), hole, cut, most, rule.radius)

    reach = np.empty(len(sites) + landmarks.shape[1])
    for i in range(len(sites)):
        beyond = abs(points[sites[i], cut.axis] - cut.place)
        reach[i] = max(beyond + max(beyond, rule.overhang * spacing[sites[i]]), 3 * hole)
    for i in range(len(sites), len(reach)):
        reach[i] = 4 * gap
    return sites, landmarks, reach


@compiled
def outside(points: Floats, row: int, cell: Floats) -> float:
    """Return the point's squared distance from the cell."""
    squared = 0.0
    for axis in range(cell.shape[1]):
        beyond = max(cell[0, axis] - points[row, axis], points[row, axis] - cell[1, axis], 0.0)
        squared += beyond * beyond
    return squared


@compiled
def reaches(points: Floats, row: int, reach: float, cell: Floats) -> bool:
    """Return whether the cell is within the point's reach."""
    return outside(points, row, cell) <= 1.0002 * reach * reach


@entry
def nominate(points: Floats, spacing: Floats, cut: Cut, rule: Rule) -> Ints:
    """Return the rows of a subtree's sites that are near a cut above it."""
    return _near(points, spacing, np.arange(len(points)), cut, rule)


def slots_within_reach(points: Floats, reach: Floats, cell: Floats) -> Ints:
    """Return the rows for which `reaches` holds."""
    beyond = np.maximum(np.maximum(cell[0] - points, points - cell[1]), 0.0)
    return np.flatnonzero((beyond**2).sum(axis=1) <= 1.0002 * reach**2)
