"""What a leaf's targets are conditioned on: its given points, its sites, and those around it.

A separator screens one side from the other well enough for a likelihood. A target beside it still
gains from the nearest observations beyond, its leaf's *halo*. Nothing is counted twice: given the
field at the given points, those observations are as much data as the leaf's own.
"""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.tree.cuts import box_of
from hpipe.tree.tree import Tree


def own_and_halo(
    tree: Tree, places: Floats, observed: Flags, leaves: Ints, halo: int
) -> list[Ints]:
    """Return each leaf's observed points, then the `halo` others that are nearest to its cell.

    `places` are the tree's points in planning coordinates.
    """
    nodes, seen = tree.nodes[leaves], np.flatnonzero(observed)
    owns = [np.arange(node["own"], node["own"] + node["n_own"]) for node in nodes]
    owns = [own[observed[own]] for own in owns]
    if not (halo and len(seen) and len(leaves) and len(tree.slots)):
        return owns
    from scipy.spatial import cKDTree

    search, found = cKDTree(places[seen], balanced_tree=False, compact_nodes=False), []
    for node, own, cell in zip(nodes, owns, _cells(tree, box_of(places))[leaves], strict=True):
        count = min(len(own) + node["n_given"] + 2 * halo, len(seen))
        near = seen[np.atleast_1d(search.query(cell.mean(axis=0), count)[1])]
        given = tree.members[node["given"] :][: node["n_given"]]
        near = np.setdiff1d(near, np.concatenate([own, given]), assume_unique=True)
        outside = np.maximum(np.maximum(cell[0] - places[near], places[near] - cell[1]), 0.0)
        nearest = np.argsort((outside**2).sum(axis=1), kind="stable")[:halo]
        found.append(np.concatenate([own, near[nearest]]))
    return found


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
