"""What a leaf's targets are conditioned on: its given points, its sites, and those around it.

A separator screens one side from the other well enough for a likelihood. A target beside it still
gains from the nearest observations beyond, its leaf's *halo*. Nothing is counted twice: given the
field at the given points, those observations are as much data as the leaf's own.
"""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.jit import compiled, entry
from hpipe.tree.cuts import box_of
from hpipe.tree.tree import Tree

#: Points are searched in runs of this many. They are stored by node, so a run lies close together.
_RUN = 32
#: The weight of the squared distance to a cell's middle, beside that to the cell. It favours the
#: sides over the corners, and orders the points that an outer cell reaches around.
_CENTRING = 0.05


def own_and_halos(
    tree: Tree, places: Floats, observed: Flags, layers: Ints | None, leaves: Ints, halo: int
) -> list[Ints]:
    """`own_and_halo` for each layer, whose share of the halo is never so small as to miss it."""
    if layers is None or not observed.any():
        return own_and_halo(tree, places, observed, leaves, halo)
    counts, found = np.bincount(layers[observed]), []
    for layer in np.flatnonzero(counts):
        size = int(max(halo * counts[layer] // counts.sum(), halo // 3))
        found.append(own_and_halo(tree, places, observed & (layers == layer), leaves, size))
    return list(map(np.concatenate, zip(*found, strict=True)))


def own_and_halo(
    tree: Tree, places: Floats, observed: Flags, leaves: Ints, halo: int
) -> list[Ints]:
    """Return each leaf's observed points, then the `halo` others that are nearest to its cell.

    `places` are the tree's points in planning coordinates.
    """
    nodes = tree.nodes[leaves]
    owns = [np.arange(node["own"], node["own"] + node["n_own"]) for node in nodes]
    owns = [own[observed[own]] for own in owns]
    if not (halo and observed.any() and len(leaves) and len(tree.slots)):
        return owns
    places, firsts = np.array(places, order="C"), np.arange(0, len(places), _RUN)
    runs = np.stack([pick.reduceat(places, firsts) for pick in (np.minimum, np.maximum)], axis=1)
    cells = _cells(tree, box_of(places))[leaves]
    found, keys = np.full((len(leaves), halo), -1), np.full((len(leaves), halo), np.inf)
    excluded = np.where(observed, -1, len(leaves))
    _find_halos(tree, leaves.astype(np.int64), cells, places, runs, excluded, found, keys)
    return [np.concatenate([own, near[near >= 0]]) for own, near in zip(owns, found, strict=True)]


@entry
def _find_halos(
    tree: Tree,
    leaves: Ints,
    cells: Floats,
    places: Floats,
    runs: Floats,
    excluded: Ints,
    found: Ints,
    keys: Floats,
) -> None:
    """Fill each leaf's row of `found`, nearest first. `runs` has the box of each run of points.

    Leaf i passes over the points at which `excluded` is i or more.
    """
    last = keys.shape[1] - 1
    for i in range(len(leaves)):
        node = tree.nodes[leaves[i]]
        for k in range(node.n_own + node.n_given):
            point = node.own + k if k < node.n_own else tree.members[node.given + k - node.n_own]
            excluded[point] = max(excluded[point], i)
        for turn in range(len(runs)):
            # The runs on either side of the leaf's own come first, and let the rest be skipped.
            run = (node.own // _RUN + (-(turn + 1) // 2 if turn % 2 else turn // 2)) % len(runs)
            if _remoteness(cells[i], runs[run, 0], runs[run, 1]) >= keys[i, last]:
                continue
            for point in range(run * _RUN, min((run + 1) * _RUN, len(places))):
                key, k = _remoteness(cells[i], places[point], places[point]), last
                if excluded[point] >= i or key >= keys[i, last]:
                    continue
                while k and keys[i, k - 1] > key:
                    keys[i, k], found[i, k] = keys[i, k - 1], found[i, k - 1]
                    k -= 1
                keys[i, k], found[i, k] = key, point


@compiled
def _remoteness(cell: Floats, low: Floats, high: Floats) -> float:
    """Return how far from the cell a point is, or a lower bound for the points in a box."""
    total = 0.0
    for axis in range(len(low)):
        middle = (cell[0, axis] + cell[1, axis]) / 2
        outside = max(cell[0, axis] - high[axis], low[axis] - cell[1, axis], 0.0)
        off_middle = max(middle - high[axis], low[axis] - middle, 0.0)
        total += outside * outside + _CENTRING * off_middle * off_middle
    return total


def _cells(tree: Tree, box: Floats) -> Floats:
    """Return each node's share of the box: (nodes, 2, dimensions)."""
    cells, nodes = np.repeat(box[None], len(tree.nodes), axis=0), tree.nodes
    for depth in range(1, int(nodes["depth"].max()) + 1):
        level = np.flatnonzero(nodes["depth"] == depth)
        parents = nodes["parent"][level]
        cells[level] = cells[parents]
        cells[level, (level == parents + 1).astype(int), nodes["axis"][parents]] = tree.cuts[
            parents
        ]
    return cells
