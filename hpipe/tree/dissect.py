"""Planning a whole subtree by nested dissection."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.jit import compiled, entry
from hpipe.tree.cuts import Cut, choose_cut
from hpipe.tree.gaps import node_spacing
from hpipe.tree.rules import Rule
from hpipe.tree.separators import reaches, separate
from hpipe.tree.tree import INNER, LEAF, NODE


def dissect(
    sites: Floats, spacing: Floats, cell: Floats, given: Floats, reach: Floats, rule: Rule
) -> tuple[Any, Floats, Ints, Floats, Ints]:
    """Plan a subtree over the sites, under a node whose given points have this reach.

    Returns its nodes, cuts and slots, then its own points and the site that each one is
    (-1 for a landmark).
    """
    b, d = given.shape
    room = len(sites) + b + 64
    while True:
        nodes, cuts = np.zeros(room // 4, dtype=NODE), np.zeros(room // 4)
        points, reaches_, origins = (
            np.empty((2 * room, d)),
            np.empty(2 * room),
            np.full(2 * room, -1),
        )
        slots, members = np.empty(24 * room, dtype=np.int32), np.empty(24 * room, dtype=np.int32)
        points[:b], reaches_[:b] = given, reach
        slots[:b] = members[:b] = np.arange(b)
        nodes[0]["n_given"] = b
        count = _grow(
            sites, spacing, cell, rule, nodes, cuts, points, reaches_, origins, slots, members
        )
        if count:
            break
        room *= 4
    last = nodes[count - 1]
    own = slice(b, last["own"] + last["n_own"])
    n_slots = last["given"] + last["n_given"]
    return nodes[:count], cuts[:count], slots[:n_slots], points[own], origins[own]


@entry
def _grow(
    sites: Floats,
    spacing: Floats,
    root_cell: Floats,
    rule: Rule,
    nodes: Any,
    cuts: Floats,
    points: Floats,
    reach: Floats,
    origins: Ints,
    slots: Ints,
    members: Ints,
) -> int:
    """Fill the arrays in preorder. Returns the number of nodes, or 0 if there is no room."""
    n_points = n_slots = nodes[0].n_given
    count, taken = 0, np.zeros(len(sites), dtype=np.bool_)
    waiting: list[tuple[Ints, Floats, int, float]] = [
        (np.arange(len(sites)), root_cell, -1, np.inf)
    ]
    while waiting:
        rows, cell, parent, finest = waiting.pop()
        if count == len(nodes):
            return 0
        node = nodes[count]
        node.kind, node.parent, node.high, node.own, node.twin = LEAF, parent, -1, n_points, count
        if count:
            above = nodes[parent]
            if n_slots + above.n_own + above.n_given > len(slots):
                return 0
            above.high, node.depth, node.given = count, above.depth + 1, n_slots
            for slot in range(above.n_own + above.n_given):
                beyond = slot - above.n_own
                point = above.own + slot if beyond < 0 else members[above.given + beyond]
                if reaches(points, point, reach[point], cell):
                    slots[n_slots], members[n_slots] = slot, point
                    n_slots += 1
            node.n_given = n_slots - node.given

        own, landmarks, own_reach = rows, np.empty((0, 0)), np.empty(len(rows))
        axis, cut = choose_cut(sites, rows) if len(rows) > rule.leaf_sites else (-1, 0.0)
        if axis >= 0:
            node.kind, node.axis, cuts[count] = INNER, axis, cut
            here = Cut(cell, axis, cut, len(rows), finest)
            own, landmarks, own_reach = separate(sites, spacing, rows, here, rule)
            finest = node_spacing(here, rule.radius)
            for row in own:
                taken[row] = True
            for side in range(2):
                waiting.append((*_half(sites, rows, taken, cell, axis, cut, side), count, finest))

        node.n_own = len(own_reach)
        if n_points + node.n_own > len(points):
            return 0
        for i in range(node.n_own):
            reach[n_points], origins[n_points] = own_reach[i], own[i] if i < len(own) else -1
            for k in range(sites.shape[1]):
                points[n_points, k] = (
                    sites[own[i], k] if i < len(own) else landmarks[k, i - len(own)]
                )
            n_points += 1
        count += 1
    return count


@compiled
def _half(
    sites: Floats, rows: Ints, taken: Flags, cell: Floats, axis: int, cut: float, low: int
) -> tuple[Ints, Floats]:
    """Return the rows and the cell of the low (1) or high (0) side."""
    kept, count = np.empty(len(rows), dtype=np.int64), 0
    for row in rows:
        kept[count] = row
        count += not taken[row] and (sites[row, axis] < cut) == low
    half = cell.copy()
    half[low, axis] = cut
    return kept[:count], half
