"""Separators for sites in several layers, such as variables, which cannot screen each other.

Each layer has its own band along a cut, as wide as its own spacing asks. A sparse layer's points
also get a *companion*: a landmark of the densest layer at the same place, without which the two
could not be compared there. And however small a cell is, it is given each layer's nearest points.
"""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.jit import compiled, entry
from hpipe.tree.cuts import TIE, Cut, select
from hpipe.tree.gaps import node_spacing
from hpipe.tree.rules import Rule
from hpipe.tree.separators import outside, reaches, separate

#: A layer is sparse in a cell if another has more than so many times its sites there.
_SPARSE = 4
#: A cell is given at least so many points of each layer from around it.
_AROUND = 16
#: The columns of a point's marks: the site that it is (or -1), the layer that it screens, and the
#: layer whose value it has.
SITE, LAYER, LIKE = range(3)


@compiled
def separate_layers(
    sites: Floats,
    spacing: Floats,
    layers: Ints,
    rows: Ints,
    cut: Cut,
    counts: Ints,
    finest: Floats,
    rule: Rule,
    points: Floats,
    reach: Floats,
    marks: Ints,
    end: int,
) -> int:
    """Write a node's own points from `end` on, and return their end, or -1 if there is no room.

    `counts` has the cell's sites in each layer. `finest` is lowered to each one's spacing.
    """
    densest = 0
    for layer in range(len(counts)):
        densest = layer if counts[layer] > counts[densest] else densest
    for layer in range(len(counts)):
        chosen, count, first = np.empty(len(rows), dtype=np.int64), 0, end
        for row in rows:
            chosen[count] = row
            count += layers[row] == layer
        if not counts[layer] or (not count and len(counts) > 1):
            continue
        its = Cut(cut.cell, cut.axis, cut.place, counts[layer], finest[layer])
        own, landmarks, own_reach = separate(sites, spacing, chosen[:count], its, rule)
        finest[layer], total = node_spacing(its, rule.radius), len(own_reach)
        end += total * (1 + (_SPARSE * counts[layer] < counts[densest]))
        if end > len(points):
            return -1
        for at in range(first, end):
            i = (at - first) % total
            is_site, is_own = i < len(own), at < first + total
            reach[at], marks[at, SITE] = own_reach[i], own[i] if is_site and is_own else -1
            marks[at, LAYER], marks[at, LIKE] = layer, layer if is_own else densest
            for k in range(sites.shape[1]):
                points[at, k] = sites[own[i], k] if is_site else landmarks[k, i - len(own)]
    return end


@entry
def separate_nominees(
    sites: Floats,
    spacing: Floats,
    layers: Ints,
    cut: Cut,
    counts: Ints,
    rule: Rule,
    points: Floats,
    reach: Floats,
    marks: Ints,
) -> int:
    """`separate_layers`, for a node above the subtrees, from the sites that they nominated."""
    finest, rows = np.empty(len(counts)), np.arange(len(sites))
    for layer in range(len(counts)):
        finest[layer] = cut.finest
    return separate_layers(
        sites, spacing, layers, rows, cut, counts, finest, rule, points, reach, marks, 0 * len(rows)
    )


@compiled
def handed(
    points: Floats, reach: Floats, marks: Ints, front: Ints, cell: Floats, n_layers: int
) -> Flags:
    """Return which points of a front the child with this cell is given."""
    found, squares = np.empty(len(front), dtype=np.bool_), np.empty(len(front))
    for k in range(len(front)):
        found[k] = reaches(points, front[k], reach[front[k]], cell)
    for layer in range(n_layers if n_layers > 1 else 0):
        count = 0
        for point in front:
            squares[count] = outside(points, point, cell)
            count += squares[count] > 0 and marks[point, LAYER] == marks[point, LIKE] == layer
        limit = select(squares[:count], _AROUND - 1) * TIE if count > _AROUND else np.inf
        for k in range(len(front)):
            if marks[front[k], LAYER] == layer and outside(points, front[k], cell) <= limit:
                found[k] = True
    return found


@entry
def handed_from_top(
    points: Floats, reach: Floats, marks: Ints, cell: Floats, n_layers: int
) -> Flags:
    return handed(points, reach, marks, np.arange(len(points)), cell, n_layers)
